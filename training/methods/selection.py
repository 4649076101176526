"""Choose an error sampler and its features by how well they predict held-out tails."""

from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from sensitivity.sparse import Array
from training.data.blocks import blocks, split, thinned
from training.data.features import CALENDAR
from training.data.history import History
from training.methods.quantiles import quantile_score
from training.methods.task import Task
from training.recourse import Levels
from training.sampling.neighbours import NearestErrors, SeparateErrors
from training.sampling.rescaled import RescaledErrors
from training.sampling.samplers import Physical, PooledErrors, Sampler, SamplerFactory
from training.scoring.comparison import bootstrap
from training.settings import name_of
from training.workers import pool_of

SAMPLERS: dict[str, SamplerFactory] = {
    "rescaled": RescaledErrors,
    "separate": SeparateErrors,
    "nearest": NearestErrors,
    "analog": partial(NearestErrors, analog=True),
    "pooled": lambda past, _: PooledErrors(past),
}
FOLDS = 4


class ErrorModel(NamedTuple):
    """What makes a sampler, and what that and the map see beyond demand and forecasts."""

    name: str
    factory: SamplerFactory
    features: tuple[str, ...]

    def fitted(self, history: History, capacity_mw: Array) -> Sampler:
        return Physical(self.factory(history, self.features), capacity_mw)


def choose_error_model(task: Task) -> ErrorModel:
    """Over blocks of time: first the sampler, then the hour and the season.

    A candidate must win by more than the noise of the comparison.
    """
    history, asked, levels = task.history, task.settings.sampler, Levels(0.2, 0.2)
    if len(history) > 100:
        levels = Levels(*(max(level, 20 / len(history)) for level in task.levels))
    folds = [split(history, FOLDS, fold) for fold in range(FOLDS)]
    parts = [(past, thinned(held, 600)) for past, held in folds]
    groups = np.concatenate([blocks(held) + 10**6 * k for k, (_, held) in enumerate(parts)])
    held_out_score = partial(_held_out_score, levels, task.scales.sign, task.scales.capacity_mw)

    @cache
    def score(model: ErrorModel) -> Array:
        tasks = [(model, *part) for part in parts]
        return np.concatenate([*pool_of(task.workers).map(held_out_score, None, tasks)])

    def better(old: ErrorModel, new: ErrorModel, standard_errors: float = 1) -> ErrorModel:
        gain = score(old) - score(new)
        noise = bootstrap(gain[:, None], groups).std() + 1e-3 * score(old).mean() + 1e-9
        return new if gain.mean() > standard_errors * noise else old

    factories = SAMPLERS
    if asked not in (None, "auto"):
        factories = {name_of(asked): asked if callable(asked) else SAMPLERS[str(asked)]}
    best = reduce(better, (ErrorModel(*each, history.covariates) for each in factories.items()))
    if history.time is not None:
        for group in (CALENDAR[:2], CALENDAR[2:]):
            features = tuple(dict.fromkeys([*best.features, *group]))
            best = better(best, best._replace(features=features), standard_errors=2)
    return best


def _held_out_score(
    levels: Levels, sign: Array, capacity_mw: Array, model: ErrorModel, past: History, held: History
) -> Array:
    return quantile_score(model.fitted(past, capacity_mw), held, levels, sign)
