"""The real-time redispatch in Pyomo. docs/redispatch.md numbers its equations.

Its injections and costs are not stated again. They are the day-ahead model's own expressions, with
real-time outputs in the place of the planned ones, so a user's additions count here too.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr

from pomodel.algebra import parameter
from pomodel.engine.objective import NOT_PAID, cost_terms
from pomodel.model import Planned, add_cost_curves, add_link_flows, planned_shares, running
from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimit
from pomodel.physics import island_total, line_flow, signs
from sensitivity.sparse import Array
from sensitivity.threads import parameters_in, variables_in


def add_real_time(block: Any, day_ahead: Any, layout: Layout, planned: Planned) -> None:
    """One outcome of the errors. The caller keeps `output` within `output_range`, and adds lines.

    `block.costs` maps the name of each cost to its expression.
    """
    declare_outcome(block, layout)
    declare_actions(block, layout)
    add_link_flows(block, day_ahead, planned)
    for name in layout.ties.ramped_links.index:  # Nothing here knows the periods around.
        block.link_flow[name].bounds = [planned(day_ahead.link_flow[name])] * 2
    add_quick_starts(block, day_ahead, layout, planned)
    committed = {g: planned(on) for g, on in running(day_ahead, layout).items()}
    add_cost_curves(block, layout, block.output, committed)
    # A redispatch is not bound by the plan's shares, and it pays only for what it really spills.
    void = [*planned_shares(day_ahead), *day_ahead.spill_reserve.values()]
    swaps: dict[int, Any] = dict.fromkeys(map(id, void), 0)
    for before, now in (
        (day_ahead.dispatch, block.output),
        (day_ahead.curtailment, block.spill),
        (day_ahead.link_flow, block.link_flow),
        (day_ahead.curve_cost, block.curve_cost),
    ):
        swaps |= {id(before[key]): now[key] for key in now}

    def in_real_time(expression: Any) -> Any:
        for leaf in _leaves(expression):
            if id(leaf) not in swaps:
                swaps[id(leaf)] = planned(leaf)
        return expr.replace_expressions(expression, swaps)

    add_real_time_balance(block, day_ahead, layout, in_real_time)
    costs = cost_terms(day_ahead)
    settled = ("reserve_cost", *NOT_PAID)  # These do not depend on what happens.
    block.costs = {name: in_real_time(costs[name]) for name in costs if name not in settled}
    for g, price in layout.ties.start_prices().items():
        offer = in_real_time(day_ahead.energy_price[g])
        block.costs["energy_cost"] += (price + offer) * block.started[g]
    prices = layout.prices
    block.costs["exceedance_cost"] = block.emergency_factor * (
        prices.of_exceedance("up") * pyo.quicksum(block.shed.values())
        + prices.of_exceedance("down") * pyo.quicksum(block.dump.values())
    )


def add_quick_starts(block: Any, day_ahead: Any, layout: Layout, planned: Planned) -> None:
    """A quick-start unit that is off may make anything up to its pmax."""

    def while_off(_: Any, g: str) -> tuple[float, Any]:
        return 0, planned(day_ahead.pmax_mw[g] * (1 - day_ahead.on[g]))

    block.started = pyo.Var(layout.ties.quick_start, bounds=while_off)


def declare_outcome(block: Any, layout: Layout) -> None:
    resources, buses = layout.resource_names, list(layout.network.buses.index)
    block.error_mw = parameter(np.zeros(len(resources)), resources, "ξ")
    block.available_mw = parameter(np.zeros(len(resources)), resources, "a, if it is positive")
    block.load_mw = parameter(np.zeros(len(buses)), buses, "all load at the bus, if it is positive")
    block.emergency_factor = parameter(1, None, "raises the exceedance prices, for a risk target")


def outcome_data(
    layout: Layout, demand_mw: Array, forecast_mw: Array, errors_mw: Array
) -> dict[str, Array]:
    """The values of the outcomes' Params. Each argument and each value has a row for each one."""
    actual = forecast_mw + errors_mw
    load = bus_load(layout, demand_mw, actual)
    return {"error_mw": errors_mw, "available_mw": actual.clip(0), "load_mw": load.clip(0)}


def bus_load(layout: Layout, demand_mw: Array, actual_mw: Array) -> Array:
    """Demand and shunts, with the uncertain loads at their actual values. That much may be shed."""
    load = demand_mw + layout.shunt_mw
    for j in np.flatnonzero(layout.sign < 0).tolist():
        buses = layout.demand_buses.get(j)
        counted = 0 if buses is None else demand_mw[:, buses].sum(axis=1)
        load += np.outer(actual_mw[:, j] - counted, layout.spread[j])
    return load


def declare_actions(block: Any, layout: Layout) -> None:
    generators, sign = layout.network.generators, signs(layout)

    def spillable(_: Any, j: str) -> tuple[float, Any]:
        return 0, block.available_mw[j] if sign[j] > 0 else 0

    def sheddable(_: Any, bus: str) -> tuple[float, Any]:
        return 0, block.load_mw[bus]

    block.output = pyo.Var(list(generators.index), doc="q")
    block.spill = pyo.Var(layout.resource_names, bounds=spillable)
    block.shed = pyo.Var(list(layout.network.buses.index), bounds=sheddable)
    links = layout.network.links  # One that cannot go to 0 forces power in, as a generator may.
    sources = dict.fromkeys([*generators.bus, *links.from_bus, *links.to_bus])
    block.dump = pyo.Var(list(sources), bounds=(0, None))


def add_real_time_balance(
    block: Any, day_ahead: Any, layout: Layout, in_real_time: Callable[[Any], Any]
) -> None:
    home = layout.network.generators.bus.to_dict()

    @block.Expression(list(day_ahead.buses), doc="P + Rξ + shed − dump, where R lacks the shares A")
    def net_injection(_: Any, bus: str) -> Any:
        injection = in_real_time(day_ahead.net_injection[bus].expr) + block.shed[bus]
        injection += sum(mw for g, mw in block.started.items() if home[g] == bus)
        for j in day_ahead.resources:
            injection += in_real_time(day_ahead.net_response[bus, j].expr) * block.error_mw[j]
        return injection - block.dump[bus] if bus in block.dump else injection

    @block.Constraint(layout.islands)
    def balance(_: Any, island: int) -> Any:
        return island_total(layout, island, block.net_injection.values()) == 0


def add_real_time_line(line: Any, block: Any, layout: Layout, limit: FlowLimit, fmax: Any) -> None:
    """|f| ≤ fmax + overload, in the outcome `block`."""
    line.overload = pyo.Var(["up", "down"], bounds=(0, None))
    flow = line_flow(limit, block.net_injection.values()) - limit.center_mw
    line.limit = pyo.Constraint(
        expr=(-fmax, flow - line.overload["up"] + line.overload["down"], fmax)
    )
    price = block.emergency_factor * layout.prices.of_exceedance("line")
    line.penalty = pyo.Expression(expr=price * sum(line.overload.values()))


def _leaves(expression: Any) -> Iterable[Any]:
    """The variables and the mutable Params of an expression."""
    if isinstance(expression, int | float):
        return ()
    return (*variables_in(expression), *parameters_in(expression))
