"""Periods that nothing links: each is a member of one batch."""

from collections.abc import Sequence

import numpy as np

from pomodel.formulation.compose import line_blocks, needed_blocks, union_of
from pomodel.network.period_batch import Periods
from pomodel.planning.compiled import CompiledOPF, Plan
from pomodel.planning.fixing import GeneratorFixing, is_worth_fixing, resting
from pomodel.planning.infeasibility import why_no_dispatch
from pomodel.planning.solved import Placement, Solved
from pomodel.set_batch import Sets
from sensitivity import InfeasibleError, Solver, SolverError
from sensitivity.core import (
    Array,
    Index,
    Keys,
    Optima,
    Optimum,
    Program,
    WarmStart,
    solve_with_generation,
)

MANY_LINES = 30


def solve_separately(
    model: CompiledOPF,
    solver: Solver,
    periods: Periods,
    sets: Sets,
    thetas: Array,
    starts: Sequence[WarmStart],
    rows: Index,
) -> "SolvedSeparately":
    """Solve some periods that share a model. They have these `rows` among all periods."""
    problem = _Problem(model)
    starts = [start._replace(blocks=usable_blocks(model, start.blocks)) for start in starts]
    fixing = None
    if is_worth_fixing(model):
        fixing = GeneratorFixing(lambda: problem.model, thetas, sets, starts)
    optima = solve_with_generation(problem, thetas, model.solver(solver), starts, fixing=fixing)
    solved = SolvedSeparately(problem.model, optima, solver, periods, rows)
    solved.last_checked = problem.last_checked
    for member, error in optima.errors.items():
        if isinstance(error, InfeasibleError):
            program = problem.model.compiled.program(optima.blocks[member])
            error = why_no_dispatch(problem.model, program, thetas[member], error)
        elif not isinstance(error, SolverError):
            raise error
        solved.failures[int(rows[member])] = error
    return solved


def solve_at(model: CompiledOPF, solver: Solver, theta: Array, blocks: Keys) -> Optimum:
    """Solve one period of a linear model afresh, and keep that model whatever lines it needs."""
    problem = _Problem(model, may_change_model=False)
    return solve_with_generation(problem, theta[None], solver, [WarmStart(blocks)]).optimum()


def usable_blocks(model: CompiledOPF, blocks: Keys) -> Keys:
    """Return those of a warm start's lines that this model can generate."""
    if model.compiled.program().is_nonlinear:
        return ()
    numbers = model.formulation.power_flow.indices_in(blocks)
    usable = [k for k in numbers if k < model.layout.limits.count and k not in model.built_in]
    return blocks if len(usable) == len(blocks) else line_blocks(usable)


def with_all_lines(model: CompiledOPF, blocks: Keys) -> Keys:
    """Add every rated line to some blocks, since only lines may bound what a user has added."""
    lines = usable_blocks(model, line_blocks(range(len(model.layout.rated))))
    return union_of([lines, blocks])


class _Problem:
    """The `LazyModel` of separate periods. With very many lines, its `model` is one in angles."""

    def __init__(self, model: CompiledOPF, may_change_model: bool = True) -> None:
        layout = model.layout
        self.model = self._in_injections = model
        # With outages, a set far wider than the grid can secure brings very many limits in.
        self._max_lines = np.inf
        self.last_checked: Plan | None = None
        if may_change_model and layout.limits.has_outages and not layout.power_flow.has_ties:
            self._max_lines = max(MANY_LINES, len(layout.island) // 2)

    def program(self, blocks: Sequence[Keys]) -> Program:
        if max(map(len, blocks)) > self._max_lines:
            self.model = self._in_injections.in_angles()
        return self.model.compiled.program(union_of(blocks))

    def separate(self, optima: Optima, members: Index) -> list[Keys]:
        blocks = [optima.blocks[member] for member in members.tolist()]
        plan = self.model.plan(optima.program, optima.x[members], optima.thetas[members], blocks)
        self.last_checked = plan
        return needed_blocks(self.model.formulation.generated, plan)

    def bounding(self, blocks: Keys) -> Keys:
        return with_all_lines(self.model, blocks)


class SolvedSeparately(Solved):
    def __init__(
        self, model: CompiledOPF, optima: Optima, solver: Solver, periods: Periods, rows: Index
    ) -> None:
        super().__init__(optima, solver, periods, rows, np.ones(1))
        self.model = model
        self.last_checked: Plan | None = None

    def _read(self, place: Placement) -> Plan:
        """If the last check for violated lines took all periods, its plan knows their flows."""
        checked = self.last_checked
        if checked is not None and len(checked) == len(self.rows) and not self.optima.errors:
            return checked
        return super()._read(place)

    def _place(self) -> list[Placement]:
        optima = self.optima
        members = optima.solved
        if not len(members):
            return []
        columns = np.arange(optima.x.size).reshape(optima.x.shape)[members]
        blocks = [optima.blocks[member] for member in members.tolist()]
        return [Placement(self.model, optima.program, members, columns, blocks)]

    def alone(self, row: int) -> "SolvedSeparately":
        member = np.flatnonzero(self.rows == row)
        program = self.model.compiled.program(self.optima.blocks[member[0]])
        optima = self.optima.in_program(program, member)
        return SolvedSeparately(
            self.model, optima, self.solver, self.periods[member], self.rows[member]
        )

    def warm_starts(self) -> list[WarmStart]:
        """A small model passes on its solution, and a large one which generators to fix."""
        starts = [WarmStart()] * len(self.rows)
        if self.optima.program.is_nonlinear:  # A start might lead to another local optimum.
            return starts
        has_fixing = is_worth_fixing(self.model)
        for placed in self.plans:
            plan = placed.plan
            rests = resting(plan, self.optima.y[placed.slots]) if has_fixing else [None] * len(plan)
            for member, lines, own in zip(placed.members, plan.binding, rests, strict=True):
                start = self.optima.warm_start(
                    member, line_blocks(lines), with_point=not has_fixing
                )
                starts[member] = start._replace(resting=own)
        return starts
