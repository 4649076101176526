"""A context as the conditional samplers see it."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from sensitivity.core import Array
from training.data.features import NO_SHARES, standardised, varies
from training.data.history import History

MAX_ROWS = 20_000
"""A sampler is fitted on at most this many rows, evenly spread."""

T = TypeVar("T")


class CachedForHistory(Generic[T]):
    """A function of a history that keeps its last result, since each batch asks for it again."""

    def __init__(self, function: Callable[[History], T]) -> None:
        self._function = function
        self._last: tuple[History, T] | None = None

    def __call__(self, history: History) -> T:
        last = self._last  # Another thread may replace it meanwhile.
        if last is None or last[0] is not history:
            last = (history, self._function(history))
            self._last = last
        return last[1]


class Standardiser:
    """Each resource's forecast and then further features, in standard deviations of the past."""

    def __init__(self, past: History, features: Sequence[str] | None) -> None:
        names = past.covariates if features is None else features
        self._features = standardised(names, past, NO_SHARES)
        self._mean = past.forecast_mw.mean(axis=0)
        self._scale = np.where(varies(past.forecast_mw), past.forecast_mw.std(axis=0), np.inf)

    def __call__(self, history: History) -> Array:
        forecasts = (history.forecast_mw - self._mean) / self._scale
        return np.hstack([forecasts, self._features(history, NO_SHARES)])
