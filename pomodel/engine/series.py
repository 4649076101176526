"""Solve many contexts in a row, each starting from what similar ones needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pomodel.dispatch import Dispatch, solved_of
from pomodel.engine.memory import Memory
from pomodel.engine.screening import Screen
from pomodel.horizon.commitment import committed
from pomodel.horizon.data import Past
from pomodel.horizon.result import HorizonDispatch
from pomodel.horizon.rounds import Rounds
from pomodel.horizon.steps import horizons_in
from pomodel.network.resources import Context
from pomodel.opf import RobustOPF, compile_opf, solve_point
from pomodel.sets import UncertaintySet
from sensitivity.errors import InfeasibleError, SolverError

Failure = InfeasibleError | SolverError


@dataclass
class Planning:
    """How horizons are planned. If it is `relaxed`, a unit may be partly on.

    If it `carries` the state, a horizon that follows another begins at its end, which is `past`.
    """

    relaxed: bool = False
    carries: bool = False
    past: Past | None = None


def solve_series(
    opf: RobustOPF,
    contexts: Sequence[Context],
    sets: Sequence[UncertaintySet],
    starts: Sequence[Screen] | None = None,
    planning: Planning | None = None,
) -> Iterator[Dispatch | Failure]:
    """A dispatch for each checked context, or the reason why it has none.

    Without `starts`, each period that is planned alone learns from those before it in this series.
    """
    compiled, memory = compile_opf(opf), Memory()
    if compiled.layout.ties.are_used:
        for rows in horizons_in(contexts):
            own = None if starts is None else starts[rows]
            yield from _horizon(opf, contexts[rows], sets[rows], own, planning or Planning())
        return
    for k, (context, uncertainty) in enumerate(zip(contexts, sets, strict=True)):
        start = memory.suggest(context, uncertainty) if starts is None else starts[k]
        try:
            dispatch = solve_point(opf, compiled, context, uncertainty, start)
        except (InfeasibleError, SolverError) as error:
            yield error.with_traceback(None)
            continue
        if starts is None:
            memory.add(context, uncertainty, solved_of(dispatch).needed)
        yield dispatch


def _horizon(
    opf: RobustOPF,
    contexts: Sequence[Context],
    sets: Sequence[UncertaintySet],
    starts: Sequence[Screen] | None,
    planning: Planning,
) -> Sequence[Dispatch | Failure]:
    """After a gap, or a horizon without a plan, it begins as the network says."""
    step = contexts[0].step
    past, planning.past = planning.past if step and step.follows else None, None
    try:
        rounds = Rounds(compile_opf(opf), opf.solver, contexts, sets, past, starts)
        solved = rounds.solve(rounds.open) if planning.relaxed else committed(rounds)
    except (InfeasibleError, SolverError) as error:
        return [error.with_traceback(None)] * len(contexts)
    if planning.carries:
        planning.past = solved.past()
    return HorizonDispatch(opf.system, contexts, sets, solved).periods
