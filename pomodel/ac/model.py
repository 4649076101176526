"""The robust AC OPF: the DC model's decisions, reserves and costs, on AC physics.

Without a resource, it is the AC OPF as PGLib states it. docs/ac.md has the equations.
"""

import math
from collections.abc import Collection
from typing import Any

import pyomo.environ as pyo

from pomodel.ac.physics import (
    ENDS,
    LAWS,
    add_physics,
    angle_across,
    declare_state,
    over_rating,
    rating_at,
    with_angle_limits,
)
from pomodel.algebra import parameter
from pomodel.model import line_reach
from pomodel.network.ac_data import RATING, ac_data, period_values
from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimit
from pomodel.network.resources import Context
from pomodel.physics import add_angle_response, add_response, restated, state_response
from pomodel.sets import UncertaintySet, secures_lines

VOLTAGE_LIMITS = ("min_voltage_pu", "max_voltage_pu")


def declare_ac_data(model: Any, layout: Layout, context: Context | None = None) -> None:
    """A plan on DC has these Params too, if its real time is on AC."""
    data = ac_data(layout)
    values = period_values(layout, context) | {name: data.buses[name] for name in VOLTAGE_LIMITS}
    for name, numbers in values.items():
        index = list(data.rated) if name == RATING else model.buses
        model.add_component(name, parameter(numbers, index, name))


def put_on_ac(model: Any, layout: Layout, uncertainty: UncertaintySet) -> None:
    """Turn a robust DC OPF that has no line yet into the robust AC OPF."""
    model.name = "robust AC OPF"
    declare_state(model, layout)
    add_network(model, layout)
    add_bus_limits(model)
    if layout.resource_names and secures_lines(uncertainty):
        add_room(model, layout)
        add_angle_response(model, layout)
        add_margins(model, layout, uncertainty)
    else:
        add_thermal_limits(model, layout)


def add_network(model: Any, layout: Layout) -> None:
    model.balance.deactivate()
    add_physics(model, layout, model.net_injection, model.demand_mvar)
    lines = with_angle_limits(layout)

    @model.Constraint(list(lines), doc="The angle across a line, in degrees")
    def angle_limit(_: Any, name: str) -> Any:
        line = lines[name]
        return line.min_angle_deg, math.degrees(1) * angle_across(model, line), line.max_angle_deg


def add_bus_limits(model: Any) -> None:
    for bus in model.buses:
        model.voltage[bus].bounds = model.min_voltage_pu[bus], model.max_voltage_pu[bus]
        model.reactive[bus].bounds = model.qmin_mvar[bus], model.qmax_mvar[bus]


def add_thermal_limits(model: Any, layout: Layout) -> None:
    @model.Constraint(list(model.line_limit_mva), ENDS, doc="p² + q² ≤ smax², at each end")
    def thermal_limit(_: Any, line: str, end: str) -> Any:
        p, q = model.active_flow[line, end], model.reactive_flow[line, end]
        rating = rating_at(model, layout, line, end, model.line_limit_mva[line])
        return over_rating(p, q, rating) <= 0


def add_room(model: Any, layout: Layout) -> None:
    """Of a line's rating, the reactive flow leaves this much to the active flow and its margin."""
    rated = list(model.line_limit_mva)
    whole = {(line, end): model.line_limit_mva[line].value for line in rated for end in ENDS}
    model.room = pyo.Var(rated, ENDS, initialize=whole, doc="ρ")

    @model.Constraint(rated, ENDS, doc="ρ² + q² = smax²")
    def room_left(_: Any, line: str, end: str) -> Any:
        q = model.reactive_flow[line, end]
        rating = rating_at(model, layout, line, end, model.line_limit_mva[line])
        return over_rating(model.room[line, end], q, rating) == 0

    @model.Constraint(rated, ENDS, (1, -1), doc="|p| ≤ ρ")
    def flow_in_room(_: Any, line: str, end: str, way: int) -> Any:
        return way * model.active_flow[line, end] <= model.room[line, end]


def add_margins(model: Any, layout: Layout, uncertainty: UncertaintySet) -> None:
    """The errors move a line's active flow as they would on DC, and leave its reactive flow."""

    @model.Block(list(model.line_limit_mva))
    def margin(block: Any, line: str) -> None:
        add_response(block, model, _limit(layout, line))
        block.shortfall = pyo.Var(model.directions, bounds=(0, None), doc="s")
        up, down = line_reach(block, model, uncertainty)
        forward = {"from": model.active_flow[line, "from"], "to": -model.active_flow[line, "to"]}

        @block.Constraint(ENDS, doc="p + Sμ + Σt ≤ ρ + s")
        def margin_up(_: Any, end: str) -> Any:
            return forward[end] + up <= model.room[line, end] + block.shortfall["up"]

        @block.Constraint(ENDS, doc="−p − Sμ + Σt ≤ ρ + s")
        def margin_down(_: Any, end: str) -> Any:
            return down - forward[end] <= model.room[line, end] + block.shortfall["down"]

    shortfalls = [s for block in model.margin.values() for s in block.shortfall.values()]
    model.shortfall_penalty.expr += layout.prices.shortfall * pyo.quicksum(shortfalls)


def on_topology(model: Any, layout: Layout) -> Any:
    """A copy of the model for other lines in service."""
    model = restated(model, layout)
    for name in (*LAWS, "angle_limit"):
        model.del_component(name)
    add_network(model, layout)
    if model.component("margin") is not None:
        for name in ("response_at", "angle_response", "angled_buses"):
            model.del_component(name)
        add_angle_response(model, layout)
        for line, block in model.margin.items():
            state_response(block, model, _limit(layout, line))
    return model


def with_margins_of(model: Any, lines: Collection[str]) -> Any:
    """A copy of the model in which only these lines have a margin."""
    model = model.clone()
    for line, block in model.margin.items():
        if line not in lines:
            block.deactivate()
    return model


def _limit(layout: Layout, line: str) -> FlowLimit:
    return layout.limits.one(layout.rated_names.index(line))
