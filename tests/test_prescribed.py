"""Conditional errors, baselines, the yardstick and calibration."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.stats import binom, norm

from cases import run_study
from pomodel import Box, RobustOPF, StochasticOPF, build_model
from tests.support import random_points, study
from training import History, NearestErrors, RescaledErrors, Settings, fit
from training.methods import calibration
from training.methods.selection import choose_error_model
from training.methods.task import Task


def test_cuts_give_the_optimum_of_the_extensive_form():
    case, rng = study("case5"), np.random.default_rng(0)
    program = StochasticOPF(case.system, tolerance=1e-9)
    for context, _ in random_points(case, 3):
        errors = rng.normal(0, 25, (60, 2))
        # With an empty box, the robust model is left with the first stage's constraints.
        m = build_model(case.system, context, Box.zero(2))
        m.over = pyo.VarList(bounds=(0, None))
        m.scenarios = pyo.ConstraintList()
        for xi in errors.tolist():
            for g in m.providers:
                move = xi[0] * m.participation[g, "W1"] + xi[1] * m.participation[g, "W2"]
                m.scenarios.add(m.over.add() >= -move - m.reserve_up[g])
                m.scenarios.add(m.over.add() >= move - m.reserve_down[g])
            for name, line in m.line.items():
                flow = line.flow + xi[0] * line.response["W1"] + xi[1] * line.response["W2"]
                for sign in (1, -1):
                    m.scenarios.add(m.over.add() >= sign * flow - m.line_limit_mw[name])
        m.objective.expr += 2000 / 60 * sum(m.over.values())
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
        ours = program.solve(context, errors)
        assert [ours.lower_bound, ours.operating_cost] == pytest.approx(
            [pyo.value(m.objective)] * 2, rel=1e-7
        )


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
    assert slope == pytest.approx(0.15 * norm.isf(policy.details["level"]), rel=0.25)
    table, row = policy.weights, case.test.table.iloc[0]
    bound = table.W2_upper_error_mw @ (row[table.index[1:]] - table.reference).reindex(
        table.index
    ).fillna(1)
    assert row.W2_forecast + bound == pytest.approx(policy.prescribe(case.test).W2_upper_mw.iloc[0])


@pytest.mark.parametrize("make", [RescaledErrors, NearestErrors])
def test_conditional_errors_follow_the_forecast_and_keep_their_correlation(make):
    case, rng = study("case5"), np.random.default_rng(0)
    sampler, order = make(case.train), case.test.forecast_mw[:, 1].argsort()
    for row in order[[60, -60]]:
        errors = sampler(case.test, row, rng)
        assert errors[:, 1].std() == pytest.approx(0.15 * case.test.forecast_mw[row, 1], rel=0.15)
        assert np.corrcoef(errors.T)[0, 1] == pytest.approx(0.5, abs=0.12)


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


def test_the_upper_bound_inverts_the_binomial():
    assert binom.cdf(5, 1000, calibration.upper_bound(5, 1000, 0.9)) == pytest.approx(0.1)


def test_calibration_keeps_its_confidence_where_exceedance_is_not_monotone(monkeypatch):
    """Rates that hover just over the target, with one safe dip beyond them."""
    case, rng = study("case5"), np.random.default_rng(0)
    task = Task("single", RobustOPF(case.system), case.train, Settings(risk=0.05))
    policy = fit("single", task.opf, case.train, Settings(epochs=0)).policy
    rates = dict(zip(range(20, 0, -1), [0.01, 0.02, *[0.051] * 16, 0.01, 0.3], strict=True))
    monkeypatch.setattr(calibration, "_candidates", lambda *_: list(rates))
    monkeypatch.setattr(
        calibration, "_exceedances", lambda *_: (rng.random(500) < rate for rate in rates.values())
    )
    chosen = [
        calibration.calibrate(task, policy, None, case.test).shape.inflation for _ in range(300)
    ]
    assert 0 < np.mean([rates[k] > 0.05 for k in chosen]) <= 0.1
    assert np.median(chosen) == 19


def test_clusters_of_errors_count_as_fewer_periods():
    train = study("case5").train
    assert calibration.cluster_size(train) == 1
    assert calibration.cluster_size(train.take(np.arange(1500).repeat(6))) == pytest.approx(
        6, rel=0.1
    )


def test_a_risk_target_holds_or_the_run_says_why_not():
    case, settings = study("case5"), Settings(objective="chance", risk=0.05, epochs=20, set="box")
    results = run_study(case, ["prescribed"], settings, solver="piqp", yardstick=0)
    assert results.calibrations["prescribed"]["certified"]
    assert 0.02 < results.table.exceedance_rate["prescribed"] <= 0.05
    short = replace(case, train=case.train.take(slice(200)), test=case.test.take(slice(10)))
    results = run_study(
        short, ["prescribed"], replace(settings, risk=0.01, epochs=2), solver="piqp", yardstick=0
    )
    assert "not certified: the data are too few" in results.warnings[0]


def test_seeds_are_compared_in_pairs(cli):
    reply = cli(
        *[
            "run",
            "case5",
            "--method",
            "full",
            "--method",
            "percentile",
            "--seeds",
            "2",
            "--yardstick",
            "0",
            "--solver",
            "piqp",
            "--out",
            "out",
        ]
    )
    assert reply.status == 0
    costs = pd.read_csv("out/seeds.csv").pivot(
        index="seed", columns="method", values="operating_cost"
    )
    summary = json.loads(Path("out/summary.json").read_text())["methods"]["percentile"]
    over = costs.percentile - costs.full
    assert summary["over_best_high"] == pytest.approx(over.mean() + 12.7062 * over.sem(), rel=1e-4)
