"""The paper's methods learn."""

from dataclasses import replace

import numpy as np
import pytest

from cases import run_study
from pomodel import RobustOPF
from tests.support import study
from training import History, Settings, evaluate, fit, train
from training.methods.paper import TrainedBox
from training.methods.task import Task

pytestmark = pytest.mark.learns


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
        Settings(epochs=1, batch_size=len(history)),
        yardstick=0,
    )
    summary = results.summary()
    assert summary["test_contexts"] == summary["methods"]["p-all"]["train_samples"] == 19
    assert [list(part) for part in summary["infeasible_contexts"].values()] == [["1503"], ["1503"]]
    assert "overloads line" in results.warnings[0]


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("preset", "lowest", "highest"), [("paper", 0.0005, 0.01), ("default", 0.007, 0.012)]
)
@pytest.mark.slow
def test_chance_objective_comes_near_its_target(preset, lowest, highest):
    """The rate is that under the pooled errors, which are all that `p-all` knows."""
    case, settings = study("case5"), Settings(objective="chance", preset=preset)
    opf, test = RobustOPF(case.system, solver="piqp"), case.test.take(slice(100))
    policy = fit("p-all", opf, case.train, settings).policy
    outcomes = evaluate(opf, policy, test, [case.train.errors_mw] * len(test))
    assert lowest < outcomes.exceedance_rate.mean() < highest


def test_the_paper_preset_learns_on_rts_and_does_not_diverge():
    case, settings = study("rts"), Settings(preset="paper", epochs=3, batch_size=5)
    run = fit("p-all", RobustOPF(case.system, solver="piqp"), case.train, settings)
    assert run.policy.prescribe(case.train).filter(like="center").abs().max().max() < 847
    assert run.scores.operating_cost.iloc[-1] < 0.9 * run.scores.operating_cost.iloc[0]


def test_scores_on_the_fixed_sample_show_learning_and_change_no_step():
    case, settings = study("case5"), Settings(preset="paper", epochs=10)
    opf = RobustOPF(case.system, solver="piqp")
    run = fit("single", opf, case.train, settings)
    assert run.scores.index.tolist() == [0, 4, 7, 10]
    assert (run.scores.operating_cost.diff().dropna() < 0).all()
    task = Task("single", opf, case.train, settings)
    start, recipe = TrainedBox(uses_context=False).start(task)
    unwatched = train(opf, start, case.train, recipe)
    assert np.array_equal(run.policy.map.weights, unwatched.policy.map.weights)
