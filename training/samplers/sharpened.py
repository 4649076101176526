"""Errors about a better forecast, which a regression makes from all that is known."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from sensitivity.core import Array, Index, Mask
from training.data.derived import parsed
from training.data.features import NO_SHARES, is_lacking, standardised
from training.data.history import History, with_table
from training.samplers.samplers import BatchSampler, Sampler, sample_by_resource
from training.samplers.standardiser import CachedForHistory

_RIDGE = 1e-4


class SharpenedErrors(BatchSampler):
    """Corrects each forecast by a regression on `predictors`, and samples errors about that.

    The sampler that `fit` makes thus finds similar periods by their corrected forecasts, and not
    among dozens of features. A period that lacks a predictor is sampled as if there were none.
    """

    def __init__(
        self,
        past: History,
        predictors: Sequence[str],
        fit: Callable[[History], Sampler],
        capacity_mw: Array,
    ) -> None:
        self._fit = fit
        self._capacity_mw = capacity_mw
        self._features = standardised(predictors, past, NO_SHARES)
        past = complete_periods(past, predictors)
        self._past = past
        z = self._features(past, NO_SHARES)
        self._slopes = np.zeros((z.shape[1], len(past.resources)))
        for j, resource in enumerate(past.resources):
            others = set(past.resources) - {resource}
            used = np.array([_source(name) not in others for name in self._features.names], bool)
            forecast = past.forecast_mw[:, j]
            self._slopes[used, j] = _fit_slopes(z[:, used], forecast, past.errors_mw[:, j])
        self._corrected = CachedForHistory(self._correct)
        corrected, _ = self._corrected(past)
        self._sampler = fit(corrected)

    def _sample(self, history: History, rows: Index, rng: np.random.Generator) -> Array:
        corrected, is_incomplete = self._corrected(history)
        correction = corrected.forecast_mw[rows] - history.forecast_mw[rows]
        errors = sample_by_resource(self._sampler, corrected, rows, rng) + correction[..., None]
        incomplete = is_incomplete[rows]
        if incomplete.any():
            plain = sample_by_resource(self._plain_sampler, history, rows[incomplete], rng)
            same_count = np.linspace(0, plain.shape[-1] - 1, errors.shape[-1]).round().astype(int)
            errors[incomplete] = plain[..., same_count]
        return errors

    @cached_property
    def _plain_sampler(self) -> Sampler:
        return self._fit(self._past)

    def _correct(self, history: History) -> tuple[History, Mask]:
        """Return the periods with corrected forecasts, and which of them lack a predictor."""
        forecast = history.forecast_mw + self._features(history, NO_SHARES) @ self._slopes
        names = [f"{name}_forecast" for name in history.resources]
        columns = dict(zip(names, forecast.clip(0, self._capacity_mw).T, strict=True))
        corrected = with_table(history, history.table.assign(**columns))
        return corrected, is_lacking(history, self._features.names)


def complete_periods(history: History, features: Sequence[str]) -> History:
    """Return the periods that have all these features, or every period if none has."""
    is_complete = ~is_lacking(history, features)
    if is_complete.all() or not is_complete.any():
        return history
    return history.take(is_complete)


def _source(feature: str) -> str | None:
    """Return what a feature is derived from. One of a resource predicts only that resource."""
    derived = parsed(feature)
    return derived.of if derived else None


def _fit_slopes(z: Array, forecast: Array, errors: Array) -> Array:
    """Regress the errors on `z` and the forecast, whose own effect is left to the sampler."""
    standard_forecast = (forecast - forecast.mean()) / max(forecast.std(), 1e-9)
    regressors = np.column_stack([z, standard_forecast])
    regressors -= regressors.mean(axis=0)
    gram = regressors.T @ regressors / len(z) + _RIDGE * np.eye(regressors.shape[1])
    return np.linalg.solve(gram, regressors.T @ errors / len(z))[:-1]
