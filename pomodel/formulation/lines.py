"""The DC power flow on one line, its response to the errors, and the choice of lines to add."""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.algebra import dot
from pomodel.formulation.decisions import Decisions, Loading
from pomodel.formulation.reserves import Reserves
from pomodel.formulation.wording import (
    Wording,
    describe,
    flow_limit_wording,
    limit_name,
    literal,
)
from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimit
from sensitivity.core import Array, Index

OVERLOAD_MW = 1e-7
"""A limit that is exceeded by more than this is violated."""

BINDING_MW = 1e-5
"""A limit with less room than this binds."""

LINES_PER_ROUND = 5


def line_flow(limit: FlowLimit, injections: Any) -> Any:
    """f = PTDF · injections, plus what phase shifters push through the line."""
    return dot(limit.ptdf, injections) + limit.shift_mw


def rating(model: Any, limit: FlowLimit) -> Any:
    """Return fmax. After an outage, that is the emergency rating of the circuits that remain."""
    if limit.outage is None:
        return model.line_limit_mw[limit.line]
    return limit.share * model.emergency_limit_mw[limit.line]


def ratings(model: Any, layout: Layout) -> list[Any]:
    """Return all normal ratings, all emergency ones, and those of lines that lost a circuit."""
    normal = list(model.line_limit_mw.values())
    if not layout.limits.has_outages:
        return normal
    emergency = list(model.emergency_limit_mw.values())
    outages = layout.limits.outages
    secured, outage, _ = outages.remnants
    reduced = [float(outages.kept[o]) * emergency[k] for k, o in zip(secured, outage, strict=True)]
    return normal + emergency + reduced


def add_angles(model: Any, layout: Layout) -> None:
    """Add the bus angles, so that flows can be stated in terms of those.

    A flow is a sum over all injections, but over just a few angles. That pays where the model has
    about as many flows as the grid has buses.
    """
    rows = _injection_per_angle(layout)
    model.bus_angle = pyo.Var(list(rows), doc="θ, in radians")
    model.bus_angle.typical_size = 0.1

    @model.Constraint(list(rows), doc="Yθ = P")
    def power_flow_at(_: Any, bus: str) -> Any:
        return dot(rows[bus], model.bus_angle.values()) == model.net_injection[bus]

    describe(model.power_flow_at, "power balances at bus {0}")
    add_angle_response(model, layout)


ANGLE_RESPONSE = ("response_at", "angle_response", "angled_buses")
"""The components that `add_angle_response` adds."""


def add_angle_response(model: Any, layout: Layout) -> None:
    """Add the response of the bus angles to each error."""
    rows = _injection_per_angle(layout)
    model.angled_buses = pyo.Set(initialize=list(rows))
    model.angle_response = pyo.Var(model.angled_buses, model.resources, doc="∂θ/∂ξ")
    model.angle_response.typical_size = 5e-4

    @model.Constraint(model.angled_buses, model.resources, doc="Y ∂θ/∂ξ = R")
    def response_at(_: Any, bus: str, j: str) -> Any:
        angles = (model.angle_response[other, j] for other in rows)
        return dot(rows[bus], angles) == model.net_response[bus, j]

    describe(model.response_at, "the angles follow the error of {1} at bus {0}")


def _injection_per_angle(layout: Layout) -> dict[str, Array]:
    """Return a row of Y for each bus but the first of its island."""
    buses = layout.network.buses.index[layout.power_flow.others]
    return dict(zip(buses, layout.power_flow.injection_per_angle.toarray(), strict=True))


class LineEquations:
    """States the flow and the response of a line on its block, for one model.

    They are sums over the injections, or over the angles if the model is `in_angles`.
    """

    def __init__(self, model: Any, reserves: Reserves, in_angles: bool = False) -> None:
        self._model = model
        self._reserves = reserves
        self._in_angles = in_angles
        self._layout = reserves.layout
        self._responding: list[int] | None = None

    def add_line(self, block: Any, limit: FlowLimit) -> None:
        """Add everything that exists only for a monitored line. None of it is regularised."""
        model = self._model
        self.add_flow(block, limit)
        block.penalty = pyo.Expression(expr=0)
        if not self._reserves.secures_lines and limit.outage is None:
            return
        fmax = rating(model, limit)
        flow = block.flow - limit.center_mw
        self.add_shortfall(block, limit)
        up = down = 0
        if self._reserves.secures_lines:
            up, down = self._reserves.line_support(block, model)

        @block.Constraint(doc="Sμ + Σt ≤ (fmax − f) + s")
        def margin_up(_: Any) -> Any:
            return up <= fmax - flow + block.shortfall["up"]

        @block.Constraint(doc="−Sμ + Σt ≤ (fmax + f) + s")
        def margin_down(_: Any) -> Any:
            return down <= fmax + flow + block.shortfall["down"]

        self.describe_margins(block, limit)
        block.penalty.expr = self._layout.prices.shortfall * sum(block.shortfall.values())

    def add_flow(self, block: Any, limit: FlowLimit) -> None:
        """Add a line's flow and its response.

        Only the intact grid has a hard limit, so that no outage can make a context infeasible.
        """
        block.flow = pyo.Var(doc="f")
        block.base_flow = pyo.Constraint(expr=block.flow == 0, doc="f = PTDF · P")
        if limit.outage is None:
            fmax = rating(self._model, limit)
            off_center = block.flow - limit.center_mw
            block.limit = pyo.Constraint(expr=(-fmax, off_center, fmax), doc="|f| ≤ fmax")
            self._describe(block.limit, partial(_limit_wording, limit.number))
        self.add_response(block, limit)
        self.state_flow(block, limit)

    def add_response(self, block: Any, limit: FlowLimit) -> None:
        self._describe(block.parent_component(), _worst_case_wording)
        block.response = pyo.Var(self._model.resources, doc="S")
        block.response.typical_size = 0.5
        block.flow_response = pyo.Constraint(self._model.resources, doc="S = PTDF · R")
        self._reserves.declare_line_terms(block, self._model)
        self.state_response(block, limit)

    def add_shortfall(self, block: Any, limit: FlowLimit) -> None:
        block.shortfall = pyo.Var(self._model.directions, bounds=(0, None), doc="s")
        self._describe(block.shortfall, partial(_shortfall_wording, limit.number))

    def describe_margins(self, block: Any, limit: FlowLimit, place: str | None = None) -> None:
        for margin, direction in ((block.margin_up, 1), (block.margin_down, -1)):
            self._describe(margin, partial(_margin_wording, limit.number, direction, place))

    def state_flow(self, block: Any, limit: FlowLimit) -> None:
        model = self._model
        if self._in_angles:
            flow = dot(limit.per_angle, model.bus_angle.values()) + limit.shift_mw
        else:
            flow = line_flow(limit, model.net_injection.values())
        block.base_flow.set_value(block.flow == flow)

    def state_response(self, block: Any, limit: FlowLimit) -> None:
        model = self._model
        if self._in_angles:
            weights = limit.per_angle
            buses = list(model.angled_buses)
            responses = model.angle_response
        else:
            responding = self._responding_buses()
            weights = limit.ptdf[responding]
            buses = list(self._layout.network.buses.index[responding])
            responses = model.net_response
        for j in model.resources:
            response = dot(weights, (responses[bus, j] for bus in buses))
            block.flow_response[j] = block.response[j] == response
        self._reserves.state_line_terms(block, model, limit)

    def _responding_buses(self) -> list[int]:
        """Return the buses whose response is not 0. A large grid has few, so this saves time."""
        model = self._model
        if self._responding is None:
            self._responding = [
                k
                for k, bus in enumerate(model.buses)
                if not all(_is_zero(model.net_response[bus, j].expr) for j in model.resources)
            ]
        return self._responding

    @staticmethod
    def _describe(component: Any, refine: Any) -> None:
        describe(component, "", conflict="the limit of line {0}", refine=refine)


def _is_zero(expression: Any) -> bool:
    return pyo.is_constant(expression) and pyo.value(expression) == 0


def _limit_wording(number: int, _: Reserves, decisions: Decisions, indices: Any) -> Wording:
    limit = decisions.layout.limits.numbered([number])
    flow = limit.flows(decisions.flows)[0, 0, 0]
    wording = flow_limit_wording(decisions.layout, number, np.sign(flow - limit.center_mw[0]))
    return wording._replace(when=" at the forecast")


def _margin_wording(
    number: int,
    direction: int,
    place: str | None,
    reserves: Reserves,
    decisions: Decisions,
    indices: Any,
) -> Wording:
    response = decisions.layout.limits.numbered([number]).flows(decisions.flows)[0, 0, 1:]
    wording = flow_limit_wording(decisions.layout, number, direction)
    when = literal(reserves.worst_case_words(decisions, direction * response))
    return wording._replace(place=place or wording.place, when=wording.when + when)


def _shortfall_wording(number: int, _: Reserves, decisions: Decisions, indices: Any) -> Wording:
    name = literal(limit_name(decisions.layout, number))
    return Wording(f"the overload of {name} in its worst case", "0")


def _worst_case_wording(_: Reserves, decisions: Decisions, indices: Any) -> Wording:
    number = decisions.layout.limits.number(indices[0])
    assert number is not None
    return Wording(f"the worst case for {literal(limit_name(decisions.layout, number))} changes")


def worst_violations(loadings: Sequence[Loading], monitored: Collection[int]) -> set[int]:
    """Choose the limits to add, among those that are violated in any period of the `loadings`.

    Relieving a line in its worst outage mostly relieves it in the others too. So each line gets
    one more limit, and another for each that is monitored and is overloaded all the same.
    """
    found: list[tuple[float, int, int]] = []
    for limits, overload, rated in loadings:
        over = np.flatnonzero((overload > OVERLOAD_MW).any(axis=0))
        shares = ((OVERLOAD_MW - overload[:, over]) / rated[:, over]).min(axis=0)
        columns = shares, limits.numbers[over], limits.line[over]
        found += zip(*(column.tolist() for column in columns), strict=True)
    allowed = Counter(line for _, number, line in found if number in monitored)
    chosen: set[int] = set()
    for _, number, line in sorted(found):
        if number not in monitored and number not in chosen and allowed[line] >= 0:
            chosen.add(number)
            allowed[line] -= 1
            if len(chosen) == max(LINES_PER_ROUND, len(monitored) // 2):
                break
    return chosen


def flow_loading(decisions: Decisions) -> Loading:
    """Return |f| − fmax for each limit that the flows without errors may reach."""
    flow = decisions.flows[:, :, :1]
    rated = decisions["ratings"]
    limits = decisions.layout.limits.near(flow[:, :, 0], flow[:, :, 0], rated)
    rated = rated.take(limits.rating, axis=1)
    return Loading(limits, np.abs(limits.flows(flow)[:, :, 0] - limits.center_mw) - rated, rated)


def largest_first(scores: Array, count: int) -> Index:
    """Return up to `count` positions with a positive score, the largest first."""
    positive = np.flatnonzero(scores > 0)
    return positive[np.argsort(-scores[positive], kind="stable")[:count]]
