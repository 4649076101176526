"""Errors for a given context, from the spread of a forecaster's quantiles or members."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from pomodel import InputError
from sensitivity.sparse import Array
from training.data.blocks import thinned
from training.data.history import History, summaries_in
from training.samplers.samplers import at_most
from training.samplers.standardiser import MOST_ROWS


class EnsembleErrors:
    """ξ = location + scale · residual, where the scale differs below and above the location.

    Each scale is linear in the ensemble's two spreads, and fitted to the past errors on its side.
    That mends an ensemble that is too narrow or too wide. The residuals of all periods are pooled,
    which keeps their tails and their dependence. For a resource without an ensemble, the forecast
    stands for the spreads.
    """

    def __init__(self, past: History, features: Sequence[str] = ()) -> None:
        if not summaries_in(past):
            raise InputError('The sampler "ensemble" needs a resource with quantiles or members.')
        past = thinned(past, MOST_ROWS)
        self._last = past, _spreads(past)
        pairs = zip(past.forecast_mw.T, past.errors_mw.T, strict=True)
        self._trend = np.array([_line(forecast, errors) for forecast, errors in pairs]).T
        misses, spreads = past.errors_mw - self._location(past.forecast_mw), self._last[1]
        self._fits = np.zeros((2, 3, len(past.resources)))
        for j, miss in enumerate(misses.T):
            for side, is_there in enumerate((miss <= 0, miss >= 0)):
                self._fits[side, :, j] = _scale(spreads[is_there, :, j], np.abs(miss[is_there]))
        below, above = ((fit * spreads).sum(axis=1) for fit in self._fits)
        self._residuals = misses / np.where(misses < 0, below, above)

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        last = self._last
        if last[0] is not history:
            last = self._last = history, _spreads(history)
        below, above = (self._fits * last[1][row]).sum(axis=1)
        residuals = at_most(self._residuals, rng)
        misses = residuals * np.where(residuals < 0, below, above)
        return self._location(history.forecast_mw[row]) + misses

    def _location(self, forecast_mw: Array) -> Array:
        return self._trend[0] + self._trend[1] * forecast_mw


def _spreads(history: History) -> Array:
    """Periods × (1, below, above) × resources."""
    columns = [np.ones_like(history.forecast_mw)]
    for side in ("below", "above"):
        names = {f"{side}({j})": f"{j}_forecast" for j in history.resources}
        columns.append(history.columns([k if k in history.table else names[k] for k in names]))
    return np.stack(columns, axis=1)


def _line(x: Array, y: Array) -> Array:
    return np.linalg.lstsq(np.column_stack([np.ones(len(x)), x]), y)[0]


def _scale(design: Array, size: Array) -> Array:
    """Weights ≥ 0. A wide period's size is the noisier, so each round divides by the last scale."""
    least = np.array([0.02 * size.sum() / max(len(size), 1) + 1e-9, 0, 0])
    fit = least
    for _ in range(4 if len(size) else 0):
        scale = design @ fit
        fit = np.maximum(nnls(design / scale[:, None], size / scale)[0], least)
    return fit
