"""The physics of the grid in Pyomo: the only statement of what flows where.

Each bus has a net injection, and a response of that injection to each resource's error. Balance and
flows are stated in terms of those two, so whatever is added to them counts everywhere.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.algebra import dot
from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimit


def signs(layout: Layout) -> dict[str, float]:
    return dict(zip(layout.resource_names, layout.sign.tolist(), strict=True))


def scenarios(model: Any) -> list[str]:
    """The deployment scenarios that have moves of their own. Most models have none."""
    return list(model.scenarios) if model.component("net_deployment") is not None else []


def moves(model: Any, layout: Layout) -> dict[tuple[str, str], Any]:
    """How far generator g moves for each MW of resource j's error: it makes up its share."""
    sign = signs(layout)
    return {(g, j): -sign[j] * share for (g, j), share in model.participation.items()}


def add_injections(model: Any, layout: Layout, with_shares: bool = True) -> None:
    network, sign = layout.network, signs(layout)
    home = network.generators.bus.to_dict()
    supply, response = defaultdict(list), defaultdict(list)
    for g, bus in home.items():
        supply[bus].append(model.dispatch[g])
    for (g, j), move in moves(model, layout).items() if with_shares else ():
        response[home[g], j].append(move)
    for k, j in enumerate(model.resources):
        for position in np.flatnonzero(layout.spread[k]):
            bus = network.buses.index[position]
            if k not in layout.demand_buses:  # The forecast of a demand is in demand_mw already.
                supply[bus].append(sign[j] * (model.forecast_mw[j] - model.curtailment[j]))
            response[bus, j].append(sign[j] * float(layout.spread[k, position]))
            if with_shares and j in model.flexible_farms:
                response[bus, j].append(-model.own_share[j])
    for name, link in network.links.iterrows():
        sent, loss_share = model.link_flow[name], model.link_loss_share[name]
        supply[link.from_bus].append(-sent)
        supply[link.to_bus].append((1 - loss_share) * sent - model.link_loss_mw[name])
    shunt = network.buses.shunt_mw.to_dict()

    @model.Expression(model.buses, doc="P = Σp + Σ(u − w) − d + what links bring, at the bus")
    def net_injection(_: Any, bus: str) -> Any:
        return sum(supply[bus]) - model.demand_mw[bus] - shunt[bus]

    @model.Expression(model.buses, model.resources, doc="R = ∂P/∂ξ")
    def net_response(_: Any, bus: str, j: str) -> Any:
        return sum(response.get((bus, j), ()))


def island_total(layout: Layout, island: int, injections: Iterable[Any]) -> Any:
    """The sum over one island of `injections`, which has an entry for every bus."""
    return dot(layout.island == island, injections)


def line_flow(limit: FlowLimit, injections: Iterable[Any]) -> Any:
    """f = PTDF · injections, plus what phase shifters push through the line."""
    return dot(limit.ptdf, injections) + limit.shift_mw


def rating(model: Any, limit: FlowLimit) -> Any:
    """A limit's fmax. After an outage, that is the emergency rating of the circuits that remain."""
    if limit.outage is None:
        return model.line_limit_mw[limit.line]
    return limit.share * model.emergency_limit_mw[limit.line]


def ratings(model: Any, layout: Layout) -> list[Any]:
    """All normal ratings, all emergency ones, and those of the lines that have lost a circuit."""
    if not layout.limits.has_outages:
        return list(model.line_limit_mw.values())
    emergency, outages = list(model.emergency_limit_mw.values()), layout.limits.outages
    secured, outage, _ = outages.remnants
    reduced = [float(outages.kept[o]) * emergency[k] for k, o in zip(secured, outage, strict=True)]
    return [*model.line_limit_mw.values(), *emergency, *reduced]


def add_balance(model: Any, layout: Layout) -> None:
    sign = signs(layout)
    reached = {j: layout.islands_of(k) for k, j in enumerate(model.resources)}
    site = {j: islands[0] for j, islands in reached.items()}
    home = dict(zip(model.generators, layout.island[layout.generator_bus], strict=True))
    for (g, j), share in model.participation.items():
        if home[g] not in reached[j]:
            share.setub(0)

    def total_response(island: int, j: str) -> Any:
        return island_total(layout, island, (model.net_response[bus, j] for bus in model.buses))

    @model.Constraint(layout.islands, doc="ΣP = 0 in each island")
    def balance(_: Any, island: int) -> Any:
        return island_total(layout, island, model.net_injection.values()) == 0

    if scenarios(model):

        @model.Constraint(layout.islands, model.scenarios, doc="The moves make up for the errors")
        def deployed_balance(_: Any, island: int, s: str) -> Any:
            changes = (model.net_deployment[bus, s] for bus in model.buses)
            return island_total(layout, island, changes) == 0

        return

    @model.Constraint(
        model.resources, doc="ΣR = 0 in the resource's island, so the shares add up to 1"
    )
    def full_response(_: Any, j: str) -> Any:
        return -sign[j] * total_response(site[j], j) == 0

    elsewhere = [(k, j) for k in layout.islands for j in model.resources if k != site[j]]

    @model.Constraint(elsewhere, doc="ΣR = 0 in every other island")
    def response_elsewhere(_: Any, island: int, j: str) -> Any:
        return total_response(island, j) == 0


def add_angles(model: Any, layout: Layout) -> None:
    """The bus angles, and their response to each error. Flows are then stated in terms of those.

    A flow is a sum over all injections, but over just a few angles. That pays where the model has
    about as many flows as the grid has buses.
    """
    rows = _injection_per_angle(layout)
    model.bus_angle = pyo.Var(list(rows), doc="θ, in radians")
    model.bus_angle.typical_size = 0.1

    @model.Constraint(list(rows), doc="Yθ = P")
    def power_flow_at(_: Any, bus: str) -> Any:
        return dot(rows[bus], model.bus_angle.values()) == model.net_injection[bus]

    add_angle_response(model, layout)


def add_angle_response(model: Any, layout: Layout) -> None:
    rows = _injection_per_angle(layout)
    model.angled_buses = pyo.Set(initialize=list(rows))
    model.angle_response = pyo.Var(model.angled_buses, model.resources, doc="∂θ/∂ξ")
    model.angle_response.typical_size = 5e-4

    @model.Constraint(model.angled_buses, model.resources, doc="Y ∂θ/∂ξ = R")
    def response_at(_: Any, bus: str, j: str) -> Any:
        angles = (model.angle_response[other, j] for other in rows)
        return dot(rows[bus], angles) == model.net_response[bus, j]


def _injection_per_angle(layout: Layout) -> dict[str, np.ndarray]:
    """A row of Y for each bus but the first of its island."""
    buses = layout.network.buses.index[layout.power_flow.others]
    return dict(zip(buses, layout.power_flow.injection_per_angle.toarray(), strict=True))


def add_flow(
    block: Any, model: Any, limit: FlowLimit, responding: np.ndarray | None = None
) -> None:
    """A line's flow and its response. `responding` can leave out buses whose response is 0.

    Only the intact grid has a hard limit, so that no outage can make a context infeasible.
    """
    block.flow = pyo.Var(doc="f")
    block.base_flow = pyo.Constraint(expr=block.flow == 0, doc="f = PTDF · P")
    if limit.outage is None:
        fmax, off_center = rating(model, limit), block.flow - limit.center_mw
        block.limit = pyo.Constraint(expr=(-fmax, off_center, fmax), doc="|f| ≤ fmax")
    add_response(block, model, limit, responding)
    _state_flow(block, model, limit)


def add_response(
    block: Any, model: Any, limit: FlowLimit, responding: np.ndarray | None = None
) -> None:
    block.response = pyo.Var(model.resources, doc="S")
    block.response.typical_size = 0.5
    block.flow_response = pyo.Constraint(model.resources, doc="S = PTDF · R")
    if scenarios(model):
        block.deployed = pyo.Var(model.scenarios, doc="the change of f in a scenario")
        block.deployed_flow = pyo.Constraint(model.scenarios)
    state_response(block, model, limit, responding)


def _state_flow(block: Any, model: Any, limit: FlowLimit) -> None:
    if model.component("angle_response") is None:
        flow = line_flow(limit, model.net_injection.values())
    else:
        flow = dot(limit.per_angle, model.bus_angle.values()) + limit.shift_mw
    block.base_flow.set_value(block.flow == flow)


def state_response(
    block: Any, model: Any, limit: FlowLimit, responding: np.ndarray | None = None
) -> None:
    if model.component("angle_response") is None:
        weights, buses, responses = limit.ptdf, list(model.buses), model.net_response
        if responding is not None:
            weights, buses = weights[responding], [buses[k] for k in responding]
    else:
        weights, buses, responses = limit.per_angle, list(model.angled_buses), model.angle_response
    for j in model.resources:
        response = dot(weights, (responses[bus, j] for bus in buses))
        block.flow_response[j] = block.response[j] == response
    for s in scenarios(model):
        change = dot(limit.ptdf, (model.net_deployment[bus, s] for bus in model.buses))
        block.deployed_flow[s] = block.deployed[s] == change


def restated(model: Any, layout: Layout) -> Any:
    """A copy of the model with the islands and the flows of another topology."""
    model = model.clone()
    if len(layout.islands) != len(model.balance):
        for name in ("balance", "full_response", "response_elsewhere", "deployed_balance"):
            model.del_component(name)
        add_balance(model, layout)
    for name, block in model.line.items():
        if (number := layout.limits.number(name)) is not None:
            limit = layout.limits.one(number)
            _state_flow(block, model, limit)
            state_response(block, model, limit)
    return model
