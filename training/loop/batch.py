"""The chain rule for one mini-batch: context → set → dispatch → loss, and back to the weights."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pomodel import Context, Dispatch, InfeasibleError, RobustOPF, SolverError, UncertaintySet
from pomodel.dispatch import solved_of
from pomodel.engine.screening import Screen
from pomodel.engine.series import Failure, Memory, memory_key, solve_series
from sensitivity.sparse import Array
from training.loop.losses import Loss
from training.policy.policy import Policy, physical_range
from training.workers import Workers, pool_of


class Batch(NamedTuple):
    """Contexts with their features and their samples of errors."""

    contexts: Sequence[Context]
    features: Array
    errors: Sequence[Array]


class Sample(NamedTuple):
    """What a worker sends back for one context."""

    statistics: Mapping[str, float]
    set_gradient: Mapping[str, Array]
    screen: Screen
    fell_back: bool


@dataclass(frozen=True, eq=False)
class BatchResult:
    """Means over the contexts that have a dispatch; `failures` has the others by position."""

    statistics: dict[str, float]
    gradient: Array
    failures: dict[int, Failure]
    fallbacks: int


def batch_gradient(
    opf: RobustOPF,
    policy: Policy,
    loss: Loss,
    batch: Batch,
    memory: Memory,
    workers: Workers,
    clip: float | None = None,
    max_gradient: float = np.inf,
) -> BatchResult:
    outputs = policy.map(batch.features)
    ranges = [physical_range(policy, context.forecast_mw) for context in batch.contexts]
    sets = [policy.shape(*pair) for pair in zip(outputs, ranges, strict=True)]
    keys = list(map(memory_key, batch.contexts, sets))
    columns = batch.contexts, sets, batch.errors, list(map(memory.suggest, keys))
    share = math.ceil(len(sets) / workers.count)
    results = pool_of(workers).in_chunks(partial(differentiate, loss), opf, columns, share)

    samples = {k: result for k, result in enumerate(results) if isinstance(result, Sample)}
    grad_outputs = np.zeros_like(outputs)
    for k, sample in samples.items():
        grad_outputs[k] = policy.shape.gradient(outputs[k], ranges[k], sample.set_gradient)
        memory.add(keys[k], sample.screen)
    grad_outputs = _clipped(grad_outputs, clip, max_gradient)
    records = [sample.statistics for sample in samples.values()]
    names = records[0] if records else ()
    return BatchResult(
        {name: sum(record[name] for record in records) / len(records) for name in names},
        policy.map.gradient(batch.features, grad_outputs) / max(len(samples), 1),
        {k: result for k, result in enumerate(results) if not isinstance(result, Sample)},
        sum(sample.fell_back for sample in samples.values()),
    )


def _clipped(gradients: Array, factor: float | None, limit: float) -> Array:
    """Shorten each row to `limit`, and to `factor` times the median length of those not 0."""
    length = np.linalg.norm(gradients, axis=1, keepdims=True)
    moving = length[length > 1e-9 * length.max()]
    if factor is not None and len(moving):
        limit = min(limit, factor * float(np.median(moving)))
    return gradients if limit == np.inf else gradients * limit / np.maximum(length, limit)


def differentiate(
    loss: Loss,
    opf: RobustOPF,
    contexts: Sequence[Context],
    sets: Sequence[UncertaintySet],
    errors: Sequence[Array],
    starts: Sequence[Screen],
) -> list[Sample | Failure]:
    dispatches = solve_series(opf, contexts, sets, starts)
    return [
        _sample(dispatch, loss, sample) if isinstance(dispatch, Dispatch) else dispatch
        for dispatch, sample in zip(dispatches, errors, strict=True)
    ]


def _sample(dispatch: Dispatch, loss: Loss, errors: Array) -> Sample | Failure:
    try:
        score = loss(dispatch, errors)
    except (InfeasibleError, SolverError) as error:  # A loss may solve a second stage.
        return error.with_traceback(None)
    gradient = score.grad_set
    if gradient is None:
        gradient = dispatch.set_gradient(score.grad_a, score.grad_b, shortfall=score.shortfall)
    statistics = {"loss": score.value, **score.statistics}
    return Sample(statistics, gradient, solved_of(dispatch).needed, bool(dispatch.fallbacks))
