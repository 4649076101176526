"""Runs over several seeds."""

import json
from pathlib import Path

import pandas as pd
import pytest

from cases import load_study
from cases.studies.loading import load_for_seeds
from tests.support import DATA
from training import Settings, fit
from training.methods import selection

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
def test_studies_loaded_together_equal_those_loaded_apart(source):
    for together in load_for_seeds(source, [3, 4]):
        apart = load_study(source, together.seed)
        assert together.train.table.equals(apart.train.table)
        assert together.inputs == apart.inputs
        assert (together.test_errors() == apart.test_errors()).all()


def test_the_error_model_is_chosen_once_for_each_history(monkeypatch):
    sizes, choose, study = [], selection._cross_validated, load_study("case5")

    def counted(task, levels):
        sizes.append(len(task.history))
        return choose(task, levels)

    monkeypatch.setattr(selection, "_cross_validated", counted)
    for seed, size in ((0, 61), (1, 61), (1, 62)):
        settings = Settings(seed=seed, batch_size=1)
        fit("quantile", study.system, study.train.take(slice(size)), settings)
    assert sizes == [61, 62]
