"""Reserves: what the plan holds back so that real time can follow the errors.

How much it must hold is stated by one of two subclasses, in `shares.py` and `scenarios.py`.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.algebra import as_array, parameter
from pomodel.formulation.decisions import Decisions
from pomodel.formulation.devices import signs
from pomodel.formulation.part import Part
from pomodel.formulation.wording import Listed, describe, describe_bounds, wording_of
from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimit
from pomodel.sets import Deployment, UncertaintySet, parameters, secures_lines
from sensitivity.core import Array
from sensitivity.sets import Row, declare_fields

SHORTFALL_MW = 1e-4
"""Less than this counts as no shortfall."""


class WorstCase(NamedTuple):
    """One extreme of the set, and how the providers' outputs and the injections change in it."""

    error_mw: Array
    moves_mw: Array
    injections_mw: Array


class Reserves(Part):
    """Up and down reserves with their prices. By itself, this part requires none.

    `template` is a set of the kind that the model takes. If the `recourse` is a redispatch, a farm
    may curtail less than planned, or spill more.
    """

    balances: tuple[str, ...] = ()
    """The constraints that `add_balance` adds."""

    def __init__(self, layout: Layout, template: UncertaintySet, recourse: str) -> None:
        super().__init__(layout)
        self.template = template
        self.recourse = recourse
        self.secures_lines = bool(layout.resource_names) and secures_lines(template)

    def declare(self, model: Any) -> None:
        layout = self.layout
        offers = layout.reserve_prices.iloc[layout.providers]
        model.reserve_price = parameter(offers, model.providers, "cR")
        declare_fields(model, model.resources, parameters(self.template))
        sign = signs(layout)
        farms = [j for j in model.resources if sign[j] > 0 and self.recourse == "redispatch"]
        model.flexible_farms = pyo.Set(initialize=farms)

        model.reserve_up = pyo.Var(model.providers, bounds=(0, None), doc="r⁺")
        model.reserve_down = pyo.Var(model.providers, bounds=(0, None), doc="r⁻")
        self.declare_shares(model)
        model.shortfall = pyo.Var(model.providers, model.directions, bounds=(0, None), doc="s")
        self.declare_own_shares(model)
        model.spill_reserve = pyo.Var(model.flexible_farms, bounds=(0, None), doc="v")
        describe_bounds(model.reserve_up, "the up reserve of {0}")
        describe_bounds(model.reserve_down, "the down reserve of {0}")
        describe_bounds(model.shortfall, "the shortfall in the {1} reserve of {0}")
        describe_bounds(model.spill_reserve, "the planned spill of {0}")
        self._limit_by_ramps(model)
        self._declare_duties(model)

    def declare_shares(self, model: Any) -> None:
        """Declare the generators' shares of the errors, if the plan has any."""

    def declare_own_shares(self, model: Any) -> None:
        """Declare the farms' shares of their own errors, if the plan has any."""

    def _limit_by_ramps(self, model: Any) -> None:
        """Reserve is at most what a unit can ramp in `reserve_minutes`."""
        minutes = self.layout.intertemporal.rules.reserve_minutes
        if minutes is None:
            return
        for g, unit in self.layout.network.units.filter(list(model.providers), axis=0).iterrows():
            if np.isfinite(unit.ramp_up_mw):
                model.reserve_up[g].setub(unit.ramp_up_mw * minutes / 60)
            if np.isfinite(unit.ramp_down_mw):
                model.reserve_down[g].setub(unit.ramp_down_mw * minutes / 60)

    def add_balance(self, model: Any) -> None:
        """Require that the errors are made up for in each island."""

    def costs(self, model: Any) -> Mapping[str, Any]:
        prices = self.layout.prices
        held = {g: model.reserve_up[g] + model.reserve_down[g] for g in model.providers}
        return {
            "reserve_cost": sum(model.reserve_price[g] * held[g] for g in held),
            "curtailment_cost": prices.curtailment * sum(model.spill_reserve.values()),
            "shortfall_penalty": prices.shortfall * sum(model.shortfall.values()),
        }

    def regularized(self, model: Any) -> Iterable[Any]:
        """For a redispatch this favours more reserve, so that all that is free is held."""
        for reserve in (model.reserve_up, model.reserve_down):
            for g in model.providers:
                yield reserve[g] - (model.span_mw[g] if self.recourse == "redispatch" else 0.0)
        yield from model.shortfall.values()
        yield from model.spill_reserve.values()

    def outputs(self, model: Any) -> dict[str, np.ndarray]:
        no_shares = np.zeros((len(model.providers), len(model.resources)), dtype=object)
        return {
            "reserve_up": as_array(model.reserve_up.values()),
            "reserve_down": as_array(model.reserve_down.values()),
            "participation": no_shares,
            "moves": no_shares,
            "own_share": np.zeros(len(model.flexible_farms), dtype=object),
        }

    def unused_in_real_time(self, model: Any) -> list[Any]:
        """Return the variables that count as 0 in a redispatch, which pays for what it does."""
        return list(model.spill_reserve.values())

    def variables_of(self, model: Any, g: str) -> list[Any]:
        """Return the variables that are all 0 while a provider holds no reserve."""
        shortfalls = [model.shortfall[g, direction] for direction in model.directions]
        duty = model.duty[g].component_data_objects(pyo.Var)
        return [model.reserve_up[g], model.reserve_down[g], *shortfalls, *duty]

    def without_set(self, model: Any) -> "Reserves":
        """Take the set's requirements out of a copy of the model, and return what stays."""
        for name in (
            "duty",
            "cover_up",
            "cover_down",
            "own_duty",
            "own_cover_up",
            "own_cover_down",
        ):
            model.component(name).deactivate()
        return self

    def describe_cover(self, model: Any) -> None:
        """Word the constraints that both subclasses have."""
        minimum = "the minimum that covers its share of the errors"
        describe(model.cover_up, "the up reserve of {0}", minimum)
        describe(model.cover_down, "the down reserve of {0}", minimum)
        describe(
            model.own_cover_up, "the curtailment of {0}", "the minimum that covers its own fall"
        )
        rise = "the minimum that covers its own rise"
        describe(model.own_cover_down, "the planned spill of {0}", rise)

    def _declare_duties(self, model: Any) -> None:
        """Declare a block for each provider and each flexible farm, for what it must cover."""
        model.duty = pyo.Block(model.providers)
        model.own_duty = pyo.Block(model.flexible_farms)
        for duty in (model.duty, model.own_duty):
            describe(duty, "the worst case for {0} changes")

    def declare_line_terms(self, block: Any, model: Any) -> None:
        """Declare what a line's block needs beside the response of its flow."""

    def state_line_terms(self, block: Any, model: Any, limit: FlowLimit) -> None:
        """State the constraints that `declare_line_terms` has declared."""

    def line_support(self, block: Any, model: Any) -> tuple[Any, Any]:
        """Return the most that the errors raise a line's flow, and the most that they lower it."""
        return self.support(block, model, dict(block.response.items()), None)

    def support(self, block: Any, model: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        """Return the largest a·ξ and −a·ξ over the set. Any rows that this needs go on `block`."""
        before = set(block.component_map(pyo.Constraint))
        largest = self.template.reach_expressions(block, model, a, sign)
        mark_auxiliary(block, before)
        return largest

    def flow_terms(self, decisions: Decisions) -> Array:
        """Return what `flow_range` needs of each line. It is linear in the lines' flows."""
        return decisions.flows

    def flow_range(self, decisions: Decisions, terms: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest flow over the set, for rows like `flow_terms`."""
        rise, fall = decisions.sets.modelled_support(terms[:, :, 1:])
        return terms[:, :, 0] - fall, terms[:, :, 0] + rise

    def uncovered(self, decisions: Decisions) -> Array:
        """Return the MW by which the reserves fall short, as periods × (up, down) × providers."""
        rise, fall = decisions.sets.support(decisions["moves"])
        return np.stack([rise - decisions["reserve_up"], fall - decisions["reserve_down"]], axis=1)

    def shortfalls(self, decisions: Decisions) -> Iterable[tuple[int, str, float]]:
        uncovered = self.uncovered(decisions)
        providers = self.layout.names["generator"][self.layout.providers]
        for period, way, k in np.argwhere(uncovered > SHORTFALL_MW).tolist():
            place = f"the {('up', 'down')[way]} reserve of {providers[k]}"
            yield period, place, uncovered[period, way, k]

    def worst_case(self, decisions: Decisions, way: int) -> WorstCase:
        """Return where the first period's errors add the most supply, or with −1 the least."""
        forecast = decisions.param("forecast_mw")[0]
        error = farthest(decisions.sets.at(0), way * self.layout.sign)
        error = error.clip(-forecast, self.layout.capacity_mw - forecast)
        responses = decisions["injections"][0, :, 1:]
        return WorstCase(error, decisions["moves"][0] @ error, responses @ error)

    def worst_case_words(self, decisions: Decisions, response: Array) -> str:
        """Name the one or two resources whose errors load a line with this `response` the most."""
        names = self.layout.resource_names
        widths = decisions.sets.intervals(len(names))[1][0]
        if not (widths.any() and self.secures_lines):
            return ""
        if isinstance(self.template, Deployment):
            return " in a deployment scenario"
        effects = np.abs(response) * widths
        largest = np.argsort(-effects, kind="stable")[:2]
        largest = largest[effects[largest] > 1e-6 + 0.2 * effects.max()]
        states = [f"{names[j]} is {'high' if response[j] > 0 else 'low'}" for j in largest]
        return f" when {' and '.join(states)}" if states else " whatever the errors"


def mark_auxiliary(block: Any, earlier: Iterable[str]) -> None:
    """Keep a block's constraints, but for the `earlier` ones, off the list of those that bind."""
    for name, constraint in block.component_map(pyo.Constraint).items():
        if name not in earlier:
            wording = wording_of(block)
            assert wording is not None
            constraint.wording = wording._replace(listed=Listed.NEVER)


def farthest(uncertainty: UncertaintySet, direction: Array) -> Array:
    """Return the error of a set that goes farthest in a direction: the gradient of its support.

    The direction is tilted a little, which decides any tie between resources.
    """
    count = len(direction)
    tilted = direction * (1 + 1e-6 * np.arange(count, 0, -1))
    steps = 1e-7 * np.eye(count)
    ahead, _ = uncertainty.reach(tilted + steps)
    behind, _ = uncertainty.reach(tilted - steps)
    return ((ahead - behind) / 2e-7).round(5)


def island_total(layout: Layout, island: int, injections: Iterable[Any]) -> Any:
    """Add up `injections`, which has an entry for every bus, over one island."""
    pairs = zip(layout.island == island, injections, strict=True)
    return pyo.quicksum(injection for is_in, injection in pairs if is_in)
