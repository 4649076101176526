"""Deployment scenarios under a redispatch: each has moves of its own, and no shares are planned.

docs/model.md explains them. They replace `add_reserve_cover` and `add_own_cover`.
"""

from typing import Any

import pyomo.environ as pyo

from pomodel.network.layout import Layout

SCENARIOS = ("upward", "downward")


def add_deployment(model: Any, layout: Layout) -> None:
    model.scenarios = pyo.Set(initialize=SCENARIOS)
    model.participation.fix(0)
    model.own_share.fix(0)
    errors = {"upward": model.upward_mw, "downward": model.downward_mw}
    add_generator_moves(model)
    add_farm_moves(model, errors)
    moves: dict[str, list[Any]] = {bus: [] for bus in model.buses}
    for g in model.providers:
        moves[layout.network.generators.bus[g]].append(model.duty[g])
    for j in model.flexible_farms:
        position = layout.spread[layout.resource_names.index(j)].argmax()
        moves[layout.network.buses.index[position]].append(model.own_duty[j])

    @model.Expression(model.buses, model.scenarios, doc="Rξ + the moves at the bus")
    def net_deployment(_: Any, bus: str, s: str) -> Any:
        error = sum(model.net_response[bus, j] * errors[s][j] for j in model.resources)
        return error + sum(unit.raised[s] - unit.lowered[s] for unit in moves[bus])


def add_generator_moves(model: Any) -> None:
    @model.Block(model.providers)
    def duty(block: Any, g: str) -> None:
        block.raised = pyo.Var(model.scenarios, bounds=(0, model.share_limit[g]))
        block.lowered = pyo.Var(model.scenarios, bounds=(0, model.share_limit[g]))

    @model.Constraint(model.providers, model.scenarios, doc="raised ≤ r⁺ + s")
    def cover_up(_: Any, g: str, s: str) -> Any:
        return model.duty[g].raised[s] <= model.reserve_up[g] + model.shortfall[g, "up"]

    @model.Constraint(model.providers, model.scenarios, doc="lowered ≤ r⁻ + s")
    def cover_down(_: Any, g: str, s: str) -> Any:
        return model.duty[g].lowered[s] <= model.reserve_down[g] + model.shortfall[g, "down"]


def add_farm_moves(model: Any, errors: dict[str, Any]) -> None:
    """A farm may curtail less than planned, or spill more."""

    @model.Block(model.flexible_farms)
    def own_duty(block: Any, j: str) -> None:
        block.raised = pyo.Var(model.scenarios, bounds=(0, None))
        block.lowered = pyo.Var(model.scenarios, bounds=(0, None))

    @model.Constraint(model.flexible_farms, model.scenarios, doc="raised ≤ w")
    def own_cover_up(_: Any, j: str, s: str) -> Any:
        return model.own_duty[j].raised[s] <= model.curtailment[j]

    @model.Constraint(model.flexible_farms, model.scenarios, doc="lowered ≤ v")
    def own_cover_down(_: Any, j: str, s: str) -> Any:
        return model.own_duty[j].lowered[s] <= model.spill_reserve[j]

    @model.Constraint(model.flexible_farms, model.scenarios, doc="It spills at most what it has")
    def own_output(_: Any, j: str, s: str) -> Any:
        spill = model.curtailment[j] + model.own_duty[j].lowered[s] - model.own_duty[j].raised[s]
        return spill <= model.forecast_mw[j] + errors[s][j]


def remove_deployment(model: Any) -> None:
    for line in model.line.values():
        line.del_component("deployed_flow")
    for name in ("own_output", "deployed_balance", "net_deployment"):
        model.del_component(name)


def deployed_moves(model: Any) -> list[Any]:
    units = [*model.duty.values(), *model.own_duty.values()]
    return [move for unit in units for move in (*unit.raised.values(), *unit.lowered.values())]
