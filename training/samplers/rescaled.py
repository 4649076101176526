"""Errors for a given context, from a regression of their location and scale on it."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import normaltest

from sensitivity.core import Array, Index, Mask
from training.data.blocks import stratified_sample
from training.data.history import History
from training.samplers.samplers import MAX_SAMPLES, BatchSampler, resample
from training.samplers.standardiser import MAX_ROWS, CachedForHistory, Standardiser


class RescaledErrors(BatchSampler):
    """A `Sampler` of  ξ = location + scale · residual,  with the residuals of all periods pooled.

    Location and scale are linear in the resource's own forecast, the mean of the other forecasts
    and the features. They are fitted by normal likelihood. A context gets up to 2,000 errors.

    If the residuals pass a test of normality, normal ones with their covariance are drawn instead.
    All the residuals then inform the tails, and not only the few that lie there.

    Args:
        past: The periods to fit to.
        features: The columns to fit to, beside the forecasts. By default they are the covariates.
    """

    def __init__(self, past: History, features: Sequence[str] | None = None) -> None:
        past = stratified_sample(past, MAX_ROWS)
        self._standardise = CachedForHistory(Standardiser(past, features))
        self._unit_mw = np.maximum(past.errors_mw.std(axis=0), 1e-9)
        regressors = _regressors(self._standardise(past), len(self._unit_mw))
        errors = past.errors_mw / self._unit_mw
        self._coefficients = np.array(list(map(_fit_location_and_scale, regressors, errors.T)))
        location, scale = self._predict(regressors)
        self._residuals = (errors - location) / scale
        self._normal: tuple[Array, Array] | None = None
        if _look_normal(self._residuals):
            covariance = np.atleast_2d(np.cov(self._residuals.T))
            self._normal = (self._residuals.mean(axis=0), covariance)

    def _sample(self, history: History, rows: Index, rng: np.random.Generator) -> Array:
        z = self._standardise(history)[rows]
        location, scale = self._predict(_regressors(z, len(self._unit_mw)))
        errors = self._draw_residuals(len(rows), rng)
        errors *= (self._unit_mw * scale)[..., None]
        errors += (self._unit_mw * location)[..., None]
        return errors

    def _draw_residuals(self, rows: int, rng: np.random.Generator) -> Array:
        if self._normal is None:
            return resample(self._residuals, rows, rng)
        mean, covariance = self._normal
        residuals = rng.multivariate_normal(mean, covariance, (rows, MAX_SAMPLES), method="eigh")
        return residuals.swapaxes(1, 2).copy()

    def _predict(self, regressors: Array) -> tuple[Array, Array]:
        """Return the location and the scale, each as rows × resources."""
        location, raw_scale = (regressors @ self._coefficients.swapaxes(1, 2)).T
        return location, _softplus(raw_scale)


def _look_normal(residuals: Array) -> bool:
    """Test at the 1% level whether skewness and kurtosis are normal, in each column and their sum.

    A few hundred rows could hide heavy tails, so they never pass.
    """
    columns = np.column_stack([residuals, residuals.sum(axis=1)])
    if len(columns) < 500 or columns.std(axis=0).min() < 1e-6:
        return False
    return bool(normaltest(columns).pvalue.min() > 0.01 / columns.shape[1])


def _regressors(z: Array, resources: int) -> Array:
    """Return resources × rows × (1, own forecast, mean of the other forecasts, features)."""
    forecasts = z[:, :resources].T
    regressors = np.ones((resources, len(z), 3 + z.shape[1] - resources))
    regressors[..., 1] = forecasts
    regressors[..., 2] = (forecasts.sum(axis=0) - forecasts) / max(resources - 1, 1)
    regressors[..., 3:] = z[:, resources:]
    return regressors


def _softplus(raw: Array) -> Array:
    """Return about `raw` itself above 0.3, and never less than 0.02."""
    return 0.02 + np.maximum(raw, 0) + np.log1p(np.exp(-10 * np.abs(raw))) / 10


def _fit_location_and_scale(regressors: Array, errors: Array) -> Array:
    """Return the coefficients of one resource's location and of its scale, as two rows.

    Slopes that the data do not support are dropped, and the rest are fitted again: a slope that is
    only noise would shift every interval.
    """
    is_used = np.ones((2, regressors.shape[1]), dtype=bool)
    first = _maximise_likelihood(regressors, errors, is_used)
    scale = _softplus(regressors @ first[1])
    location_information = (regressors**2).T @ scale**-2
    fisher_information = np.array([location_information, 2 * location_information])
    is_used = first**2 * fisher_information > np.log(len(errors))  # Schwarz's criterion
    is_used[:, 0] = True
    return _maximise_likelihood(regressors, errors, is_used)


def _maximise_likelihood(regressors: Array, errors: Array, is_used: Mask) -> Array:
    def loss_and_gradient(coefficients: Array) -> tuple[float, Array]:
        location, raw_scale = (coefficients.reshape(2, -1) * is_used) @ regressors.T
        scale = _softplus(raw_scale)
        residual = (errors - location) / scale
        loss = np.mean(np.log(scale) + residual**2 / 2)
        grad_location = -residual / scale
        grad_raw_scale = (1 - residual**2) * expit(10 * raw_scale) / scale
        gradient = np.array([grad_location, grad_raw_scale]) @ regressors / len(errors)
        return float(loss), (gradient * is_used).ravel()

    start = np.zeros(is_used.shape)
    start[1, 0] = 1
    result = minimize(
        loss_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 40}
    )
    return result.x.reshape(2, -1) * is_used
