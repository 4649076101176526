"""Samplers give the errors that a context is scored against during training."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pomodel import InputError
from sensitivity.sparse import Array
from training.data.history import History

MOST_SAMPLES = 2000


class Sampler(Protocol):
    """The protocol of a sampler, which gives the errors that a context is scored against."""

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        """Equally likely errors for one context, in MW, as samples × resources.

        Args:
            history: The periods that the context is one of.
            row: The position of the context among them.
            rng: The source of all random numbers, so that one seed gives one result.
        """


SamplerFactory = Callable[[History, Sequence[str]], Sampler]
"""Fits a sampler to past periods. It may use the named covariates and features of the calendar."""


def at_most(errors: Array, rng: np.random.Generator) -> Array:
    if len(errors) <= MOST_SAMPLES:
        return errors
    return errors[rng.integers(len(errors), size=MOST_SAMPLES)]


@dataclass(frozen=True, eq=False)
class PooledErrors:
    """A `Sampler` of all past errors, whatever the context.

    Attributes:
        past: The periods that lend their errors.
    """

    past: History

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        """All errors, or 2,000 drawn by `rng` if there are more. `history` and `row` are unused."""
        return at_most(self.past.errors_mw, rng)


class BinnedErrors:
    """A `Sampler` of past errors at similar forecasts, for each resource apart.

    This loses the correlation between resources, as in the paper.

    Args:
        past: The periods that lend their errors.
        bins: The number of equally wide bins that each resource's forecasts are cut into. An empty
            bin takes the errors of the nearest one that has any.
        samples: The number of errors to draw for a context.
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
        """Errors drawn by `rng` from the bins of the forecasts in this `row` of `history`."""
        resources = zip(history.forecast_mw[row], self._edges, self._errors, strict=True)
        pools = [errors[np.searchsorted(edges, u)] for u, edges, errors in resources]
        return np.column_stack(
            [pool[rng.integers(len(pool), size=self._samples)] for pool in pools]
        )


@dataclass(frozen=True, eq=False)
class NormalErrors:
    """A `Sampler` of normal errors, clipped so that each output lies between 0 and its capacity.

    Attributes:
        capacity_mw: The capacity of each resource.
        relative_std: The standard deviation of an error, as a share of its forecast.
        correlation: The correlation between the errors of any two resources.
        samples: The number of errors to draw for a context.
    """

    capacity_mw: Array
    relative_std: float = 0.15
    correlation: float = 0.5
    samples: int = 200

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        """Errors drawn by `rng` for the forecasts in this `row` of `history`."""
        return self.draw(np.tile(history.forecast_mw[row], (self.samples, 1)), rng)

    def draw(self, forecast_mw: Array, rng: np.random.Generator) -> Array:
        """One error vector in MW for each row of forecasts.

        Args:
            forecast_mw: The forecasts, as periods × resources.
            rng: The source of the random numbers.
        """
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
        forecast, errors = history.forecast_mw[row], np.asarray(self.sampler(history, row, rng))
        if errors.shape[1:] != forecast.shape or not (len(errors) and np.isfinite(errors).all()):
            raise InputError(
                f"A sampler must give finite errors as samples × {len(forecast)} resources, but "
                f"gave the shape {errors.shape} for row {history.label(row)}."
            )
        return errors.clip(-forecast, self.capacity_mw - forecast)
