"""Runs over several seeds."""

import json
from pathlib import Path

import pandas as pd
import pytest

from cases import history_study, load_study, run_study
from cases.studies.loading import load_for_seeds
from tests import tiny
from tests.support import DATA
from training import Settings
from training.methods import error_model

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.mark.slow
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


@pytest.mark.parametrize("source", ["case5", DATA / "formats/v3/study.toml"])
@pytest.mark.slow
def test_studies_loaded_together_equal_those_loaded_apart(source):
    for together in load_for_seeds(source, [3, 4]):
        apart = load_study(source, together.seed)
        assert together.train.table.equals(apart.train.table)
        assert together.inputs == apart.inputs
        assert (together.test_errors() == apart.test_errors()).all()


def test_a_run_chooses_its_error_model_once(monkeypatch):
    calls, choose = [], error_model.choose_error_model
    monkeypatch.setattr(error_model, "choose_error_model", lambda t: calls.append(t) or choose(t))
    study = history_study(tiny.system(), tiny.history())
    run_study(study, ["quantile", "tuned-percentile"], Settings(batch_size=1), yardstick=1)
    assert len(calls) == 1
