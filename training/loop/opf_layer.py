"""The robust OPF as a layer: a map's outputs → set → dispatch → loss, and back."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pomodel import Context, Dispatch, InfeasibleError, RobustOPF, SolverError
from pomodel.dispatch import solved_of
from pomodel.engine.memory import Memory
from pomodel.engine.series import Failure, solve_series
from pomodel.grid.resources import capacities
from sensitivity.sparse import Array
from training.loop.losses import Loss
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
        share = math.ceil(len(sets) / pool.count)
        self.replies = pool.in_chunks(partial(differentiate, self.loss), self.opf, columns, share)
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
    loss: Loss, opf: RobustOPF, errors: Sequence[Array], contexts: Sequence[Context], *series: Any
) -> list[Reply | Failure]:
    dispatches = solve_series(opf, contexts, *series)
    return [
        _reply(dispatch, loss, sample) if isinstance(dispatch, Dispatch) else dispatch
        for dispatch, sample in zip(dispatches, errors, strict=True)
    ]


def _reply(dispatch: Dispatch, loss: Loss, errors: Array) -> Reply | Failure:
    try:
        score = loss(dispatch, errors)
    except (InfeasibleError, SolverError) as error:  # A loss may solve a second stage.
        return error.with_traceback(None)
    gradient = score.grad_set
    if gradient is None:
        gradient = dispatch.set_gradient(score.grad_a, score.grad_b, shortfall=score.shortfall)
    statistics = {"loss": score.value, **score.statistics}
    return Reply(statistics, gradient, bool(dispatch.fallbacks), solved_of(dispatch).needed)
