from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cases import run_study
from pomodel import RobustOPF
from tests.support import REFERENCE, study
from training import (
    History,
    Settings,
    evaluate,
    fit,
)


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
