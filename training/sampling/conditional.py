"""Errors for a given context, estimated from history alone. Error vectors stay whole."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import expit
from scipy.stats import normaltest

from sensitivity.sparse import Array, Index, Mask
from training.data.features import standardised
from training.data.history import History
from training.sampling.samplers import MOST_SAMPLES, at_most

MOST_ROWS = 20_000
"""A fit uses at most this many rows, evenly spread."""

SMOOTHING = 0.15
_NO_SHARES = pd.Series(dtype=float)


def thinned(history: History, most: int) -> History:
    """One row from each of `most` equal stretches. Even steps might always hit the same hour."""
    if len(history) <= most:
        return history
    edges = np.arange(most + 1) * len(history) // most
    return history.take(np.random.default_rng(0).integers(edges[:-1], edges[1:]))


class _Standardiser:
    """Each resource's forecast and then further features, in standard deviations.

    The values for the last table that was asked for are kept.
    """

    def __init__(self, past: History, features: Sequence[str] | None) -> None:
        self._further = standardised(
            past.covariates if features is None else features, past, _NO_SHARES
        )
        spread = past.forecast_mw.std(axis=0)
        varies = spread > 1e-9 * (1 + past.forecast_mw.max(axis=0))
        self._mean, self._scale = past.forecast_mw.mean(axis=0), np.where(varies, spread, np.inf)
        self._last = past, self._values(past)

    def __call__(self, history: History) -> Array:
        last = self._last
        if last[0] is not history:
            last = self._last = history, self._values(history)
        return last[1]

    def _values(self, history: History) -> Array:
        forecasts = (history.forecast_mw - self._mean) / self._scale
        return np.hstack([forecasts, self._further(history, _NO_SHARES)])


class NearestErrors:
    """The errors of the past periods whose forecasts and `features` were nearest.

    By default those are the covariates, and there are 5√n `neighbours` among n periods. With
    `analog`, a neighbour lends its actual output and not its error, which suits resources that
    often end at 0 or at capacity. Each vector is stretched about the median by a log-normal factor
    with the standard deviation `smoothing`, since the future holds errors somewhat beyond the
    largest one seen.
    """

    def __init__(
        self,
        past: History,
        features: Sequence[str] | None = None,
        *,
        neighbours: int | None = None,
        analog: bool = False,
        smoothing: float = SMOOTHING,
    ) -> None:
        past = thinned(past, 10 * MOST_ROWS)
        self._standard = _Standardiser(past, features)
        self._analog, self._smoothing = analog, smoothing
        self._values = past.errors_mw + past.forecast_mw if analog else past.errors_mw
        self._count = min(neighbours or int(5 * len(past) ** 0.5), len(past))
        self._tree = KDTree(self._standard(past))

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        _, nearest = self._tree.query(self._standard(history)[row], self._count)
        errors = at_most(self._values[np.atleast_1d(nearest)], rng)
        if self._analog:
            errors = errors - history.forecast_mw[row]
        return _stretched(errors, self._smoothing, rng)


class SeparateErrors:
    """Each resource takes the errors of the periods that were nearest in its own forecast.

    Among twenty forecasts no past period is near in all, but many are near in any one. The errors
    are then paired up as they ranked in the periods that were nearest overall, which restores
    their dependence. Weather forecasters know this as the Schaake shuffle.

    A fall is lent as a share of the forecast. A high forecast has mostly lower neighbours, and in
    MW their falls could never take all of it away.
    """

    def __init__(self, past: History, features: Sequence[str] | None = None) -> None:
        past = thinned(past, MOST_ROWS)
        self._standard = _Standardiser(past, features)
        self._z = np.ascontiguousarray(self._standard(past).T)
        self._errors = np.ascontiguousarray(past.errors_mw.T)
        self._falls = self._errors / np.maximum(past.forecast_mw.T, 1e-9)
        self._count = max(min(int(10 * len(past) ** 0.5), len(past) // 3), 1)

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        squares = (self._z - self._standard(history)[row][:, None]) ** 2
        forecasts, further = np.split(squares, [len(self._errors)])
        # The rest of the context counts a little, and decides among equal forecasts.
        distance = forecasts + (0.05 * forecasts.mean(axis=0) + 0.1 * further.sum(axis=0))
        nearest = self._nearest(distance)
        own = np.take_along_axis(self._errors, nearest, axis=1)
        falls = np.take_along_axis(self._falls, nearest, axis=1)
        own = np.sort(np.where(own < 0, falls * history.forecast_mw[row][:, None], own))
        together = self._errors[:, self._nearest(squares.sum(axis=0))]
        errors = np.empty_like(own)
        np.put_along_axis(errors, together.argsort(), own, axis=1)
        return _stretched(errors.T, SMOOTHING, rng)

    def _nearest(self, distance: Array) -> Index:
        return np.argpartition(distance, self._count - 1)[..., : self._count]


def _stretched(errors: Array, smoothing: float, rng: np.random.Generator) -> Array:
    """Stretching about 0 would turn the bias of a forecast into a spread that it does not have."""
    median = np.median(errors, axis=0)
    return median + (errors - median) * rng.lognormal(0, smoothing, (len(errors), 1))


class RescaledErrors:
    """ξ = location + scale · residual, with both fitted to the context and the residuals pooled.

    Location and scale are linear in the resource's own forecast, the mean of the other forecasts
    and `features` (by default the covariates). They are fitted by normal likelihood.

    If the residuals pass a test of normality, normal ones with their covariance are drawn instead.
    All the residuals then inform the tails, and not only the few that lie there.
    """

    def __init__(self, past: History, features: Sequence[str] | None = None) -> None:
        past = thinned(past, MOST_ROWS)
        self._standard = _Standardiser(past, features)
        self._unit = np.maximum(past.errors_mw.std(axis=0), 1e-9)
        designs = _designs(self._standard(past), len(self._unit))
        errors = past.errors_mw / self._unit
        self._fits = np.array(list(map(_location_and_scale, designs, errors.T)))
        location, scale = self._predicted(designs)
        self._residuals = (errors - location) / scale
        self._moments = None
        if _look_normal(self._residuals):
            covariance = np.atleast_2d(np.cov(self._residuals.T))
            self._moments = self._residuals.mean(axis=0), covariance

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        z = self._standard(history)[row : row + 1]
        location, scale = self._predicted(_designs(z, len(self._unit)))
        if self._moments is not None:
            residuals = rng.multivariate_normal(*self._moments, MOST_SAMPLES, method="eigh")
        else:
            residuals = at_most(self._residuals, rng)
        return self._unit * (location + scale * residuals)

    def _predicted(self, designs: Array) -> tuple[Array, Array]:
        location, raw = (designs @ self._fits.swapaxes(1, 2)).T
        return location, _positive(raw)


def _look_normal(residuals: Array) -> bool:
    """Whether skewness and kurtosis are normal, in each column and in their sum, at the 1% level.

    A few hundred rows could hide heavy tails, so they never pass.
    """
    columns = np.column_stack([residuals, residuals.sum(axis=1)])
    if len(columns) < 500 or columns.std(axis=0).min() < 1e-6:
        return False
    return bool(normaltest(columns).pvalue.min() > 0.01 / columns.shape[1])


def _designs(z: Array, resources: int) -> Array:
    """The regressors of each resource: resources × rows × regressors."""
    forecasts, further = np.split(z, [resources], axis=1)
    others = (forecasts.sum(axis=1, keepdims=True) - forecasts) / max(resources - 1, 1)
    ones = np.ones(len(z))
    pairs = zip(forecasts.T, others.T, strict=True)
    return np.array([np.column_stack([ones, own, rest, further]) for own, rest in pairs])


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
    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 40})
    return found.x.reshape(2, -1) * kept
