"""The redispatch written anew in bus angles, with every line. It shares no code with pomodel."""

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401  It registers the solver "pounce", for quadratic costs.


def add_outcome(block, system, demand, actual, lowest, highest):
    """Returns the cost. `lowest` and `highest` are numbers or expressions, by generator."""
    network, prices = system.network, system.prices
    buses, lines, units = network.buses.index, network.lines, network.generators
    farms = {r.name: r for r in system.resources if r.kind != "load"}
    actual = dict(zip(system.resource_names, map(float, actual), strict=True))
    load = (network.buses.shunt_mw + demand).to_dict()
    for r in system.resources:
        load[r.bus] += actual[r.name] * (r.kind == "load")
    block.q, block.angle = pyo.Var(units.index), pyo.Var(buses, bounds=(-1e3, 1e3))
    block.spill = pyo.Var(list(farms), bounds=lambda _, j: (0, actual[j]))
    block.shed = pyo.Var(buses, bounds=lambda _, b: (0, max(load[b], 0)))
    block.dump = pyo.Var(units.index, bounds=(0, None))
    block.over = pyo.Var(lines.index, bounds=(0, None))
    block.curve = pyo.Var(list(network.cost_curves))
    block.rows = rows = pyo.ConstraintList()
    net = {b: block.shed[b] - load[b] for b in buses}
    cost = prices.of_exceedance("up") * sum(block.shed.values())
    for g, unit in units.iterrows():
        rows.add(block.q[g] >= lowest[g])
        rows.add(block.q[g] <= highest[g])
        net[unit.bus] = net[unit.bus] + block.q[g] - block.dump[g]
        cost += unit.fixed_cost + unit.energy_price * block.q[g]
        cost += prices.of_exceedance("down") * block.dump[g]
        if unit.quadratic_price:
            cost += unit.quadratic_price * block.q[g] ** 2
    for g, points in network.cost_curves.items():
        for (x0, y0), (x1, y1) in zip(points[:-1].tolist(), points[1:].tolist(), strict=True):
            rows.add(block.curve[g] >= y0 + (y1 - y0) / (x1 - x0) * (block.q[g] - x0))
        cost += block.curve[g]
    for j, farm in farms.items():
        net[farm.bus] = net[farm.bus] + actual[j] - block.spill[j]
        cost += prices.curtailment * block.spill[j]
    for name, line in lines.iterrows():
        across = block.angle[line.from_bus] - block.angle[line.to_bus]
        flow = 100 / line.reactance * (across - float(np.radians(line.shift_deg)))
        net[line.from_bus], net[line.to_bus] = net[line.from_bus] - flow, net[line.to_bus] + flow
        cost += prices.of_exceedance("line") * block.over[name]
        for way in (1, -1) if np.isfinite(line.limit_mw) else ():
            rows.add(way * flow <= line.limit_mw + block.over[name])
    for b in buses:
        rows.add(net[b] == 0)
    return cost


def operating_cost(dispatch, actual, solver="highs"):
    table, model = dispatch.generators, pyo.ConcreteModel()
    lowest = (table.dispatch_mw - table.reserve_down_mw).to_dict()
    highest = (table.dispatch_mw + table.reserve_up_mw + 1e-9).to_dict()
    cost = add_outcome(model, dispatch.system, dispatch.context.demand_mw, actual, lowest, highest)
    model.cost = pyo.Objective(expr=cost)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return model.cost() + dispatch.costs["reserve_cost"]
