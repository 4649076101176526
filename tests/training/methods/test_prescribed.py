"""`prescribed` and the baselines."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from cases import run_study
from pomodel import RobustOPF
from tests.support import study
from training import History, Settings, fit
from training.methods.selection import choose_error_model
from training.methods.task import Task


def test_prescribed_is_within_a_percent_of_the_optimum_and_ahead_of_the_baselines():
    results = run_study(
        study("case5"), ["tuned-percentile", "quantile", "prescribed"], solver="piqp", yardstick=50
    )
    gap = results.table.gap
    assert 0 < gap["prescribed"] < 0.01
    assert gap["prescribed"] < gap["quantile"] < gap["tuned-percentile"]
    for table in results.outcomes.values():
        assert (
            table.operating_cost.iloc[results.yardstick.index].to_numpy()
            >= results.yardstick.lower_bound - 1e-6
        ).all()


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
def test_the_calendar_is_used_only_where_it_predicts(daily):
    rng, time = np.random.default_rng(0), pd.date_range("2024-01-01", periods=1500, freq="h")
    table = study("case5").train.table.assign(time=time)
    for name in ("W1", "W2"):
        spread = 10 + daily * np.sin(2 * np.pi * time.hour.to_numpy() / 24)
        table[f"{name}_actual"] = table[f"{name}_forecast"] + spread * rng.standard_normal(1500)
    task = Task("", RobustOPF(study("case5").system), History(table, ["W1", "W2"]), Settings())
    assert choose_error_model(task).features == (("hour_sin", "hour_cos") if daily else ())


def test_training_that_harms_validation_is_stopped_and_undone(monkeypatch):
    case, settings = (
        study("case5"),
        Settings(set="box", sampler="rescaled", epochs=10, batch_size=2),
    )
    opf = RobustOPF(case.system, solver="piqp")
    start = fit("prescribed", opf, case.train, replace(settings, epochs=0)).policy
    monkeypatch.setattr(
        "training.loop.optimisers.Adam.step", lambda _, __, g, *___: np.ones_like(g)
    )
    run = fit("prescribed", opf, case.train, settings)
    assert (run.epochs, run.policy.details["stopped_at_epoch"]) == (3, 0)
    assert np.array_equal(run.policy.map.weights, start.map.weights)
