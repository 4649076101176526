"""The robust OPF as a layer: a map's outputs → set → dispatch → loss, and back."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pomodel import Context, Dispatch, InfeasibleError, RobustOPF, SolverError, UncertaintySet
from pomodel.dispatch import exposure_slopes, solved_of
from pomodel.engine.memory import Memory
from pomodel.engine.screening import Screen, Slopes, Solved
from pomodel.engine.series import Failure, Planning, solve_series
from pomodel.horizon.solved import SolvedPeriod, set_gradients
from pomodel.horizon.steps import horizons_in
from pomodel.network.resources import capacities
from sensitivity.sparse import Array
from training.loop.losses import Loss, PlanScore, Score
from training.policy.shapes import Shape
from training.workers import Workers, pool_of


class Reply(NamedTuple):
    """What a worker sends back for one context."""

    statistics: Mapping[str, float]
    set_gradient: Mapping[str, Array]
    fell_back: bool
    to_remember: Any


@dataclass(eq=False)
class OPFLayer:
    """Its one output is each context's loss, since a dispatch is too large to leave its worker.

    That is NaN for a context without a dispatch. `replies` has the latest batch's, or the reasons.
    """

    opf: RobustOPF
    shape: Shape
    loss: Loss
    memory: Memory = field(default_factory=Memory)
    workers: Workers | None = None
    replies: list[Reply | Failure] = field(default_factory=list)

    def vjp(self, *inputs: Any) -> tuple[tuple[Array], Callable[[Array], tuple[Array]]]:
        """For the map's outputs, the contexts, and a sample of errors for each."""
        outputs, contexts, errors = inputs
        capacity, pool = capacities(self.opf.system.resources), pool_of(self.workers)
        ranges = [(-each.forecast_mw, capacity - each.forecast_mw) for each in contexts]
        sets = list(map(self.shape, outputs, ranges))
        columns = errors, contexts, sets, list(map(self.memory.suggest, contexts, sets))
        share = 1 if self.opf.system.horizon_length > 1 else math.ceil(len(sets) / pool.count)
        parts = horizons_in(contexts, share)
        self.replies = pool.in_chunks(partial(differentiate, self.loss), self.opf, columns, parts)
        losses, slopes = np.full(len(sets), np.nan), np.zeros_like(outputs)
        for k, reply in enumerate(self.replies):
            if isinstance(reply, Reply):
                losses[k] = reply.statistics["loss"]
                slopes[k] = self.shape.gradient(outputs[k], ranges[k], reply.set_gradient)
                self.memory.add(contexts[k], sets[k], reply.to_remember)
        return (losses,), lambda weights: (weights[:, None] * slopes,)


def as_loss(outputs: tuple[Array, ...]) -> tuple[Array, list[Array]]:
    """For a layer whose output is the loss already."""
    return outputs[0], [np.ones(len(outputs[0]))]


def differentiate(
    loss: Loss,
    opf: RobustOPF,
    errors: Sequence[Array],
    contexts: Sequence[Context],
    sets: Sequence[UncertaintySet],
    starts: Sequence[Screen] | None = None,
) -> list[Reply | Failure]:
    """A horizon's commitment is relaxed, so that it has a KKT system."""
    dispatches, replies = solve_series(opf, contexts, sets, starts, Planning(relaxed=True)), []
    for rows in horizons_in(contexts):
        together = list(islice(dispatches, rows.stop - rows.start))
        replies += _replies(together, loss, errors[rows])
    return replies


def _replies(together: Sequence[Any], loss: Loss, errors: Sequence[Array]) -> list[Reply | Failure]:
    """For one horizon, or one period alone. A set's gradient is that of all its losses together."""
    if not isinstance(together[0], Dispatch):
        return list(together)
    try:
        scores = list(map(loss, together, errors))
    except (InfeasibleError, SolverError) as error:  # A loss may solve a second stage.
        return [error.with_traceback(None)] * len(together)
    solved = list(map(solved_of, together))
    gradients: Sequence[Any] = [score.grad_set for score in scores]
    if gradients[0] is None:
        gradients = set_gradients(solved, list(map(_slopes, solved, scores)))
    return [
        Reply({"loss": score.value, **score.statistics}, gradient, bool(each.failures), _hint(each))
        for each, score, gradient in zip(solved, scores, gradients, strict=True)
    ]


def _hint(solved: Solved) -> Screen:
    """Another horizon is only slowed down by this one's basis, and by lines that do not bind."""
    if isinstance(solved, SolvedPeriod):
        return Screen(tuple(sorted(solved.binding)))
    return solved.needed


def _slopes(solved: Solved, score: Score) -> Slopes:
    if isinstance(score, PlanScore):
        return score.slopes
    return exposure_slopes(solved, score.grad_a, score.grad_b, 1.0, score.shortfall)
