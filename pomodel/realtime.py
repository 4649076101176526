"""Operate a plan in real time: redispatch it for any number of outcomes of the errors.

Outcomes mostly differ only in bounds, so the solve pivots them together. That is not so in a large
model, or if an added cost multiplies a variable by another or by an error, and is then far slower.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pomodel.formulation.compose import line_blocks, needed_blocks, union_of
from pomodel.formulation.decisions import Decisions, Partials
from pomodel.formulation.lines import BINDING_MW
from pomodel.formulation.real_time import bus_load, outcome_data
from pomodel.planning.compiled import CompiledRealTime, Plan
from pomodel.planning.solved import Failure
from sensitivity import InfeasibleError, Solver, SolverError
from sensitivity.core import (
    Array,
    Index,
    Keys,
    Need,
    Optima,
    Program,
    WarmStart,
    nonlinear_solver,
    solve_with_generation,
    total,
)

NUMBERS_AT_ONCE = 200_000
MIN_AT_ONCE = 64
MIN_TO_PIVOT = 8
"""Periods whose prices fewer outcomes share than this are solved together all the same."""


class Outcomes(NamedTuple):
    """Errors for the periods of a plan: a row for each outcome, in the order of their `period`s.

    The `weights` of each period's outcomes add up to 1.
    """

    period: Index
    errors_mw: Array
    weights: Array

    @classmethod
    def of(cls, samples: Sequence[Array]) -> "Outcomes":
        """Take equally likely errors, as samples × resources, for each period."""
        counts = np.array([len(sample) for sample in samples])
        period = np.repeat(np.arange(len(samples)), counts)
        return cls(period, np.concatenate(samples), 1 / counts[period])

    def take(self, chosen: Index) -> "Outcomes":
        return Outcomes(self.period[chosen], self.errors_mw[chosen], self.weights[chosen])


def operate(
    plan: Plan,
    outcomes: Outcomes,
    solver: Solver,
    *,
    emergency_factor: float = 1.0,
    has_foresight: bool = False,
    lines: Sequence[Keys] | None = None,
) -> Iterator["Operation"]:
    """Yield the redispatches of all outcomes, a batch at a time.

    Args:
        plan: The day-ahead decisions.
        outcomes: The errors that happen.
        solver: The solver to try first.
        emergency_factor: How many times the exceedance prices count.
        has_foresight: Whether each generator may move between its limits, whatever was planned.
        lines: The lines to begin each period with, by default those that its plan has needed.
    """
    real_time = plan.model.real_time
    compiled = real_time.compiled
    by_period = np.empty((len(plan), len(compiled.parameters)))
    by_period[:, compiled.positions["planned"]] = real_time.sources.values(plan.x, plan.atoms)
    by_period[:, compiled.positions["emergency_factor"]] = emergency_factor
    if has_foresight:
        by_period[:, real_time.lowest_output] = plan.param("pmin_mw")
        by_period[:, real_time.highest_output] = plan.param("pmax_mw")
    if real_time.part.is_nonlinear:
        solver = nonlinear_solver(solver, "AC")
        lines = [()] * len(plan)
    lines = lines or _likely_lines(plan)
    demand = plan.param("demand_mw")
    forecast = plan.param("forecast_mw")

    for chosen in _batches(real_time, by_period, outcomes.period):
        own = outcomes.take(chosen)
        thetas = by_period[own.period]
        data = outcome_data(plan.layout, demand[own.period], forecast[own.period], own.errors_mw)
        for name, values in data.items():
            thetas[:, compiled.positions[name]] = values
        # A period's first outcome starts afresh, so that none depends on another period.
        afresh = WarmStart(union_of(lines[period] for period in np.unique(own.period)))
        following = afresh._replace(follows=True)
        is_first = np.diff(own.period, prepend=-1) != 0
        starts = [afresh if first else following for first in is_first.tolist()]
        problem = _Problem(plan, real_time)
        optima = solve_with_generation(problem, thetas, solver, starts, Need.VALUE)
        yield Operation(plan, own, optima, problem.final(optima))


def _likely_lines(plan: Plan) -> list[Keys]:
    """Return the lines that each period's plan was solved with.

    A set that is far too wide leaves many outages in shortfall, which real errors rarely reach.
    """
    power_flow = plan.model.formulation.power_flow
    lines = [{*power_flow.indices_in(own), *plan.model.built_in} for own in plan.blocks]
    if plan.layout.limits.has_outages and any(lines):
        limits, overload, _ = plan.loading
        is_short = (limits.numbers >= len(plan.layout.rated)) & (overload > BINDING_MW)
        for own, short in zip(lines, is_short, strict=True):
            own.difference_update(limits.numbers[short].tolist())
    return list(map(line_blocks, lines))


def _batches(real_time: CompiledRealTime, by_period: Array, period: Index) -> Iterator[Index]:
    """Group the outcomes by the prices and the losses of their periods, so that they can pivot."""
    program = real_time.compiled.program()
    planned = np.intersect1d(program.matrix_parameters, real_time.compiled.positions["planned"])
    groups = defaultdict(list)
    for k, values in enumerate(by_period[:, planned]):
        groups[values.tobytes()].append(k)
    chosen = [np.flatnonzero(np.isin(period, periods)) for periods in groups.values()]
    together = [own for own in chosen if len(own) >= MIN_TO_PIVOT]
    others = [own for own in chosen if len(own) < MIN_TO_PIVOT]
    if others:
        together.append(np.sort(np.concatenate(others)))
    size = max(NUMBERS_AT_ONCE // by_period.shape[1], MIN_AT_ONCE)
    for own in together:
        if len(own):
            yield from np.array_split(own, -(-len(own) // size))


class _Problem:
    """The `LazyModel` of real time."""

    def __init__(self, plan: Plan, real_time: CompiledRealTime) -> None:
        self._layout = plan.layout
        self._real_time = real_time
        self._checked: Decisions | None = None

    def program(self, blocks: Sequence[Keys]) -> Program:
        distinct = {id(own): own for own in blocks}  # Thousands of outcomes have the very same.
        return self._real_time.compiled.program(union_of(distinct.values()))

    def separate(self, optima: Optima, members: Index) -> list[Keys]:
        self._checked = self.decisions(optima, members)
        return needed_blocks([self._real_time.part], self._checked)

    def bounding(self, blocks: Keys) -> Keys:
        return blocks

    def final(self, optima: Optima) -> Decisions:
        """Return the decisions of all outcomes. Those of the last check know their flows."""
        if self._checked is not None and len(self._checked) == len(optima):
            return self._checked
        return self.decisions(optima, np.arange(len(optima)))

    def decisions(self, optima: Optima, members: Index) -> Decisions:
        blocks = [optima.blocks[member] for member in members.tolist()]
        parts = self._layout, self._real_time.compiled, self._real_time.outputs, optima.program
        return Decisions(*parts, optima.x[members], optima.thetas[members], blocks)


@dataclass(frozen=True, eq=False)
class Operation:
    """The redispatches of some `outcomes` of a plan.

    Every array has a row for each outcome. The row of one that has failed means nothing.
    """

    plan: Plan
    outcomes: Outcomes
    optima: Optima
    decisions: Decisions

    @property
    def failures(self) -> dict[int, Failure]:
        """The reason for each period in which some outcome has no redispatch."""
        found = {}
        for k, error in sorted(self.optima.errors.items(), reverse=True):
            if not isinstance(error, InfeasibleError | SolverError):
                raise error
            found[int(self.outcomes.period[k])] = error
        return found

    @property
    def fallbacks(self) -> list[tuple[int, str]]:
        """Each (period, method that failed on the way)."""
        failed = self.optima.fallbacks.items()
        return [(int(self.outcomes.period[k]), reason) for k, own in failed for reason in own]

    @cached_property
    def costs(self) -> dict[str, Array]:
        """The terms of the cost, in $/h."""
        return {name: self.optima.values(name) for name in self.plan.model.real_time.cost_names}

    @property
    def totals(self) -> dict[str, Array]:
        """The sums of the operator's actions, and those of the grid, in MW."""
        names = ["spill", "shed", "dump"]
        if self.plan.layout.intertemporal.quick_start:
            names.append("started")
        return {f"{k}_mw": self.decisions[k].sum(axis=1) for k in names} | self._of_the_grid[0]

    @property
    def emergency_mw(self) -> Array:
        """Shed load, dumped power and all that the grid's limits are exceeded by."""
        actions = self.decisions["shed"].sum(axis=1) + self.decisions["dump"].sum(axis=1)
        return actions + self._of_the_grid[1]

    @cached_property
    def _of_the_grid(self) -> tuple[dict[str, Array], Array]:
        return self.plan.model.real_time.part.emergency_figures(self.decisions)

    @property
    def output_mw(self) -> Array:
        """Each generator's real output, with what a quick start adds."""
        layout = self.plan.layout
        output = self.decisions["output"] + 0.0
        quick_start = layout.names["generator"].get_indexer(layout.intertemporal.quick_start)
        output[:, quick_start] += self.decisions["started"]
        return output

    @property
    def line_columns(self) -> dict[str, Array]:
        return self.plan.model.real_time.part.line_columns(self.decisions)

    def mean(self, values: np.ndarray) -> Array:
        """Return this batch's part of each period's weighted mean of a figure."""
        return total(self.outcomes.period, self.outcomes.weights * values, len(self.plan))

    def partials(self) -> Partials:
        """Differentiate this batch's part of each period's mean cost by the plan.

        The plan enters real time only through Params, so the multipliers give that derivative.
        """
        weighted = self.outcomes.weights[:, None] * self._gradient_by("planned")
        by_period = total(self.outcomes.period, weighted.T, len(self.plan)).T
        return _through_sources(self.plan, by_period)

    def prices(self) -> Array:
        """Return what one more MW of demand at each bus costs. It is also more to be shed."""
        plan = self.plan.take(self.outcomes.period)
        on_theta = _through_sources(plan, self._gradient_by("planned")).theta
        actual = plan.param("forecast_mw") + self.outcomes.errors_mw
        has_load = bus_load(plan.layout, plan.param("demand_mw"), actual) >= 0
        return on_theta[:, plan.model.positions["demand_mw"]] + has_load * self._gradient_by(
            "load_mw"
        )

    def _gradient_by(self, param: str) -> Array:
        return self._value_gradients[:, self.decisions.compiled.positions[param]]

    @cached_property
    def _value_gradients(self) -> Array:
        return self.optima.value_gradients()


def _through_sources(plan: Plan, on_planned: Array) -> Partials:
    """Carry a gradient by the Params `planned` back to the plan that they come from."""
    on_x, on_atoms = plan.model.real_time.sources.vjp(on_planned, plan.x, plan.atoms)
    return Partials(on_x, plan.compiled.parameters.vjp_each(plan.thetas, on_atoms))
