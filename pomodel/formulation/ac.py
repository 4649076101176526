"""The AC power flow in a plan. Without a resource, the model is the AC OPF as PGLib states it.

docs/ac.md has the equations.
"""

import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.errors import InputError
from pomodel.formulation.ac_physics import (
    ENDS,
    LAWS,
    add_physics,
    angle_across,
    declare_state,
    over_rating,
    rating_at,
    state_outputs,
    with_angle_limits,
)
from pomodel.formulation.ac_state import ACState, reactive_by_source
from pomodel.formulation.decisions import Decisions, Loading
from pomodel.formulation.lines import ANGLE_RESPONSE, LineEquations, add_angle_response
from pomodel.formulation.power_flow import PowerFlowModel, Quantity
from pomodel.formulation.wording import describe
from pomodel.network.ac_data import RATING, running_sources
from pomodel.network.limits import FlowLimit
from pomodel.network.period_batch import Periods
from sensitivity.core import Array

_AT_AN_END = "its limit at its {1}-bus"
_CONFLICT = "the limit of {line}"


class AC(PowerFlowModel):
    """The model has every line, so nothing is generated. `ACRealTime` declares its data."""

    is_nonlinear = True
    title = "robust AC OPF"
    internal_params = ("line_limit_mw",)
    loading_columns = ("worst_flow_mva", "limit_mva")
    price_params = {"price": "demand_mw", "reactive_price": "demand_mvar"}
    price_slopes_are_regularized = True

    def declare(self, model: Any) -> None:
        declare_state(model, self.layout)
        for bus in model.buses:
            model.voltage[bus].bounds = model.min_voltage_pu[bus], model.max_voltage_pu[bus]
            model.reactive[bus].bounds = model.qmin_mvar[bus], model.qmax_mvar[bus]

    def add_balance(self, model: Any) -> None:
        add_physics(model, self.layout, model.net_injection, model.demand_mvar)
        lines = with_angle_limits(self.layout)

        @model.Constraint(list(lines), doc="The angle across a line, in degrees")
        def angle_limit(_: Any, name: str) -> Any:
            line = lines[name]
            across = math.degrees(1) * angle_across(model, line)
            return line.min_angle_deg, across, line.max_angle_deg

        describe(model.angle_limit, "{line}", "its angle limit", conflict=_CONFLICT)

    def add_lines(self, model: Any, numbers: Iterable[int]) -> None:
        if list(numbers):
            raise InputError("On AC, leave out `lines`: model.active_flow always has every line.")
        model.margin = pyo.Block(list(model.line_limit_mva) if self.reserves.secures_lines else [])
        if not self.reserves.secures_lines:
            self._add_thermal_limits(model)
            return
        self._add_room(model)
        add_angle_response(model, self.layout)
        equations = LineEquations(model, self.reserves, in_angles=True)
        for line, block in model.margin.items():
            self._add_margin(block, model, equations, self._limit(line))

    def _add_thermal_limits(self, model: Any) -> None:
        @model.Constraint(list(model.line_limit_mva), ENDS, doc="p² + q² ≤ smax², at each end")
        def thermal_limit(_: Any, line: str, end: str) -> Any:
            rating = rating_at(model, self.layout, line, end, model.line_limit_mva[line])
            p = model.active_flow[line, end]
            q = model.reactive_flow[line, end]
            return over_rating(p, q, rating) <= 0

        describe(model.thermal_limit, "{line}", _AT_AN_END, conflict=_CONFLICT)

    def _add_room(self, model: Any) -> None:
        """Of a line's rating, the reactive flow leaves ρ to the active flow and its margin."""
        rated = list(model.line_limit_mva)
        whole = {(line, end): model.line_limit_mva[line].value for line in rated for end in ENDS}
        model.room = pyo.Var(rated, ENDS, initialize=whole, doc="ρ")

        @model.Constraint(rated, ENDS, doc="ρ² + q² = smax²")
        def room_left(_: Any, line: str, end: str) -> Any:
            rating = rating_at(model, self.layout, line, end, model.line_limit_mva[line])
            return over_rating(model.room[line, end], model.reactive_flow[line, end], rating) == 0

        @model.Constraint(rated, ENDS, (1, -1), doc="|p| ≤ ρ")
        def flow_in_room(_: Any, line: str, end: str, way: int) -> Any:
            return way * model.active_flow[line, end] <= model.room[line, end]

        leaves_room = "the reactive flow on {0} leaves room for active power"
        describe(model.room_left, leaves_room, conflict=_CONFLICT)
        describe(
            model.flow_in_room, "{line}", _AT_AN_END, when=" at the forecast", conflict=_CONFLICT
        )

    def _add_margin(
        self, block: Any, model: Any, equations: LineEquations, limit: FlowLimit
    ) -> None:
        """The errors move a line's active flow as they would on DC, and leave its reactive flow."""
        line = limit.line
        equations.add_response(block, limit)
        equations.add_shortfall(block, limit)
        up, down = self.reserves.line_support(block, model)
        forward = {"from": model.active_flow[line, "from"], "to": -model.active_flow[line, "to"]}

        @block.Constraint(ENDS, doc="p + Sμ + Σt ≤ ρ + s")
        def margin_up(_: Any, end: str) -> Any:
            return forward[end] + up <= model.room[line, end] + block.shortfall["up"]

        @block.Constraint(ENDS, doc="−p − Sμ + Σt ≤ ρ + s")
        def margin_down(_: Any, end: str) -> Any:
            return down - forward[end] <= model.room[line, end] + block.shortfall["down"]

        equations.describe_margins(block, limit, _AT_AN_END)

    def _limit(self, line: str) -> FlowLimit:
        return self.layout.limits.one(self.layout.rated_names.index(line))

    def costs(self, model: Any) -> dict[str, Any]:
        shortfalls = [s for block in model.margin.values() for s in block.shortfall.values()]
        return {"shortfall_penalty": self.layout.prices.shortfall * pyo.quicksum(shortfalls)}

    def restate(self, model: Any) -> None:
        for name in (*LAWS, "angle_limit", *self.reserves.balances):
            model.del_component(name)
        self.add_balance(model)
        self.reserves.add_balance(model)
        if len(model.margin):
            for name in ANGLE_RESPONSE:
                model.del_component(name)
            add_angle_response(model, self.layout)
            equations = LineEquations(model, self.reserves, in_angles=True)
            for line, block in model.margin.items():
                equations.state_response(block, self._limit(line))

    def margins(self, model: Any) -> list[Any]:
        margins = []
        for block in model.margin.values():
            margins += [*block.margin_up.values(), *block.margin_down.values()]
        return margins

    def not_binding(self, model: Any, binding: Collection[int]) -> list[Any]:
        kept = {self.layout.rated_names[number] for number in binding}
        blocks = [block for line, block in model.margin.items() if line not in kept]
        return [row for block in blocks for row in block.component_data_objects(pyo.Constraint)]

    def built_in(self, model: Any) -> list[int]:
        return []

    def outputs(self, model: Any) -> dict[str, np.ndarray]:
        return super().outputs(model) | state_outputs(model)

    def loading(self, decisions: Decisions) -> Loading:
        """The loading is in MVA."""
        columns = self.line_columns(decisions)
        secured = columns["worst_flow_mva" if self.reserves.secures_lines else "flow_mva"]
        rated = columns["limit_mva"][:, self.layout.rated]
        return Loading(self.layout.limits.lines, secured[:, self.layout.rated] - rated, rated)

    def left_out_loading(self, decisions: Decisions) -> Loading | None:
        return self.loading(decisions) if len(decisions.compiled.model.margin) else None

    def check_affine(self, what: str) -> None:
        raise InputError(
            f"AC does not support the affine recourse, so it has no {what}. Use a redispatch."
        )

    def line_columns(self, decisions: Decisions) -> dict[str, Array]:
        data = self.layout.ac_data
        state = ACState.of(decisions.__getitem__)
        flow = decisions.flows[:, :, 0]
        low, high = self.flow_range(decisions)
        rating = np.full(flow.shape, np.inf)
        rating[:, np.isfinite(data.lines.limit_mw)] = decisions.param(RATING)
        worst = state.largest_mva(data, high - flow, flow - low)
        return state.line_columns(data) | {"worst_flow_mva": worst, "limit_mva": rating}

    def bus_columns(self, decisions: Decisions) -> dict[str, Array]:
        demands = {name: decisions.param(name) for name in ("demand_mw", "demand_mvar")}
        return ACState.of(decisions.__getitem__).bus_columns() | demands

    def generator_columns(self, decisions: Decisions, periods: Periods) -> dict[str, Array]:
        layout = self.layout
        rows = []
        for at_buses, context in zip(decisions["reactive"], periods, strict=True):
            reactive = reactive_by_source(
                at_buses, layout.ac_data, running_sources(layout, context)
            )
            rows.append(reactive.reindex(layout.names["generator"], fill_value=0.0))
        return {"reactive_mvar": np.array(rows)}

    def into_lines(self, decisions: Decisions) -> tuple[Array, Array]:
        return decisions["active_flow"][:, :, 0], decisions["active_flow"][:, :, 1]

    def voltage_set_points(self, decisions: Decisions) -> Array | None:
        return decisions["voltage"]

    def quantities(self) -> dict[str, Quantity]:
        lines = self.layout.names["line"]
        buses = self.layout.network.buses.index
        return {
            "flow_mw": Quantity(lines, lambda read: read("active_flow")[:, 0]),
            "flow_mvar": Quantity(lines, lambda read: read("reactive_flow")[:, 0]),
            "losses_mw": Quantity([""], lambda read: read("active_flow").sum(keepdims=True)),
            "voltage_pu": Quantity(buses, lambda read: read("voltage")),
            "angle_deg": Quantity(buses, lambda read: np.degrees(read("angle"))),
            "reactive_mvar": Quantity(buses, lambda read: read("reactive")),
        }
