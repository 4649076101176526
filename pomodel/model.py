"""The robust DC OPF as a Pyomo model: with physics.py, the only statement of the formulation.

Powers are in MW and costs in $/h. docs/model.md numbers the equations.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.algebra import dot, parameter
from pomodel.deployment import add_deployment, deployed_moves, remove_deployment
from pomodel.errors import unknown
from pomodel.network.costs import segments
from pomodel.network.energy_limits import refuse_unpriced
from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimit
from pomodel.network.ptdf import BASE_MVA
from pomodel.network.resources import Context, param_values
from pomodel.physics import add_balance, add_flow, add_injections, moves, rating, scenarios, signs
from pomodel.sets import Deployment, UncertaintySet, parameters, secures_lines
from sensitivity.sets import Row, extremes

RECOURSES = ("affine", "redispatch")
GRID_PARAMS = {
    "pmin_mw": "pmin",
    "pmax_mw": "pmax",
    "span_mw": "pmax − pmin, or 0 if that is infinite",
    "share_limit": "0 for a provider that cannot move, and else infinite",
    "committed": "0 for a generator with a cost curve that is off, and else 1",
    "fixed_cost": "of all generators that are on, and of all links in service",
    "link_pmin_mw": "hmin",
    "link_pmax_mw": "hmax",
    "link_loss_mw": "the fixed loss",
    "link_loss_share": "the loss for each MW sent",
    "link_price": "the cost of each MW sent",
}
"""The Params that only a period with a grid of its own changes."""

Planned = Callable[[Any], Any]
"""Gives what stands in real time for a variable or a Param of the day-ahead model."""


def robust_opf_model(
    layout: Layout,
    uncertainty: UncertaintySet,
    regularization: float,
    limits: Iterable[int],
    recourse: str,
    may_change: bool = True,
) -> pyo.ConcreteModel:
    """The model at the nominal context, with the flow limits that have these numbers."""
    if recourse not in RECOURSES:
        raise unknown("recourse", recourse, RECOURSES)
    if not layout.ties.are_used:
        refuse_unpriced(layout.ties.energy_limits)
    model = pyo.ConcreteModel("robust DC OPF")
    declare_data(model, layout)
    declare_grid(model, layout, may_change)
    declare_set(model, uncertainty)
    declare_decisions(model, layout, recourse)
    if layout.ties.are_used:
        declare_commitment(model, layout)
    is_deployed = recourse == "redispatch" and isinstance(uncertainty, Deployment)
    add_injections(model, layout, with_shares=not is_deployed)
    if is_deployed:
        add_deployment(model, layout)
    add_balance(model, layout)
    add_generator_limits(model, layout)
    add_reserve_speed(model, layout)
    if not is_deployed:
        add_reserve_cover(model, layout, uncertainty)
        add_own_cover(model, layout, uncertainty)
    chosen = [layout.limits.one(number) for number in limits]
    model.line = pyo.Block([limit.name for limit in chosen])
    for limit in chosen:
        add_line(model.line[limit.name], model, layout, uncertainty, limit)
    add_scheduled_costs(model, layout)
    if layout.ties.are_used:
        add_linear_regularization(model, layout, regularization, recourse)
    else:
        add_regularization(model, regularization, recourse)
    add_objective(model, layout)
    return model


def declare_data(model: Any, layout: Layout) -> None:
    network = layout.network
    generators, limits = network.generators, layout.limits
    model.buses = pyo.Set(initialize=list(network.buses.index))
    model.generators = pyo.Set(initialize=list(generators.index))
    model.providers = pyo.Set(initialize=list(generators.index[layout.providers]))
    model.resources = pyo.Set(initialize=layout.resource_names)
    model.rated_lines = pyo.Set(initialize=layout.rated_names)
    model.directions = pyo.Set(initialize=["up", "down"])

    model.demand_mw = parameter(network.buses.demand_mw, model.buses, "d")
    model.forecast_mw = parameter(layout.nominal_mw, model.resources, "u")
    model.line_limit_mw = parameter(limits.normal_mw, model.rated_lines, "fmax")
    if limits.has_outages:
        secured = list(network.lines.index[limits.outages.secured])
        model.emergency_limit_mw = parameter(limits.emergency_mw, secured, "fmax after an outage")
    energy_prices = generators.energy_price + layout.ties.surcharge
    model.energy_price = parameter(energy_prices, model.generators, "cE")
    offers = layout.reserve_prices.iloc[layout.providers]
    model.reserve_price = parameter(offers, model.providers, "cR")


def declare_grid(model: Any, layout: Layout, mutable: bool) -> None:
    generators, links = layout.network.generators, layout.network.links
    curves = list(layout.network.cost_curves)
    model.links = pyo.Set(initialize=list(links.index))

    def declare(name: str, values: Any, index: Any) -> None:
        model.add_component(name, parameter(values, index, GRID_PARAMS[name], mutable))

    limits = layout.generator_params(generators.pmin_mw.to_numpy(), generators.pmax_mw.to_numpy())
    for name in ("pmin_mw", "pmax_mw"):
        declare(name, limits[name], model.generators)
    for name in ("span_mw", "share_limit"):
        declare(name, limits[name], model.providers)
    declare("committed", np.ones(len(curves)), curves)
    declare("fixed_cost", layout.fixed_cost, None)
    for column in ("pmin_mw", "pmax_mw", "loss_mw", "loss_share"):
        declare(f"link_{column}", links[column], model.links)
    declare("link_price", links.energy_price, model.links)


def declare_set(model: Any, uncertainty: UncertaintySet) -> None:
    for name, values in parameters(uncertainty).items():
        model.add_component(name, parameter(values, model.resources, "θ"))


def declare_decisions(model: Any, layout: Layout, recourse: str) -> None:
    sign = signs(layout)

    def curtailable(_: Any, j: str) -> tuple[float, Any]:
        return 0, model.forecast_mw[j] if sign[j] > 0 else 0

    def if_it_can_move(_: Any, g: str, j: str) -> tuple[float, Any]:
        return 0, model.share_limit[g]

    model.dispatch = pyo.Var(model.generators, doc="p")
    add_link_flows(model, model)
    model.curtailment = pyo.Var(model.resources, bounds=curtailable, doc="w")
    model.reserve_up = pyo.Var(model.providers, bounds=(0, None), doc="r⁺")
    model.reserve_down = pyo.Var(model.providers, bounds=(0, None), doc="r⁻")
    model.participation = pyo.Var(model.providers, model.resources, bounds=if_it_can_move, doc="A")
    model.shortfall = pyo.Var(model.providers, model.directions, bounds=(0, None), doc="s")
    # Only a redispatch can call on a farm, so under the affine recourse this set is empty.
    farms = [j for j in model.resources if sign[j] > 0 and recourse == "redispatch"]
    model.flexible_farms = pyo.Set(initialize=farms)
    model.own_share = pyo.Var(model.flexible_farms, bounds=(0, None), doc="α")
    model.spill_reserve = pyo.Var(model.flexible_farms, bounds=(0, None), doc="v")
    model.participation.typical_size = model.own_share.typical_size = 0.5


def declare_commitment(model: Any, layout: Layout) -> None:
    """What a period needs to be part of a horizon. `pomodel/horizon/model.py` has the rest."""
    ties = layout.ties
    status, costs = ties.status[ties.switched], layout.network.generators.fixed_cost[ties.switched]
    model.switched = pyo.Set(initialize=ties.switched)
    model.on_least = parameter(status.fillna(0), model.switched, "1 for a unit that must be on")
    model.on_most = parameter(status.fillna(1), model.switched, "0 for a unit that must be off")
    model.no_load_cost = parameter(costs, model.switched, "paid while the unit is on")

    def as_given(_: Any, g: str) -> tuple[Any, Any]:
        return model.on_least[g], model.on_most[g]

    model.on = pyo.Var(model.switched, bounds=as_given, doc="z")
    model.on.typical_size = 0.5
    model.tied_cost = pyo.Var(doc="the period's costs of starts, stops and storage")
    model.tied_cost.typical_size = 20 * BASE_MVA


def running(model: Any, layout: Layout) -> dict[str, Any]:
    """For each generator with a cost curve: 1 while it is on, and 0 while it is off."""
    switched = set(layout.ties.switched)
    return {g: model.on[g] if g in switched else on for g, on in model.committed.items()}


def add_link_flows(block: Any, model: Any, planned: Planned = lambda itself: itself) -> None:
    def within_range(_: Any, name: str) -> tuple[Any, Any]:
        return planned(model.link_pmin_mw[name]), planned(model.link_pmax_mw[name])

    block.link_flow = pyo.Var(list(model.links), bounds=within_range, doc="h, at the from-bus")


def output_range(model: Any, g: str) -> tuple[Any, Any]:
    """p − r⁻ and p + r⁺: real time moves a generator only within its reserves."""
    p = model.dispatch[g]
    if g not in model.reserve_up:
        return p, p
    return p - model.reserve_down[g], p + model.reserve_up[g]


def add_generator_limits(model: Any, layout: Layout) -> None:
    pmin, pmax, switched = model.pmin_mw, model.pmax_mw, set(layout.ties.switched)
    with_rows = [g for g in model.generators if g in model.providers or g in switched]
    for g in model.generators - with_rows:
        model.dispatch[g].bounds = pmin[g], pmax[g]

    @model.Constraint(with_rows, doc="p + r⁺ ≤ pmax, or 0 while it is off")
    def headroom(_: Any, g: str) -> Any:
        top = output_range(model, g)[1]
        return top <= pmax[g] * model.on[g] if g in switched else (None, top, pmax[g])

    @model.Constraint(with_rows, doc="p − r⁻ ≥ pmin, or 0 while it is off")
    def footroom(_: Any, g: str) -> Any:
        bottom = output_range(model, g)[0]
        return bottom >= pmin[g] * model.on[g] if g in switched else (pmin[g], bottom, None)


def add_reserve_speed(model: Any, layout: Layout) -> None:
    """Reserve is at most what a unit can ramp in `reserve_minutes`."""
    minutes = layout.ties.rules.reserve_minutes
    if minutes is None:
        return
    for g, unit in layout.network.units.filter(list(model.providers), axis=0).iterrows():
        if np.isfinite(unit.ramp_up_mw):
            model.reserve_up[g].setub(unit.ramp_up_mw * minutes / 60)
        if np.isfinite(unit.ramp_down_mw):
            model.reserve_down[g].setub(unit.ramp_down_mw * minutes / 60)


def add_reserve_cover(model: Any, layout: Layout, uncertainty: UncertaintySet) -> None:
    """A generator moves by −Aξ. Its reserves must cover that for every ξ in the set."""
    move = moves(model, layout)
    sign = signs(layout)

    @model.Block(model.providers)
    def duty(block: Any, g: str) -> None:
        a = {j: -move[g, j] for j in model.resources}
        down, up = _reach(block, model, uncertainty, a, sign)
        block.up, block.down = pyo.Expression(expr=up), pyo.Expression(expr=down)

    @model.Constraint(model.providers, doc="A(σ − μ) ≤ r⁺ + s")
    def cover_up(_: Any, g: str) -> Any:
        return model.duty[g].up <= model.reserve_up[g] + model.shortfall[g, "up"]

    @model.Constraint(model.providers, doc="A(σ + μ) ≤ r⁻ + s")
    def cover_down(_: Any, g: str) -> Any:
        return model.duty[g].down <= model.reserve_down[g] + model.shortfall[g, "down"]


def add_own_cover(model: Any, layout: Layout, uncertainty: UncertaintySet) -> None:
    """A farm takes the share α of its own error: it spills a rise, and curtails less in a fall."""
    sign = signs(layout)

    @model.Block(model.flexible_farms)
    def own_duty(block: Any, j: str) -> None:
        a = dict.fromkeys(model.resources, 0) | {j: model.own_share[j]}
        rise, fall = _reach(block, model, uncertainty, a, sign)
        block.rise, block.fall = pyo.Expression(expr=rise), pyo.Expression(expr=fall)

    @model.Constraint(model.flexible_farms, doc="α(σ − μ) ≤ w")
    def own_cover_up(_: Any, j: str) -> Any:
        return model.own_duty[j].fall <= model.curtailment[j]

    @model.Constraint(model.flexible_farms, doc="α(σ + μ) ≤ v")
    def own_cover_down(_: Any, j: str) -> Any:
        return model.own_duty[j].rise <= model.spill_reserve[j]


def add_line(
    block: Any,
    model: Any,
    layout: Layout,
    uncertainty: UncertaintySet,
    limit: FlowLimit,
    responding: np.ndarray | None = None,
) -> None:
    """Everything that exists only for a monitored line. None of it is regularised."""
    add_flow(block, model, limit, responding)
    block.penalty = pyo.Expression(expr=0)
    has_errors = bool(layout.resource_names) and secures_lines(uncertainty)
    if not has_errors and limit.outage is None:
        return
    fmax, flow = rating(model, limit), block.flow - limit.center_mw
    block.shortfall = pyo.Var(model.directions, bounds=(0, None), doc="s")
    up, down = line_reach(block, model, uncertainty) if has_errors else (0, 0)

    @block.Constraint(doc="Sμ + Σt ≤ (fmax − f) + s")
    def margin_up(_: Any) -> Any:
        return up <= fmax - flow + block.shortfall["up"]

    @block.Constraint(doc="−Sμ + Σt ≤ (fmax + f) + s")
    def margin_down(_: Any) -> Any:
        return down <= fmax + flow + block.shortfall["down"]

    block.penalty.expr = layout.prices.shortfall * sum(block.shortfall.values())


def line_reach(block: Any, model: Any, uncertainty: UncertaintySet) -> tuple[Any, Any]:
    """The most that the errors raise a line's flow, and the most that they lower it."""
    if scenarios(model):
        return extremes(block, list(block.deployed.values()))
    return _reach(block, model, uncertainty, dict(block.response.items()), None)


def add_scheduled_costs(model: Any, layout: Layout) -> None:
    prices, p = layout.prices, model.dispatch
    generators, links, sent = layout.network.generators, layout.network.links, model.link_flow
    add_cost_curves(model, layout, p, running(model, layout))
    model.energy_cost = pyo.Expression(
        expr=model.fixed_cost
        + sum(model.energy_price[g] * p[g] for g in p)
        + dot(generators.quadratic_price.tolist(), (p[g] ** 2 for g in p))
        + sum(model.curve_cost.values())
        + sum(model.link_price[k] * sent[k] for k in sent)
        + dot(links.quadratic_price.tolist(), (h**2 for h in sent.values()))
    )
    if layout.ties.are_used:
        no_load = sum(model.no_load_cost[g] * model.on[g] for g in model.switched)
        model.energy_cost.expr += no_load + model.tied_cost
    model.reserve_cost = pyo.Expression(
        expr=sum(
            model.reserve_price[g] * (model.reserve_up[g] + model.reserve_down[g])
            for g in model.providers
        )
    )
    model.curtailment_cost = pyo.Expression(
        expr=prices.curtailment * sum([*model.curtailment.values(), *model.spill_reserve.values()])
    )


def add_regularization(model: Any, weight: float, recourse: str) -> None:
    """π‖x‖² breaks ties. For a redispatch it favours more reserve, so all that is free is held."""
    favoured = model.span_mw if recourse == "redispatch" else dict.fromkeys(model.providers, 0.0)
    powers = [*model.dispatch.values(), *model.curtailment.values()]
    for reserve in (model.reserve_up, model.reserve_down):
        powers += [reserve[g] - favoured[g] for g in model.providers]
    powers += [*model.shortfall.values(), *model.spill_reserve.values(), *model.link_flow.values()]
    shares = planned_shares(model)
    if scenarios(model):
        powers, shares = powers + deployed_moves(model), []
    squares = sum(x**2 for x in powers) + BASE_MVA**2 * sum(a**2 for a in shares)
    model.regularization = pyo.Expression(expr=weight * squares if weight else 0)


def add_linear_regularization(model: Any, layout: Layout, weight: float, recourse: str) -> None:
    """A horizon must stay linear. π · 100 MW is a price on reserve, or a redispatch's reward."""
    table = layout.network.generators
    is_bounded = np.isfinite(table.pmax_mw - table.pmin_mw)
    held = sum(
        model.reserve_up[g] + model.reserve_down[g] for g in model.providers if is_bounded[g]
    )
    price = weight * BASE_MVA * (-1 if recourse == "redispatch" else 1)
    model.regularization = pyo.Expression(expr=price * held)


def add_objective(model: Any, layout: Layout) -> None:
    prices = layout.prices
    model.shortfall_penalty = pyo.Expression(
        expr=prices.shortfall * sum(model.shortfall.values())
        + sum(line.penalty for line in model.line.values())
    )
    model.objective = pyo.Objective(
        expr=model.energy_cost
        + model.reserve_cost
        + model.curtailment_cost
        + model.shortfall_penalty
        + model.regularization
    )


def planned_shares(model: Any) -> list[Any]:
    """A and α: the shares of the errors that the plan hands out."""
    return [*model.participation.values(), *model.own_share.values()]


def first_stage(robust: Any, name: str) -> pyo.ConcreteModel:
    """A copy of a robust model, with all of a user's additions, on which the set has no effect."""
    model = robust.clone()
    model.name = name
    for part in ("duty", "cover_up", "cover_down", "own_duty", "own_cover_up", "own_cover_down"):
        model.component(part).deactivate()
    if scenarios(model):
        remove_deployment(model)
    model.shortfall_penalty.expr = 0  # Free shortfall also voids the margins of built-in lines.
    model.regularization.expr = 0
    return model


def load_point(model: Any, context: Context, uncertainty: UncertaintySet) -> None:
    """Write a context and a set into the model's Params."""
    for name, values in (param_values(context, model) | parameters(uncertainty)).items():
        for entry, value in zip(model.component(name).values(), np.ravel(values), strict=True):
            if not np.isnan(value):
                entry.set_value(float(value))


def _reach(
    block: Any, model: Any, uncertainty: UncertaintySet, a: Row, sign: Row | None
) -> tuple[Any, Any]:
    """The largest a·ξ and −a·ξ over the set. Any rows that this needs are marked as auxiliary."""
    before = set(block.component_map(pyo.Constraint))
    reach = uncertainty.reach_expressions(block, model, a, sign)
    for name, constraint in block.component_map(pyo.Constraint).items():
        if name not in before:
            constraint.auxiliary = True
    return reach


def add_cost_curves(block: Any, layout: Layout, output: Any, committed: Any) -> None:
    pieces = {
        (g, k): (float(slope), float(intercept))
        for g, curve in layout.network.cost_curves.items()
        for k, (slope, intercept) in enumerate(zip(*segments(curve), strict=True), start=1)
    }
    block.curve_cost = pyo.Var(list(layout.network.cost_curves), doc="piecewise-linear cost")
    block.curve_cost.typical_size = 20 * BASE_MVA

    @block.Constraint(list(pieces), doc="The cost lies above each segment")
    def cost_segment(_: Any, g: str, k: int) -> Any:
        slope, intercept = pieces[g, k]
        return block.curve_cost[g] >= slope * output[g] + intercept * committed[g]

    block.cost_segment.auxiliary = True
