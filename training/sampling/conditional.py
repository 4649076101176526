"""Errors for a given context, estimated from history alone. Error vectors stay whole."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import expit

from sensitivity.sparse import Array, Mask
from training.data.features import standardised
from training.data.history import History
from training.sampling.samplers import at_most

MOST_ROWS = 20_000
"""A fit uses at most this many rows, evenly spread."""

_NO_SHARES = pd.Series(dtype=float)


def thinned(history: History, most: int) -> History:
    if len(history) <= most:
        return history
    return history.take(np.linspace(0, len(history) - 1, most).astype(int))


class _Standardiser:
    """Forecasts and further features in standard deviations, kept for the last table asked for."""

    def __init__(self, past: History, features: Sequence[str] | None) -> None:
        names = [f"{name}_forecast" for name in past.resources]
        names += past.covariates if features is None else features
        self._features = standardised(names, past, _NO_SHARES)
        self._last = past, self._features(past, _NO_SHARES)

    def __call__(self, history: History) -> Array:
        last = self._last
        if last[0] is not history:
            last = self._last = history, self._features(history, _NO_SHARES)
        return last[1]


class NearestErrors:
    """The errors of the past periods whose forecasts and `features` were nearest.

    By default those are the covariates, and there are 5√n `neighbours` among n periods. With
    `analog`, a neighbour lends its actual output and not its error, which suits resources that
    often end at 0 or at capacity. Each vector is stretched by a log-normal factor with the standard
    deviation `smoothing`, since the future holds errors somewhat beyond the largest one seen.
    """

    def __init__(
        self,
        past: History,
        features: Sequence[str] | None = None,
        *,
        neighbours: int | None = None,
        analog: bool = False,
        smoothing: float = 0.15,
    ) -> None:
        past = thinned(past, 10 * MOST_ROWS)
        self._standard = _Standardiser(past, features)
        self._analog, self._smoothing = analog, smoothing
        self._values = past.errors_mw + past.forecast_mw if analog else past.errors_mw
        self._count = min(neighbours or int(5 * len(past) ** 0.5), len(past))
        z = self._standard(past)
        self._tree = KDTree(z) if z.shape[1] else None

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        values = self._values
        if self._tree is not None:
            _, nearest = self._tree.query(self._standard(history)[row], self._count)
            values = values[np.atleast_1d(nearest)]
        errors = at_most(values, rng)
        if self._analog:
            errors = errors - history.forecast_mw[row]
        return errors * rng.lognormal(0, self._smoothing, (len(errors), 1))


class RescaledErrors:
    """ξ = location + scale · residual, with both fitted to the context and the residuals pooled.

    Location and scale are linear in the forecasts and `features` (by default the covariates), and
    fitted by normal likelihood.
    """

    def __init__(self, past: History, features: Sequence[str] | None = None) -> None:
        past = thinned(past, MOST_ROWS)
        self._standard = _Standardiser(past, features)
        self._unit = np.maximum(past.errors_mw.std(axis=0), 1e-9)
        design, errors = _design(self._standard(past)), past.errors_mw / self._unit
        fits = [_location_and_scale(design, column) for column in errors.T]
        self._location, self._scale = np.transpose(fits, (1, 2, 0))
        self._residuals = (errors - design @ self._location) / _positive(design @ self._scale)

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        design = _design(self._standard(history)[row : row + 1])
        residuals = at_most(self._residuals, rng)
        return self._unit * (design @ self._location + _positive(design @ self._scale) * residuals)


def _design(z: Array) -> Array:
    return np.column_stack([np.ones(len(z)), z])


def _positive(raw: Array) -> Array:
    """`raw` itself above 0.3 or so, and never under 0.02."""
    return 0.02 + np.logaddexp(0, 10 * raw) / 10


def _location_and_scale(design: Array, errors: Array) -> Array:
    """The two rows of coefficients. Slopes that the data do not support are dropped and the rest
    fitted again: a slope that is only noise would shift every interval."""
    kept = np.ones((2, design.shape[1]), dtype=bool)
    first = _likeliest(design, errors, kept)
    information = (design**2).T @ _positive(design @ first[1]) ** -2 * [[1], [2]]
    kept[:, 1:] = (first**2 * information > np.log(len(errors)))[:, 1:]  # Schwarz's criterion
    return _likeliest(design, errors, kept)


def _likeliest(design: Array, errors: Array, kept: Mask) -> Array:
    def loss(flat: Array) -> tuple[float, Array]:
        location, raw = (flat.reshape(2, -1) * kept) @ design.T
        scale = _positive(raw)
        residual = (errors - location) / scale
        slopes = np.array([-residual, (1 - residual**2) * expit(10 * raw)]) / scale
        value = np.mean(np.log(scale) + residual**2 / 2)
        return float(value), (slopes @ design * kept).ravel() / len(errors)

    start = np.zeros(kept.shape)
    start[1, 0] = 1
    return minimize(loss, start.ravel(), jac=True, method="L-BFGS-B").x.reshape(2, -1) * kept
