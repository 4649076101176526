"""The two-stage program whose second stage is the redispatch.

    min  reserve cost + mean over i of Q(plan, ξᵢ),   where Q is the redispatch's optimal cost

A copy of the redispatch for each of thousands of errors would be too many. But Q is convex in ξ, so
a group of errors costs at least as much as its mean error does, and just as much if all its members
share their prices. The program therefore has one outcome for each group, which gives a lower bound,
and groups are split until that bound meets the plan's true cost.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.algebra import parameter, separate_block
from pomodel.formulation.compose import Formulation, line_blocks
from pomodel.formulation.devices import output_range
from pomodel.formulation.lines import (
    BINDING_MW,
    LineEquations,
    flow_loading,
    rating,
    worst_violations,
)
from pomodel.formulation.real_time import add_soft_limit, outcome_data
from pomodel.planning.compiled import CompiledOPF, Plan
from pomodel.realtime import Operation, Outcomes, operate
from pomodel.stochastic.result import Search, StochasticDispatch, at_forecast
from sensitivity import UnboundedError
from sensitivity.core import Array, Index, active_objective

MIN_GROUPS = 16
MAX_VARIABLES = 10_000
"""Groups are split no further than this size of model allows. The bound holds all the same."""


def add_outcomes(model: Any, formulation: Formulation, count: int) -> None:
    """Turn a first stage into the program over `count` weighted outcomes."""
    model.weight = parameter(np.zeros(count), range(count), "the share of the errors in a group")

    @model.Block(range(count))
    def outcome(block: Any, _: int) -> None:
        formulation.real_time.add_outcome(block, model, planned=lambda itself: itself)
        block.within_reserves = pyo.ConstraintList()
        for g, output in block.output.items():
            lowest, highest = output_range(model, g)
            if lowest is highest:
                block.within_reserves.add(output == lowest)
            else:
                block.within_reserves.add(output >= lowest)
                block.within_reserves.add(output <= highest)

    costs = (model.weight[k] * sum(block.costs.values()) for k, block in model.outcome.items())
    model.expected_redispatch = pyo.Expression(expr=pyo.quicksum(costs))
    total = model.reserve_cost + model.expected_redispatch + model.shortfall_penalty
    active_objective(model).expr = total


class _Relaxation:
    """The compiled program for `size` groups. It is built on a copy of the `first` stage."""

    def __init__(self, first: CompiledOPF, size: int) -> None:
        copies: dict[int, Any] = {}
        self._model = first.model.clone(copies)
        self._first = first
        self._size = size
        add_outcomes(self._model, first.formulation, size)
        self._opf = CompiledOPF(self._model, first.formulation)
        self._compiled = self._opf.compiled.with_blocks(self._build_line, "expected_redispatch")
        self._equations = LineEquations(self._model, first.formulation.reserves)
        # A variable that only steered the robust model is in no row here, and is read as 0.
        variables = first.compiled.program().variables
        self._columns = self._compiled.columns(copies[id(variable)] for variable in variables)

    def solve(self, search: Search, groups: list[Index], lines: set[int]) -> tuple[float, Plan]:
        """Return the lower bound that these groups give, and its plan."""
        program = self._compiled.program(line_blocks(lines))
        optima = search.solve(self._opf, program, self._theta(search, groups))
        x = np.append(optima.x[0], 0.0)[self._columns]
        first = self._first
        plan = first.plan(first.compiled.program(), x[None], first.thetas(search.period, {}), [()])
        return float(optima.values()[0]), plan

    def _theta(self, search: Search, groups: list[Index]) -> Array:
        """Spare outcomes get the first group's data and no weight."""
        errors = search.errors
        demand = np.tile(search.period.demand_mw, (len(errors), 1))
        data = outcome_data(self._first.layout, demand, search.period.forecast_mw, errors)
        values = {"weight": np.zeros(self._size)}
        values["weight"][: len(groups)] = [len(group) / len(errors) for group in groups]
        for k, block in self._model.outcome.items():
            group = groups[k if k < len(groups) else 0]
            for name, table in data.items():
                values[block.component(name).name] = table[group].mean(axis=0)
        return self._opf.thetas(search.period, values)

    def _build_line(self, key: tuple[str, int]) -> tuple[Any, Any]:
        model = self._model
        layout = self._first.layout
        limit = layout.limits.one(key[1])
        owner, line = separate_block("line", limit.name)
        if limit.outage is None and limit.name not in model.line:
            self._equations.add_flow(line, limit)

        @line.Block(range(self._size))
        def outcome(block: Any, k: int) -> None:
            add_soft_limit(block, model.outcome[k], layout, limit, rating(model, limit))

        penalties = (model.weight[k] * block.penalty for k, block in line.outcome.items())
        line.penalty = pyo.Expression(expr=pyo.quicksum(penalties))
        return owner, line


class RedispatchProgram:
    """The program on a first-stage `model`. It keeps the lines that earlier periods have needed."""

    def __init__(self, model: Any, formulation: Formulation) -> None:
        self._first = CompiledOPF(model, formulation)
        self._relaxations: dict[int, _Relaxation] = {}
        self._lines: set[int] = set()
        per_outcome = 2 * len(model.generators) + len(model.buses)
        self._max_groups = MIN_GROUPS
        while 2 * self._max_groups * per_outcome <= MAX_VARIABLES:
            self._max_groups *= 2

    def solve(self, search: Search) -> StochasticDispatch:
        """Split groups and add lines until the bound meets the true cost of a plan."""
        first = self._first
        stated = first.stated
        first.refresh()
        if not (
            np.array_equal(stated, first.stated, equal_nan=True) and first.compiled.is_current()
        ):
            self._first = CompiledOPF(first.model, first.formulation)
            self._relaxations = {}
        groups = _first_groups(search.errors @ first.layout.sign)
        rated = set(range(len(first.layout.rated)))
        has_changed = True
        while has_changed:
            try:
                has_changed = self._round(search, groups)
            except UnboundedError:  # Only lines may bound what a user has added.
                if rated <= self._lines:
                    raise
                self._lines |= rated
        return search.result()

    def _round(self, search: Search, groups: list[Index]) -> bool:
        """Solve with these groups, and find the plan's true cost. Return whether to go on."""
        size = MIN_GROUPS
        while size < len(groups):
            size *= 2
        if size not in self._relaxations:
            self._relaxations[size] = _Relaxation(self._first, size)
        bound, plan = self._relaxations[size].solve(search, groups, self._lines)
        operations = self._operate(search, plan, search.errors)
        costs = np.concatenate([operation.optima.values() for operation in operations])
        reserve_cost = float(plan.cost("reserve_cost")[0])
        cost = reserve_cost + float(costs.mean())
        search.record(plan, bound, cost, {"reserve_cost": reserve_cost}, self._lines)
        if search.is_over:
            return False

        prices = np.concatenate([_shedding_margins(operation) for operation in operations])
        was_split = self._split(search, groups, self._hidden(search, plan, groups, costs), prices)
        # A line that the redispatch finds at its limit is needed, like one that the plan overloads.
        loadings = [flow_loading(operation.decisions) for operation in operations]
        at_limit = [each._replace(overload=each.overload + BINDING_MW) for each in loadings]
        more = worst_violations([at_forecast(plan), *at_limit], self._lines)
        self._lines |= more
        return was_split or bool(more)

    def _operate(self, search: Search, plan: Plan, errors: Array) -> list[Operation]:
        lines = [line_blocks(self._lines)]
        operations = list(operate(plan, Outcomes.of([errors]), search.solver, lines=lines))
        for operation in operations:
            for error in operation.failures.values():
                raise error
        return operations

    def _hidden(self, search: Search, plan: Plan, groups: list[Index], costs: Array) -> Array:
        """Return how much of the plan's mean cost is lost if each group has just its mean error."""
        means = np.array([search.errors[group].mean(axis=0) for group in groups])
        at_means = np.concatenate(
            [each.optima.values() for each in self._operate(search, plan, means)]
        )
        lost = [(costs[group] - cost).sum() for group, cost in zip(groups, at_means, strict=True)]
        return np.array(lost) / len(costs)

    def _split(self, search: Search, groups: list[Index], hidden: Array, prices: Array) -> bool:
        """Cut the groups that hide the most in two, where their prices differ the most."""
        before = len(groups)
        worth_it = hidden > max(search.allowed_gap / (2 * before), hidden.max() / 30)
        for k in np.argsort(-hidden, kind="stable")[: worth_it.sum()]:
            apart = prices[groups[k]] - prices[groups[k]].mean(axis=0)
            is_beyond = apart @ apart[np.abs(apart).sum(axis=1).argmax()] > 0
            if len(groups) < self._max_groups and 0 < is_beyond.sum() < len(is_beyond):
                groups.append(groups[k][is_beyond])
                groups[k] = groups[k][~is_beyond]
        return len(groups) > before


def _first_groups(total_mw: Array) -> list[Index]:
    """By the total error, in groups that are small in the tails."""
    shares = np.array([0.003, 0.007, 0.015, 0.03, 0.07, 0.2])
    cuts = len(total_mw) * np.concatenate([shares, [0.5], 1 - shares[::-1]])
    groups = np.split(np.argsort(total_mw, kind="stable"), cuts.round().astype(int))
    return [group for group in groups if len(group)]


def _shedding_margins(operation: Operation) -> Array:
    """Return the price at each bus, less that of shedding load there, in $/MWh."""
    compiled = operation.decisions.compiled
    columns = compiled.columns(compiled.model.shed.values())
    return operation.optima.y[:, operation.optima.program.m + columns]
