"""Columns that change the grid, errors of demand and zones, from the file to the results."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from cases import history_study, load_study, read_history, run_study
from pomodel import DataWarning, InputError, Resource, System, from_pandapower
from tests import tiny
from training import Settings, evaluate, fit, load_policy, save_policy

pytestmark = pytest.mark.usefixtures("no_plots")


def changing(rows=120):
    table, rng = tiny.history(rows), np.random.default_rng(1)
    table["pmax_G1"] = np.where(rng.random(rows) < 0.3, 60, np.nan)
    table["price_G2"] = rng.choice([25.0, 45.0], rows)
    table["in_service_L1"] = np.where(rng.random(rows) < 0.4, 0, 1)
    return table


@pytest.mark.parametrize("recourse", ["affine", "redispatch"])
@pytest.mark.slow
def test_a_run_scores_each_period_on_its_own_grid(recourse):
    study = history_study(tiny.system(), changing())
    results = run_study(study, "percentile", Settings(recourse=recourse), yardstick=2)
    policy, outcomes = results.trainings["percentile"].policy, results.outcomes["percentile"]
    for row in range(0, len(study.test), 5):
        period, network = study.test.table.iloc[[row]], tiny.system().network
        units = network.generators.copy()
        units.loc["G2", "energy_price"] = period.price_G2.item()
        units.loc["G1", "pmax_mw"] = period.pmax_G1.fillna(units.pmax_mw["G1"]).item()
        lines = network.lines.drop([] if period.in_service_L1.item() else "L1")
        built = System(type(network)(network.buses, lines, units), tiny.system().resources)
        plain = period[["time", "demand", "wind_forecast", "wind_actual"]]
        assert outcomes.operating_cost.iloc[row] == approx(
            evaluate(built, policy, plain).operating_cost.item()
        )
        foreseen = policy.opf(built).solve(
            built.context(period.demand.item(), [period.wind_actual.item()])
        )
        assert outcomes.perfect_foresight_cost.iloc[row] == approx(foreseen.objective, rel=1e-6)


@pytest.mark.slow
def test_files_keep_empty_cells_and_a_changed_cell_stops_a_resume(cli):
    tiny.write_study(table=changing())
    assert load_study("study.toml").train.table.pmax_G1.isna().any()
    text = cli("check", "study.toml").out
    assert (
        "Rows: 120 used" in text and "Largest output: G1" in text and "in 2 topologies: L1" in text
    )
    assert cli(*tiny.RUN, "--out", "out").status == 0
    tiny.write_study(table=changing().assign(price_G2=30))
    assert "history have changed" in cli(*tiny.RUN, "--out", "out", "--resume").err


def test_a_file_of_outages_is_joined_on_time_and_has_no_say_in_the_step(tmp_path):
    table = tiny.history()
    outages = pd.DataFrame({"time": table.time[[3, 4, 5, 77]], "Out": 0})
    history = read_history([table, {"file": outages, "columns": {"on_G1": "Out"}}], tiny.system())
    assert (len(history), np.flatnonzero(history.table.on_G1 == 0).tolist()) == (120, [3, 4, 5, 77])
    with pytest.raises(InputError, match="price_G1 has a longer step than the periods"):
        read_history(
            [table, pd.DataFrame({"time": table.time[::24], "price_G1": 9})], tiny.system()
        )
    with pytest.raises(
        InputError, match="on_G1 has several values in the period from 2025-03-03 02"
    ):
        halves = table.assign(on_G1=np.arange(120) != 3)
        read_history({"file": halves.astype({"on_G1": int}), "step_minutes": 120}, tiny.system())


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("pmax_G9", 1, "column 'pmax_G9': unknown generator 'G9'"),
        ("pmax_L1", 1, "unknown generator 'L1'"),
        ("p_max_G1", 1, "unknown quantity 'p_max'. Did you mean 'pmax'"),
        ("pmin_G1", 1e4, "G1 has pmin above pmax in row 2025-03-03 07:00"),
        ("on_G1", 2, "on_G1 must be 0 or 1 in row 2025-03-03 07:00"),
        ("limit_L1", "high", "limit_L1.*'high'"),
    ],
)
def test_bad_columns_are_named(column, value, cause, as_file, tmp_path):
    table = tiny.history()
    table[column] = pd.Series([value], [7], dtype=object)
    table.to_csv(tmp_path / "h.csv", index=False)
    with pytest.raises(InputError, match=cause):
        read_history(tmp_path / "h.csv", tiny.system()) if as_file else tiny.policy().dispatch(
            tiny.system(), table
        )


def test_other_columns_change_nothing(cli):
    with pytest.warns(DataWarning, match="ignored price_eur, G1_pmax_mw"):
        tiny.policy().dispatch(tiny.system(), tiny.history(2).assign(price_eur=1, G1_pmax_mw=0))
    tiny.write_study('covariates = ["pmax_G1"]', tiny.history().assign(pmax_G1=np.arange(120) % 7))
    study, day = load_study("study.toml"), tiny.history(2).assign(pmax_G1=3)
    policy = fit("percentile", study.system, study.train).policy
    assert policy.dispatch(study.system, day).dispatch_mw.G1.min() > 50
    save_policy(policy, "p.json"), day.to_csv("day.csv", index=False)
    cli("dispatch", "study.toml", "p.json", "day.csv", "--out", "day")
    assert pd.read_csv("day/dispatch.csv").query("generator == 'G1'").dispatch_mw.min() > 50


def test_dispatch_goes_on_past_a_period_that_cuts_off_load_and_writes_zones(cli):
    tiny.write_study("zones = { east = [3] }")
    save_policy(tiny.policy(), "p.json")
    cut = [1, 0, None]
    tiny.history(3).assign(in_service_L2=cut, in_service_L3=cut, on_G2=cut).to_csv(
        "day.csv", index=False
    )
    reply = cli("dispatch", "study.toml", "p.json", "day.csv", "--out", "day")
    assert (
        reply.status == 3 and "island of bus 3" in reply.err and "Line L2, L3 is out" in reply.err
    )
    assert pd.read_csv("day/costs.csv").status.tolist() == ["solved", "infeasible", "solved"]
    zones = pd.read_csv("day/zones.csv").dropna()
    assert zones.groupby("context").net_export_mw.sum().tolist() == approx([0, 0], abs=1e-6)
    assert zones.query("zone == 'east'").demand_mw.tolist() == approx(
        0.75 * tiny.history(3).demand[[0, 2]]
    )
    assert "The zones" in Path("day/report.html").read_text(encoding="utf-8")
    Path("point.json").write_text('{"changes": {"pmax_G1": 40}}')
    assert json.loads(cli("solve", "study.toml", "--point", "point.json", "--json").out)[
        "dispatch_mw"
    ]["G1"] == approx(40)
    assert (
        "G1 plus its up reserve is at its maximum"
        in cli("explain", "study.toml", "--point", "point.json").out
    )


@pytest.mark.slow
def test_errors_of_demand_are_learned_and_dispatched(cli):
    table = tiny.history().rename(columns={"demand": "demand_forecast"})
    table["demand_actual"] = table.demand_forecast + np.random.default_rng(2).uniform(-9, 9, 120)
    tiny.write_study(table=table)
    text = (
        Path("study.toml").read_text().replace("60 }", '60 }, { name = "demand", kind = "demand" }')
    )
    Path("study.toml").write_text(text)
    reply = cli(
        *tiny.RUN,
        "--method",
        "prescribed",
        "--epochs",
        2,
        "--batch-size",
        2,
        "--set",
        "box",
        "--out",
        "out",
    )
    assert reply.status == 0 and "no column" not in reply.err
    table[:4].drop(columns=["demand_actual", "wind_actual"]).to_csv("day.csv", index=False)
    assert cli("prescribe", "out/policies/prescribed.json", "day.csv").status == 0
    policy = load_policy("out/policies/percentile.json")
    day = policy.dispatch(load_study("study.toml").system, pd.read_csv("day.csv"))
    assert day.dispatch_mw.sum(axis=1).to_numpy() == approx(
        (table.demand_forecast - table.wind_forecast)[:4]
    )
    assert day.reserve_up_mw.sum(axis=1).to_numpy() == approx(0.8 * (9 + 12), rel=0.2)


@pytest.mark.slow
def test_the_map_keeps_the_grids_state_only_if_validation_does(monkeypatch, tmp_path):
    table, settings = changing(200), Settings(epochs=4, batch_size=2)
    monkeypatch.setattr("training.methods.validation.saving", lambda *_: (0.0, 1.0))
    assert (
        "grid:spare_mw"
        not in fit("prescribed", tiny.system(), table, settings).policy.features.names
    )
    monkeypatch.setattr("training.methods.validation.saving", lambda *_: (1.0, 0.0))
    save_policy(fit("prescribed", tiny.system(), table, settings).policy, tmp_path / "p.json")
    policy = load_policy(tmp_path / "p.json")
    assert policy.features.names[-3:] == ("grid:spare_mw", "grid:reserve_price", "grid:out_L1")
    weights = policy.map.weights * 0
    weights[[0, -1], 1] = 0.5, 1
    policy, day = (
        policy.with_weights(weights),
        tiny.history(1).loc[[0, 0]].assign(in_service_L1=[1, 0]),
    )
    day = day.assign(pmax_G1=np.nan, price_G2=np.nan)
    widths = policy.prescribe(day, tiny.system()).wind_half_width_mw.tolist()
    context = tiny.system().context(
        day.demand.iloc[0], day.wind_forecast[:1].tolist(), changes={"in_service_L1": 0}
    )
    assert widths[0] < widths[1] == approx(policy.set_for(tiny.system(), context).half_width_mw[0])
    with pytest.raises(InputError, match="uses the state of the grid, which it cannot tell"):
        policy.prescribe(day)


@pytest.mark.slow
def test_a_plan_written_back_has_our_flows_in_pandapowers_power_flow(cli):
    pp = pytest.importorskip("pandapower")
    net = pytest.importorskip("pandapower.networks").case14()
    pp.create_sgen(net, 3, 20, sn_mva=60, type="WP")
    pp.create_sgen(net, 8, 5, scaling=0.5)
    pp.create_dcline(net, 1, 12, 5, 0, 0, 1, 1, max_p_mw=10)
    farms = [Resource("wind", 3, 60, replaces="sgen 0"), Resource("new", 7, 60, "load")]
    system, table = System(from_pandapower(net), farms, zones="zone"), tiny.history()
    table = table.assign(
        new_forecast=table.wind_forecast[::-1].values, new_actual=table.wind_actual[::-1].values
    )
    day = table[:3].assign(
        **{"in_service_line 3": [1, 0, 1], "in_service_trafo 1": [1, 1, 0], "pmin_gen 1": 25}
    )
    schedule = fit("percentile", system, table).policy.dispatch(system, day)
    for period in (0, 1, day.time[2]):
        written = schedule.to_pandapower(net, period)
        pp.rundcpp(written)
        row = period if isinstance(period, int) else 2
        flows = [*written.res_line.p_from_mw.fillna(0), *written.res_trafo.p_hv_mw.fillna(0)]
        assert flows == approx(schedule.flow_mw.iloc[row].tolist(), abs=1e-6)
        assert written.res_ext_grid.p_mw[0] == approx(
            schedule.dispatch_mw["ext_grid 0"].iloc[row], abs=1e-6
        )
    pp.to_json(net, "net.json")
    assert cli("init", "net.json", "--out", "mine").status == 0
    study = load_study("mine/study.toml")
    assert [resource.replaces for resource in study.system.resources] == ["sgen 0"]
    save_policy(fit("percentile", study.system, study.train).policy, "p.json")
    assert (
        cli(
            "dispatch",
            "mine/study.toml",
            "p.json",
            "mine/tomorrow.csv",
            "--write-network",
            "plan.json",
        ).status
        == 0
    )
    assert (
        len(list(Path().glob("plan-*.json"))) == 24
        and pp.from_json("plan-23.json").sgen.p_mw[0] != 20
    )
