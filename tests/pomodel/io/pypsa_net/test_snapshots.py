"""Networks whose snapshots differ, against PyPSA's own optimisation and power flow."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from cases import load_study
from pomodel import InputError, Resource, System, from_pypsa
from tests import tiny
from tests.pomodel.io.pypsa_net.support import OPTIONS, QUIET
from training import fit, save_policy

pypsa = pytest.importorskip("pypsa")
pytestmark = [QUIET, pytest.mark.slow]


def varying(seed, count=5, committable=False):
    rng, n = np.random.default_rng(seed), pypsa.Network()
    n.set_snapshots(pd.date_range("2025-06-01", periods=count, freq="h"))
    n.snapshot_weightings["objective"] = rng.choice([1, 3], count)

    def series(low, high):
        return pd.Series(rng.uniform(low, high, count), n.snapshots)

    for k in range(6):
        n.add("Bus", f"b{k}", v_nom=220, country="DE" if k < 4 else "FR")
        n.add("Load", f"d{k}", bus=f"b{k}", p_set=series(20, 70) if k else 30)
        n.add("Generator", f"peak {k}", bus=f"b{k}", p_nom=90, marginal_cost=series(60, 90))
    for k, (a, b) in enumerate([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (4, 5)]):
        n.add(
            "Line",
            f"l{k}",
            bus0=f"b{a}",
            bus1=f"b{b}",
            x=rng.uniform(5, 20),
            r=1,
            s_nom=60,
            s_max_pu=series(0.3, 1),
        )
    n.add("Load", "second", bus="b1", p_set=series(0, 10))
    n.add(
        "Link",
        "l0",
        bus0="b3",
        bus1="b4",
        p_nom=50,
        p_min_pu=series(-1, 0),
        p_max_pu=series(0.2, 1),
        efficiency=series(0.9, 1),
        marginal_cost=series(0, 2),
    )
    n.add(
        "Generator",
        "base",
        bus="b0",
        p_nom=200,
        marginal_cost=20,
        p_min_pu=series(0.05, 0.1),
        p_max_pu=series(0.4, 1),
    )
    n.add(
        "Generator",
        "sun",
        bus="b5",
        p_nom=40,
        carrier="solar",
        p_max_pu=series(0, 1) * (np.arange(count) > 0),
    )
    n.add("Generator", "wind 1", bus="b2", p_nom=60, carrier="onwind", p_max_pu=series(0.1, 0.9))
    n.add(
        "StorageUnit",
        "store",
        bus="b1",
        p_nom=20,
        max_hours=9,
        state_of_charge_initial=90,
        p_set=series(-5, 5),
    )
    if committable:
        n.add(
            "Generator",
            "coal",
            bus="b3",
            p_nom=80,
            p_min_pu=0.5,
            committable=True,
            stand_by_cost=40,
            marginal_cost=series(30, 110),
        )
    return n


@pytest.mark.parametrize("seed", range(6))
def test_all_snapshots_equal_optimize_in_cost_flows_and_prices(cli, seed):
    n = varying(seed, committable=seed > 3)
    assert n.optimize(**OPTIONS, solver_options={"mip_rel_gap": 0}) == ("ok", "optimal")
    n.export_to_netcdf("grid.nc")
    ours = json.loads(cli("solve", "grid.nc", "--snapshots", "all", "--json").out)
    assert ours["objective"] == approx(n.objective, rel=1e-7)
    for time, each in zip(n.snapshots, ours["snapshots"], strict=True):
        assert each["flow_mw"] == approx(n.lines_t.p0.loc[time].to_dict(), abs=1e-4)
        assert each["link_mw"] == approx(n.links_t.p0.loc[time].to_dict(), abs=1e-4)
        if seed <= 3:  # A MILP has no prices.
            assert each["price"] == approx(n.buses_t.marginal_price.loc[time].to_dict(), abs=1e-5)
    pinned = json.loads(cli("solve", "grid.nc", "--snapshot", n.snapshots[2], "--json").out)
    assert pinned["objective"] == approx(ours["snapshots"][2]["objective"])


def policy_and_system(n):
    farms = [Resource("wind", "b2", 60, replaces="wind 1"), Resource("new", "b4", 60)]
    system, table = System(from_pypsa(n), farms, zones="country"), tiny.history()
    table = table.assign(
        new_forecast=table.wind_forecast[::-1].values, new_actual=table.wind_actual[::-1].values
    )
    pinned = System(from_pypsa(n, n.snapshots[0]), farms, horizon=1)
    return fit("percentile", pinned, table).policy, system


@pytest.mark.parametrize("shift", [0, 100], ids=["its snapshots", "other times"])
def test_a_plan_written_back_has_our_flows_in_pypsas_power_flow(shift):
    n = varying(0)
    policy, system = policy_and_system(n)
    if shift:
        system = replace(system, network=from_pypsa(n, n.snapshots[0]))
    day = pd.DataFrame({"time": n.snapshots + pd.Timedelta(hours=shift), "demand": 260.0})
    day = day.assign(wind_forecast=[10, 20, 30, 40, 50], new_forecast=20, in_service_l4=0)
    schedule = policy.dispatch(system, day)
    written = schedule.to_pypsa(n)
    assert n.lines.active.all() and "new" not in n.generators.index
    written.lines_t.p0.loc[:, :] = 0.0
    written.lpf()
    assert written.lines_t.p0[schedule.flow_mw.columns].to_numpy() == approx(
        schedule.flow_mw.to_numpy(), abs=1e-6
    )
    assert written.generators_t.p["peak 0"].to_numpy() == approx(
        schedule.dispatch_mw["peak 0"], abs=1e-6
    )


def test_a_period_takes_its_snapshot_unless_its_own_columns_say_otherwise():
    n = varying(1)
    policy, system = policy_and_system(n)
    day = pd.DataFrame({"time": n.snapshots[::-1], "wind_forecast": 30, "new_forecast": 20})
    schedule = policy.dispatch(system, day.assign(pmax_sun=[1, *[None] * 4]))
    loads = n.get_switchable_as_dense("Load", "p_set").sum(axis=1)
    assert schedule.periods.demand_mw.to_numpy() == approx(loads)
    assert schedule.dispatch_mw.sun.iloc[[0, -1]].tolist() == approx([0, 1], abs=0.5)
    for time in n.snapshots[1:3]:
        pinned = System(from_pypsa(n, time), system.resources)
        alone = policy.dispatch(pinned, day[day.time == time].assign(demand=loads[time]))
        assert schedule.dispatch_mw.loc[time].to_numpy() == approx(
            alone.dispatch_mw.iloc[0], abs=1e-3
        )
    with pytest.raises(InputError, match=r"Only 3 of 5 periods .* none for 2025-06-01 06:00"):
        policy.dispatch(system, day.assign(time=day.time + pd.Timedelta(hours=2)))
    faulty = n.copy()
    faulty.generators_t.p_max_pu.loc[n.snapshots[3], "base"] = np.nan
    with pytest.raises(InputError, match="pmax of generator base is no number at 2025-06-01 03"):
        policy.dispatch(System(from_pypsa(faulty), system.resources), day)
    n.generators_t.marginal_cost_quadratic["base"] = np.arange(5.0)
    with pytest.raises(InputError, match="marginal_cost_quadratic of Generator base varies"):
        policy.dispatch(System(from_pypsa(n), system.resources), day)


def test_from_init_to_tomorrows_network_and_back(cli, no_plots):
    varying(0).export_to_netcdf("grid.nc")
    assert cli("init", "grid.nc", "--out", "mine").status == 0
    study = load_study("mine/study.toml")
    assert [(r.replaces, r.kind) for r in study.system.resources] == [
        ("wind 1", "wind"),
        ("sun", "solar"),
    ]
    tomorrow = pd.read_csv("mine/tomorrow.csv")
    assert tomorrow.wind_1_forecast.to_numpy() == approx(
        60 * varying(0).generators_t.p_max_pu["wind 1"], abs=0.01
    )
    save_policy(fit("percentile", study.system, study.train).policy, "p.json")
    later = varying(3)
    later.generators_t.p_max_pu.loc[later.snapshots[2], "base"] = 0.1
    later.export_to_netcdf("later.nc")
    command = [
        "dispatch",
        "mine/study.toml",
        "p.json",
        "mine/tomorrow.csv",
        "--network",
        "later.nc",
    ]
    reply = cli(*command, "--write-network", "plan.nc")
    assert reply.status == 0 and "The first" not in reply.err
    plan = pypsa.Network("plan.nc")
    assert plan.generators_t.p_set.base.iloc[2] <= 20 < plan.generators_t.p_set.base.iloc[1]
    flows = plan.lines_t.p0.copy()
    plan.lpf()
    assert plan.lines_t.p0.to_numpy() == approx(flows.to_numpy(), abs=1e-6)
    for name, cause in (
        ("plan.nc", "exists"),
        ("later.nc", "would replace"),
        ("x.json", "ends in .nc"),
    ):
        assert cause in cli(*command, "--write-network", name).err
    assert not Path("x.json").exists()


def test_a_long_network_gives_init_its_history(cli):
    varying(0, 400).export_to_netcdf("grid.nc")
    assert cli("init", "grid.nc").status == 0
    reply = cli("check", "study.toml")
    assert "takes the network's snapshot" in reply.out and "Rating of line: l0" in reply.out
    assert "no column 'demand'" not in reply.out
