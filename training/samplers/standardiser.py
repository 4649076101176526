"""A context as the conditional samplers see it."""

from collections.abc import Sequence

import numpy as np

from sensitivity.sparse import Array
from training.data.features import NO_SHARES, standardised, varies
from training.data.history import History

MOST_ROWS = 20_000
"""A sampler is fitted on at most this many rows, evenly spread."""


class Standardiser:
    """Each resource's forecast and then further features, in standard deviations.

    The values for the last table that was asked for are kept.
    """

    def __init__(self, past: History, features: Sequence[str] | None) -> None:
        names = past.covariates if features is None else features
        self._further = standardised(names, past, NO_SHARES)
        self._mean = past.forecast_mw.mean(axis=0)
        self._scale = np.where(varies(past.forecast_mw), past.forecast_mw.std(axis=0), np.inf)
        self._last = past, self._values(past)

    def __call__(self, history: History) -> Array:
        last = self._last
        if last[0] is not history:
            last = self._last = history, self._values(history)
        return last[1]

    def _values(self, history: History) -> Array:
        forecasts = (history.forecast_mw - self._mean) / self._scale
        return np.hstack([forecasts, self._further(history, NO_SHARES)])
