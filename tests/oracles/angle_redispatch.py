"""The redispatch written anew in bus angles, with every line. It shares no code with pomodel."""

from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  It registers the solver "pounce", for quadratic costs.


def add_outcome(block, system, demand, actual, lowest, highest):
    """Add one real time to the block, and return its cost.

    `lowest` and `highest` limit each generator's output. They are numbers or expressions.
    """
    actual = dict(zip(system.resource_names, map(float, actual), strict=True))
    injection = dict.fromkeys(system.network.buses.index, 0)
    block.rows = pyo.ConstraintList()
    cost = _add_loads(block, system, demand, actual, injection)
    cost += _add_generators(block, system, lowest, highest, injection)
    cost += _add_farms(block, system, actual, injection)
    cost += _add_lines(block, system, injection)
    for balance in injection.values():
        block.rows.add(balance == 0)
    return cost


def _add_loads(block, system, demand, actual, injection):
    load = (system.network.buses.shunt_mw + demand).to_dict()
    for resource in system.resources:
        if resource.kind == "load":
            load[resource.bus] += actual[resource.name]
    block.shed = pyo.Var(list(load), bounds=lambda _, bus: (0, max(load[bus], 0)))
    for bus in load:
        injection[bus] += block.shed[bus] - load[bus]
    return system.prices.of_exceedance("up") * sum(block.shed.values())


def _add_generators(block, system, lowest, highest, injection):
    network = system.network
    block.output = pyo.Var(network.generators.index)
    block.dump = pyo.Var(network.generators.index, bounds=(0, None))
    block.curve = pyo.Var(list(network.cost_curves))
    cost = system.prices.of_exceedance("down") * sum(block.dump.values())
    for g, unit in network.generators.iterrows():
        output = block.output[g]
        block.rows.add(output >= lowest[g])
        block.rows.add(output <= highest[g])
        injection[unit.bus] += output - block.dump[g]
        cost += unit.fixed_cost + unit.energy_price * output
        if unit.quadratic_price:
            cost += unit.quadratic_price * output**2
    for g, points in network.cost_curves.items():
        for (x0, y0), (x1, y1) in pairwise(points.tolist()):
            slope = (y1 - y0) / (x1 - x0)
            block.rows.add(block.curve[g] >= y0 + slope * (block.output[g] - x0))
        cost += block.curve[g]
    return cost


def _add_farms(block, system, actual, injection):
    farms = {each.name: each for each in system.resources if each.kind != "load"}
    block.spill = pyo.Var(list(farms), bounds=lambda _, name: (0, actual[name]))
    for name, farm in farms.items():
        injection[farm.bus] += actual[name] - block.spill[name]
    return system.prices.curtailment * sum(block.spill.values())


def _add_lines(block, system, injection):
    network = system.network
    block.angle = pyo.Var(network.buses.index, bounds=(-1e3, 1e3))
    block.overload = pyo.Var(network.lines.index, bounds=(0, None))
    for name, line in network.lines.iterrows():
        difference = block.angle[line.from_bus] - block.angle[line.to_bus]
        flow = 100 / line.reactance * (difference - float(np.radians(line.shift_deg)))
        injection[line.from_bus] -= flow
        injection[line.to_bus] += flow
        if np.isfinite(line.limit_mw):
            block.rows.add(flow <= line.limit_mw + block.overload[name])
            block.rows.add(-flow <= line.limit_mw + block.overload[name])
    return system.prices.of_exceedance("line") * sum(block.overload.values())


def operating_cost(dispatch, actual, solver="highs"):
    """The cost of a plan's reserves and of its real time, for these actual outputs."""
    table = dispatch.generators
    lowest = (table.dispatch_mw - table.reserve_down_mw).to_dict()
    highest = (table.dispatch_mw + table.reserve_up_mw + 1e-9).to_dict()
    model = pyo.ConcreteModel()
    cost = add_outcome(model, dispatch.system, dispatch.context.demand_mw, actual, lowest, highest)
    model.cost = pyo.Objective(expr=cost)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return model.cost() + dispatch.costs["reserve_cost"]
