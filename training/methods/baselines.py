"""Baselines that use no gradient: one level is chosen on validation data."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from training.data.blocks import split
from training.data.features import context_names
from training.methods.quantiles import fit_quantiles
from training.methods.selection import choose_error_model
from training.methods.task import Task
from training.policy.maps import LinearMap
from training.policy.policy import Policy
from training.policy.shapes import ClippedBox
from training.sampling.conditional import thinned

LEVELS = (0.0005, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4)
VALIDATION_ROWS = 800


def tuned_percentile(task: Task) -> Policy:
    """One box between two percentiles, clipped to the physical range."""
    return _tuned(task, lambda part, level: _percentile_box(part, level, []))


def quantile(task: Task) -> Policy:
    """Bounds that are linear in the context, fitted to conditional quantiles."""
    model = choose_error_model(task)

    def make(part: Task, level: float) -> Policy:
        start = _percentile_box(part, 0.1, [*context_names(part.history), *model.features])
        policy = fit_quantiles(start, part.history, model.fitted(part), level, part.unit_mw)
        return policy.with_details(sampler=model.sampler)

    return _tuned(task, make)


def _percentile_box(task: Task, level: float, names: list[str]) -> Policy:
    features, outputs = task.features(names), (task.percentiles(level) / task.unit_mw).ravel()
    return task.policy(
        features, LinearMap.constant(outputs, len(features.names)), ClippedBox(task.unit_mw)
    )


def _tuned(task: Task, make: Callable[[Task, float], Policy]) -> Policy:
    """Walk from the first guess to the best level, then fit again on all the history."""
    inner, validation = split(task.history, 4)
    part, validation = replace(task, history=inner), thinned(validation, VALIDATION_ROWS)

    @cache
    def rank(k: int) -> tuple[float, float]:
        table, miss = task.score(make(part, LEVELS[k]), validation), 0.0
        if task.settings.objective == "chance":
            miss = max(table.exceedance_rate.mean() - task.settings.risk, 0)
        return miss, table.operating_cost.mean()

    k = int(np.abs(np.log(np.array(LEVELS) / task.level)).argmin())
    while True:
        best = min((n for n in (k, k - 1, k + 1) if 0 <= n < len(LEVELS)), key=rank)
        if best == k:
            break
        k = best
    return make(task, LEVELS[k]).with_details(level=LEVELS[k])
