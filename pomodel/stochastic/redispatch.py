"""The two-stage program whose second stage is the redispatch.

    min  reserve cost + mean over i of Q(plan, ξᵢ),   where Q is the redispatch's optimal cost

A copy of the redispatch for each of thousands of errors would be too many. But Q is convex in ξ, so
a group of errors costs at least as much as its mean error does, and just as much if all its members
share their prices. The program therefore has one outcome for each group, which gives a lower bound,
and groups are split until that bound meets the plan's true cost.
"""

from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.algebra import parameter
from pomodel.engine.compiled import CompiledModel
from pomodel.engine.lines import LinePrograms, Lines, screen_lines
from pomodel.engine.screening import BINDING_MW
from pomodel.engine.state import State
from pomodel.explain.infeasibility import explain_infeasibility
from pomodel.model import output_range
from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimit
from pomodel.network.resources import param_values
from pomodel.physics import add_flow, rating
from pomodel.realtime.model import add_real_time, add_real_time_line, outcome_data
from pomodel.realtime.second_stage import Plan, SecondStage, second_stage
from pomodel.sets import UncertaintySet
from pomodel.stochastic.result import Iterate, Search, StochasticDispatch
from sensitivity.compile.model_parts import active_objective
from sensitivity.errors import InfeasibleError
from sensitivity.solve.checked import solve_checked
from sensitivity.sparse import Array, Index

FEWEST_GROUPS = 16
MOST_VARIABLES = 10_000
"""Groups are split no further than this size of model allows. The bound holds all the same."""


def add_outcomes(model: Any, layout: Layout, count: int) -> None:
    """Turn a first stage into the program over `count` weighted outcomes."""
    model.weight = parameter(np.zeros(count), range(count), "the share of the errors in a group")

    @model.Block(range(count))
    def outcome(block: Any, _: int) -> None:
        add_real_time(block, model, layout, planned=lambda itself: itself)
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


class _Sized(CompiledModel):
    """The compiled program for `size` groups. It is built on a copy of the first stage."""

    def __init__(self, first: CompiledModel, size: int) -> None:
        copies: dict[int, Any] = {}
        model, layout = first.model.clone(copies), first.layout
        add_outcomes(model, layout, size)
        super().__init__(model, layout, first.template)
        self.size = size
        self.lines = LinePrograms(
            self.compiler, layout.limits, self._add_line, "expected_redispatch"
        )
        # A variable that only steered the robust model is in no row here, and is read as 0.
        variables = first.compiler.base.variables
        column = self.compiler.column
        self._columns = np.array([column.get(id(copies[id(v)]), -1) for v in variables])

    def first_stage_part(self, x: Array) -> Array:
        return np.where(self._columns >= 0, x[self._columns], 0)

    def theta_for(self, search: Search, groups: list[Index]) -> Array:
        """Spare outcomes get the first group's data and no weight."""
        context, errors = search.context, search.errors
        demand = np.tile(context.demand_mw, (len(errors), 1))
        data = outcome_data(self.layout, demand, context.forecast_mw, errors)
        weights = np.zeros(self.size)
        weights[: len(groups)] = [len(group) / len(errors) for group in groups]
        values = param_values(context, self.model) | {"weight": weights}
        for k, block in self.model.outcome.items():
            group = groups[k if k < len(groups) else 0]
            for name, table in data.items():
                values[block.component(name).name] = table[group].mean(axis=0)
        return self.theta(values)

    def line_blocks(self) -> dict[str, Any]:
        return dict(self.lines.blocks.items()) | super().line_blocks()

    def _add_line(self, line: Any, limit: FlowLimit) -> None:
        model = self.model
        if limit.outage is None and limit.name not in model.line:
            add_flow(line, model, limit, self.readout.responding)

        @line.Block(range(self.size))
        def outcome(block: Any, k: int) -> None:
            add_real_time_line(block, model.outcome[k], self.layout, limit, rating(model, limit))

        penalties = (model.weight[k] * block.penalty for k, block in line.outcome.items())
        line.penalty = pyo.Expression(expr=pyo.quicksum(penalties))


class RedispatchProgram:
    def __init__(self, model: Any, layout: Layout, empty: UncertaintySet) -> None:
        self._compile = partial(CompiledModel, model, layout, empty)
        self._first = self._compile()
        self._sized: dict[int, _Sized] = {}
        self._lines = Lines()
        per_outcome = 2 * len(model.generators) + len(model.buses)
        self._most_groups = FEWEST_GROUPS
        while 2 * self._most_groups * per_outcome <= MOST_VARIABLES:
            self._most_groups *= 2

    def solve(self, search: Search) -> StochasticDispatch:
        stated = self._first.stated()
        self._first.refresh()
        is_same = np.array_equal(stated, self._first.stated(), equal_nan=True)
        if not (is_same and self._first.fingerprint.matches()):
            self._first, self._sized = self._compile(), {}
        groups = _first_groups(search.errors @ self._first.layout.sign)
        screen_lines(partial(self._round, search, groups), self._lines, self._first.layout.limits)
        return search.result()

    def _round(self, search: Search, groups: list[Index], monitored: Lines) -> Iterate:
        """Solve with these groups, find the plan's true cost, and split the groups that hide it."""
        first, stage, self._lines = self._first, second_stage(self._first), monitored
        bound, x = self._solve_with(search, groups, monitored)
        theta = first.theta(param_values(search.context, first.model))
        atoms = first.parameters.atoms(theta)
        state, plan = State(first.readout, x, atoms), stage.plan(x, theta, atoms, monitored)
        parts = list(stage.solve([plan], [search.errors], search.solver))
        costs = np.concatenate([part.family.values() for part in parts])
        cost, paid = plan.reserve_cost + float(costs.mean()), {"reserve_cost": plan.reserve_cost}
        found = StochasticDispatch(bound, cost, paid, state.exposure, (stage, plan))
        search.record(found, state, monitored)
        if search.is_over:
            return Iterate([], is_settled=True)
        prices = np.concatenate([part.shedding_margins() for part in parts])
        was_split = self._split(search, groups, _hidden(stage, plan, search, groups, costs), prices)
        # A line that the redispatch finds at its limit is needed, like one that the plan overloads.
        loadings = [each for part in parts for each in part.loadings]
        at_limit = [each._replace(overload=each.overload + BINDING_MW) for each in loadings]
        return Iterate([state.at_forecast, *at_limit], is_settled=not was_split)

    def _solve_with(
        self, search: Search, groups: list[Index], monitored: Lines
    ) -> tuple[float, Array]:
        size = FEWEST_GROUPS
        while size < len(groups):
            size *= 2
        if size not in self._sized:
            self._sized[size] = _Sized(self._first, size)
        sized = self._sized[size]
        program, theta = sized.lines.program(monitored), sized.theta_for(search, groups)
        try:
            optimum = solve_checked(program, theta, search.solver)
        except InfeasibleError as error:
            raise explain_infeasibility(sized, program, theta, error) from None
        return optimum.value(), sized.first_stage_part(optimum.x)

    def _split(self, search: Search, groups: list[Index], hidden: Array, prices: Array) -> bool:
        """Cut the groups that hide the most in two, where their prices differ the most."""
        before = len(groups)
        worth_it = hidden > max(search.allowed_gap / (2 * before), hidden.max() / 30)
        for k in np.argsort(-hidden, kind="stable")[: worth_it.sum()]:
            apart = prices[groups[k]] - prices[groups[k]].mean(axis=0)
            is_beyond = apart @ apart[np.abs(apart).sum(axis=1).argmax()] > 0
            if len(groups) < self._most_groups and 0 < is_beyond.sum() < len(is_beyond):
                groups.append(groups[k][is_beyond])
                groups[k] = groups[k][~is_beyond]
        return len(groups) > before


def _first_groups(total_mw: Array) -> list[Index]:
    """By the total error, in groups that are small in the tails."""
    shares = np.array([0.003, 0.007, 0.015, 0.03, 0.07, 0.2])
    cuts = len(total_mw) * np.concatenate([shares, [0.5], 1 - shares[::-1]])
    groups = np.split(np.argsort(total_mw, kind="stable"), cuts.round().astype(int))
    return [group for group in groups if len(group)]


def _hidden(
    stage: SecondStage, plan: Plan, search: Search, groups: list[Index], costs: Array
) -> Array:
    """How much of the plan's mean cost is lost by putting each group's mean error in its place."""
    means = np.array([search.errors[group].mean(axis=0) for group in groups])
    parts = stage.solve([plan], [means], search.solver)
    at_means = np.concatenate([part.family.values() for part in parts])
    lost = [(costs[group] - cost).sum() for group, cost in zip(groups, at_means, strict=True)]
    return np.array(lost) / len(costs)
