"""Errors for a given context, from a regression of their location and scale on it."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from sensitivity.sparse import Array, Mask
from training.data.blocks import thinned
from training.data.history import History
from training.samplers.samplers import MOST_SAMPLES, at_most
from training.samplers.standardiser import MOST_ROWS, Standardiser


class RescaledErrors:
    """A `Sampler` of  ξ = location + scale · residual,  with the residuals of all periods pooled.

    Location and scale are linear in the resource's own forecast, the mean of the other forecasts
    and the features. They are fitted by normal likelihood.

    If the residuals pass a test of normality, normal ones with their covariance are drawn instead.
    All the residuals then inform the tails, and not only the few that lie there.

    Args:
        past: The periods to fit to.
        features: The columns to fit to, beside the forecasts. By default they are the covariates.
    """

    def __init__(self, past: History, features: Sequence[str] | None = None) -> None:
        past = thinned(past, MOST_ROWS)
        self._standard = Standardiser(past, features)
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
        """Up to 2,000 errors for this `row` of `history`, with any draws taken from `rng`."""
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
    from scipy.stats import normaltest  # It takes half a second, which most commands can spare.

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
