"""Runs over several seeds."""

import json
from pathlib import Path

import pandas as pd
import pytest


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
