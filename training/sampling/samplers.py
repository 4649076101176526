"""Samplers give the errors that a context is scored against during training."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sensitivity.sparse import Array
from training.data.history import History

MOST_SAMPLES = 2000


class Sampler(Protocol):
    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        """Error vectors in MW (samples × resources) for one row of `history`."""


def at_most(errors: Array, rng: np.random.Generator) -> Array:
    if len(errors) <= MOST_SAMPLES:
        return errors
    return errors[rng.integers(len(errors), size=MOST_SAMPLES)]


@dataclass(frozen=True, eq=False)
class PooledErrors:
    """All errors of the `past`, whatever the context."""

    past: History

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        return at_most(self.past.errors_mw, rng)


class BinnedErrors:
    """For each resource apart, past errors whose forecast lay in the same of ten equal bins.

    This loses the correlation between resources, as in the paper.
    """

    def __init__(self, past: History, bins: int = 10, samples: int = 200) -> None:
        self._samples = samples
        self._edges, self._errors = [], []
        for forecast, errors in zip(past.forecast_mw.T, past.errors_mw.T, strict=True):
            edges = np.linspace(forecast.min(), forecast.max(), bins + 1)[1:-1]
            member = np.searchsorted(edges, forecast)
            filled = np.unique(member)
            nearest = [filled[np.abs(filled - k).argmin()] for k in range(bins)]
            self._edges.append(edges)
            self._errors.append([errors[member == k] for k in nearest])

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        resources = zip(history.forecast_mw[row], self._edges, self._errors, strict=True)
        pools = [errors[np.searchsorted(edges, u)] for u, edges, errors in resources]
        return np.column_stack(
            [pool[rng.integers(len(pool), size=self._samples)] for pool in pools]
        )


@dataclass(frozen=True, eq=False)
class NormalErrors:
    """Normal errors whose standard deviation is a share of the forecast, clipped to the range."""

    capacity_mw: Array
    relative_std: float = 0.15
    correlation: float = 0.5
    samples: int = 200

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        return self.draw(np.tile(history.forecast_mw[row], (self.samples, 1)), rng)

    def draw(self, forecast_mw: Array, rng: np.random.Generator) -> Array:
        """One error vector for each row of forecasts."""
        count = len(self.capacity_mw)
        own = rng.standard_normal(forecast_mw.shape)
        # The symmetric square root of a correlation matrix with one value off the diagonal.
        apart, together = np.sqrt([1 - self.correlation, 1 + (count - 1) * self.correlation])
        normal = apart * own + (together - apart) * own.mean(axis=1, keepdims=True)
        errors = self.relative_std * forecast_mw * normal
        return errors.clip(-forecast_mw, self.capacity_mw - forecast_mw)


@dataclass(frozen=True, eq=False)
class Physical:
    """Another sampler's errors, clipped to what can happen at this row's forecast."""

    sampler: Sampler
    capacity_mw: Array

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        forecast = history.forecast_mw[row]
        return self.sampler(history, row, rng).clip(-forecast, self.capacity_mw - forecast)
