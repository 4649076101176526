from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cases import run_study
from pomodel import RobustOPF
from tests.support import REFERENCE, reference_point, study
from training import (
    SGD,
    Adam,
    BinnedErrors,
    CVaR,
    ExceedanceCost,
    History,
    NormalErrors,
    Settings,
    compare,
    evaluate,
    fit,
)
from training.policy.shapes import ClippedBox
from training.scoring.evaluation import FIGURES


@pytest.fixture(scope="module")
def dispatch():
    system, context, box = reference_point(REFERENCE[0])
    return RobustOPF(system).solve(context, box)


def test_losses_equal_their_definitions(dispatch):
    errors = np.random.default_rng(0).normal(0, 15, (400, 2))
    excess = dispatch.exposure.excess(errors)
    expected = dispatch.scheduled_cost + 2000 * excess.clip(0).sum(axis=1).mean()
    assert ExceedanceCost()(dispatch, errors).value == pytest.approx(expected)
    worst = np.sort(excess.max(axis=1))
    loss = CVaR(
        risk=0.05, multiplier=1, multiplier_step=0, threshold_step=0, threshold_mw=worst[-21]
    )
    assert loss(dispatch, errors).statistics["cvar_mw"] == pytest.approx(worst[-20:].mean())


def test_idle_generators_do_not_pin_cvar_at_zero(dispatch):
    loss = CVaR(risk=0.1, multiplier=1, multiplier_step=0, threshold_step=0, threshold_mw=-1e-3)
    calm = np.zeros((5, 2))
    assert loss(dispatch, calm).statistics["cvar_mw"] < 0
    assert replace(loss, all_rows=True)(dispatch, calm).statistics["cvar_mw"] > 0


def test_multiplier_follows_cvar_and_stays_positive():
    loss = CVaR(risk=0.1, multiplier=5, multiplier_step=2, threshold_step=0.5)
    moved = loss.updated({"cvar_mw": 3, "tail_share": 0.3})
    assert (moved.multiplier, moved.threshold_mw) == pytest.approx((11, 1))
    assert loss.updated({"cvar_mw": -30, "tail_share": 0}).multiplier == 0


@pytest.mark.parametrize("optimiser", [SGD(0.1, momentum=0.3), Adam(0.2)])
def test_optimisers_find_the_bottom_of_a_bowl(optimiser):
    w, state, target = np.zeros(2), {}, np.array([1.0, -2.0])
    for k in range(300):
        w = w + optimiser.step(state, 2 * (w - target), ((w - target) ** 2).sum(), k / 300)
    assert w == pytest.approx(target, abs=1e-3)


def test_sgd_slows_after_its_patience():
    optimiser, state = SGD(1.0, patience=5), {}
    steps = [optimiser.step(state, np.ones(1), 7.0, 0)[0] for _ in range(8)]
    assert steps == pytest.approx([-1] * 7 + [-0.1])


def test_clipped_box_stays_physical():
    physical = np.array([-10.0, -10.0]), np.array([50.0, 50.0])
    box = ClippedBox(np.ones(2))(np.array([-99.0, 8.0, 20.0, 2.0]), physical)
    assert (box.center_mw.tolist(), box.half_width_mw.tolist()) == ([5, 5], [15, 0])


def test_samplers_have_the_stated_spread_and_correlation():
    case, rng = study("case5"), np.random.default_rng(0)
    true = NormalErrors(np.array([200, 300]), samples=20_000)(case.test, 0, rng)
    binned = BinnedErrors(case.train, samples=20_000)(case.test, 0, rng)
    assert true.std(axis=0) == pytest.approx(0.15 * case.test.forecast_mw[0], rel=0.02)
    assert binned.std(axis=0) == pytest.approx(true.std(axis=0), rel=0.2)
    assert [np.corrcoef(e.T)[0, 1] for e in (true, binned)] == pytest.approx([0.5, 0], abs=0.03)


def test_one_seed_gives_one_result():
    case = study("case5")
    opf = RobustOPF(case.system)
    first, other, again = (
        fit("p-all", opf, case.train, Settings(epochs=3, seed=seed)).policy.map.weights
        for seed in (1, 2, 1)
    )
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_an_infeasible_context_is_counted_and_left_out():
    case = study("case5")
    table = case.test.table[:20].copy()
    table.loc[1503, "demand_2"] = 900
    history = History(table, case.system.resource_names)
    results = run_study(
        replace(case, train=history, test=history),
        ["percentile", "p-all"],
        Settings(epochs=1),
        yardstick=0,
    )
    summary = results.summary()
    assert summary["test_contexts"] == summary["methods"]["p-all"]["train_samples"] == 19
    assert [list(part) for part in summary["infeasible_contexts"].values()] == [["1503"], ["1503"]]
    assert "overloads line" in results.warnings[0]


def test_standard_errors_match_theory_and_respect_blocks():
    values = np.repeat(np.random.default_rng(0).normal(0, 1, 100), 4)
    table = pd.DataFrame(dict.fromkeys(FIGURES, values)).assign(status="solved")
    shifted = table.assign(operating_cost=values + 1)
    alone = compare({"a": table, "b": shifted})
    assert alone.operating_cost_se["a"] == pytest.approx(values.std() / 20, rel=0.06)
    assert alone.loc["b", ["over_best_low", "over_best_high"]].tolist() == pytest.approx([1, 1])
    blocked = compare({"a": table}, np.arange(400) // 4)
    assert blocked.operating_cost_se["a"] == pytest.approx(values.std() / 10, rel=0.06)


def test_paper_preset_reproduces_the_paper_and_the_default_beats_it():
    paper, default = (
        run_study(
            study("case5"), ["p-all"], Settings(preset=preset), solver="piqp", yardstick=0
        ).table.loc["p-all"]
        for preset in ("paper", "default")
    )
    assert paper.penalised_cost == pytest.approx(14_962, rel=0.05)
    assert default.operating_cost < paper.operating_cost
    assert default.penalised_cost < paper.penalised_cost


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_chance_objective_comes_near_its_target(preset):
    settings = Settings(objective="chance", preset=preset)
    table = run_study(study("case5"), ["p-all"], settings, solver="piqp", yardstick=0).table
    assert table.exceedance_rate["p-all"] <= 0.03


def test_rts_split_demand_and_evaluation():
    case = study("rts")
    assert (len(case.train), len(case.test)) == (6432, 2184)
    for entry in REFERENCE[6:]:
        row = pd.concat([case.train.table, case.test.table]).set_index("time").loc[entry["time"]]
        for bus, demand in entry["point"]["demand_mw"].items():
            assert row[f"demand_{bus}"] == pytest.approx(demand, abs=1e-3)
    opf = RobustOPF(case.system)
    outcomes = evaluate(
        opf, fit("percentile", opf, case.train).policy, case.test.take(slice(0, None, 50))
    )
    assert set(outcomes.status) == {"solved"}
    parts = outcomes[["energy_cost", "reserve_cost", "curtailment_cost", "exceedance_cost"]]
    assert parts.sum(axis=1).tolist() == pytest.approx(outcomes.operating_cost.tolist())


def test_the_paper_preset_does_not_diverge_on_rts():
    case, settings = study("rts"), Settings(preset="paper", epochs=3, batch_size=5)
    policy = fit("p-all", RobustOPF(case.system, solver="piqp"), case.train, settings).policy
    assert policy.prescribe(case.train).filter(like="center").abs().max().max() < 847
