"""Each command with a horizon, from a study file with [[unit]] and [[storage]]."""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from cases import load_results, load_study
from tests import tiny
from training import LinearMap, save_policy
from training.data.features import standardised
from training.data.grid_state import PEAKS

KEYS = """
horizon = 6
recourse = "redispatch"
quick_start = ["G2"]
mip_gap = 0.01

[[unit]]
name = "G1"
ramp_up_mw = 15
ramp_down_mw = 15

[[unit]]
name = "G2"
start_cost = 200
min_up_hours = 2

[[storage]]
name = "battery"
bus = 3
discharge_mw = 10
capacity_mwh = 30
efficiency_in = 0.9
"""


@pytest.fixture
def study(cli):
    tiny.write_study(KEYS)
    return "study.toml"


def test_solve_and_explain_take_a_point_for_each_period(cli, study):
    periods = [{"demand_mw": mw} for mw in (60, 140, 60)]
    point = {"time": "2025-03-03 10:00", "half_width_mw": [5], "periods": periods}
    Path("point.json").write_text(json.dumps(point))
    arguments = study, "--point", "point.json", "--horizon", 3
    found = cli("solve", *arguments, "--json").json
    assert [each["period"][11:16] for each in found["periods"]] == ["10:00", "11:00", "12:00"]
    assert [sum(each["dispatch_mw"].values()) for each in found["periods"]] == approx([30, 110, 30])
    assert found["objective"] == approx(sum(each["objective"] for each in found["periods"]))
    assert {(each["unit"], each["direction"]) for each in found["ramps"]} == {
        ("G1", "up"),
        ("G1", "down"),
    }
    assert "The commitment is proved to be within" in cli("solve", *arguments).out
    text = cli("explain", *arguments).out
    assert "the rise of G1 is at its ramp limit in 2025-03-03 11:00:00" in text
    gradient = cli("explain", *arguments, "--json", "--wrt", "demand_mw").json["objective_gradient"]
    assert gradient["demand_mw"]["3 in 2025-03-03 11:00:00"] == approx(
        found["periods"][1]["price"]["3"]
    )
    assert "Give --horizon 3" in cli("solve", study, "--point", "point.json").err


def test_solve_gives_a_policy_the_peak_of_the_horizon_as_dispatch_does(cli, study):
    loaded, demands = load_study(study), [60, 70, 90, 140, 80, 60]
    features = standardised(list(PEAKS), loaded.train, tiny.policy().demand_shares)
    widening = LinearMap(np.array([[-1.0, 1.0], [-0.1, 0.1], [-0.1, 0.1]]))
    save_policy(replace(tiny.policy(), features=features, map=widening), "policy.json")
    periods = [{"demand_mw": mw, "forecast_mw": [30]} for mw in demands]
    Path("point.json").write_text(json.dumps({"periods": periods}))
    pd.DataFrame({"demand": demands, "wind_forecast": 30}).to_csv("day.csv", index=False)
    solved = cli("solve", study, "--point", "point.json", "--policy", "policy.json", "--json")
    planned = pd.read_csv(io.StringIO(cli("dispatch", study, "policy.json", "day.csv").out))
    reserves = [sum(each["reserve_up_mw"].values()) for each in solved.json["periods"]]
    assert reserves == approx(planned.groupby("context").reserve_up_mw.sum().tolist(), abs=1e-3)
    assert np.argmax(reserves) == 3 and "peak" not in solved.err


def test_one_period_at_a_time_is_solved_and_explained_on_request(cli, study):
    reply = cli("solve", study, "--horizon", 1, "--generator-outages", "G1", "--json")
    assert reply.json["dispatch_mw"]["battery"] == 0
    # G2 is 20 MW too small for the demand, and its energy is cheaper than its reserve.
    assert reply.json["dispatch_mw"]["G2"] == approx(110)
    assert list(reply.json["shortfall_mw"].values()) == approx([20])
    text = cli("explain", study, "--horizon", 1, "--generator-outages", "G1").out
    assert "the loss of G1" in text


def test_dispatch_writes_and_draws_the_commitment_the_energy_and_the_ramps(cli, study):
    save_policy(tiny.policy(), "policy.json")
    table = tiny.history(12, seed=3).assign(demand=[60, 60, 60, 170, 170, 60] * 2, on_G2=None)
    table.loc[[0, 1], "on_G2"] = 0
    table.to_csv("day.csv", index=False)
    reply = cli("dispatch", study, "policy.json", "day.csv", "--out", "day")
    assert reply.status == 0, reply.err
    output = (
        pd.read_csv(io.StringIO(reply.out)).pivot(index="context", columns="generator").dispatch_mw
    )
    assert output.G1.diff().abs().max() <= 15 + 1e-6
    gain = -output.battery.clip(upper=0) * 0.9 - output.battery.clip(lower=0)
    assert pd.read_csv("day/storage.csv").energy_mwh.tolist() == approx(
        (15 + gain.cumsum()).tolist()
    )
    assert pd.read_csv("day/commitment.csv").query("generator == 'G2'").on.tolist()[:4:3] == [0, 1]
    assert set(pd.read_csv("day/ramps.csv").unit) == {"G1"}
    page = Path("day/report.html").read_text(encoding="utf-8")
    assert all(title in page for title in ("Commitment", "Stored energy", "The ramps that bind"))


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
def test_a_run_that_is_interrupted_ends_as_an_unbroken_one_on_any_number_of_workers(
    cli, study, disk_that_fails
):
    run = "run", study, "--epochs", 6, "--batch-size", 1
    whole = cli(*run, "--out", "whole", "--workers", 2)
    assert "the plans are proved to be within" in whole.out, whole.err
    with disk_that_fails(13, KeyboardInterrupt):
        assert cli(*run, "--out", "broken", "--workers", 1).status == 130
    saved = json.loads(Path("broken/checkpoints/prescribed.json").read_text())["content"]
    assert 0 < len(saved["records"]) < 6
    assert "horizon was 6, not 4" in cli(*run, "--out", "broken", "--resume", "--horizon", 4).err
    assert cli("run", study, "--out", "broken", "--resume", "--workers", 1).status == 0
    first, second = (load_results(folder).table for folder in ("whole", "broken"))
    assert list(first.index) == ["reserve-rule", "deployment", "quantile", "prescribed"]
    assert first.operating_cost.tolist() == second.operating_cost.tolist()
    assert (first.uncertainty_cost > 0).all()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('name = "G1"', 'name = "G7"', "unknown generator 'G7'"),
        ('name = "G1"', 'name = "G2"', "More than one [[unit]] is named G2"),
        ('name = "G1"', "", "[[unit]] number 1: name must be text"),
        ("min_up_hours", "min_up_time", "Did you mean 'min_up_hours'"),
        ('"battery"', '"G1"', "[[storage]] G1 has the name of a generator"),
        ("capacity_mwh = 30", "", "capacity_mwh of storage battery"),
        ("bus = 3", "bus = 9", "unknown bus '9'"),
        ("start_cost = 200", "start_cost = [200]", "start_cost of unit G2 must be a finite number"),
        ("horizon = 6", 'horizon = "day"', "horizon must be a number"),
        ("horizon = 6", "real_units = true", "real_units is only for RTS-GMLC"),
    ],
)
def test_a_wrong_key_names_its_cause(cli, old, new, cause):
    tiny.write_study(KEYS.replace(old, new))
    reply = cli("solve", "study.toml")
    assert (reply.status, cause in reply.err) == (2, True), reply.err


def test_what_plans_one_period_alone_is_refused_before_any_work(cli, study):
    for more in (["--method", "stochastic"], ["--yardstick", 2]):
        reply = cli("run", study, *more, "--out", "run")
        assert (reply.status, "plans one period alone" in reply.err) == (2, True)
    assert "needs times" in cli("run", "case5", "--horizon", 24).err
    assert not Path("run").exists()


@pytest.mark.slow
def test_rts_day_has_the_units_of_the_data_set():
    study = load_study("rts-day")
    network, table = study.system.network, study.train.table
    assert network.generators.loc["121_NUCLEAR_1"].tolist()[1:3] == [396, 400]
    # These are the figures of MATPOWER's case_RTS_GMLC.
    assert network.units.start_cost["113_CT_1"] == approx(5665.23, abs=0.01)
    assert network.cost_curves["107_CC_1"][0].tolist() == approx([170, 4772.50], abs=0.01)
    assert network.storage.loc["313_STORAGE_1", ["discharge_mw", "capacity_mwh"]].tolist() == [
        50,
        150,
    ]
    assert (len(study.system.quick_start), len(network.links)) == (39, 1)
    net = table.filter(regex="^demand_").sum(axis=1) - table.filter(regex="^pmax_").sum(axis=1)
    paper = load_study("rts").train.table.filter(regex="^demand_").sum(axis=1)
    assert net.tolist() == approx(paper.tolist())
