"""Solve many contexts in a row, each starting from what similar ones needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pomodel.dispatch import Dispatch
from pomodel.opf import RobustOPF
from pomodel.screening import Screen
from pomodel.sets import UncertaintySet
from pomodel.system import Context
from sensitivity.errors import InfeasibleError, SolverError

Failure = InfeasibleError | SolverError

_REMEMBERED = 600
_NEIGHBOURS = 4


@dataclass
class Memory:
    """The screens of recent contexts.

    The caller holds it, and not the OPF, so that a result depends only on the arguments, down to
    the last bit: a resumed run then repeats an unbroken one.
    """

    keys: list[list[float]] = field(default_factory=list)
    screens: list[Screen] = field(default_factory=list)

    def add(self, context: Context, screen: Screen) -> None:
        self.keys.append(_key(context))
        self.screens.append(screen)
        del self.keys[:-_REMEMBERED], self.screens[:-_REMEMBERED]

    def suggest(self, contexts: Sequence[Context]) -> list[Screen]:
        """For each context, all that its nearest neighbours needed."""
        if not self.keys:
            return [Screen() for _ in contexts]
        keys, screens = np.array(self.keys), []
        for context in contexts:
            distance = ((keys - _key(context)) ** 2).sum(axis=1)
            near = [self.screens[k] for k in np.argsort(distance, kind="stable")[:_NEIGHBOURS]]
            lines = {line for screen in near for line in screen.lines}
            providers = {provider for screen in near for provider in screen.providers}
            screens.append(Screen(tuple(sorted(lines)), tuple(sorted(providers))))
        return screens


def _key(context: Context) -> list[float]:
    return [
        float(context.demand_mw.sum() - context.forecast_mw.sum()),
        *context.forecast_mw.tolist(),
    ]


def solve_series(
    opf: RobustOPF,
    contexts: Sequence[Context],
    sets: Sequence[UncertaintySet],
    starts: Sequence[Screen] | None = None,
) -> Iterator[Dispatch | Failure]:
    """A dispatch for each checked context, or the reason why it has none.

    Without `starts`, each solve learns from those before it in this series.
    """
    compiled, memory = opf._compile(), Memory()
    for k, (context, uncertainty) in enumerate(zip(contexts, sets, strict=True)):
        start = memory.suggest([context])[0] if starts is None else starts[k]
        try:
            dispatch = Dispatch(compiled, opf.solver, context, uncertainty, start)
        except (InfeasibleError, SolverError) as error:
            yield error.with_traceback(None)
            continue
        if starts is None:
            memory.add(context, dispatch._solved.needed())
        yield dispatch
