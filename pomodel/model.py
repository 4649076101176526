"""The robust DC OPF as a Pyomo model: the only statement of the formulation.

Powers are in MW and costs in $/h. docs/model.md numbers the equations.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.grid.costs import segments
from pomodel.grid.ptdf import BASE_MVA
from pomodel.grid.system import Context, System
from pomodel.sets import UncertaintySet, parameters

SCHEDULED_COSTS = ("energy_cost", "reserve_cost", "curtailment_cost")


def robust_opf_model(
    system: System, uncertainty: UncertaintySet, regularization: float, lines: Iterable[str]
) -> pyo.ConcreteModel:
    """The model at the nominal context, with the limits of the given `lines`."""
    model = pyo.ConcreteModel("robust DC OPF")
    declare_data(model, system)
    declare_set(model, uncertainty)
    declare_decisions(model, system)
    add_balance(model, system)
    add_generator_limits(model, system)
    add_reserve_cover(model, system, uncertainty)
    model.line = pyo.Block(list(lines))
    for name, block in model.line.items():
        add_line(block, model, system, uncertainty, name)
    add_scheduled_costs(model, system)
    add_objective(model, system, regularization)
    return model


def declare_data(model: Any, system: System) -> None:
    network, nominal = system.network, system.context()
    generators, limits = network.generators, network.lines.limit_mw.iloc[system._rated]
    model.buses = pyo.Set(initialize=list(network.buses.index))
    model.generators = pyo.Set(initialize=list(generators.index))
    model.providers = pyo.Set(initialize=list(generators.index[system._providers]))
    model.resources = pyo.Set(initialize=system.resource_names)
    model.rated_lines = pyo.Set(initialize=list(limits.index))
    model.directions = pyo.Set(initialize=["up", "down"])

    model.demand_mw = _parameter(nominal.demand_mw, model.buses, "d")
    model.forecast_mw = _parameter(nominal.forecast_mw, model.resources, "u")
    model.line_limit_mw = _parameter(limits, model.rated_lines, "fmax")
    model.energy_price = _parameter(generators.energy_price, model.generators, "cE")
    offers = system.reserve_prices.iloc[system._providers]
    model.reserve_price = _parameter(offers, model.providers, "cR")


def declare_set(model: Any, uncertainty: UncertaintySet) -> None:
    for name, values in parameters(uncertainty).items():
        model.add_component(name, _parameter(values, model.resources, "θ"))


def declare_decisions(model: Any, system: System) -> None:
    island = system.network._power_flow.island
    home = dict(zip(model.generators, island[system._generator_bus], strict=True))
    site = dict(zip(model.resources, island[system._resource_bus], strict=True))
    sign = signs(system)

    def curtailable(_: Any, j: str) -> tuple[float, Any]:
        return 0, model.forecast_mw[j] if sign[j] > 0 else 0

    def same_island(_: Any, g: str, j: str) -> tuple[float, float | None]:
        return 0, None if home[g] == site[j] else 0

    model.dispatch = pyo.Var(model.generators, doc="p")
    model.curtailment = pyo.Var(model.resources, bounds=curtailable, doc="w")
    model.reserve_up = pyo.Var(model.providers, bounds=(0, None), doc="r⁺")
    model.reserve_down = pyo.Var(model.providers, bounds=(0, None), doc="r⁻")
    model.participation = pyo.Var(model.providers, model.resources, bounds=same_island, doc="A")
    model.shortfall = pyo.Var(model.providers, model.directions, bounds=(0, None), doc="s")


def add_balance(model: Any, system: System) -> None:
    island = system.network._power_flow.island

    @model.Constraint(range(island.max() + 1), doc="Σp + Σ(u − w) = Σd in each island")
    def balance(_: Any, k: int) -> Any:
        return _weighted_injection(model, system, 1.0 * (island == k)) == 0

    @model.Constraint(model.resources, doc="Σ_g A[g,j] = 1")
    def full_response(_: Any, j: str) -> Any:
        return sum(model.participation[g, j] for g in model.providers) == 1


def add_generator_limits(model: Any, system: System) -> None:
    pmin, pmax = (system.network.generators[key].to_dict() for key in ("pmin_mw", "pmax_mw"))
    for g in model.generators - model.providers:
        model.dispatch[g].bounds = pmin[g], pmax[g]

    @model.Constraint(model.providers, doc="p + r⁺ ≤ pmax")
    def headroom(_: Any, g: str) -> Any:
        return None, model.dispatch[g] + model.reserve_up[g], pmax[g]

    @model.Constraint(model.providers, doc="p − r⁻ ≥ pmin")
    def footroom(_: Any, g: str) -> Any:
        return pmin[g], model.dispatch[g] - model.reserve_down[g], None


def add_reserve_cover(model: Any, system: System, uncertainty: UncertaintySet) -> None:
    """A generator moves by −Aξ. Its reserves must cover that for every ξ in the set."""
    sign = signs(system)

    @model.Block(model.providers)
    def duty(block: Any, g: str) -> None:
        a = {j: sign[j] * model.participation[g, j] for j in model.resources}
        down, up = uncertainty.reach_expressions(block, model, a, sign)
        block.up, block.down = pyo.Expression(expr=up), pyo.Expression(expr=down)

    @model.Constraint(model.providers, doc="A(σ − μ) ≤ r⁺ + s")
    def cover_up(_: Any, g: str) -> Any:
        return model.duty[g].up <= model.reserve_up[g] + model.shortfall[g, "up"]

    @model.Constraint(model.providers, doc="A(σ + μ) ≤ r⁻ + s")
    def cover_down(_: Any, g: str) -> Any:
        return model.duty[g].down <= model.reserve_down[g] + model.shortfall[g, "down"]


def add_flow(block: Any, model: Any, system: System, name: str) -> None:
    power_flow, position = system.network._power_flow, system.network.lines.index.get_loc(name)
    assert isinstance(position, int)
    ptdf, limit = power_flow.row(position), model.line_limit_mw[name]
    flow = _weighted_injection(model, system, ptdf) + float(power_flow.shift_flow[position])
    block.flow = pyo.Var(doc="f")
    block.base_flow = pyo.Constraint(expr=block.flow == flow, doc="f = PTDF · injection")
    block.limit = pyo.Constraint(expr=(-limit, block.flow, limit), doc="|f| ≤ fmax")
    at_provider = ptdf[system._generator_bus[system._providers]].tolist()
    at_resource = dict(zip(model.resources, ptdf[system._resource_bus].tolist(), strict=True))
    sign = signs(system)
    block.response = pyo.Var(model.resources, doc="S")

    @block.Constraint(model.resources, doc="S = B_W − B_G A")
    def flow_response(_: Any, j: str) -> Any:
        shares = (model.participation[g, j] for g in model.providers)
        return block.response[j] == sign[j] * (at_resource[j] - _dot(at_provider, shares))


def add_line(
    block: Any, model: Any, system: System, uncertainty: UncertaintySet, name: str
) -> None:
    """Everything that exists only for a monitored line. None of it is regularised."""
    add_flow(block, model, system, name)
    block.penalty = pyo.Expression(expr=0)
    if not system.resources:
        return
    limit = model.line_limit_mw[name]
    block.shortfall = pyo.Var(model.directions, bounds=(0, None), doc="s")
    up, down = uncertainty.reach_expressions(block, model, dict(block.response.items()), None)

    @block.Constraint(doc="Sμ + Σt ≤ (fmax − f) + s")
    def margin_up(_: Any) -> Any:
        return up <= limit - block.flow + block.shortfall["up"]

    @block.Constraint(doc="−Sμ + Σt ≤ (fmax + f) + s")
    def margin_down(_: Any) -> Any:
        return down <= limit + block.flow + block.shortfall["down"]

    block.penalty.expr = system.prices.shortfall * sum(block.shortfall.values())


def add_scheduled_costs(model: Any, system: System) -> None:
    prices, p = system.prices, model.dispatch
    generators = system.network.generators
    _add_cost_curves(model, system)
    model.energy_cost = pyo.Expression(
        expr=float(generators.fixed_cost.sum())
        + sum(model.energy_price[g] * p[g] for g in p)
        + _dot(generators.quadratic_price.tolist(), (p[g] ** 2 for g in p))
        + sum(model.curve_cost.values())
    )
    model.reserve_cost = pyo.Expression(
        expr=sum(
            model.reserve_price[g] * (model.reserve_up[g] + model.reserve_down[g])
            for g in model.providers
        )
    )
    model.curtailment_cost = pyo.Expression(
        expr=prices.curtailment * sum(model.curtailment.values())
    )


def add_objective(model: Any, system: System, regularization: float) -> None:
    prices, p = system.prices, model.dispatch
    model.shortfall_penalty = pyo.Expression(
        expr=prices.shortfall * sum(model.shortfall.values())
        + sum(line.penalty for line in model.line.values())
    )
    powers = (p, model.curtailment, model.reserve_up, model.reserve_down, model.shortfall)
    squares = sum(x**2 for variable in powers for x in variable.values())
    squares += BASE_MVA**2 * sum(share**2 for share in model.participation.values())
    model.regularization = pyo.Expression(expr=regularization * squares if regularization else 0)
    model.objective = pyo.Objective(
        expr=model.energy_cost
        + model.reserve_cost
        + model.curtailment_cost
        + model.shortfall_penalty
        + model.regularization
    )


def load_point(model: Any, context: Context, uncertainty: UncertaintySet) -> None:
    """Write a context and a set into the model's Params."""
    for name, values in (vars(context) | parameters(uncertainty)).items():
        for parameter, value in zip(model.component(name).values(), np.ravel(values), strict=True):
            parameter.set_value(float(value))


def typical_size(variable: Any) -> float:
    """The per-unit base of a variable: the one place where MW become numbers near 1."""
    name = variable.parent_component().local_name
    return {
        "participation": 0.5,
        "response": 0.5,
        "mean_excess": 1.0,
        "curve_cost": 20 * BASE_MVA,
    }.get(name, BASE_MVA)


def _add_cost_curves(model: Any, system: System) -> None:
    pieces = {
        (g, k): (float(slope), float(intercept))
        for g, curve in system.network.cost_curves.items()
        for k, (slope, intercept) in enumerate(zip(*segments(curve), strict=True), start=1)
    }
    model.curve_cost = pyo.Var(list(system.network.cost_curves), doc="piecewise-linear cost")

    @model.Constraint(list(pieces), doc="The cost lies above each segment")
    def cost_segment(_: Any, g: str, k: int) -> Any:
        slope, intercept = pieces[g, k]
        return model.curve_cost[g] >= slope * model.dispatch[g] + intercept


def _weighted_injection(model: Any, system: System, weight: np.ndarray) -> Any:
    """Σ over buses of weight × net injection."""
    delivered = (model.forecast_mw[j] - model.curtailment[j] for j in model.resources)
    return (
        _dot(weight[system._generator_bus].tolist(), model.dispatch.values())
        + _dot((weight[system._resource_bus] * system._sign).tolist(), delivered)
        - _dot(weight.tolist(), model.demand_mw.values())
        - float(weight @ system.network.buses.shunt_mw.to_numpy())
    )


def _dot(weights: Iterable[float], terms: Iterable[Any]) -> Any:
    """A flat sum. The built-in `sum` nests Params too deeply to be copied or sent to a worker."""
    return pyo.quicksum(w * term for w, term in zip(weights, terms, strict=True) if w)


def signs(system: System) -> dict[str, float]:
    return dict(zip(system.resource_names, system._sign.tolist(), strict=True))


def _parameter(values: Any, index: Any, symbol: str) -> pyo.Param:
    """A mutable Param with one `index` for each axis of `values`."""
    array = np.asarray(values, dtype=float)
    if array.ndim == 0:
        return pyo.Param(initialize=float(array), mutable=True, within=pyo.Reals, doc=symbol)
    keys = index if array.ndim == 1 else [(j, k) for j in index for k in index]
    data = dict(zip(keys, array.ravel().tolist(), strict=True))
    axes = [index] * array.ndim
    return pyo.Param(*axes, initialize=data, mutable=True, within=pyo.Reals, doc=symbol)
