"""Power flows against pandapower's `runpp` and PyPSA's `pf`, on networks read from those."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pomodel import InputError, RobustOPF, System, from_pandapower, from_pypsa, read_network
from pomodel.io.packages import packaged_path
from tests.oracles.random_grids import random_pandapower, random_pypsa
from tests.pomodel.io.test_pandapower import net, pp  # noqa: F401

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore::pomodel.DataWarning"),
]


def assert_equals_runpp(pp, net):  # noqa: F811
    """It gets our outputs, and its slack must then come to ours too."""
    plan = RobustOPF(System(from_pandapower(net))).solve()
    check = plan.check_ac()
    generators, buses = check.generators.loc["forecast"], check.buses.loc["forecast"]
    for name, mw in generators.output_mw.items():
        kind, index = name.split()
        if kind != "ext_grid":
            sign = -1 if kind in ("load", "storage") else 1
            net[kind].loc[int(index), "p_mw"] = sign * mw / net[kind].scaling[int(index)]
    pp.runpp(net, enforce_q_lims=True, calculate_voltage_angles=True, tolerance_mva=1e-9)
    theirs = net.res_bus.rename(str).reindex(buses.index).dropna()
    shift = net.ext_grid.va_degree.iloc[0]
    assert len(theirs) >= len(buses) - len(net.trafo3w)
    assert buses.voltage_pu[theirs.index].to_numpy() == approx(theirs.vm_pu, abs=1e-8)
    assert buses.angle_deg[theirs.index].to_numpy() == approx(theirs.va_degree - shift, abs=1e-6)
    assert generators.output_mw["ext_grid 0"] == approx(net.res_ext_grid.p_mw[0], abs=1e-5)
    lines = check.lines.loc["forecast"]
    for kind, end in (("line", "from"), ("trafo", "hv")):
        flows = net[f"res_{kind}"].rename(lambda k, kind=kind: f"{kind} {k}")
        flows = flows.loc[flows.index.intersection(lines.index), [f"p_{end}_mw", f"q_{end}_mvar"]]
        ours = lines.loc[flows.index, ["flow_mw", "flow_mvar"]]
        assert ours.to_numpy() == approx(flows.to_numpy(), abs=1e-5)
    rated = lines[np.isfinite(lines.limit_mva)].filter(regex="^line", axis=0)
    loading = net.res_line.loading_percent / net.line.get("max_loading_percent", np.nan)
    loading = loading.rename(lambda k: f"line {k}")[rated.index]
    assert (rated.flow_mva / rated.limit_mva).to_numpy() == approx(loading.to_numpy(), abs=1e-6)
    is_limited = np.isclose(net.res_gen.q_mvar, net.gen.get("max_q_mvar", np.inf))
    return check, int(is_limited.sum())


@pytest.mark.parametrize(
    "name", ["case14", "case30", "case24_ieee_rts", "case118", "case1354pegase", "case1888rte"]
)
def test_pandapowers_cases(pp, name):  # noqa: F811
    net = getattr(pytest.importorskip("pandapower.networks"), name)()  # noqa: F811
    if name in ("case14", "case30"):
        net.gen["max_q_mvar"] = net.gen.max_q_mvar.clip(upper=20)
    elif name in ("case1354pegase", "case1888rte"):  # They keep their own outputs, at any flow.
        net.gen["controllable"] = False
        net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 1e6
        net.ext_grid[["min_p_mw", "max_p_mw"]] = -1e5, 1e5
    assert assert_equals_runpp(pp, net)[1] > 0


def test_taps_shifts_switches_and_reactive_limits(pp, net):  # noqa: F811
    with pytest.raises(InputError, match="cannot be used on AC. It has xward 0"):
        RobustOPF(System(from_pandapower(net))).solve().check_ac()
    net.xward["in_service"] = False
    net.load["q_mvar"], net.sgen["q_mvar"] = 0.2 * net.load.p_mw, 2.0
    net.gen["min_q_mvar"], net.gen["max_q_mvar"] = -100.0, [9.0, 200.0, 8.0]
    net.trafo["leakage_reactance_ratio_hv"] = net.trafo["leakage_resistance_ratio_hv"] = 0.5
    assert assert_equals_runpp(pp, net)[1] > 0


@pytest.mark.parametrize("seed", range(4))
def test_random_nets_have_the_power_flow_of_runpp(pp, seed):  # noqa: F811
    assert_equals_runpp(pp, random_pandapower(seed))


def test_the_opf_limits_currents_and_reads_a_switch_as_runopp_does(pp):  # noqa: F811
    net = pp.create_empty_network()  # noqa: F811
    pp.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, 0, 1, 20, 0.1, 0.4, 10, 0.3, max_loading_percent=100)
    pp.create_switch(net, 1, 2, "b", z_ohm=5.0)
    pp.create_ext_grid(net, 0, vm_pu=1.05, min_p_mw=0, max_p_mw=300, min_q_mvar=-99, max_q_mvar=99)
    pp.create_gen(net, 2, 0, min_p_mw=0, max_p_mw=99, min_q_mvar=-50, max_q_mvar=50)
    pp.create_load(net, 2, 80, 20)
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    pp.create_poly_cost(net, 0, "gen", 60)
    opf = RobustOPF(System(from_pandapower(net), ac=True), regularization=0)
    plan = opf.solve()
    pp.runopp(net, numba=False, init="pf")
    assert plan.objective == approx(net.res_cost, rel=1e-5)
    assert plan.loading["line 0"] == approx(1)
    assert plan.check_ac().violations.empty

    net.poly_cost["cq1_eur_per_mvar"] = 1.0
    with pytest.raises(InputError, match="poly_cost 0, 1 prices reactive power"):
        System(from_pandapower(net), ac=True)
    assert RobustOPF(System(from_pandapower(net))).solve().check_ac().cases.converged.all()
    pp.set_user_pf_options(net, trafo_model="pi")
    with pytest.raises(InputError, match="trafo_model = 'pi' in its user_pf_options"):
        RobustOPF(System(from_pandapower(net))).solve().check_ac()


def test_the_ends_of_a_dcline_hold_their_voltages(pp):  # noqa: F811
    net = pytest.importorskip("pandapower.networks").case14()  # noqa: F811
    limits = {
        "min_q_from_mvar": -50,
        "max_q_from_mvar": 50,
        "min_q_to_mvar": -2,
        "max_q_to_mvar": 2,
    }
    pp.create_dcline(net, 3, 13, 10, 0, 0, 1.02, 1.06, max_p_mw=10, **limits)
    net.dcline["p_mw"] = RobustOPF(System(from_pandapower(net))).solve().links.flow_mw.item()
    voltages = assert_equals_runpp(pp, net)[0].buses.voltage_pu["forecast"]
    assert voltages["3"] == approx(1.02)


def test_a_matpower_file_has_the_power_flow_that_pandapower_finds_for_it(pp):  # noqa: F811
    from pandapower.converter.pypower import from_ppc

    from pomodel.io.m_parser import parse_m

    case = parse_m(packaged_path("pglib:case118_ieee").read_text())
    check = RobustOPF(System(read_network("pglib:case118_ieee"))).solve().check_ac()
    tables = {name: case.matrix(name).copy() for name in ("bus", "gen", "branch")}
    tables["gen"][:, 1] = check.generators.output_mw
    theirs = from_ppc({"baseMVA": 100.0, "version": "2", **tables})
    pp.runpp(theirs, enforce_q_lims=True, trafo_model="pi", tolerance_mva=1e-9)
    assert check.buses.voltage_pu.to_numpy() == approx(theirs.res_bus.vm_pu, abs=1e-8)


@pytest.fixture
def n():
    n = pytest.importorskip("pypsa").Network()
    n.add("Bus", ["a", "b"], v_nom=220, v_mag_pu_set=[1.02, 1.01])
    n.add("Bus", ["c", "d"], v_nom=110)
    n.add("Line", "ab", bus0="a", bus1="b", r=3, x=30, b=2e-4, g=1e-6, s_nom=300)
    n.add("Line", "cd", bus0="c", bus1="d", r=2, x=9, b=1e-4, s_nom=300)
    sizes = {"r": 0.004, "x": 0.1, "g": 0.001, "b": -0.02, "s_nom": 200, "tap_ratio": 1.04}
    n.add("Transformer", "ac", bus0="a", bus1="c", tap_side=0, model="t", **sizes)
    n.add("Transformer", "bd", bus0="b", bus1="d", tap_side=1, model="pi", **sizes)
    n.add("Generator", "slack", bus="a", control="Slack", p_nom=300, marginal_cost=20)
    n.add("Generator", "pv", bus="b", control="PV", p_nom=60, marginal_cost=10)
    n.add("Generator", "pq", bus="d", q_set=5, p_nom=10)
    n.add("StorageUnit", "store", bus="c", p_nom=5, q_set=1)
    n.add("Load", ["c", "d"], bus=["c", "d"], p_set=[80, 70], q_set=[20, 25])
    n.add("ShuntImpedance", "bank", bus="d", b=1e-3, g=1e-4)
    return n


def assert_equals_pf(n, time=None):
    """It gets our outputs, and its slacks must then come to ours too."""
    system = System(from_pypsa(n), horizon=1)
    plan = RobustOPF(system).solve(system.context(time=time))
    check = plan.check_ac()
    output = check.generators.output_mw["forecast"]
    n.generators["p_set"] = output
    n.storage_units["p_set"] = 0.0
    n.links["p_set"] = plan.links.flow_mw
    assert n.pf(x_tol=1e-10).converged.all(axis=None)
    time = time or n.snapshots[0]
    buses = check.buses.loc["forecast"]
    assert buses.voltage_pu.to_dict() == approx(n.buses_t.v_mag_pu.loc[time].to_dict(), abs=1e-8)
    angles = np.degrees(n.buses_t.v_ang.loc[time])
    assert buses.angle_deg.to_dict() == approx(angles.to_dict(), abs=1e-6)
    theirs = n.generators_t.p.loc[time]
    assert output[theirs.index].to_dict() == approx(theirs.to_dict(), abs=1e-5)
    assert "reactive" not in check.violations.kind.tolist()


def test_a_pypsa_network_has_the_power_flow_of_its_pf(n):
    assert_equals_pf(n)


@pytest.mark.parametrize("controls", ["PQ PQ PQ", "PQ PV PQ", "PV Slack Slack"])
def test_the_slack_is_the_one_that_pf_chooses(n, controls):
    n.generators["control"] = controls.split()
    assert_equals_pf(n)


def test_a_slack_bus_holds_its_voltage_while_its_generator_is_off(n):
    n.generators["control"] = "PQ"
    n.generators.loc["slack", ["committable", "p_set", "p_min_pu"]] = True, 0.0, 0.5
    n.generators.loc["pv", "p_nom"] = 300
    check = RobustOPF(System(from_pypsa(n), horizon=1)).solve().check_ac()
    n.generators["p_set"] = check.generators.output_mw["forecast"]
    n.storage_units["p_set"] = 0.0
    n.pf(x_tol=1e-10)
    theirs = n.buses_t.v_mag_pu.iloc[0].to_dict()
    assert check.buses.voltage_pu["forecast"].to_dict() == approx(theirs, abs=1e-8)


def test_a_load_whose_p_set_alone_is_a_series_keeps_its_q_set(n):
    n.set_snapshots(pd.date_range("2025-01-01", periods=2, freq="h"))
    n.loads_t.p_set["c"] = [20.0, 90.0]
    assert_equals_pf(n, n.snapshots[1])


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_have_the_power_flow_of_pf(seed):
    assert_equals_pf(random_pypsa(seed))


def test_what_a_pypsa_network_lacks_or_varies_is_named(n):
    with pytest.raises(InputError, match="no max_voltage_pu for bus a, b"):
        System(from_pypsa(n), ac=True)
    n.set_snapshots(pd.date_range("2025-01-01", periods=2, freq="h"))
    n.loads_t.q_set["c"] = [20.0, 30.0]
    with pytest.raises(InputError, match="q_set of Load c is a series"):
        System(from_pypsa(n), ac=True)
    assert from_pypsa(n, n.snapshots[1]).ac_buses.demand_mvar["c"] == 30
