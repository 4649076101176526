"""Errors for a given context, from the spread of a forecaster's quantiles or members."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from pomodel import InputError
from sensitivity.core import Array, Index
from training.data.blocks import stratified_sample
from training.data.history import History, summaries_in
from training.samplers.samplers import BatchSampler, resample
from training.samplers.standardiser import MAX_ROWS, CachedForHistory

_REWEIGHTINGS = 4


class EnsembleErrors(BatchSampler):
    """ξ = location + scale · residual, where the scale differs below and above the location.

    Each scale is linear in the ensemble's two spreads, and fitted to the past errors on its side.
    That mends an ensemble that is too narrow or too wide. The residuals of all periods are pooled,
    which keeps their tails and their dependence. For a resource without an ensemble, the forecast
    stands for the spreads.
    """

    def __init__(self, past: History, features: Sequence[str] = ()) -> None:
        if not summaries_in(past):
            raise InputError('The sampler "ensemble" needs a resource with quantiles or members.')
        past = stratified_sample(past, MAX_ROWS)
        lines = list(map(_fit_line, past.forecast_mw.T, past.errors_mw.T))
        self._intercept, self._slope = np.transpose(lines)
        deviations = past.errors_mw - self._location(past.forecast_mw)

        self._spreads = CachedForHistory(_spreads)
        spreads = self._spreads(past)
        self._weights = np.zeros((2, *spreads.shape[1:]))
        for j, deviation in enumerate(deviations.T):
            for side, is_on_side in enumerate([deviation <= 0, deviation >= 0]):
                sizes = np.abs(deviation[is_on_side])
                self._weights[side, :, j] = _fit_scale(spreads[is_on_side, :, j], sizes)
        below, above = self._scales(spreads)
        self._residuals = deviations / np.where(deviations < 0, below, above)

    def _sample(self, history: History, rows: Index, rng: np.random.Generator) -> Array:
        below, above = self._scales(self._spreads(history)[rows])[..., None]
        location = self._location(history.forecast_mw[rows])[..., None]
        residuals = resample(self._residuals, len(rows), rng)
        return location + residuals * np.where(residuals < 0, below, above)

    def _location(self, forecast_mw: Array) -> Array:
        return self._intercept + self._slope * forecast_mw

    def _scales(self, spreads: Array) -> Array:
        """Return (below, above) × periods × resources."""
        return (self._weights[:, None] * spreads).sum(axis=2)


def _spreads(history: History) -> Array:
    """Return the regressors of the scales, as periods × (1, below, above) × resources."""
    regressors = [np.ones_like(history.forecast_mw)]
    for side in ("below", "above"):
        names = []
        for resource in history.resources:
            spread = f"{side}({resource})"
            names.append(spread if spread in history.table else f"{resource}_forecast")
        regressors.append(history.columns(names))
    return np.stack(regressors, axis=1)


def _fit_line(x: Array, y: Array) -> Array:
    """Return the intercept and the slope, by least squares."""
    return np.linalg.lstsq(np.column_stack([np.ones(len(x)), x]), y)[0]


def _fit_scale(regressors: Array, sizes: Array) -> Array:
    """Return weights ≥ 0, by reweighted least squares, since a wide period's size is noisier."""
    if not len(sizes):
        return np.array([1e-9, 0, 0])
    minimum = np.array([0.02 * sizes.mean() + 1e-9, 0, 0])
    weights = minimum
    for _ in range(_REWEIGHTINGS):
        scale = regressors @ weights
        weights, _ = nnls(regressors / scale[:, None], sizes / scale)
        weights = np.maximum(weights, minimum)
    return weights
