import io
import json
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from cases.runs.progress import Phase
from tests.support import study
from tests.training.operation.test_schedule import HOURS, policy_of, tomorrow
from training import save_policy


@pytest.fixture
def dispatch(cli, monkeypatch):
    monkeypatch.setattr("training.operation.periods.PERIODS", 4)

    def call(table, *options):
        save_policy(policy_of("case5"), "policy.json")
        table.to_csv("next.csv", index_label="time")
        return cli("dispatch", "case5", "policy.json", "next.csv", *options)

    return call


def test_the_printed_rows_are_those_of_the_python_call(dispatch):
    reply = dispatch(tomorrow())
    assert (reply.status, reply.err) == (0, "")
    rows = pd.read_csv(io.StringIO(reply.out), parse_dates=["time"])
    assert ",".join(rows) == "context,time,generator,dispatch_mw,reserve_up_mw,reserve_down_mw"
    assert list(rows.context) == sorted(list(range(10)) * 5)
    assert list(rows.generator) == ["G1", "G2", "G3", "G4", "G5"] * 10
    assert list(rows.time[::5]) == list(HOURS)
    day = policy_of("case5").dispatch(study("case5").system, tomorrow())
    for column in rows.columns[3:]:
        assert rows[column].to_numpy() == pytest.approx(getattr(day, column).stack(), abs=1e-6)


def test_out_holds_every_table_and_a_period_without_a_dispatch_is_named(dispatch):
    table = tomorrow(W1_actual=[None] * 5 + [60] * 5, W2_actual=130)
    table.loc[HOURS[6], "demand"] = 1900
    reply = dispatch(table, "--out", "day")
    assert reply.status == 3
    assert "no dispatch in 1 of 10 periods: 2025-04-28 06:00" in reply.err
    tables = {path.stem: pd.read_csv(path) for path in Path("day").glob("*.csv")}
    sizes = {"dispatch": 50, "prices": 50, "flows": 60, "resources": 20, "costs": 10}
    assert {name: len(tables[name]) for name in sizes} == sizes
    assert list(tables["costs"].query("status != 'solved'").context) == [6]
    assert list(tables["real_time"].context) == [5, 7, 8, 9]
    shares = tables["participation"].groupby(["context", "resource"]).participation.sum()
    assert shares.to_numpy() == pytest.approx([1] * 18)
    report = Path("day/report.html").read_text(encoding="utf-8")
    assert "9 of 10 periods are dispatched" in report
    assert "The lines that bind" in report

    before = Path("day/costs.csv").read_text()
    refused = dispatch(tomorrow(), "--out", "day")
    assert (refused.status, Path("day/costs.csv").read_text()) == (2, before)
    assert "--overwrite" in refused.err
    assert dispatch(tomorrow(), "--out", "day", "--overwrite").status == 0
    assert not Path("day/real_time.csv").exists()


def test_a_point_file_takes_a_total_demand_and_shortfall_is_said(cli):
    Path("p.json").write_text(json.dumps({"demand_mw": 1100, "half_width_mw": [300, 300]}))
    reply = cli("solve", "case5", "--point", "p.json", "--json")
    supply = sum(reply.json["dispatch_mw"].values()) - sum(reply.json["curtailment_mw"].values())
    assert supply == pytest.approx(1100 - 250)
    assert sum(reply.json["shortfall_mw"].values()) > 1
    assert "does not cover the whole set" in reply.err


def test_explain_speaks_an_operators_words_unless_asked_for_names(cli):
    Path("p.json").write_text(json.dumps({"half_width_mw": [20, 30]}))
    text = cli("explain", "case5", "--point", "p.json").out
    assert "line 4–5 (L6) is at its limit when W2 is high" in text
    assert "[" not in text
    assert "[line[L6].margin_down]" in cli("explain", "case5", "--point", "p.json", "--names").out
    binding = cli("explain", "case5", "--point", "p.json", "--json").json["binding"]
    meanings = {row["constraint"]: row["meaning"] for row in binding}
    assert meanings["line[L6].margin_down"] in text


def test_progress_without_a_terminal_is_plain_lines(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with Phase("quick"):
        pass
    assert sys.stderr.getvalue() == ""
    monkeypatch.setattr("cases.runs.progress.FIRST_SECONDS", 0.05)
    phase = Phase("dispatch", "period", 24)
    phase.update(7)
    with phase:
        while not sys.stderr.getvalue():
            time.sleep(0.01)
    assert sys.stderr.getvalue().splitlines()[0] == "dispatch: 7 of 24 periods, 0 s"
