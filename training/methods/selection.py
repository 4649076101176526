"""Choose an error sampler and its features by how well they predict held-out tails."""

import hashlib
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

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
from training.workers import pool_of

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

    def fitted(self, history: History, capacity_mw: Array) -> Sampler:
        return Physical(SAMPLERS[self.sampler](history, self.features), capacity_mw)


_chosen: dict[Hashable, ErrorModel] = {}
_choosing: defaultdict[Hashable, threading.Lock] = defaultdict(threading.Lock)


def choose_error_model(task: Task) -> ErrorModel:
    """The choice is made once for each history, however many methods and seeds ask for it."""
    history, levels = task.history, Levels(0.2, 0.2)
    if len(history) > 100:
        levels = Levels(*(max(level, 20 / len(history)) for level in task.levels))
    table = history.table
    key = (
        hashlib.sha256(pd.util.hash_pandas_object(table).to_numpy().tobytes()).digest(),
        repr((table.dtypes.to_dict(), table.attrs, history.resources, history.covariates)),
        (levels, task.settings.sampler, *task.sign, *task.capacity_mw),
    )
    with _choosing[key]:
        if key not in _chosen:
            _chosen[key] = _cross_validated(task, levels)
    return _chosen[key]


def _cross_validated(task: Task, levels: Levels) -> ErrorModel:
    """Over blocks of time: first the sampler, then the hour and the season.

    A candidate must win by more than the noise of the comparison.
    """
    history, asked = task.history, task.settings.sampler
    folds = [split(history, FOLDS, fold) for fold in range(FOLDS)]
    parts = [(past, thinned(held, 600)) for past, held in folds]
    groups = np.concatenate([blocks(held) + 10**6 * k for k, (_, held) in enumerate(parts)])
    held_out_score = partial(_held_out_score, levels, task.sign, task.capacity_mw)

    @cache
    def score(model: ErrorModel) -> Array:
        tasks = [(model, *part) for part in parts]
        return np.concatenate([*pool_of(task.workers).map(held_out_score, None, tasks)])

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


def _held_out_score(
    levels: Levels, sign: Array, capacity_mw: Array, model: ErrorModel, past: History, held: History
) -> Array:
    return quantile_score(model.fitted(past, capacity_mw), held, levels, sign)
