"""No period, load or earlier result is lost in silence, and a folder is old or new."""

import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from tests import tiny
from tests.support import ROOT
from tests.tiny import RUN, contents, write_study
from training import save_policy

pytestmark = pytest.mark.usefixtures("no_plots")

DISPATCH = ["dispatch", "study.toml", "policy.json", "next.csv"]


@pytest.fixture(autouse=True)
def files(cli):
    write_study()
    save_policy(tiny.policy(), "policy.json")
    tiny.history(2).to_csv("next.csv", index=False)


def command(*arguments, code="from cases.cli import main; sys.exit(main())", **variables):
    """In a process of its own."""
    call = [sys.executable, "-c", f"import sys\n{code}", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(call, env=os.environ | {"PYTHONPATH": str(ROOT)} | variables, **pipes)


@pytest.mark.slow
def test_run_and_dispatch_find_the_same_overloads_after_outages(cli):
    offers = 'no_reserve = ["G2"]\nreserve_price.G1 = 0\nprices.exceedance_line = 200'
    write_study(f'contingencies = "all"\nrecourse = "redispatch"\n{offers}')
    assert cli(*RUN, "--out", "out").status == 0
    run = pd.read_csv("out/contexts.csv")
    table = tiny.history()
    table[table.time.astype(str).isin(run.context)].to_csv("next.csv", index=False)
    shutil.copy("out/policies/percentile.json", "policy.json")
    assert cli(*DISPATCH, "--out", "day").status == 0
    day, figures = pd.read_csv("day/real_time.csv"), ["operating_cost", "overload_mw", "shed_mw"]
    assert day[figures].to_numpy() == approx(run[figures].to_numpy(), abs=1e-6)
    assert run.overload_mw.max() > 1
    needed = f"{run.exceedance_rate.sum():.0f} needed emergency action"
    assert needed in Path("day/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("keys", "periods"),
    [
        ('timezone = "Europe/Berlin"', 8),
        ('[[history]]\nfile = "history.csv"', 8),
        ('[[history]]\nfile = "history.csv"\nstep_minutes = 60', 2),
    ],
)
def test_quarter_hours_are_averaged_only_on_request_and_with_a_note(cli, keys, periods):
    write_study(keys)
    cli(*RUN, "--out", "out")
    shutil.copy("out/policies/percentile.json", "policy.json")
    tiny.history(8, "15min").to_csv("next.csv", index=False)
    for reply, rows in ((cli(*DISPATCH), 2), (cli("prescribe", *DISPATCH[2:]), 1)):
        assert len(pd.read_csv(io.StringIO(reply.out))) == rows * periods
        assert ("averaged to periods of 1 hour" in reply.err) == (periods == 2)


@pytest.mark.parametrize("minutes", [30, 60])
def test_a_few_numbered_periods_are_read_as_the_historys(cli, minutes):
    table = tiny.history(144, f"{minutes}min")
    starts, numbers = table.pop("time"), table.index % (1440 // minutes) + 1
    table = table.assign(day=starts.dt.date, number=numbers)
    write_study('[[history]]\nfile = "history.csv"\ntime = ["day", "number"]', table)
    cli(*RUN, "--out", "out")
    shutil.copy("out/policies/percentile.json", "policy.json")
    table.head(2).to_csv("next.csv", index=False)
    for reply in (cli(*DISPATCH), cli("prescribe", *DISPATCH[2:])):
        times = pd.read_csv(io.StringIO(reply.out)).time.unique()
        assert list(times) == list(starts[:2].map(str))


def test_a_day_needs_a_demand_if_the_history_had_one(cli):
    tiny.history(2).drop(columns="demand").to_csv("next.csv", index=False)
    reply = cli(*DISPATCH)
    assert (reply.status, "'demand' is missing" in reply.err) == (2, True)
    assert cli("prescribe", *DISPATCH[2:]).status == 0


def test_reports_have_every_warning(cli):
    tiny.history(2).assign(wind_forecast=61).to_csv("next.csv", index=False)
    assert "are clipped" in cli(*DISPATCH, "--out", "day").err
    assert "are clipped" in Path("day/report.html").read_text(encoding="utf-8")
    write_study("reserve_minutes = 10")
    assert "has no effect" in cli(*RUN, "--out", "out").err
    assert "has no effect" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("seeds", [1, 2])
@pytest.mark.slow
def test_overwrite_keeps_the_old_results_until_the_new_are_whole(cli, disk_that_fails, seeds):
    run = [*RUN, "--seeds", seeds, "--out", "out"]
    cli(*run, "--method", "full")
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    for bad in (["--folds", 99], ["--solver-option", "tyme_limit=5"], ["--method", "p-cond"]):
        assert cli(*run, "--overwrite", *bad).status == 2
        assert contents("out") == before
    with disk_that_fails(5, KeyboardInterrupt):
        assert cli(*run, "--overwrite").status == 130
    assert {k: v for k, v in contents("out").items() if not k.startswith(".draft")} == before
    assert cli(*run, "--resume").status == 0
    assert set(contents("out")) == {name for name in before if not name.endswith("full.json")}
    assert list(json.loads(Path("out/summary.json").read_text())["methods"]) == ["percentile"]


@pytest.mark.slow
def test_a_fault_at_any_move_leaves_the_old_day_and_no_crash_would_mix_two(cli, monkeypatch):
    cli(*DISPATCH, "--out", "day")
    tiny.history(3, start="2025-06-02", seed=1).to_csv("next.csv", index=False)
    old, replace = contents("day"), os.replace

    def failing(source, target):
        now = {name: text for name, text in contents("day").items() if name in old}
        assert len({text == old[name] for name, text in now.items()}) < 2
        assert "report.html" not in now or len(now) == len(old)
        if next(moves, None) == 0:
            raise OSError(13, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    for count in (1, 4, 12, 2 * len(old)):
        moves = iter(range(count, -1, -1))
        assert cli(*DISPATCH, "--out", "day", "--overwrite").status == 2
        assert contents("day") == old


def test_resuming_with_other_methods_leaves_no_stale_table(cli):
    cli(*RUN, "--method", "p-all", "--epochs", 1, "--batch-size", 1, "--out", "out")
    assert Path("out/scores.csv").exists()
    assert cli("run", "study.toml", "--out", "out", "--resume", "--method", "full").status == 0
    assert not Path("out/scores.csv").exists()
    assert Path("out/policies/p-all.json").exists()


@pytest.mark.slow
def test_a_study_never_takes_the_results_of_another(cli):
    Path("old").mkdir()
    for folder in ("a", "b", "old/a"):
        write_study(folder=folder)
        assert cli("run", f"{folder}/study.toml", *RUN[2:], "--overwrite").status == 0
    assert sorted(os.listdir("results")) == ["a", "a-2", "b"]
    assert "<h1>b</h1>" in Path("results/b/report.html").read_text(encoding="utf-8")
    for folder, found in (("a", "a"), ("old/a", "a-2")):
        reply = cli("run", f"{folder}/study.toml", "--resume", "--workers", 1)
        assert f"are in {Path('results', found)}. " in reply.err


@pytest.mark.slow
def test_a_run_resumes_only_with_its_own_times_recourse_and_solver(cli):
    in_utc = tiny.history().assign(time=lambda table: table.time.dt.tz_localize("UTC"))
    berlin, resume = 'timezone = "Europe/Berlin"', [*RUN, "--out", "out", "--resume"]
    write_study(berlin, in_utc)
    cli(*resume, "--solver", "highs")
    before = contents("out")
    for keys, table, options, cause in (
        ('timezone = "Asia/Tokyo"', in_utc, [], "times, zone or columns have changed"),
        (berlin, in_utc.assign(time=in_utc.time + pd.Timedelta(days=7)), [], "times, zone"),
        (f'{berlin}\nrecourse = "redispatch"', in_utc, [], "recourse was not set, not redispatch"),
        (berlin, in_utc, ["--solver", "piqp"], "the solver was highs, not piqp"),
        (berlin, in_utc, ["--solver-option", "threads=1"], "the solver's threads was not set"),
    ):
        write_study(keys, table)
        assert cause in cli(*resume, *options).err
        assert contents("out") == before
    write_study(f"{berlin}  # A comment changes nothing.", in_utc)
    assert cli(*resume).status == 0


@pytest.mark.slow
def test_a_reader_that_leaves_early_does_not_stop_the_tables():
    tiny.history(3).assign(wind_forecast=61).to_csv("next.csv", index=False)
    with command(*DISPATCH, "--out", "day") as process:
        process.stdout.close()
        process.stderr.close()
    assert (process.returncode, len(pd.read_csv("day/costs.csv"))) == (0, 3)
    assert Path("day/report.html").exists()


@pytest.mark.slow
def test_redirected_output_is_utf_8():
    text = Path("study.toml").read_text(encoding="utf-8")
    Path("study.toml").write_text(text.replace("wind", "Łódź"), encoding="utf-8")
    out, _ = command("solve", "study.toml", PYTHONIOENCODING="cp1252").communicate()
    assert "Łódź" in out.decode()


def test_ctrl_c_while_the_libraries_load():
    code = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background has none.
def press(event, about):
    if event == "import" and about[0] == "numpy":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(press)
from cases.cli import main
main()
"""
    process = command("--version", code=code)
    assert (process.communicate()[1].strip(), process.returncode) == (
        b"pomodel: error: Interrupted.",
        130,
    )
