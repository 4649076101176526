"""A plan that is written back is what the tool's own power flow finds, and can be read again."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pomodel import InputError, Network, Resource, RobustOPF, System, from_pandapower, from_pypsa
from pomodel.io.pypsa_net.installed import offline_pypsa
from tests.oracles.random_grids import random_pandapower, random_pypsa
from training import fit, save_policy

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore::pomodel.DataWarning"),
]

HOURS = pd.date_range("2025-06-01", periods=4, freq="h")


def policy_for(system):
    """Its wind is within 1 MW of the forecast. It learns on the grid without its snapshots."""
    (wind,) = system.resources
    grid = system.network
    network = Network(grid.buses, grid.lines, grid.generators, links=grid.links)
    rng = np.random.default_rng(0)
    demand = grid.buses.demand_mw.sum()
    past = pd.DataFrame({"demand": demand, "wind_forecast": rng.uniform(5, 15, 40)})
    past["wind_actual"] = past.wind_forecast + rng.uniform(-1, 1, 40)
    return fit("percentile", System(network, [replace(wind, replaces=None)]), past).policy


def planned(system, check_ac=False, **columns):
    return policy_for(system).dispatch(system, pd.DataFrame(columns), check_ac=check_ac)


def with_battery(network, bus):
    battery = pd.DataFrame({"bus": bus, "discharge_mw": 10, "capacity_mwh": 30}, ["battery"])
    return replace(network, storage=pd.concat([network.storage, battery]))


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


def awkward_net(pp):
    """It has three slacks in one island, and a lossy dcline in each direction."""
    net = random_pandapower(0)
    pp.create_ext_grid(net, 2, 1.01, min_p_mw=0, max_p_mw=20)
    pp.create_poly_cost(net, 1, "ext_grid", 25)
    net.gen["slack"] = True
    pp.create_dcline(net, 0, 3, 5, 4, 0.002, 1.0, 1.0, max_p_mw=10)
    pp.create_dcline(net, 3, 0, -5, 3, 0.001, 1.0, 1.0, max_p_mw=10)
    net.dcline["vm_from_pu"] = [net.ext_grid.vm_pu[0], net.gen.vm_pu[0]]
    net.dcline["vm_to_pu"] = [net.gen.vm_pu[0], net.ext_grid.vm_pu[0]]
    return net


def assert_has_the_plan(written, schedule, row):
    flows = schedule.flow_mw.iloc[row].filter(regex="^line")
    theirs = written.res_line.p_from_mw.rename(lambda k: f"line {k}").fillna(0)
    assert theirs[flows.index].to_dict() == approx(flows.to_dict(), abs=1e-5)
    grids = schedule.dispatch_mw.iloc[row].filter(like="ext_grid")
    assert written.res_ext_grid.p_mw[: len(grids)].tolist() == approx(grids.tolist(), abs=1e-5)
    links = schedule.link_mw.iloc[row].tolist()
    assert written.res_dcline.p_from_mw.fillna(0).tolist() == approx(links, abs=1e-5)


def test_rundcpp_finds_the_plan(pp):
    net = awkward_net(pp)
    network = with_battery(from_pandapower(net), "4")
    system = System(network, [Resource("wind", 7, 40, replaces="sgen 1")], horizon=4)
    changes = {
        "pmax_gen 0": [50, None, None, None],
        "price_gen 0": [1, None, None, None],
        "on_ext_grid 0": [1, 0, 1, 1],
        "in_service_line 1": [1, 1, 0, 1],
        "in_service_dcline 0": [1, 1, 1, 0],
    }
    schedule = planned(system, time=HOURS, demand=[110, 40, 90, 70], wind_forecast=12, **changes)
    assert schedule.dispatch_mw["gen 0"].iloc[0] > net.gen.max_p_mw[0]
    for row in range(4):
        written = schedule.to_pandapower(net, row)
        pp.rundcpp(written)
        assert_has_the_plan(written, schedule, row)
        again = from_pandapower(written)
        assert again.generators.pmax_mw["gen 0"] >= schedule.dispatch_mw["gen 0"].iloc[row]
        ranges = again.links[["pmin_mw", "pmax_mw"]]
        assert ranges.equals(network.links.loc[ranges.index, ranges.columns])


def test_an_island_that_an_outage_leaves_without_a_slack_keeps_its_flows(pp):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 10, 0.1, 0.4, 0, 1)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=99)
    pp.create_sgen(net, 1, 0, min_p_mw=0, max_p_mw=99, controllable=True)
    pp.create_loads(net, [0, 2], [20, 30])
    system = System(from_pandapower(net), [Resource("wind", 0, 20)])
    schedule = planned(system, demand=[50], wind_forecast=10, **{"in_service_line 0": 0})
    written = schedule.to_pandapower(net)
    pp.rundcpp(written)
    assert written.res_line.p_from_mw[1] == approx(30)


def test_reactive_powers_keep_their_scaling_and_follow_the_demand(pp):
    net = random_pandapower(0)
    system = System(from_pandapower(net), [Resource("wind", 2, 20)])
    schedule = planned(system, check_ac=True, demand=[100], wind_forecast=10)
    written = schedule.to_pandapower(net)
    pp.runpp(written, enforce_q_lims=True)
    assert written.res_sgen.q_mvar[:2].tolist() == approx(net.sgen.q_mvar * net.sgen.scaling)
    lowest = schedule.ac_check.set_index("case").min_voltage_pu["forecast"]
    assert written.res_bus.vm_pu.min() == approx(lowest, abs=1e-4)  # Its slack takes the losses.


def test_runpp_finds_a_plan_on_ac(pp):
    net = awkward_net(pp)
    system = System(from_pandapower(net), [Resource("wind", 2, 20)])
    on_ac = replace(system, ac=True)
    schedule = policy_for(system).dispatch(
        on_ac, pd.DataFrame({"demand": [99], "wind_forecast": 9})
    )
    written = schedule.to_pandapower(net)
    pp.runpp(written, tolerance_mva=1e-9)
    assert_has_the_plan(written, schedule, 0)
    voltages = schedule.voltage_pu.iloc[0].filter(regex=r"^\d")
    assert written.res_bus.vm_pu.rename(str)[voltages.index].tolist() == approx(voltages.tolist())


@pytest.fixture
def n():
    n = pytest.importorskip("pypsa").Network()
    n.set_snapshots(HOURS)
    n.add("Bus", ["a", "b"], v_nom=220)
    n.add("Line", ["one", "two"], bus0="a", bus1="b", x=[10, 20], s_nom=60)
    n.add("Link", "cable", bus0="a", bus1="b", p_nom=10, efficiency=0.9)
    n.add("Load", "town", bus="b", p_set=pd.Series([60.0, 120, 90, 150], HOURS))
    limits = {"p_nom": 100, "ramp_limit_up": 0.8, "p_max_pu": pd.Series([0.4, 1, 1, 1], HOURS)}
    n.add("Generator", "coal", bus="a", marginal_cost=10, **limits)
    unit = {"committable": True, "p_min_pu": 0.1, "min_up_time": 2, "up_time_before": 0}
    n.add("Generator", "gas", bus="b", p_nom=200, marginal_cost=80, **unit)
    n.add("Generator", "farm", bus="a", p_nom=60, p_max_pu=0.1)
    n.add("StorageUnit", "dam", bus="b", p_nom=20, max_hours=2, state_of_charge_initial=10)
    return n


WIND = [Resource("wind", "a", 60, replaces="farm")]


def assert_pypsa_finds(schedule, written, solves=("lpf", "optimize")):
    """Its `lpf` has our flows, its `optimize` admits the set points, and we read them again."""
    for solve in solves:
        solved = written.copy()
        solved.lines_t.p0.loc[:, :] = np.nan
        assert getattr(solved, solve)() in (None, ("ok", "optimal"))
        flows = schedule.flow_mw[solved.lines.query("active").index]
        assert solved.lines_t.p0[flows.columns].to_numpy() == approx(flows.to_numpy(), abs=1e-5)
    again = System(from_pypsa(written), horizon=len(schedule))
    contexts = [again.context(time=time) for time in written.snapshots]
    outputs = RobustOPF(again).solve_horizon(contexts).dispatch_mw[schedule.dispatch_mw.columns]
    assert outputs.to_numpy() == approx(schedule.dispatch_mw.to_numpy(), abs=1e-5)


def test_a_plan_replaces_an_earlier_solve_and_keeps_the_limits_of_its_periods(n):
    n.optimize()
    system = System(with_battery(from_pypsa(n), "a"), WIND, horizon=4)
    changes = {"pmax_coal": [70, None, None, None], "limit_one": 90, "limit_cable": 15}
    schedule = planned(system, time=HOURS, wind_forecast=[40, 10, 35, 5], **changes)
    written = schedule.to_pypsa(n)
    stored = written.storage_units_t
    assert (stored.p_dispatch - stored.p_store).to_numpy() == approx(stored.p.to_numpy())
    assert written.links_t.p1.cable.tolist() == approx(-0.9 * schedule.link_mw.cable)
    assert written.buses_t.v_ang.empty and not np.isnan(n.objective)
    assert_pypsa_finds(schedule, written)


def test_quarter_hours_of_a_pinned_snapshot(n, tmp_path):
    n.generators.loc["coal", "p_max_pu"] = 0.1  # Its series takes precedence.
    system = System(from_pypsa(n, HOURS[3]), WIND, horizon=4)
    times = pd.date_range(HOURS[0], periods=4, freq="15min")
    schedule = planned(system, time=times, demand=[90, 100, 120, 110], wind_forecast=10)
    schedule.to_pypsa(n).export_to_netcdf(tmp_path / "plan.nc")
    with offline_pypsa() as pypsa:
        written = pypsa.Network(tmp_path / "plan.nc")
    assert (written.snapshot_weightings == 0.25).all(axis=None)
    assert written.get_switchable_as_dense("Generator", "p_max_pu").coal.tolist() == [1] * 4
    assert written.generators.ramp_limit_up["coal"] == approx(0.2)
    assert written.generators.min_up_time["gas"] == 8
    assert_pypsa_finds(schedule, written)


def test_other_snapshots_stay_unless_a_line_is_out(n):
    system = System(from_pypsa(n), [Resource("wind", "b", 20)], horizon=2)
    day = {"time": HOURS[:2], "wind_forecast": 10}
    written = planned(system, **day).to_pypsa(n)
    assert written.generators_t.p_max_pu.wind.tolist() == approx([0.5, 0.5, 0, 0])
    assert from_pypsa(written, HOURS[3]).buses.demand_mw["b"] == 150
    schedule = planned(system, **day, in_service_two=0)
    # The optimize of PyPSA 1.2 keeps the loop that an inactive line would close.
    assert_pypsa_finds(schedule, schedule.to_pypsa(n), solves=["lpf"])


def test_periods_of_two_snapshots_get_their_weight(n):
    n.loads_t.p_set["town"] = [60.0, 60, 90, 90]
    n.generators_t.p_max_pu["coal"] = 1.0
    schedule = planned(System(from_pypsa(n), WIND, horizon=2), time=HOURS[::2], wind_forecast=10)
    written = schedule.to_pypsa(n)
    assert written.snapshot_weightings.stores.to_dict() == dict.fromkeys(HOURS[::2], 2)
    assert_pypsa_finds(schedule, written, solves=["lpf"])


def test_a_period_without_a_plan_has_no_set_points(n):
    system = System(from_pypsa(n), WIND, horizon=1)
    schedule = planned(system, time=HOURS, demand=[50, 5000, 50, 50], wind_forecast=10)
    written = schedule.to_pypsa(n)
    assert written.generators_t.p_set.coal.isna().tolist() == [False, True, False, False]
    assert from_pypsa(written, HOURS[1]).generators.pmax_mw["coal"] == 100


def test_pf_finds_a_plan_on_ac():
    n = random_pypsa(3)
    system = System(from_pypsa(n), [Resource("wind", "c", 20)], horizon=1)
    day = pd.DataFrame({"demand": [140, 170], "wind_forecast": 9})
    schedule = policy_for(system).dispatch(replace(system, ac=True), day)
    written = schedule.to_pypsa(n)
    written.pf(x_tol=1e-10)
    assert written.buses_t.v_mag_pu.to_numpy() == approx(schedule.voltage_pu.to_numpy())
    flows = schedule.flow_mw[n.lines.index].to_numpy()
    assert written.lines_t.p0[n.lines.index].to_numpy() == approx(flows, abs=1e-5)


def test_a_shunt_that_only_lpf_counts_is_refused(n):
    schedule = planned(System(from_pypsa(n), WIND, horizon=4), time=HOURS, wind_forecast=10)
    n.add("ShuntImpedance", "leak", bus="b", g=1e-4)
    with pytest.raises(InputError, match="ShuntImpedance leak.*Replace that g with a Load"):
        schedule.to_pypsa(n)


AUTUMN = pd.date_range("2025-10-26 01:00", periods=4, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": AUTUMN}, "2025-10-26 02:00:00 repeats"),
        ({"time": HOURS, "in_service_two": [1, 0, 1, 1]}, "Line two is out in only some periods"),
    ],
    ids=["a repeated hour", "a short outage"],
)
def test_the_command_refuses_before_it_solves(n, cli, monkeypatch, columns, message):
    n.export_to_netcdf("grid.nc")
    Path("study.toml").write_text(
        'network = "grid.nc"\nhistory = "past.csv"\ntimezone = "Europe/Berlin"\n'
        'resource = [{ name = "wind", replaces = "farm" }]\n'
    )
    save_policy(policy_for(System(from_pypsa(n, HOURS[1]), WIND)), "policy.json")
    pd.DataFrame({"demand": 90, "wind_forecast": 10, **columns}).to_csv("day.csv", index=False)
    monkeypatch.setattr("highspy.Highs.run", lambda _: pytest.fail("A period was solved."))
    options = ["--snapshot", HOURS[1], "--write-network", "plan.nc"]
    reply = cli("dispatch", "study.toml", "policy.json", "day.csv", *options)
    assert reply.status == 2 and message in reply.err
    assert not Path("plan.nc").exists()
