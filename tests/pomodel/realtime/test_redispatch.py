"""The redispatch against reference values, a model in bus angles, and finite differences."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pomodel import (
    Box,
    Budget,
    InputError,
    Network,
    Prices,
    Requirement,
    Resource,
    RobustOPF,
    System,
    TransformedBox,
    build_model,
)
from pomodel.dispatch import placed_plan
from pomodel.network.period_batch import Periods
from pomodel.opf import compile_opf
from pomodel.plan import empty_plans
from pomodel.realtime import Outcomes, operate
from sensitivity import Solver
from tests.oracles.angle_redispatch import operating_cost
from tests.support import DATA, IPOPT, add_storage, power_flow, random_points, study
from training import RedispatchCost

REFERENCE = json.loads((DATA / "redispatch.json").read_text())
BOX = Box([0, 0], [20, 30])


def awkward():
    """Two islands with wind, sun and a load; linear, quadratic and piecewise costs; a shifter."""
    buses = pd.DataFrame(
        {"demand_mw": [0, 90, 120, -10, 60, 30], "shunt_mw": [0, 0, 5, 0, 0, 0]}, range(1, 7)
    )
    lines = pd.DataFrame(
        {
            "from_bus": [1, 2, 1, 3, 5],
            "to_bus": [2, 3, 3, 4, 6],
            "reactance": [0.1, 0.2, 0.15, 0.1, 0.1],
            "limit_mw": [90, 40, 70, np.inf, 45],
            "shift_deg": [0, 1, 0, 0, 0],
        },
        list("abcde"),
    )
    generators = pd.DataFrame(
        {
            "bus": [1, 2, 3, 3, 5, 6],
            "pmin_mw": [10, 0, 0, 0, 0, 0],
            "pmax_mw": [150, 60, 90, 40, 90, 40],
            "energy_price": [10, 0, 25, 0, 15, 30],
            "quadratic_price": [0.05, 0, 0.1, 0, 0, 0.2],
            "fixed_cost": [100, 0, 0, 0, 0, 0],
            "reserve_price": [9, 6, 8, 1, 5, 4],
            "reserve_eligible": [True, True, True, False, True, True],
        },
        [f"G{k}" for k in range(1, 7)],
    )
    curves = {
        "G2": [(0, 0), (20, 300), (40, 750), (60, 1500)],
        "G4": [(0, 0), (15, 90), (40, 1300)],
    }
    resources = [Resource("W", 1, 80), Resource("S", 6, 50, "solar"), Resource("L", 4, 40, "load")]
    prices = Prices(exceedance_up=3000, exceedance_down=500, exceedance_line=1800)
    return System(Network(buses, lines, generators, curves), resources, prices)


@pytest.mark.parametrize("entry", REFERENCE)
@pytest.mark.parametrize("solver", ["together", "highs", "piqp", IPOPT])
def test_reference_costs(entry, solver):
    system = study(entry["study"]).system
    names = system.network.generators.index
    opf = RobustOPF(system)
    for g in names:  # With foresight, real time keeps to these limits alone.
        opf.model.pmin_mw[g] = entry["lowest_mw"][g]
        opf.model.pmax_mw[g] = entry["highest_mw"][g]
    context = system.context(entry["demand_mw"])
    ((_, plan),) = empty_plans(compile_opf(opf), Periods.of([context]))
    expected = pd.DataFrame(entry["outcomes"])
    errors = pd.DataFrame([*expected.actual_mw])[system.resource_names] - context.forecast_mw
    samples = [errors.to_numpy()] if solver == "together" else errors.to_numpy()[:, None]
    solver = Solver() if solver == "together" else Solver(solver)
    parts = []
    for sample in samples:
        (operation,) = operate(plan, Outcomes.of([sample]), solver, has_foresight=True)
        pivoted = operation.optima.methods.count("dual simplex")
        assert pivoted >= len(sample) - 1 if len(sample) > 1 else not pivoted
        figures = {"cost": operation.optima.values(), "emergency_mw": operation.emergency_mw}
        parts.append(pd.DataFrame(operation.totals | figures))
    found = pd.concat(parts)
    assert found.cost.tolist() == pytest.approx(expected.cost.tolist(), rel=1e-6)
    for column in ("emergency_mw", "spill_mw"):
        assert found[column].tolist() == pytest.approx(expected[column].tolist(), abs=1e-3)


@pytest.mark.parametrize("recourse", ["affine", "redispatch"])
def test_islands_loads_sun_and_every_cost_curve_match_a_model_in_angles(recourse):
    system, rng = awkward(), np.random.default_rng(0)
    dispatch = RobustOPF(system, recourse=recourse).solve(None, Box([0, 2, 0], [25, 12, 9]))
    actuals = rng.uniform(0, 1, (300, 3)) * [80, 50, 40]
    outcomes = Outcomes.of([actuals - dispatch.context.forecast_mw])
    (together,) = operate(placed_plan(dispatch).plan, outcomes, Solver())
    assert set(together.optima.methods) == {"dual simplex"}
    costs, figures = together.optima.values() + dispatch.costs["reserve_cost"], together.totals
    extremes = [figures[name].argmax() for name in ("shed_mw", "spill_mw")]
    assert min(figures["shed_mw"].max(), figures["spill_mw"].max()) > 1
    for k in [*extremes, 0, 1]:
        expected = operating_cost(dispatch, actuals[k], "pounce")
        assert dispatch.redispatch(actuals[k]).operating_cost == pytest.approx(expected, rel=1e-6)
        assert costs[k] == pytest.approx(expected, rel=1e-6)


def test_a_surplus_that_cannot_be_spilled_is_dumped():
    system = replace(study("case5").system, resources=[Resource("L", 4, 100, "load")])
    dispatch = RobustOPF(system).solve(system.context({2: 200, 4: 200}), Box([0], [10]))
    found = dispatch.redispatch({"L": 15})
    assert (found.buses.dump_mw.sum(), found.emergency_mw) == pytest.approx((25, 25))
    assert found.generators.move_mw.sum() == pytest.approx(-10)
    assert found.operating_cost == pytest.approx(operating_cost(dispatch, [15]))


@pytest.mark.parametrize("actual", [[60, 200], [10, 20], [95, 160]])
def test_the_tables_obey_the_power_flow_and_prices_are_marginal_costs(actual):
    system = study("case5").system
    dispatch = RobustOPF(system).solve(None, BOX)
    found = dispatch.redispatch(actual)
    buses, generators = found.buses, found.generators
    net = buses.shed_mw - buses.dump_mw - buses.demand_mw
    net = net.add(generators.groupby("bus").output_mw.sum(), fill_value=0)
    net[["3", "5"]] += (found.resources.actual_mw - found.resources.spill_mw).to_numpy()
    assert found.lines.flow_mw.tolist() == pytest.approx(power_flow(system.network, net))
    assert found.costs["exceedance_cost"] == pytest.approx(2000 * found.emergency_mw, abs=1e-6)
    assert found.emergency_mw == pytest.approx(buses.shed_mw.sum() + found.lines.overload_mw.sum())
    for k, price in enumerate(buses.price):
        more = replace(dispatch.context, demand_mw=buses.demand_mw.to_numpy() + 0.01 * np.eye(5)[k])
        dispatch.context, before = more, dispatch.context
        change = operating_cost(dispatch, actual) - found.operating_cost
        dispatch.context = before
        assert change / 0.01 == pytest.approx(price, abs=1e-2)


def test_a_users_device_and_costs_count_in_real_time_and_in_the_gradient():
    system = study("case5").system
    opf = add_storage(RobustOPF(system, recourse="redispatch"), "5", "2")
    opf.model.carbon_cost = pyo.Expression(expr=7 * opf.model.dispatch["G3"])
    opf.model.objective.expr += opf.model.carbon_cost
    dispatch = opf.solve(None, BOX)
    found, planned = dispatch.redispatch([85, 140]), dispatch.explain().solution.variables
    assert found.costs["carbon_cost"] == pytest.approx(7 * found.generators.output_mw["G3"])
    assert found.costs["wear_cost"] == pytest.approx(dispatch.costs["wear_cost"])
    assert found.generators.move_mw.sum() == pytest.approx(25 - 15 * planned["follow"])
    assert min(planned["follow"], planned["charge"]) > 0.01

    errors = np.random.default_rng(0).normal(0, 25, (40, 2))
    gradient = RedispatchCost()(dispatch, errors).grad_set["half_width_mw"]
    for slope, step in zip(gradient, 1e-4 * np.eye(2), strict=True):
        boxes = [Box([0, 0], BOX.half_width_mw + way * step) for way in (1, -1)]
        up, down = (RedispatchCost()(opf.solve(None, box), errors).value for box in boxes)
        assert (up - down) / 2e-4 == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("kind", [Box, Budget, TransformedBox])
@pytest.mark.slow
def test_a_plan_for_redispatch_needs_no_emergency_inside_its_set(kind):
    case, rng, shares = study("rts"), np.random.default_rng(0), []
    opf = RobustOPF(case.system, set_type=kind, recourse="redispatch", solver="piqp")
    windy = replace(case, train=case.train.take(case.train.forecast_mw.sum(axis=1) > 2300))
    for context, box in random_points(windy, 2):
        box = Box(box.center_mw / 3, box.half_width_mw / 3)
        more = {Box: (), Budget: (np.zeros(4), 4, 4), TransformedBox: (np.eye(4),)}[kind]
        uncertainty = kind(box.center_mw, box.half_width_mw, *more)
        dispatch = opf.solve(context, uncertainty)
        assert dispatch.shortfall_penalty == pytest.approx(0, abs=1e-6)
        errors = box.center_mw + box.half_width_mw * rng.choice([-1, 1], (30, 4))
        assert RedispatchCost()(dispatch, errors).statistics["exceedance_rate"] == 0
        shares.append(dispatch.resources.own_share.max())
        total = dispatch.participation.sum() + dispatch.resources.own_share
        assert total.tolist() == pytest.approx([1] * 4)
        nuclear = dispatch.generators.loc["121_NUCLEAR_1"]  # Its reserve costs nothing.
        assert nuclear.reserve_up_mw + nuclear.reserve_down_mw == pytest.approx(400)
    assert max(shares) > 0.2
    model = build_model(case.system, context, uncertainty, recourse="redispatch")
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    assert dispatch.objective == pytest.approx(model.objective(), rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"lines": "all"}, {"set_type": Requirement}])
def test_a_requirement_buys_its_total_and_ignores_lines(options):
    system = study("case5").system
    opf = RobustOPF(system, **options)
    opf.solve(None, Requirement.zero(2))
    opf.model.reserve_price["G3"] = 16
    dispatch = opf.solve(None, Requirement([-5, -10], [20, 30]))
    reserves = dispatch.generators[["reserve_up_mw", "reserve_down_mw"]].sum()
    assert reserves.tolist() == pytest.approx([65, 35])
    assert dispatch.objective == pytest.approx(opf.solve().objective + 16 * 100)
    assert (dispatch.lines.worst_flow_mw > dispatch.lines.limit_mw + 1).any()


@pytest.mark.parametrize(
    ("actual", "cause"),
    [
        ({"W1": 50}, "no value for W2"),
        (None, "no value for W1, W2"),
        ({"W1": 50, "W3": 1}, "unknown resource 'W3'"),
        ([50, 9000], "actual_mw of W2 must be at most 300"),
        ([50], "length 1"),
    ],
)
def test_bad_actuals_name_their_cause(actual, cause):
    with pytest.raises(InputError, match=cause):
        RobustOPF(study("case5").system).solve().redispatch(actual)
