"""Runs in folds, and what a run on a real history reports."""

import json
import shlex
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cases.runs.folds import in_folds
from tests.support import ROOT, study
from training import load_policy

RUN = shlex.split("run study.toml --method percentile --method p-all --epochs 3 --batch-size 3")
FOLDS = [*RUN, "--folds", "3"]


@pytest.fixture
def history(cli):
    """Nine days of half-hours on the 5-bus system, by day only."""
    time = pd.date_range("2024-03-01", periods=9 * 48, freq="30min")
    time = time[(time.hour >= 8) & (time.hour < 16)]
    table = study("case5").train.table[: len(time)].assign(time=time)
    table.to_csv("history.csv", index=False)
    text = (ROOT / "cases/bundled/case5.toml").read_text().partition("[synthetic]")[0]
    text = text.replace("case5.m", (ROOT / "cases/bundled/case5.m").as_posix())
    Path("study.toml").write_text(text + 'history = "history.csv"\nrecourse = "redispatch"\n')
    return table


def outputs(folder):
    files = [*Path(folder).rglob("policies/*.json"), *Path(folder).glob("*.csv")]
    return {path.relative_to(folder): path.read_bytes() for path in files}


@pytest.mark.slow
def test_rts_weeks_test_in_their_folds():
    whole, folds = in_folds(study("rts"), 4)
    assert len(whole.test) == sum(len(fold.study.test) for fold in folds) == 8616
    for k, fold in enumerate(folds):
        assert set((fold.study.test.time.dayofyear - 1) // 7 % 4) == {k}
        assert k not in (fold.study.train.time.dayofyear - 1) // 7 % 4
        assert whole.test.time[fold.rows].equals(fold.study.test.time)


@pytest.mark.slow
def test_every_period_tests_once_and_the_figures_pool_them(cli, history):
    reply = cli(*FOLDS, "--yardstick", 2, "--out", "out")
    summary = json.loads(Path("out/summary.json").read_text())
    rows = pd.read_csv("out/contexts.csv").query("method == 'percentile'")
    assert pd.to_datetime(rows.context).tolist() == history.time.tolist()
    assert rows.fold.tolist() == ((history.time.dt.day - 1) % 3).tolist()
    figures = summary["methods"]["percentile"]
    assert (summary["test_contexts"], summary["folds"]) == (len(history), 3)
    assert figures["operating_cost"] == pytest.approx(rows.operating_cost.mean())
    assert figures["energy_not_served_mwh"] == pytest.approx(rows.shed_mw.sum() / 2)
    assert figures["loss_of_load_probability"] == pytest.approx((rows.shed_mw > 1e-3).mean())
    assert figures["energy_not_served_mwh"] > 0
    assert (rows.perfect_foresight_cost <= rows.operating_cost).all()
    worst = rows.context[(rows.operating_cost - rows.perfect_foresight_cost).idxmax()]
    assert figures["worst_periods"][0]["context"] == worst
    assert summary["yardstick"]["contexts"] == 2
    assert "in 3 folds, with redispatch" in reply.out and "not served MWh" in reply.out
    page = unescape(Path("out/report.html").read_text(encoding="utf-8"))
    assert "The worst periods of" in page and "--folds 3" in page

    errors = history.W1_actual - history.W1_forecast
    parts = {"out": errors}
    for k in range(3):
        near = (
            np.convolve(rows.fold == k, [1, 1, 1], "same") > 0
        )  # The rows beside a test block too
        parts[f"out/fold-{k}"] = errors[~near]
    for folder, seen in parts.items():
        policy = load_policy(f"{folder}/policies/percentile.json")
        assert policy.recourse == "redispatch"
        width = np.ptp(seen.quantile([0.1, 0.9]))
        assert policy.prescribe(history[:1]).W1_half_width_mw.item() == pytest.approx(width / 2)
    solved = cli("solve", "study.toml", "--policy", "out/policies/p-all.json", "--json")
    assert solved.json["half_width_mw"]["W1"] > 0


@pytest.mark.slow
def test_folds_resume_and_share_out_to_the_same_files(cli, history, disk_that_fails):
    assert cli(*FOLDS, "--out", "whole").status == 0
    with disk_that_fails(20, KeyboardInterrupt):
        assert cli(*FOLDS, "--out", "broken").status == 130
    assert Path("broken/fold-1").exists() and not Path("broken/policies").exists()
    assert "folds was 3, not 4" in cli(*RUN, "--folds", 4, "--out", "broken", "--resume").err
    assert cli("run", "study.toml", "--out", "broken", "--resume", "--workers", 2).status == 0
    assert outputs("broken") == outputs("whole")
    assert cli("run", "study.toml", "--method", "full", "--out", "whole", "--overwrite").status == 0
    assert not list(Path("whole").glob("fold-*/*/*"))


@pytest.mark.slow
def test_an_affine_run_on_a_real_history_shows_its_cost_under_redispatch(cli, history):
    reply = cli("run", "study.toml", "--method", "percentile", "--recourse", "affine", "--out", "a")
    cli("run", "study.toml", "--method", "percentile", "--out", "b")
    affine, redispatch = (pd.read_csv(f"{out}/methods.csv").iloc[0] for out in "ab")
    assert affine.redispatch_cost == pytest.approx(redispatch.operating_cost, rel=0.02)
    assert affine.redispatch_cost < 0.95 * affine.operating_cost
    assert f"{affine.redispatch_cost:,.0f}" in reply.out


@pytest.mark.parametrize(("folds", "cause"), [(1, "at least 2"), (10, "only 9 blocks")])
def test_a_bad_number_of_folds_is_named(cli, history, folds, cause):
    reply = cli(*RUN, "--folds", folds, "--out", "out")
    assert (reply.status, cause in reply.err, Path("out").exists()) == (2, True, False)
