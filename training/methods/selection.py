"""Choose an error sampler and its features by how well they predict held-out tails."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from sensitivity.sparse import Array
from training.data.blocks import blocks, split, thinned
from training.data.features import CALENDAR
from training.data.history import History
from training.methods.quantiles import Levels, quantile_score
from training.methods.task import Task
from training.sampling.neighbours import NearestErrors, SeparateErrors
from training.sampling.rescaled import RescaledErrors
from training.sampling.samplers import Physical, PooledErrors, Sampler
from training.scoring.comparison import bootstrap

SAMPLERS: dict[str, Callable[[History, Sequence[str]], Sampler]] = {
    "rescaled": RescaledErrors,
    "separate": SeparateErrors,
    "nearest": NearestErrors,
    "analog": partial(NearestErrors, analog=True),
    "pooled": lambda past, _: PooledErrors(past),
}
FOLDS = 4


class ErrorModel(NamedTuple):
    """A sampler's name, and what it and the map see beyond demand and forecasts."""

    sampler: str
    features: tuple[str, ...]

    def fitted(self, task: Task) -> Sampler:
        return Physical(SAMPLERS[self.sampler](task.history, self.features), task.capacity_mw)


def choose_error_model(task: Task) -> ErrorModel:
    """Cross-validate over blocks of time: first the sampler, then the hour and the season.

    A candidate must win by more than the noise of the comparison.
    """
    history, asked = task.history, task.settings.sampler
    folds = [split(history, FOLDS, fold) for fold in range(FOLDS)]
    parts = [(replace(task, history=past), thinned(held, 600)) for past, held in folds]
    levels = Levels(0.2, 0.2)
    if len(history) > 100:
        levels = Levels(*(max(level, 20 / len(history)) for level in task.levels))

    groups = np.concatenate([blocks(held) + 10**6 * k for k, (_, held) in enumerate(parts)])

    @cache
    def score(model: ErrorModel) -> Array:
        scores = [quantile_score(model.fitted(p), held, levels, task.sign) for p, held in parts]
        return np.concatenate(scores)

    def better(old: ErrorModel, new: ErrorModel, standard_errors: float = 1) -> ErrorModel:
        gain = score(old) - score(new)
        noise = bootstrap(gain[:, None], groups).std() + 1e-3 * score(old).mean() + 1e-9
        return new if gain.mean() > standard_errors * noise else old

    names = SAMPLERS if asked is None or asked == "auto" else [asked]
    best = reduce(better, (ErrorModel(name, history.covariates) for name in names))
    if history.time is not None:
        for group in (CALENDAR[:2], CALENDAR[2:]):
            features = tuple(dict.fromkeys([*best.features, *group]))
            best = better(best, best._replace(features=features), standard_errors=2)
    return best
