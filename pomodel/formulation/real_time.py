"""The real-time redispatch. docs/redispatch.md numbers its equations.

Its injections and costs are not stated again. They are the day-ahead model's own expressions, with
real-time outputs in the place of the planned ones, so a user's additions count here too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr

from pomodel.formulation.algebra import as_array, parameter, separate_block
from pomodel.formulation.dc import add_island_balance
from pomodel.formulation.decisions import Decisions
from pomodel.formulation.devices import add_cost_curves, add_link_flows, running, signs
from pomodel.formulation.lines import (
    OVERLOAD_MW,
    flow_loading,
    line_flow,
    ratings,
    worst_violations,
)
from pomodel.formulation.objective import NOT_PAID, cost_terms
from pomodel.formulation.part import Generated, Planned
from pomodel.formulation.reserves import Reserves
from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimit
from sensitivity.core import Array, leaves

ACTIONS = ("output", "spill", "shed", "dump", "link_flow", "started")


class RealTime(Generated):
    """The operator's actions and their costs. A subclass adds the physics that they must obey."""

    name = "line"
    is_nonlinear = False

    def __init__(self, reserves: Reserves) -> None:
        super().__init__(reserves.layout)
        self._reserves = reserves

    def add_outcome(self, block: Any, day_ahead: Any, planned: Planned) -> None:
        """State one outcome of the errors on `block`. The caller bounds its `output`.

        `block.costs` then maps the name of each cost to its expression.
        """
        self._declare_data(block)
        self._declare_actions(block, day_ahead, planned)
        in_real_time = self._substitution(block, day_ahead, planned)
        self._add_injections(block, day_ahead, in_real_time)
        self._add_costs(block, day_ahead, in_real_time)
        self.add_physics(block, day_ahead, planned)

    def _declare_data(self, block: Any) -> None:
        resources = self.layout.resource_names
        buses = list(self.layout.network.buses.index)
        block.error_mw = parameter(np.zeros(len(resources)), resources, "ξ")
        block.available_mw = parameter(np.zeros(len(resources)), resources, "a, if it is positive")
        block.load_mw = parameter(np.zeros(len(buses)), buses, "all load, if it is positive")
        block.emergency_factor = parameter(1, None, "raises the exceedance prices")

    def _declare_actions(self, block: Any, day_ahead: Any, planned: Planned) -> None:
        layout = self.layout
        generators = layout.network.generators
        links = layout.network.links
        sign = signs(layout)

        def spillable(_: Any, j: str) -> tuple[float, Any]:
            return 0, block.available_mw[j] if sign[j] > 0 else 0

        def sheddable(_: Any, bus: str) -> tuple[float, Any]:
            return 0, block.load_mw[bus]

        def while_off(_: Any, g: str) -> tuple[float, Any]:
            return 0, planned(day_ahead.pmax_mw[g] * (1 - day_ahead.on[g]))

        block.output = pyo.Var(list(generators.index), doc="q")
        block.spill = pyo.Var(layout.resource_names, bounds=spillable)
        block.shed = pyo.Var(list(layout.network.buses.index), bounds=sheddable)
        # A link that cannot go to 0 forces power in, as a generator may.
        sources = dict.fromkeys([*generators.bus, *links.from_bus, *links.to_bus])
        block.dump = pyo.Var(list(sources), bounds=(0, None))
        add_link_flows(block, day_ahead, planned)
        for (
            name
        ) in layout.intertemporal.ramped_links.index:  # Nothing here knows the periods around.
            block.link_flow[name].bounds = [planned(day_ahead.link_flow[name])] * 2
        block.started = pyo.Var(
            layout.intertemporal.quick_start, bounds=while_off, doc="by a quick start"
        )
        is_on = {g: planned(on) for g, on in running(day_ahead, layout).items()}
        add_cost_curves(block, layout, block.output, is_on)

    def _substitution(self, block: Any, day_ahead: Any, planned: Planned) -> Planned:
        """Return a function that turns an expression of the plan into one of real time."""
        unused = self._reserves.unused_in_real_time(day_ahead)
        swaps: dict[int, Any] = dict.fromkeys(map(id, unused), 0)
        for before, now in (
            (day_ahead.dispatch, block.output),
            (day_ahead.curtailment, block.spill),
            (day_ahead.link_flow, block.link_flow),
            (day_ahead.curve_cost, block.curve_cost),
        ):
            swaps |= {id(before[key]): now[key] for key in now}

        def in_real_time(expression: Any) -> Any:
            for leaf in leaves(expression):
                if id(leaf) not in swaps:
                    swaps[id(leaf)] = planned(leaf)
            return expr.replace_expressions(expression, swaps)

        return in_real_time

    def _add_injections(self, block: Any, day_ahead: Any, in_real_time: Planned) -> None:
        home = self.layout.network.generators.bus.to_dict()

        @block.Expression(list(day_ahead.buses), doc="P + Rξ + shed − dump, with R less the shares")
        def net_injection(_: Any, bus: str) -> Any:
            injection = in_real_time(day_ahead.net_injection[bus].expr) + block.shed[bus]
            injection += sum(mw for g, mw in block.started.items() if home[g] == bus)
            for j in day_ahead.resources:
                injection += in_real_time(day_ahead.net_response[bus, j].expr) * block.error_mw[j]
            return injection - block.dump[bus] if bus in block.dump else injection

    def _add_costs(self, block: Any, day_ahead: Any, in_real_time: Planned) -> None:
        prices = self.layout.prices
        costs = cost_terms(day_ahead)
        settled = ("reserve_cost", *NOT_PAID)  # These do not depend on what happens.
        block.costs = {name: in_real_time(costs[name]) for name in costs if name not in settled}
        for g, price in self.layout.intertemporal.start_prices().items():
            offer = in_real_time(day_ahead.energy_price[g])
            block.costs["energy_cost"] += (price + offer) * block.started[g]
        block.costs["exceedance_cost"] = block.emergency_factor * (
            prices.of_exceedance("up") * pyo.quicksum(block.shed.values())
            + prices.of_exceedance("down") * pyo.quicksum(block.dump.values())
        )

    def add_physics(self, block: Any, day_ahead: Any, planned: Planned) -> None:
        """Require that the actions balance the grid."""
        raise NotImplementedError

    def declare_ratings(self, model: Any, day_ahead: Any, planned: Planned) -> None:
        """Give a model of real time alone the ratings that its generated lines need."""
        model.limits = [planned(rating) for rating in ratings(day_ahead, self.layout)]

    def real_time_outputs(self, model: Any) -> dict[str, np.ndarray]:
        """Return the expressions that are read off a redispatch, by name."""
        return {name: as_array(model.component(name).values()) for name in ACTIONS} | {
            "injections": as_array(model.net_injection.values(), len(model.net_injection), 1),
            "ratings": as_array(model.limits),
        }

    def emergency_figures(self, decisions: Decisions) -> tuple[dict[str, Array], Array]:
        """Return each outcome's totals of the grid, and the MW of emergency action among them."""
        raise NotImplementedError

    def line_columns(self, decisions: Decisions) -> dict[str, Array]:
        """Return the columns of a redispatch's table of lines, with a row for each outcome."""
        raise NotImplementedError

    def bus_columns(self, decisions: Decisions) -> dict[str, Array]:
        """Return the columns that the power flow adds to a redispatch's table of buses."""
        return {}


class DCRealTime(RealTime):
    """A line's block is generated when some outcome overloads it."""

    def add_physics(self, block: Any, day_ahead: Any, planned: Planned) -> None:
        add_island_balance(block, self.layout)

    def block_builder(self, model: Any) -> Callable[[int], tuple[Any, Any]]:
        def build(number: int) -> tuple[Any, Any]:
            limit = self.layout.limits.one(number)
            owner, line = separate_block(self.name, limit.name)
            add_soft_limit(line, model, self.layout, limit, model.limits[limit.rating])
            return owner, line

        return build

    def violated(self, decisions: Decisions) -> dict[int, list[int]]:
        """The outcomes have the same lines, and those that violate another get the same ones."""
        loading = flow_loading(decisions)
        generated = self.indices_in(decisions.blocks[0])
        more = worst_violations([loading], set(generated))
        if not more:
            return {}
        is_new = ~np.isin(loading.limits.numbers, generated)
        outcomes = np.flatnonzero((loading.overload[:, is_new] > OVERLOAD_MW).any(axis=1))
        return dict.fromkeys(outcomes.tolist(), sorted([*generated, *more]))

    def emergency_figures(self, decisions: Decisions) -> tuple[dict[str, Array], Array]:
        overload = np.zeros(len(decisions))
        if decisions.program.blocks:
            overload = flow_loading(decisions).overload.clip(0).sum(axis=1)
        return {"overload_mw": overload}, overload

    def line_columns(self, decisions: Decisions) -> dict[str, Array]:
        flow = decisions.flows[:, :, 0]
        lower, upper = self.layout.limits.ranges(decisions["ratings"])
        return {
            "flow_mw": flow,
            "limit_mw": np.where(flow >= 0, upper, -lower),
            "overload_mw": np.maximum(flow - upper, lower - flow).clip(0).round(9),
        }


def add_soft_limit(line: Any, outcome: Any, layout: Layout, limit: FlowLimit, fmax: Any) -> None:
    """State  |f| ≤ fmax + overload  on the block `line`, for the flow in one `outcome`."""
    line.overload = pyo.Var(["up", "down"], bounds=(0, None))
    flow = line_flow(limit, outcome.net_injection.values()) - limit.center_mw
    within = flow - line.overload["up"] + line.overload["down"]
    line.limit = pyo.Constraint(expr=(-fmax, within, fmax))
    price = outcome.emergency_factor * layout.prices.of_exceedance("line")
    line.penalty = pyo.Expression(expr=price * sum(line.overload.values()))


def outcome_data(
    layout: Layout, demand_mw: Array, forecast_mw: Array, errors_mw: Array
) -> dict[str, Array]:
    """Return the values of an outcome's Params. All arrays have a row for each outcome."""
    actual = forecast_mw + errors_mw
    load = bus_load(layout, demand_mw, actual)
    return {"error_mw": errors_mw, "available_mw": actual.clip(0), "load_mw": load.clip(0)}


def bus_load(layout: Layout, demand_mw: Array, actual_mw: Array) -> Array:
    """Return what may be shed: demand and shunts, with the uncertain loads at their actuals."""
    load = demand_mw + layout.shunt_mw
    for j in np.flatnonzero(layout.sign < 0).tolist():
        buses = layout.demand_buses.get(j)
        counted = 0 if buses is None else demand_mw[:, buses].sum(axis=1)
        load += np.outer(actual_mw[:, j] - counted, layout.spread[j])
    return load
