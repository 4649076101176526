import json
from pathlib import Path

import pandas as pd
import pytest

from tests.support import ROOT
from tests.training.operation.test_schedule import tomorrow

RUN = ("run", "study.toml", "--method", "p-all", "--epochs", 1, "--yardstick", 1, "--out", "out")


@pytest.fixture
def study_file(cli):
    text = (ROOT / "cases/bundled/case5.toml").read_text()
    Path("case5.m").write_text((ROOT / "cases/bundled/case5.m").read_text())
    text = text.replace("train = 1500", "train = 100").replace("test = 500", "test = 4")
    Path("study.toml").write_text(text)
    return text


def test_the_flag_and_the_study_key_secure_the_same_dispatch(cli, study_file):
    Path("secure.toml").write_text('contingencies = ["L1", "L6"]\n' + study_file)
    flagged = cli("solve", "study.toml", "--contingencies", "L1,L6", "--json").json
    assert cli("solve", "secure.toml", "--json").json == flagged
    assert {row["outage"] for row in flagged["outages"]} <= {"L1", "L6"}
    plain = cli("solve", "secure.toml", "--contingencies", "none", "--json").json
    assert plain["objective"] < flagged["objective"]
    assert "outages" not in plain
    assert "emergency limit after the loss of line" in cli("explain", "secure.toml").out
    refused = cli("solve", "study.toml", "--contingencies", "L1,L60")
    assert (refused.status, "Did you mean 'L6'" in refused.err) == (2, True)


@pytest.mark.slow
def test_a_run_records_its_outages_and_its_policy_asks_for_them(cli, study_file):
    assert cli(*RUN, "--contingencies", "L1,L6").status == 0
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["outages"] == ["L1", "L6"]
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "The outages that bind" in report
    assert "--contingencies L1,L6" in report
    refused = cli(*RUN, "--resume", "--contingencies", "all")
    assert (refused.status, "outages" in refused.err) == (2, True)

    tomorrow().to_csv("next.csv", index_label="time")
    dispatch = ("dispatch", "study.toml", "out/policies/p-all.json", "next.csv")
    unsecured = cli(*dispatch)
    assert (unsecured.status, "Give the same contingencies" in unsecured.err) == (2, True)
    reply = cli(*dispatch, "--contingencies", "L1,L6", "--out", "day")
    assert reply.status == 0
    outages = pd.read_csv("day/outages.csv")
    assert list(outages)[:4] == ["context", "time", "line", "outage"]
    excess = outages.worst_flow_mw - outages.limit_mw
    assert excess.to_numpy() == pytest.approx(outages.shortfall_mw, abs=1e-4)
    assert "after the loss of" in Path("day/report.html").read_text(encoding="utf-8")
