"""What an explanation analyses: one program, and where each period of the plan is in it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pomodel.formulation.compose import line_blocks
from pomodel.formulation.lines import OVERLOAD_MW
from pomodel.formulation.wording import (
    Wording,
    filled_in,
    flow_limit_wording,
    indices_of,
    wording_of,
)
from pomodel.planning.compiled import CompiledOPF, Plan
from pomodel.planning.infeasibility import Located, locate
from pomodel.planning.linked import SolvedHorizon
from pomodel.planning.separate import SolvedSeparately, solve_at, usable_blocks
from pomodel.planning.solved import Solved
from sensitivity.core import Analysis, Array, Index, Joined, Mask, Optimum, solve_batch


class PeriodInProgram(NamedTuple):
    """A period's `model`, its `columns` of x, its part of θ, and the flow limits that it has."""

    model: CompiledOPF
    columns: Index
    thetas: slice
    limits: Collection[int]
    prefix: str = ""

    def plan(self, x: Array, theta: Array) -> Plan:
        """Read this period's plan off a point of the whole program."""
        program = self.model.compiled.program()
        return self.model.plan(program, x[None, self.columns], theta[None, self.thetas], [()])


@dataclass(frozen=True, eq=False)
class Subject:
    """The `analysis` of a solve of one member. `solve_at` solves the whole problem at another θ.

    A price under `tie_break` may be due to the regularisation alone.
    """

    solved: Solved
    analysis: Analysis
    periods: Sequence[PeriodInProgram]
    solve_at: Callable[[Array], Optimum]
    tie_break: float = np.inf

    @property
    def has_a_price(self) -> Mask:
        return np.abs(self.analysis.optimum.y) > self.tie_break

    def locate(self, position: int) -> Located:
        """Find out what one of the m + n constraints is."""
        program = self.analysis.optimum.program
        if isinstance(program, Joined):
            return locate(program, position)
        return Located(program.component_at(position), 0, position, False)

    def wording_at(self, position: int) -> tuple[int, Wording]:
        """Return the period of one of the m + n constraints, and its words."""
        member, period, _, _ = self.locate(position)
        model = self.periods[period].model
        is_row = position < self.analysis.optimum.qp.m
        wording = wording_of(member)
        if wording is None and is_row:
            wording = Wording("your constraint {name}", "its limit")
        elif wording is None:
            wording = Wording("your variable {name}", "{bound}")
        elif wording.refine is not None:
            reserves = model.formulation.reserves
            wording = wording.refine(reserves, self._plans[period], indices_of(member))
        bound = "" if is_row else self._nearest_bound(position)
        texts = wording.subject, wording.place, wording.when
        subject, place, when = (filled_in(text, member, model.layout, bound) for text in texts)
        return period, Wording(subject, place, when)

    def wording_of_left_out(self, name: str) -> tuple[int, Wording] | None:
        """Return the period and the words of a line that the program lacks, by its Pyomo name."""
        for t, period in enumerate(self.periods):
            layout = period.model.layout
            if name.startswith(f"{period.prefix}line["):
                number = layout.limits.number(name.removeprefix(f"{period.prefix}line[")[:-1])
                if number is not None:
                    subject, place, when, *_ = flow_limit_wording(layout, number)
                    return t, Wording(subject.format(), place, when.format())
        return None

    @cached_property
    def _plans(self) -> list[Plan]:
        optimum = self.analysis.optimum
        return [period.plan(optimum.x, optimum.theta) for period in self.periods]

    def _nearest_bound(self, position: int) -> str:
        qp = self.analysis.optimum.qp
        x = self.analysis.optimum.x[position - qp.m]
        if qp.upper[position] - x < x - qp.lower[position]:
            return "its maximum"
        return "0" if qp.lower[position] == 0 else "its minimum"

    def worst_left_out(self, x: Array, theta: Array) -> tuple[float, str]:
        """Return the largest overload among the limits that the program lacks, and its name."""
        found = [(-1.0, "")]
        for period in self.periods:
            layout = period.model.layout
            loading = period.model.formulation.power_flow.left_out_loading(period.plan(x, theta))
            if loading is None:
                continue
            numbers = loading.limits.numbers
            # An outage that only repeats a line's own limit stays at 0, give or take round-off.
            overload = loading.overload[0] - 2 * OVERLOAD_MW * (numbers >= len(layout.rated))
            left_out = np.flatnonzero(~np.isin(numbers, list(period.limits)))
            if len(left_out):
                worst = left_out[overload[left_out].argmax()]
                name = f"{period.prefix}line[{layout.limits.name(numbers[worst])}]"
                found.append((float(overload[worst]), name))
        return max(found[1:] or found)


def subject_of(solved: Solved) -> Subject:
    """Set up the analysis of a solve that has one member."""
    if isinstance(solved, SolvedHorizon):
        return _of_horizon(solved)
    assert isinstance(solved, SolvedSeparately)
    return _of_period(solved)


def _of_period(solved: SolvedSeparately) -> Subject:
    """Keep just the lines that bind. On any other, the set's variables are not unique."""
    model = solved.model
    (binding,) = solved.plans[0].plan.binding
    not_binding = model.formulation.power_flow.not_binding(model.model, binding)
    if not_binding:
        model = model.without(not_binding, model.formulation)
    blocks = usable_blocks(model, line_blocks(binding))
    analysis = model.compiled.analysis(solved.optima, blocks, model.solver(solved.solver))
    columns = np.arange(model.compiled.program().n)
    period = PeriodInProgram(model, columns, slice(None), {*binding, *model.built_in})

    def solve_again(theta: Array) -> Optimum:
        return solve_at(model, solved.solver, theta, blocks)

    return Subject(
        solved, analysis, [period], analysis.solved_at if analysis.is_local else solve_again
    )


def _of_horizon(solved: SolvedHorizon) -> Subject:
    """The integers stay as they are, and so do the generated blocks."""
    optima = solved.optima
    program = optima.program
    assert isinstance(program, Joined)
    blocks = solved.problem.blocks_by_period(optima.blocks[0])
    periods = []
    for t, model in enumerate(solved.problem.models):
        limits = {*model.formulation.power_flow.indices_in(blocks[t]), *model.built_in}
        columns = program.columns[t][: model.compiled.program().n]
        thetas = program.parameters.thetas[t]
        periods.append(PeriodInProgram(model, columns, thetas, limits, program.parts[t].prefix))

    def solve_again(theta: Array) -> Optimum:
        start = optima.warm_start(0, optima.blocks[0], with_point=True)._replace(side=None)
        return solve_batch(program, theta[None], solved.solver, [start]).optimum()

    analysis = Analysis(optima.optimum(), solved.solver)
    return Subject(solved, analysis, periods, solve_again, solved.solution.tie_break)
