"""Solve many contexts in a row, each starting from what similar ones needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pomodel.dispatch import Dispatch, solved_of
from pomodel.engine.screening import Screen
from pomodel.grid.resources import Context
from pomodel.opf import RobustOPF, compile_opf, solve_point
from pomodel.sets import UncertaintySet, parameters
from sensitivity.errors import InfeasibleError, SolverError
from sensitivity.sparse import Array

Failure = InfeasibleError | SolverError

_REMEMBERED = 600
_REMEMBERED_GUESSES = 200
_NEIGHBOURS = 12
_FEW_BUSES = 30


@dataclass
class Memory:
    """The screens of recent points, each under a key of its MW figures.

    The caller holds it, and not the OPF, so that a result depends only on the arguments, down to
    the last bit: a resumed run then repeats an unbroken one.
    """

    keys: Array = field(default_factory=lambda: np.zeros((0, 0)))
    screens: list[Screen] = field(default_factory=list)

    def add(self, key: Array, screen: Screen) -> None:
        kept = _REMEMBERED if screen.guess is None else _REMEMBERED_GUESSES
        self.keys = np.concatenate([self.keys.reshape(-1, len(key)), [key]])[-kept:]
        self.screens = [*self.screens, screen][-kept:]

    def suggest(self, key: Array) -> Screen:
        """The nearest point's solution, or else all that the nearest few needed."""
        if not self.screens:
            return Screen()
        distance = ((self.keys - key) ** 2).sum(axis=1)
        nearest = self.screens[distance.argmin()]
        if nearest.guess is not None:
            return nearest
        return joined([self.screens[k] for k in distance.argsort(kind="stable")[:_NEIGHBOURS]])


def joined(screens: Sequence[Screen]) -> Screen:
    """Every line and provider that is in any of them, and the basis of the first.

    A generator is pinned if all agree on it.
    """
    lines = {line for screen in screens for line in screen.lines}
    providers = {provider for screen in screens for provider in screen.providers}
    known = np.array([screen.pins for screen in screens if screen.pins is not None])
    pins = known[0] * (known == known[0]).all(axis=0) if len(known) else None
    return Screen(tuple(sorted(lines)), tuple(sorted(providers)), None, pins, screens[0].basis)


def memory_key(context: Context, uncertainty: UncertaintySet) -> Array:
    demand, forecast = context.demand_mw, context.forecast_mw
    figures = [demand.sum() - forecast.sum()]
    if len(demand) <= _FEW_BUSES:
        figures.append(demand)
    figures += [forecast, *parameters(uncertainty).values()]
    return np.concatenate(figures, axis=None).round(1)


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
        start = memory.suggest(memory_key(context, uncertainty)) if starts is None else starts[k]
        try:
            dispatch = solve_point(opf, compiled, context, uncertainty, start)
        except (InfeasibleError, SolverError) as error:
            yield error.with_traceback(None)
            continue
        if starts is None:
            memory.add(memory_key(context, uncertainty), solved_of(dispatch).needed)
        yield dispatch
