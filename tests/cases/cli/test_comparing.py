"""Leads, rules and the stochastic program in a run; `evaluate`; and a run that is opened again."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cases import load_results, load_study, plots, run_study
from cases.studies.study_file import open_study_file
from pomodel import InputError, StochasticOPF
from tests import tiny
from training import Rule, Settings, fit

RULE = """
[[rule]]
name = "today"
up = { constant = 5, demand = 0.03, wind_forecast = 0.2, extra = 1 }
down = { wind_forecast = 0.1 }
"""
QUICK = ["--workers", 1, "--batch-size", 1, "--sampler", "rescaled"]


@pytest.mark.slow
def test_a_lead_and_a_rule_from_the_study_to_tomorrow(cli, no_plots):
    table = tiny.persistent(400).assign(extra=np.arange(400) % 3)
    tiny.write_study(f'recourse = "redispatch"\nlead_hours = 1\n{RULE}', table)
    run = ["run", "study.toml", *QUICK, "--out", "run"]
    reply = cli(*run, "--method", "today", "--method", "deployment")
    assert "The error model uses the latest known errors." in reply.out
    found = pd.read_csv("run/methods.csv", index_col="method")
    assert found.uncertainty_cost.to_numpy() == pytest.approx(
        found.operating_cost - found.perfect_foresight_cost
    )
    saved = 1 - found.uncertainty_cost.min() / found.uncertainty_cost
    assert found.uncertainty_saved.to_numpy() == pytest.approx(saved)

    day = table[:6].assign(
        wind_forecast=[0, 10, 20, 30, 40, 60], wind_actual=[5, 20, *[np.nan] * 4]
    )
    day.to_csv("day.csv", index=False)
    reply = cli("dispatch", "study.toml", "run/policies/today.json", "day.csv")
    held = pd.read_csv(io.StringIO(reply.out)).groupby("context").reserve_up_mw.sum()
    assert held.to_numpy() == pytest.approx(day.eval("5 + 0.03*demand + 0.2*wind_forecast + extra"))
    for command in (["prescribe"], ["dispatch", "study.toml"]):
        reply = cli(*command, "run/policies/deployment.json", "day.csv")
        assert (reply.status, "4 of 6 periods lack the earlier actuals" in reply.err) == (0, True)

    assert cli(*run, "--resume").status == 0
    assert "lead_hours was 1.0, not 2.0" in cli(*run, "--resume", "--lead-hours", 2).err
    Path("study.toml").write_text(Path("study.toml").read_text().replace("0.03", "0.04"))
    assert "the rule today has changed" in cli(*run, "--resume").err
    assert cli(*run, "--overwrite", "--method", "full").status == 0
    assert [path.name for path in Path("run/policies").iterdir()] == ["full.json"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("extra", "wind_forcast", "Rule today uses 'wind_forcast'"),
        ("extra", "wind_actual", "Rule today uses wind_actual, which is not known ahead"),
        ("extra", "demand_9", "demand_9"),
        ("extra = 1", 'extra = "1"', "extra of rule today"),
        ('"today"', '"quantile"', "'quantile' cannot name a rule"),
        ("down", "dwon", "dwon"),
        ('name = "today"', "", "A rule needs a name"),
    ],
)
def test_a_faulty_rule_is_named(cli, old, new, message):
    tiny.write_study(RULE.replace(old, new), tiny.history().assign(extra=1))
    reply = cli("check", "study.toml")
    assert (reply.status, message in reply.err) == (2, True), reply.err


def test_a_rule_in_python_needs_its_columns():
    with pytest.raises(InputError, match=r"Rule mine.*'load'"):
        fit(Rule("mine", {"load": 0.1}), tiny.system(), tiny.history())


def test_the_studys_lead_picks_the_forecasts_of_each_table(cli):
    tables = ['file = "a.csv"\nissued = "at"', 'file = "b.csv"\nissued = "at"\nlead_hours = 0']
    tables.append('file = "c.csv"')
    tiny.write_study("lead_hours = 3" + "".join(f"\n[[history]]\n{each}" for each in tables))
    assert [source.lead_hours for source in open_study_file("study.toml").history] == [3, 0, None]


def test_check_shows_how_well_quantiles_cover(cli):
    table = tiny.history(2000).eval("low = wind_forecast - 6").eval("high = wind_forecast + 6")
    tiny.write_study(table=table)
    keys = '60, quantiles = { "0.1" = "low", "0.9" = "high" }'
    Path("study.toml").write_text(Path("study.toml").read_text().replace("= 60", f"= {keys}"))
    covered = (table.wind_actual - table.wind_forecast).abs().lt(5.99).mean()
    assert covered == pytest.approx(0.5, abs=0.02)
    assert "should cover 80% of the actuals, and cover 5" in cli("check", "study.toml").out.replace(
        "49", "50"
    )


@pytest.mark.parametrize("recourse", ["affine", pytest.param("redispatch", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_stochastic_program_is_a_row_and_has_a_dispatch(cli, no_plots, recourse):
    tiny.write_study()
    run = ["run", "study.toml", *QUICK, "--recourse", recourse, "--method", "stochastic"]
    assert cli(*run, "--out", "alone").status == 0
    assert cli(*run, "--method", "percentile", "--out", "both").status == 0
    methods = json.loads(Path("both/summary.json").read_text())["methods"]
    assert methods["stochastic"]["operating_cost"] < methods["percentile"]["operating_cost"]
    assert list(load_results("both").trainings) == ["percentile"]
    context = tiny.system().context(150, [30])
    plan = StochasticOPF(tiny.system(), recourse=recourse).solve(context, [[-10], [0]]).generators
    assert plan[["dispatch_mw", "reserve_up_mw"]].sum().tolist() == pytest.approx([120, 10])


@pytest.mark.slow
def test_evaluate_gives_a_runs_own_figures_and_knows_what_a_policy_has_seen(cli, no_plots):
    tiny.write_study('recourse = "redispatch"', tiny.history(240))
    assert cli(*tiny.RUN, "--out", "one").status == 0
    assert cli(*tiny.RUN, "--folds", 2, "--out", "all").status == 0
    files = [f"{run}/policies/percentile.json" for run in ("one", "all")]
    reply = cli("evaluate", "study.toml", *files)
    assert (reply.status, "none is left to score" in reply.err) == (2, True)
    assert cli("evaluate", "study.toml", files[0], "--out", "scored").status == 0
    scored, own = (load_results(folder).table for folder in ("scored", "one"))
    assert scored.operating_cost["percentile"] == pytest.approx(own.operating_cost.item())
    assert cli("evaluate", "study.toml", files[0]).out.splitlines()[2].startswith("percentile")
    assert "holds a policy" in cli("evaluate", "study.toml", files[0], "--out", "one").err
    assert cli(*tiny.RUN, "--recourse", "affine", "--out", "affine").status == 0
    reply = cli("evaluate", "study.toml", files[0], "affine/policies/percentile.json")
    assert (reply.status, "differ in their recourse" in reply.err) == (2, True)


@pytest.mark.slow
def test_a_run_opens_again_even_without_its_study(cli):
    tiny.write_study(folder="mine")
    study, settings = load_study("mine/study.toml"), Settings(epochs=1, batch_size=1)
    made = run_study(study, ["full", "p-all"], settings, folds=2, out="run", figures="pdf")
    assert Path("run/figures/cost_parts.pdf").read_bytes().startswith(b"%PDF")
    opened = load_results("run")
    assert (repr(opened), opened.summary().keys()) == (repr(made), made.summary().keys())
    pd.testing.assert_frame_equal(
        opened.outcomes["p-all"], made.outcomes["p-all"], check_dtype=False
    )
    assert len(opened.study.test) == 120
    shutil.move("mine", "moved")
    opened = load_results("run")
    for plot in (
        plots.cost_parts,
        plots.cost_boxes,
        plots.cost_against_risk,
        plots.training_curves,
    ):
        assert plot(opened).has_data()
    with pytest.raises(InputError, match=r"study\.toml.*Give the study"):
        len(opened.study.test)
    with pytest.raises(InputError, match="not those of the run"):
        load_results("run", load_study("case5"))
    with pytest.raises(InputError, match="no finished run"):
        load_results("moved")
    run_study(study, "full", out="run", overwrite=True)
    assert not Path("run/figures").exists()


@pytest.mark.slow
def test_a_run_with_a_lead_resumes_to_the_same_policy(cli, no_plots, disk_that_fails):
    tiny.write_study('recourse = "redispatch"\nlead_hours = 0', tiny.persistent(400))
    run = ["run", "study.toml", *QUICK, "--method", "prescribed", "--epochs", 8]
    assert cli(*run, "--out", "whole").status == 0
    with disk_that_fails(5, KeyboardInterrupt()):
        assert cli(*run, "--out", "broken").status == 130
    assert not Path("broken/policies").exists()
    assert cli(*run, "--out", "broken", "--resume").status == 0
    assert tiny.contents("broken/policies") == tiny.contents("whole/policies")
