"""Solve many contexts in a row, each starting from what similar ones needed."""

from collections.abc import Iterator, Sequence

from pomodel.dispatch import Dispatch, solved_of
from pomodel.engine.memory import Memory
from pomodel.engine.screening import Screen
from pomodel.grid.resources import Context
from pomodel.opf import RobustOPF, compile_opf, solve_point
from pomodel.sets import UncertaintySet
from sensitivity.errors import InfeasibleError, SolverError

Failure = InfeasibleError | SolverError


def solve_series(
    opf: RobustOPF,
    contexts: Sequence[Context],
    sets: Sequence[UncertaintySet],
    starts: Sequence[Screen] | None = None,
) -> Iterator[Dispatch | Failure]:
    """A dispatch for each checked context, or the reason why it has none.

    Without `starts`, each solve learns from those before it in this series.
    """
    compiled, memory = compile_opf(opf), Memory()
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
