"""The baselines, and the error model that they rest on."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from cases import run_study
from pomodel import Box, Network, Resource, RobustOPF, System
from pomodel.files import to_json
from tests.support import opfs_of, study
from training import History, Settings, fit
from training.methods.error_model import choose_error_model
from training.methods.quantiles import pooled_quantiles
from training.methods.recourse import Levels
from training.methods.task import Task
from training.policy.policy_file import to_dict


@pytest.mark.slow
def test_quantile_weights_are_those_of_the_normal_distribution():
    case = study("case5")
    policy = fit("quantile", RobustOPF(case.system, solver="piqp"), case.train).policy
    slope = policy.weights.loc["W2_forecast", "W2_upper_error_mw"]
    assert slope == pytest.approx(0.15 * norm.isf(policy.details["upper_level"]), rel=0.25)
    table, row = policy.weights, case.test.table.iloc[0]
    bound = table.W2_upper_error_mw @ (row[table.index[1:]] - table.reference).reindex(
        table.index
    ).fillna(1)
    assert row.W2_forecast + bound == pytest.approx(policy.prescribe(case.test).W2_upper_mw.iloc[0])


@pytest.mark.parametrize("daily", [0, 8])
@pytest.mark.slow
def test_the_calendar_is_used_only_where_it_predicts(daily):
    rng, time = np.random.default_rng(0), pd.date_range("2024-01-01", periods=1500, freq="h")
    table = study("case5").train.table.assign(time=time)
    for name in ("W1", "W2"):
        spread = 10 + daily * np.sin(2 * np.pi * time.hour.to_numpy() / 24)
        table[f"{name}_actual"] = table[f"{name}_forecast"] + spread * rng.standard_normal(1500)
    task = Task("", RobustOPF(study("case5").system), History(table, ["W1", "W2"]), Settings())
    assert choose_error_model(task).model.features == (("hour_sin", "hour_cos") if daily else ())


@pytest.mark.slow
def test_methods_that_share_their_work_get_the_policies_that_they_get_alone():
    case, settings = study("case5"), Settings(epochs=2, batch_size=2)
    case = replace(case, train=case.train.take(slice(300)), test=case.test.take(slice(2)))
    methods = ["prescribed", "quantile", "tuned-percentile"]
    together = run_study(case, methods, settings, solver="piqp", yardstick=0).trainings
    for method in methods:
        assert together[method].policy.method == method
        alone = fit(method, opfs_of(case.system), case.train, settings).policy
        assert to_json(to_dict(alone)) == to_json(to_dict(together[method].policy))


@pytest.mark.parametrize("count", [1, 2, 777])
def test_quantiles_are_numpys(count):
    errors, sign = np.random.default_rng(0).normal(size=(count, 2)), np.array([1, -1])
    supply = np.column_stack([errors * sign, errors @ sign])
    tails = pooled_quantiles(errors, [0, 0.013], sign).tails(Levels(0.013, 0))
    assert tails == pytest.approx(np.quantile(supply, [0.013, 1], axis=0), abs=1e-12)


def test_deployment_scenarios_add_up_to_quantiles_of_the_total_error():
    rng, sign = np.random.default_rng(0), np.array([1, 1, -1])
    errors = rng.normal([0, 5, -2], [10, 30, 20], (200_000, 3))
    upward, downward = pooled_quantiles(errors, [0.02, 0.2], sign).scenarios(Levels(0.02, 0.2))
    spread = np.linalg.norm([10, 30, 20])
    assert upward @ sign == pytest.approx(7 + spread * norm.ppf(0.02), rel=0.02)
    assert downward @ sign == pytest.approx(7 + spread * norm.isf(0.2), rel=0.02)
    shares = (downward - upward) / (downward - upward)[0]
    assert shares == pytest.approx([1, 3, -2], rel=0.02)


@pytest.mark.slow
def test_prescribed_starts_from_deployment_where_that_is_the_best():
    """The farms err together. Only a box's other corners would load the weak line between them."""
    units = {"bus": [0, 1, 2], "pmax_mw": 300, "energy_price": [40, 40, 10]}
    lines = {
        "from_bus": [0, 1, 2],
        "to_bus": [1, 2, 0],
        "reactance": 0.1,
        "limit_mw": [1, 500, 500],
    }
    network = Network(*map(pd.DataFrame, ({"demand_mw": [0, 0, 250]}, lines, units)))
    system = System(network, [Resource("A", 0, 100), Resource("B", 1, 100)])
    actual = np.random.default_rng(0).normal(50, 8, 400)
    table = pd.DataFrame({"demand": 250, "A_forecast": 50, "B_forecast": 50}, range(400))
    table = table.assign(A_actual=actual, B_actual=actual)
    settings = Settings(recourse="redispatch", epochs=4, batch_size=5)
    run = fit("prescribed", system, table, settings)
    assert list(run.policy.details["selection"]["trials"]) == ["deployment"]
    assert set(run.scores.set) == {"Deployment"}
    boxed = fit("prescribed", system, table, replace(settings, set="box")).policy
    assert boxed.shape.set_type is Box
