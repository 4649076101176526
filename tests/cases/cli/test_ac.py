import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from cases import load_results, load_study, run_study
from pomodel import DataWarning, InputError
from tests.support import ROOT, study
from tests.training.operation.test_schedule import tomorrow
from training import (
    Adam,
    Recipe,
    RedispatchCost,
    Settings,
    Workers,
    evaluate,
    fit,
    load_policy,
    save_policy,
    train,
)

pytestmark = pytest.mark.usefixtures("no_plots")

RUN = ("run", "study.toml", "--epochs", 2, "--batch-size", 1, "--workers", 1, "--out", "out")


@pytest.fixture
def study_file(cli):
    text = (ROOT / "cases/bundled/case5.toml").read_text()
    Path("case5.m").write_text((ROOT / "cases/bundled/case5.m").read_text())
    text = text.replace("train = 1500", "train = 100").replace("test = 500", "test = 3")
    Path("study.toml").write_text(text)
    Path("ac.toml").write_text("ac = true\n" + text)
    return text


@pytest.fixture
def day(study_file):
    case = study("case5")
    save_policy(fit("percentile", case.system, case.train).policy, "policy.json")
    tomorrow(W1_actual=70, W2_actual=130)[::4].to_csv("next.csv", index_label="time")
    return "policy.json", "next.csv"


def test_solve_and_explain_a_bare_network(cli):
    reply = cli("solve", "pglib:case14_ieee__sad", "--ac", "--json")
    assert (reply.json["objective"], reply.err) == (approx(2776.8, rel=1e-4), "")
    assert reply.json["losses_mw"] == approx(sum(reply.json["loss_mw"].values()))
    assert max(reply.json["voltage_pu"].values()) == approx(1.06)
    assert "its angle limit" in cli("explain", "pglib:case14_ieee__sad", "--ac").out
    found = cli("explain", "pglib:case5_pjm", "--ac", "--json").json
    gradient = found["objective_gradient"]
    assert gradient["demand_mw"] == approx(found["price"])
    assert gradient["demand_mvar"] == approx(found["reactive_price"])
    pairs = {(row["of"], row["wrt"]) for row in found["sensitivities"]}
    assert {("voltage_pu", "demand_mw"), ("losses_mw", "line_limit_mva")} <= pairs
    text = cli("explain", "pglib:case5_pjm", "--ac", "--wrt", "demand_mw").out
    assert all(words in text for words in ("Losses move", "Voltages move", "Reactive prices move"))


@pytest.mark.slow
def test_the_flag_and_the_study_key_agree(cli, study_file):
    flagged = cli("solve", "study.toml", "--ac", "--json").json
    assert cli("solve", "ac.toml", "--json").json == flagged
    assert flagged["objective"] > cli("solve", "study.toml", "--json").json["objective"]
    assert "voltage_pu" in cli("solve", "ac.toml").out
    assert cli("check", "ac.toml").status == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("solve", "ac.toml", "--horizon", 2), "AC does not support a horizon"),
        (("run", "ac.toml", "--contingencies", "all"), "AC does not support contingencies"),
        (("run", "ac.toml", "--recourse", "affine"), "AC does not support the affine recourse"),
        (("run", "ac.toml", "--yardstick", 2), "AC does not support the stochastic program"),
        (("run", "study.toml", "--method", "learned-on-dc"), "only for a system with ac"),
        (("solve", "ac.toml", "--solver", "piqp"), "piqp cannot solve an AC model"),
    ],
)
def test_what_ac_lacks_is_refused_before_anything_is_written(cli, study_file, arguments, words):
    reply = cli(*arguments)
    assert (reply.status, words in reply.err) == (2, True)
    assert not Path("results").exists()


def test_without_casadi_ac_says_what_to_install(cli, day, monkeypatch):
    monkeypatch.setattr("sensitivity.solve.solvers.find_spec", lambda _: None)
    for arguments in (("solve", "ac.toml"), ("dispatch", "study.toml", *day, "--check-ac")):
        reply = cli(*arguments)
        assert (reply.status, reply.out, "pomodel[ipopt]" in reply.err) == (2, "", True)


@pytest.mark.slow
def test_the_check_leaves_the_plan_as_it_is_and_lists_what_it_finds(cli, day):
    plain = cli("dispatch", "study.toml", *day)
    reply = cli("dispatch", "study.toml", *day, "--check-ac")
    assert (reply.status, reply.out) == (0, plain.out)
    assert "overload" in reply.err
    assert cli("dispatch", "study.toml", *day, "--check-ac", "--out", "day").status == 0
    cases, found = pd.read_csv("day/ac_check.csv"), pd.read_csv("day/ac_violations.csv")
    assert cases.case.tolist() == ["forecast", "rise", "fall"] * 3
    assert cases.violations.sum() == len(found) > 0
    worst = found.query("kind == 'overload'").eval("value / limit").max()
    assert cases.loading.max() == approx(worst)
    assert "the flow on line L4" in Path("day/report.html").read_text(encoding="utf-8")
    assert cli("dispatch", "study.toml", *day, "--out", "day", "--overwrite").status == 0
    assert not Path("day/ac_check.csv").exists()


def test_a_period_without_a_power_flow_is_named_and_has_no_figures(cli, day):
    weak = Path("case5.m").read_text().replace("2 1 300  98.61", "2 1 300  1700")
    Path("case5.m").write_text(weak)
    reply = cli("dispatch", "study.toml", *day, "--check-ac", "--out", "day")
    cases = pd.read_csv("day/ac_check.csv", index_col="context")
    assert (reply.status, cases.converged[0].all(), cases.converged[2].any()) == (0, True, False)
    assert cases.loc[2, "losses_mw":"violations"].isna().all(axis=None)
    assert "2025-04-28 08:00:00. For the first: The AC power flow did not converge" in reply.err
    assert "did not converge" in Path("day/report.html").read_text(encoding="utf-8")


def test_a_plan_on_ac_has_voltages_and_losses(cli, day):
    assert cli("dispatch", "ac.toml", *day, "--check-ac", "--out", "day").status == 0
    assert pd.read_csv("day/voltages.csv").voltage_pu.between(0.9, 1.1).all()
    assert (pd.read_csv("day/real_time.csv").losses_mw > 1).all()
    assert not pd.read_csv("day/ac_check.csv").query("case == 'forecast'").violations.any()
    with pytest.warns(DataWarning, match="On AC, the"):
        load_policy(day[0]).dispatch(study("case5").system, tomorrow()[-1:], check_ac=True)


@pytest.mark.slow
def test_a_run_scores_three_policies_and_they_keep_their_physics(cli, study_file):
    assert cli(*RUN, "--ac").status == 0
    table = load_results("out").table
    assert list(table.index) == ["planned-on-dc", "learned-on-dc", "prescribed"]
    assert (table.losses_mw > 1).all()
    assert (table.perfect_foresight_cost < table.operating_cost).all()
    assert json.loads(Path("out/summary.json").read_text())["ac"] is True
    assert " --ac " in Path("out/report.html").read_text(encoding="utf-8")
    assert cli(*RUN, "--resume").status == 0
    assert load_results("out").table.equals(table)

    files = [f"out/policies/{name}.json" for name in table.index]
    assert cli("evaluate", "ac.toml", *files, "--out", "again").status == 0
    assert load_results("again").table.operating_cost.equals(table.operating_cost)
    on_dc, on_ac = (cli("solve", "ac.toml", "--policy", file, "--json").json for file in files[:2])
    assert on_dc["half_width_mw"] == on_ac["half_width_mw"]
    assert ("voltage_pu" in on_dc, "voltage_pu" in on_ac) == (False, True)
    assert "physics of AC" in cli("solve", "study.toml", "--policy", files[2]).err


@pytest.mark.slow
def test_an_interrupted_run_and_one_on_workers_equal_a_plain_one(cli, study_file, disk_that_fails):
    case, settings = load_study("ac.toml"), Settings(epochs=3, batch_size=1)
    plain = run_study(case, "prescribed", settings).trainings["prescribed"]
    with disk_that_fails(4, KeyboardInterrupt()), pytest.raises(KeyboardInterrupt):
        run_study(case, "prescribed", settings, out="out")
    assert Path("out/checkpoints/prescribed.json").exists()
    with Workers(2) as workers:
        resumed = run_study(case, "prescribed", settings, out="out", resume=True, workers=workers)
    assert resumed.trainings["prescribed"].curve.equals(plain.curve)
    assert resumed.trainings["prescribed"].scores.equals(plain.scores)


@pytest.mark.slow
@pytest.mark.learns
def test_training_through_ac_widens_a_set_that_is_far_too_narrow(cli, study_file):
    case = load_study("ac.toml")
    start = fit("percentile", case.system, case.train).policy
    start = start.with_weights(0.1 * start.map.weights)
    parts = {"loss": RedispatchCost(scenarios=6), "sampler": case.truth, "optimiser": Adam(2.0)}
    recipe = Recipe(**parts, epochs=10, batch_size=2)
    trained = train(start.opf(case.system), start, case.train, recipe).policy
    errors = case.test_errors()[:, :40]
    before, after = (evaluate(case.system, each, case.test, errors) for each in (start, trained))
    assert after.operating_cost.mean() < 0.9 * before.operating_cost.mean()
    with pytest.raises(InputError, match="AC does not support the affine"):
        evaluate(case.system, replace(start, recourse="affine"), case.test)
