"""Reserves by deployment scenarios: under a redispatch, each scenario has moves of its own."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.algebra import as_array, dot
from pomodel.formulation.decisions import Decisions
from pomodel.formulation.devices import bus_of
from pomodel.formulation.reserves import Reserves, WorstCase, island_total, mark_auxiliary
from pomodel.formulation.wording import describe
from pomodel.network.limits import FlowLimit
from sensitivity.core import Array
from sensitivity.sets import extremes

SCENARIOS = ("upward", "downward")


class Scenarios(Reserves):
    """In each scenario, generators and farms are `raised` or `lowered` within their reserves."""

    balances = ("deployed_balance",)

    def declare(self, model: Any) -> None:
        super().declare(model)
        model.scenarios = pyo.Set(initialize=SCENARIOS)
        for g, duty in model.duty.items():
            duty.raised = pyo.Var(model.scenarios, bounds=(0, model.share_limit[g]))
            duty.lowered = pyo.Var(model.scenarios, bounds=(0, model.share_limit[g]))
        for duty in model.own_duty.values():
            duty.raised = pyo.Var(model.scenarios, bounds=(0, None))
            duty.lowered = pyo.Var(model.scenarios, bounds=(0, None))
        model.net_deployment = pyo.Expression(
            model.buses, model.scenarios, doc="Rξ + the moves at the bus"
        )

    def add_balance(self, model: Any) -> None:
        layout = self.layout
        duties: dict[str, list[Any]] = {bus: [] for bus in model.buses}
        for g, duty in model.duty.items():
            duties[layout.network.generators.bus[g]].append(duty)
        for j, duty in model.own_duty.items():
            duties[bus_of(layout, j)].append(duty)
        for bus, s in model.buses * model.scenarios:
            error = sum(model.net_response[bus, j] * _errors(model, s)[j] for j in model.resources)
            model.net_deployment[bus, s] = error + sum(_move(duty, s) for duty in duties[bus])

        @model.Constraint(layout.islands, model.scenarios, doc="The moves make up for the errors")
        def deployed_balance(_: Any, island: int, s: str) -> Any:
            changes = (model.net_deployment[bus, s] for bus in model.buses)
            return island_total(layout, island, changes) == 0

        describe(model.deployed_balance, "the {1} scenario is made up for in full")

    def constrain(self, model: Any) -> None:
        @model.Constraint(model.providers, model.scenarios, doc="raised ≤ r⁺ + s")
        def cover_up(_: Any, g: str, s: str) -> Any:
            return model.duty[g].raised[s] <= model.reserve_up[g] + model.shortfall[g, "up"]

        @model.Constraint(model.providers, model.scenarios, doc="lowered ≤ r⁻ + s")
        def cover_down(_: Any, g: str, s: str) -> Any:
            return model.duty[g].lowered[s] <= model.reserve_down[g] + model.shortfall[g, "down"]

        @model.Constraint(model.flexible_farms, model.scenarios, doc="raised ≤ w")
        def own_cover_up(_: Any, j: str, s: str) -> Any:
            return model.own_duty[j].raised[s] <= model.curtailment[j]

        @model.Constraint(model.flexible_farms, model.scenarios, doc="lowered ≤ v")
        def own_cover_down(_: Any, j: str, s: str) -> Any:
            return model.own_duty[j].lowered[s] <= model.spill_reserve[j]

        @model.Constraint(
            model.flexible_farms, model.scenarios, doc="It spills what it has at most"
        )
        def own_output(_: Any, j: str, s: str) -> Any:
            spill = model.curtailment[j] - _move(model.own_duty[j], s)
            return spill <= model.forecast_mw[j] + _errors(model, s)[j]

        self.describe_cover(model)
        describe(model.own_output, "the spill of {0} in the {1} scenario", "all that it has")

    def regularized(self, model: Any) -> Iterable[Any]:
        yield from super().regularized(model)
        for duty in (*model.duty.values(), *model.own_duty.values()):
            yield from duty.raised.values()
            yield from duty.lowered.values()

    def outputs(self, model: Any) -> dict[str, np.ndarray]:
        providers = len(model.providers)
        moves = (_move(duty, s) for duty in model.duty.values() for s in SCENARIOS)
        shortfalls = (model.shortfall[g, way] for way in model.directions for g in model.providers)
        changes = (model.net_deployment[bus, s] for bus in model.buses for s in SCENARIOS)
        return super().outputs(model) | {
            "deployed_moves": as_array(moves, providers, 2),
            "deployed_injections": as_array(changes, len(model.buses), 2),
            "shortfall": as_array(shortfalls, 2, providers),
        }

    def without_set(self, model: Any) -> Reserves:
        super().without_set(model)
        model.own_output.deactivate()
        model.deployed_balance.deactivate()
        for line in model.line.values():
            line.deployed_flow.deactivate()
        return Reserves(self.layout, self.template, self.recourse)

    def declare_line_terms(self, block: Any, model: Any) -> None:
        block.deployed = pyo.Var(model.scenarios, doc="the change of f in a scenario")
        block.deployed_flow = pyo.Constraint(model.scenarios)

    def state_line_terms(self, block: Any, model: Any, limit: FlowLimit) -> None:
        for s in model.scenarios:
            change = dot(limit.ptdf, (model.net_deployment[bus, s] for bus in model.buses))
            block.deployed_flow[s] = block.deployed[s] == change

    def line_support(self, block: Any, model: Any) -> tuple[Any, Any]:
        before = set(block.component_map(pyo.Constraint))
        largest = extremes(block, list(block.deployed.values()))
        mark_auxiliary(block, before)
        return largest

    def flow_terms(self, decisions: Decisions) -> Array:
        """Return each line's flow, and then its change in each scenario."""
        changes = decisions.flows_of(decisions["deployed_injections"])
        return np.concatenate([decisions.flows[:, :, :1], changes], axis=2)

    def flow_range(self, decisions: Decisions, terms: Array) -> tuple[Array, Array]:
        flow, upward, downward = np.moveaxis(terms, 2, 0)
        fall = np.minimum(np.minimum(upward, downward), 0)
        rise = np.maximum(np.maximum(upward, downward), 0)
        return flow + fall, flow + rise

    def uncovered(self, decisions: Decisions) -> Array:
        return decisions["shortfall"]

    def worst_case(self, decisions: Decisions, way: int) -> WorstCase:
        scenario = "downward" if way > 0 else "upward"
        k = SCENARIOS.index(scenario)
        return WorstCase(
            decisions.param(f"{scenario}_mw")[0],
            decisions["deployed_moves"][0, :, k],
            decisions["deployed_injections"][0, :, k],
        )


def _errors(model: Any, scenario: str) -> Any:
    return model.component(f"{scenario}_mw")


def _move(duty: Any, scenario: str) -> Any:
    return duty.raised[scenario] - duty.lowered[scenario]
