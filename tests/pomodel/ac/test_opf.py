"""The AC OPF, against PGLib, the DC OPF, complex algebra and finite differences."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

from pomodel import (
    Box,
    Budget,
    Deployment,
    InfeasibleError,
    InputError,
    Network,
    Requirement,
    Resource,
    RobustOPF,
    SolverError,
    StochasticOPF,
    System,
    build_model,
    read_network,
)
from sensitivity import ModelError, Problem
from sensitivity.solve.solvers.method import NoAnswer
from tests.oracles.packages import baseline
from tests.pomodel.ac.grids import BOX, at_buses, case5, injections, opf5
from tests.support import ROOT, add_storage, study

SETS = [
    BOX,
    Requirement([0, 0], [30, 60]),
    Budget([0, 0], [20, 30], [0, 0], 1.2, 1.5),
    Deployment([-30, -45], [10, 15]),
]


def pglib(name):
    return RobustOPF(System(read_network(f"pglib:{name}", ac=True), ac=True), regularization=0)


@pytest.mark.parametrize(
    "name",
    [
        "case3_lmbd",
        "case14_ieee",
        "case14_ieee__sad",  # Its angle limits bind.
        "case24_ieee_rts",
        "case89_pegase",  # It has phase shifters, and lines that carry nothing.
        pytest.param("case300_ieee", marks=pytest.mark.slow),
    ],
)
def test_the_optimum_is_that_of_pglib(name):
    assert pglib(name).solve().objective == approx(baseline()[name][1], rel=1e-4)


@pytest.mark.slow
def test_a_limit_on_a_line_that_carries_nothing_does_not_spoil_the_check_of_any_model():
    """Such a row has no slope but for round-off, which must not become its scale."""
    model = build_model(pglib("case89_pegase").system)
    assert Problem(model, "ipopt").solve().objective == approx(107_290, rel=1e-4)


@pytest.mark.parametrize("uncertainty", SETS, ids=lambda each: type(each).__name__)
@pytest.mark.slow
def test_without_resistance_and_reactive_demand_the_plan_tends_to_that_on_dc(uncertainty):
    """Reactances a thousandth as large leave the angles, and so the reactive flows, near 0."""
    network = case5().network
    ideal = replace(
        network,
        lines=network.lines.assign(reactance=network.lines.reactance / 1000),
        ac_lines=network.ac_lines.assign(resistance=0.0, charging=0.0),
        ac_buses=network.ac_buses.assign(demand_mvar=0.0, min_voltage_pu=0.5),
        ac_generators=network.ac_generators.assign(qmin_mvar=-1.0, qmax_mvar=1.0),
    )
    kind = Box if isinstance(uncertainty, Box) else type(uncertainty)
    costs = []
    for ac in (True, False):
        system = replace(case5(), network=ideal, ac=ac)
        opf = RobustOPF(system, set_type=kind, recourse="redispatch")
        costs.append(opf.solve(system.context(950), uncertainty).objective)
    assert costs[0] == approx(costs[1], rel=1e-5)


@pytest.mark.parametrize("changes", [{}, {"in_service_L5": 0, "on_G1": 0, "limit_L6": 150}])
def test_the_tables_balance_at_every_bus_and_keep_the_periods_limits(changes):
    system, network = case5(), case5().network
    plan = opf5().solve(system.context(800, changes=changes), BOX)
    buses, generators, lines = plan.buses, plan.generators, plan.lines
    made = at_buses(network, generators.dispatch_mw + 1j * generators.reactive_mvar, generators.bus)
    wind = (plan.resources.forecast_mw - plan.resources.curtailment_mw).to_numpy()
    made[["3", "5"]] += wind
    sent = injections(network, buses, ["L5"] if changes else [])
    assert sent.to_numpy() == approx(made - buses.demand_mw - 1j * buses.demand_mvar, abs=1e-6)
    assert buses.demand_mvar.to_numpy() == approx(0.8 * network.ac_buses.demand_mvar)
    assert plan.losses_mw == approx(sent.sum().real)
    assert plan.loading.max() == approx(1)
    if changes:
        assert (lines.limit_mva["L6"], lines.flow_mva["L5"]) == approx((150, 0))
        assert generators.loc["G1", ["dispatch_mw", "reactive_mvar"]].tolist() == [0, 0]


def test_the_zones_exports_add_up_to_the_losses_between_them():
    system = replace(case5(), zones={"a": [1, 2, 3], "b": [4, 5]})
    plan = RobustOPF(system).solve(system.context(900), BOX)
    assert plan.zones.net_export_mw.sum() == approx(plan.losses_mw)


@pytest.mark.parametrize("uncertainty", [BOX, SETS[3]], ids=["box", "deployment"])
def test_the_sensitivities_match_differences(uncertainty):
    explanation = opf5(type(uncertainty)).solve(case5().context(900), uncertainty).explain()
    own = "half_width_mw" if uncertainty is BOX else "upward_mw"
    table = explanation.check(wrt=[own, "forecast_mw"])
    assert table.agrees.all()
    assert {"voltage_pu", "losses_mw", "price", "reactive_price"} <= set(table.index.unique("of"))
    assert table.xs("voltage_pu", level="of").analytic.abs().max() > 1e-5


@pytest.mark.slow
def test_the_sensitivities_of_a_congested_grid_match_differences():
    explanation = pglib("case5_pjm").solve().explain()
    table = explanation.check(wrt=["demand_mw", "demand_mvar", "line_limit_mva", "max_voltage_pu"])
    assert table.agrees.all()
    assert not table.kink.any()


def test_what_binds_is_worded_and_priced_per_mva():
    plan = pglib("case5_pjm").solve()
    explanation = plan.explain()
    prices = explanation.binding.set_index("meaning").price
    saving = -explanation.objective_gradient("line_limit_mva")["line_limit_mva", "L6"]
    assert prices["line 4–5 (L6) is at its limit at its to-bus"] == approx(saving)
    assert prices["the reactive power at bus 1 is at its maximum"] == approx(
        plan.buses.reactive_price["1"]
    )
    for name in explanation.solution.constraints.index:
        assert "your" not in explanation.describe(name)


def test_a_range_ends_where_a_line_without_a_margin_in_the_kkt_system_binds():
    system, box = case5(), Box([0, 0], [10, 10])
    explanation = opf5().solve(system.context(900), box).explain()
    for name in explanation.solution.constraints.index:
        assert "your" not in explanation.describe(name)
    span = explanation.ranges("line_limit_mva").loc["line_limit_mva", "L1"]
    lines = opf5().solve(system.context(900), box).lines
    assert span.lower == approx(lines.worst_flow_mva["L1"], rel=1e-6)


def test_a_users_additions_count_and_a_stand_alone_model_has_the_same_optimum():
    system, context = case5(), case5().context(900)
    plain = RobustOPF(system, regularization=0).solve(context, BOX)
    alone = Problem(build_model(system, context, BOX), "ipopt").solve()
    assert alone.objective == approx(plain.objective)
    opf = add_storage(RobustOPF(system), "5", "4")
    opf.model.low = pyo.Constraint(expr=opf.model.voltage["1"] <= 1.05)
    opf.model.qmax_mvar["4"] = 20
    plan = opf.solve(context, BOX)
    assert plan.costs.wear_cost > 0
    assert plan.buses.voltage_pu["1"] == approx(1.05)
    assert plan.generators.reactive_mvar["G4"] == approx(20)


@pytest.mark.filterwarnings("ignore:Resource farm replaces")
def test_a_plant_that_a_resource_replaces_keeps_its_reactive_range():
    farm = Resource("farm", bus=1, capacity_mw=170, replaces="G2")
    model = RobustOPF(System(case5().network, [farm], ac=True)).model
    assert model.qmax_mvar["1"].value == 157.5
    dropped = replace(case5().network, generators=case5().network.generators.drop("G2"))
    assert RobustOPF(System(dropped, ac=True)).model.qmax_mvar["1"].value == 30


def test_a_bus_that_only_a_link_reaches_is_served():
    network = case5().network
    far = replace(
        network,
        buses=pd.concat([network.buses, network.buses.loc[["1"]].set_axis(["far"])]).assign(
            demand_mw=[0, 300, 300, 300, 0, 20]
        ),
        ac_buses=pd.concat([network.ac_buses, network.ac_buses.loc[["1"]].set_axis(["far"])]),
        links=pd.DataFrame({"from_bus": "1", "to_bus": "far", "pmax_mw": 50}, ["cable"]),
    )
    plan = RobustOPF(System(far, ac=True)).solve()
    assert plan.links.flow_mw["cable"] == approx(20)
    assert plan.check_ac().cases.violations.tolist() == [0]


def test_a_line_without_reactance_is_read_for_ac_alone(tmp_path):
    text = (ROOT / "cases/bundled/case5.m").read_text().replace("0.00064 0.0064", "0.00064 0")
    (tmp_path / "grid.m").write_text(text)
    with pytest.raises(InputError, match="zero reactance"):
        read_network(tmp_path / "grid.m")
    plan = RobustOPF(System(read_network(tmp_path / "grid.m", ac=True), ac=True)).solve()
    line, voltage = plan.lines.loc["L3"], plan.buses.voltage_pu["1"]
    current = np.hypot(line.flow_mw, line.flow_mvar + 3.126 / 2 * voltage**2) / 100 / voltage
    assert line.loss_mw == approx(100 * 0.00064 * current**2)
    across = np.radians(plan.buses.angle_deg["1"] - plan.buses.angle_deg["5"])
    series_mvar = line.flow_mvar + 3.126 / 2 * voltage**2
    assert series_mvar == approx(-voltage * plan.buses.voltage_pu["5"] * np.sin(across) / 6.4e-6)


def case5_with(code, folder):
    (folder / "grid.m").write_text((ROOT / "cases/bundled/case5.m").read_text() + code)
    return read_network(folder / "grid.m")


def with_costs(reactive_price):
    rows = [f"2 0 0 2 {price} 0" for price in (14, 15, 30, 40, 10, 0, reactive_price, 0, 0, 0)]
    return f"mpc.gencost = [{'; '.join(rows)}];"


def with_generator_2(columns):
    """`columns` are those from QMAX to PMIN, and those of a capability curve."""
    rows = [f"{bus} 0 0 400 -400 1 100 1 600 0 0 0 0 0 0 0" for bus in (1, 3, 4, 5)]
    rows.insert(1, f"1 0 0 {columns}")
    return f"mpc.gen = [{'; '.join(rows)}];"


NOT_FOR_THE_OPF = {
    "G2 has a cost of reactive power": with_costs(1),
    "G2 has a capability curve": with_generator_2("90 -90 1 100 1 170 0 0 170 -90 90 -90 40"),
    "G2 has the fixed power factor": with_generator_2("0 -10 1 100 1 0 -40 0 0 0 0 0 0"),
    "nonlinear user constraints": "mpc.user_constraints.nli = {{'x', 1, 'f', 'h', {'Pg'}, {}}};",
}


@pytest.mark.parametrize("message", NOT_FOR_THE_OPF)
def test_what_only_matpowers_opf_uses_is_refused_only_there(tmp_path, message):
    network = case5_with(NOT_FOR_THE_OPF[message], tmp_path)
    with pytest.raises(InputError, match=f"{message}.*--check-ac"):
        System(network, ac=True)
    assert RobustOPF(System(network)).solve().check_ac().cases.converged.all()


@pytest.mark.parametrize(
    "code", [with_costs(0), with_generator_2("90 -90 1 100 1 170 0 0 170 -99 99 -90 90")]
)
def test_a_reactive_cost_of_0_and_a_wide_capability_curve_are_no_obstacle(tmp_path, code):
    assert System(case5_with(code, tmp_path), ac=True).ac


def test_pglibs_loads_with_next_to_no_reactive_power_are_no_obstacle():
    assert System(read_network("pglib:case240_pserc"), ac=True).ac


def test_prices_are_free_of_the_regularization():
    opf = RobustOPF(System(case5().network, ac=True), regularization=1e-3)
    plan = opf.solve()
    demand = plan.buses.demand_mw
    step = 0.01 * (demand.index == "1")
    above = opf.solve(opf.system.context(demand + step)).objective
    below = opf.solve(opf.system.context(demand - step)).objective
    assert plan.buses.price["1"] == approx((above - below) / 0.02, abs=1e-4)


def test_a_point_without_an_exact_active_set_is_a_plan_but_has_no_explanation(monkeypatch):
    exact = opf5().solve(case5().context(900), BOX)

    def fail(*_):
        raise NoAnswer("no active set")

    monkeypatch.setattr("sensitivity.nonlinear.solving.polish_by_newton", fail)
    rough = opf5().solve(case5().context(900), BOX)
    assert rough.buses.to_numpy() == approx(exact.buses.to_numpy(), abs=1e-3)
    with pytest.raises(SolverError, match="cannot be explained"):
        rough.explain()


def test_an_infeasible_period_names_a_limit():
    with pytest.raises(InfeasibleError, match=r"No AC dispatch was found.*(line|bus) \d"):
        opf5().solve(case5().context(1700), BOX)


def edited(table, **columns):
    return lambda network: replace(network, **{table: getattr(network, table).assign(**columns)})


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda n: Network(n.buses, n.lines, n.generators), "no AC data.*ac_lines"),
        (lambda n: replace(n, ac_lines=n.ac_lines.drop("L2")), "ac_lines has no row for line L2"),
        (lambda n: replace(n, ac_generators=pd.DataFrame()), "no row for generator G1, G2"),
        (lambda n: replace(n, ac_lines=n.ac_lines[["tap"]]), "needs the column 'resistance'"),
        (edited("ac_buses", demand_mvar=np.nan), "demand_mvar of AC bus 1 must be a finite"),
        (edited("ac_buses", max_voltage_pu=np.inf), "no max_voltage_pu for bus 1, 3, 4"),
        (edited("ac_buses", max_voltage_pu=0), "no voltage between its limits"),
        (edited("ac_generators", qmin_mvar=0, qmax_mvar=0), "No generator has a range of reactive"),
        (edited("ac_generators", qmin_mvar=500), "qmin_mvar above qmax_mvar"),
        (edited("ac_lines", tap=-1), "tap of line L1"),
    ],
)
def test_missing_or_bad_ac_data_are_refused_by_name_but_do_not_stop_dc(edit, message):
    network = edit(case5().network)
    assert RobustOPF(System(network)).solve().objective > 0
    with pytest.raises(InputError, match=message):
        System(network, ac=True)


def test_an_unknown_ac_column_is_refused_at_once():
    with pytest.raises(InputError, match="Did you mean 'resistance'"):
        edited("ac_lines", resistence=0)(case5().network)


@pytest.mark.parametrize(
    ("option", "name"),
    [
        ({"horizon": 2}, "a horizon"),
        ({"contingencies": "all"}, "contingencies"),
        ({"generator_outages": "largest"}, "generator_outages"),
        ({"quick_start": ["G1"]}, "quick_start"),
    ],
)
def test_what_ac_does_not_support_is_refused_by_name(option, name):
    with pytest.raises(InputError, match=f"AC does not support {name}"):
        replace(case5(), **option)


def test_other_features_that_ac_lacks_are_refused_too():
    units = pd.DataFrame({"start_cost": 10}, ["G1"])
    with pytest.raises(InputError, match="AC does not support a commitment"):
        System(replace(case5().network, units=units), ac=True)
    with pytest.raises(InputError, match="AC does not support the stochastic program"):
        StochasticOPF(case5())
    with pytest.raises(InputError, match="AC does not support the affine recourse"):
        _ = opf5().solve().exposure
    with pytest.raises(ModelError, match="highs cannot solve an AC model"):
        RobustOPF(case5(), solver="highs")


def test_an_edit_of_the_ac_tables_is_not_lost():
    system = replace(study("case5").system, network=replace(case5().network))
    plan = RobustOPF(system).solve()
    system.network.ac_lines["resistance"] *= 2
    with pytest.raises(InputError, match=r"network\.ac_lines has changed"):
        plan.check_ac()


@pytest.mark.slow
def test_dc_never_loads_casadi():
    code = (
        "import sys; from cases import load_study; from pomodel import RobustOPF;"
        "RobustOPF(load_study('case5').system).solve().redispatch([90, 140]);"
        "assert 'casadi' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
