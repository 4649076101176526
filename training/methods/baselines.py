"""Baselines that use no gradient: a lower and an upper level are chosen by their cost."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from training.data.blocks import split
from training.data.features import context_names
from training.methods.quantiles import Levels, conditional, fit_quantiles, fit_requirement
from training.methods.selection import ErrorModel, choose_error_model
from training.methods.task import Task
from training.policy.maps import LinearMap
from training.policy.policy import Policy
from training.policy.shapes import ClippedBox, SharedRequirement
from training.sampling.conditional import thinned

LEVELS = (0.0005, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
VALIDATION_ROWS = 800
ESTIMATED_ROWS = 200

Maker = Callable[[Levels], Policy]


def tuned_percentile(task: Task) -> Policy:
    """One box between two percentiles, clipped to the physical range."""
    model = partial(choose_error_model, task)  # Only a redispatch needs it.
    return _tuned(task, lambda part: partial(_percentile_box, part, []), model)


def quantile(task: Task) -> Policy:
    """Bounds that are linear in the context, fitted to conditional quantiles."""
    model = choose_error_model(task)

    def maker(part: Task) -> Maker:
        names = [*context_names(part.history), *model.features]
        start = _percentile_box(part, names, Levels(0.1, 0.1)).with_details(sampler=model.sampler)
        sample = conditional(model.fitted(part), part.history)
        return lambda levels: fit_quantiles(start, sample, levels, part.sign, part.unit_mw)

    return _tuned(task, maker, lambda: model)


def reserve_rule(task: Task) -> Policy:
    """A system-wide requirement, linear in the context, from quantiles of the total error."""
    model = choose_error_model(task)

    def maker(part: Task) -> Maker:
        features = part.features([*context_names(part.history), *model.features])
        unit = max(float((part.history.errors_mw @ part.sign).std()), float(part.unit_mw.min()))
        constant = LinearMap.constant(np.ones(2), len(features.names))
        shape = SharedRequirement(unit, part.sign)
        start = part.policy(features, constant, shape, sampler=model.sampler)
        return partial(fit_requirement, start, conditional(model.fitted(part), part.history))

    return _tuned(task, maker, lambda: model)


def _percentile_box(task: Task, names: list[str], levels: Levels) -> Policy:
    features, outputs = task.features(names), (task.percentiles(levels) / task.unit_mw).ravel()
    return task.policy(
        features, LinearMap.constant(outputs, len(features.names)), ClippedBox(task.unit_mw)
    )


def _tuned(task: Task, maker: Callable[[Task], Maker], model: Callable[[], ErrorModel]) -> Policy:
    """The policy of the best levels. The affine recourse judges them on a held-out quarter."""
    final = maker(task)
    if task.opf.recourse == "redispatch":
        best = estimated_levels(task, final, model())
    else:
        inner, validation = split(task.history, 4)
        make, held = maker(replace(task, history=inner)), thinned(validation, VALIDATION_ROWS)
        best = _best_levels(task, lambda levels: task.score(make(levels), held))
    details = {"level": best.lower, "lower_level": best.lower, "upper_level": best.upper}
    return final(best).with_details(**details)


def estimated_levels(task: Task, make: Maker, model: ErrorModel) -> Levels:
    """The best levels, with each context scored against the error model's sample.

    Under redispatch, a few hours of lost load decide the lower level. A held-out quarter has too
    few of those, whereas the error model draws on all the history.
    """
    history, errors = conditional(model.fitted(task), task.history, ESTIMATED_ROWS)
    return _best_levels(task, lambda levels: task.score(make(levels), history, errors))


def _best_levels(task: Task, outcomes: Callable[[Levels], pd.DataFrame]) -> Levels:
    """From the first guess, step one level at a time for as long as that is better."""

    @cache
    def rank(lower: int, upper: int) -> tuple[float, float]:
        table, miss = outcomes(Levels(LEVELS[lower], LEVELS[upper])), 0.0
        if task.settings.objective == "chance":
            miss = max(table.exceedance_rate.mean() - task.settings.risk, 0)
        return miss, table.operating_cost.mean()

    lower, upper = (int(np.abs(np.log(np.array(LEVELS) / x)).argmin()) for x in task.levels)
    steps = [(-1, 0), (1, 0), (0, -1), (0, 1)]
    while True:
        for down, up in steps:
            near = lower + down, upper + up
            if min(near) >= 0 and max(near) < len(LEVELS) and rank(*near) < rank(lower, upper):
                lower, upper = near
                steps.sort(key=lambda step: step != (down, up))  # Try the same way first.
                break
        else:
            return Levels(LEVELS[lower], LEVELS[upper])
