"""Samplers give the errors that a context is scored against during training."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeGuard, cast

import numpy as np

from pomodel import InputError
from sensitivity.core import Array, Index
from training.data.history import History

MAX_SAMPLES = 2000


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


class BatchSampler:
    """A `Sampler` that draws for many rows at once."""

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        """Errors drawn by `rng` for this `row` of `history`, in MW, as samples × resources."""
        return self._sample(history, np.array([row]), rng)[0].T.copy()

    def _sample(self, history: History, rows: Index, rng: np.random.Generator) -> Array:
        """Return rows × resources × samples, since numpy is fastest along a long last axis."""
        raise NotImplementedError


def sample_errors(
    sampler: Sampler, history: History, rows: Index, rng: np.random.Generator
) -> Sequence[Array]:
    """Return the errors of each row, as samples × resources.

    Our samplers give one array. A user's gives a list, whose entries may differ in length.
    """
    if _takes_batches(sampler):
        errors = sampler._sample(history, np.asarray(rows), rng)
        return cast(Sequence[Array], errors.swapaxes(1, 2))
    return [_checked(sampler(history, row, rng), history, row) for row in rows]


def sample_by_resource(
    sampler: Sampler, history: History, rows: Index, rng: np.random.Generator
) -> Array:
    """Return the errors of some rows as one array of rows × resources × samples."""
    if _takes_batches(sampler):
        return sampler._sample(history, rows, rng)
    errors = sample_errors(sampler, history, rows, rng)
    if len(set(map(len, errors))) > 1:
        raise InputError("An error model must give the same number of errors for every context.")
    return np.array([own.T for own in errors])


def _takes_batches(sampler: Sampler) -> TypeGuard[BatchSampler]:
    """A user's sampler takes one row at a time, even if it is a subclass of ours or is clipped."""
    if isinstance(sampler, ClippedErrors):
        return _takes_batches(sampler.sampler)
    return type(sampler).__call__ is BatchSampler.__call__


def _checked(given: Array, history: History, row: int) -> Array:
    errors = np.asarray(given)
    count = len(history.resources)
    if errors.shape[1:] != (count,) or not len(errors) or not np.isfinite(errors).all():
        raise InputError(
            f"A sampler must give finite errors as samples × {count} resources, but "
            f"gave the shape {errors.shape} for row {history.label(row)}."
        )
    return errors


def resample(pool: Array, rows: int, rng: np.random.Generator) -> Array:
    """Give each of so many rows all of a pool of errors, or `MAX_SAMPLES` draws from a larger one.

    The pool is periods × resources, and the result is rows × resources × samples.
    """
    by_resource = np.ascontiguousarray(pool.T)
    if len(pool) <= MAX_SAMPLES:
        return np.tile(by_resource, (rows, 1, 1))
    drawn = rng.integers(len(pool), size=(rows, MAX_SAMPLES))
    return by_resource.take(drawn, axis=1).swapaxes(0, 1)


@dataclass(frozen=True, eq=False)
class PooledErrors(BatchSampler):
    """A `Sampler` of all past errors, whatever the context. Of more than 2,000, it draws so many.

    Attributes:
        past: The periods that lend their errors.
    """

    past: History

    def _sample(self, history: History, rows: Index, rng: np.random.Generator) -> Array:
        return resample(self.past.errors_mw, len(rows), rng)


class BinnedErrors(BatchSampler):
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
        forecasts = past.forecast_mw
        self._edges = np.linspace(forecasts.min(axis=0), forecasts.max(axis=0), bins + 1)[1:-1]
        bin_of_period = self._bins_of(forecasts)
        # Sorted by bin, each resource's errors in a bin are one range of rows.
        order = bin_of_period.argsort(axis=0, kind="stable")
        self._errors = np.take_along_axis(past.errors_mw, order, axis=0)
        self._ranges = np.array([_ranges_of_bins(own, bins) for own in bin_of_period.T])

    def _sample(self, history: History, rows: Index, rng: np.random.Generator) -> Array:
        resources = np.arange(len(self._ranges))
        ranges = self._ranges[resources, self._bins_of(history.forecast_mw[rows])]
        starts, stops = np.split(ranges, 2, axis=-1)
        drawn = rng.integers(starts, stops, (len(rows), len(resources), self._samples))
        return self._errors[drawn, resources[:, None]]

    def _bins_of(self, forecast_mw: Array) -> Index:
        return (forecast_mw > self._edges[:, None]).sum(axis=0)


def _ranges_of_bins(bin_of_period: Index, bins: int) -> Index:
    """Return each bin's (start, stop) in the sorted periods. An empty bin borrows a range."""
    filled, sizes = np.unique(bin_of_period, return_counts=True)
    ranges = np.column_stack([sizes.cumsum() - sizes, sizes.cumsum()])
    nearest_filled = np.abs(filled - np.arange(bins)[:, None]).argmin(axis=1)
    return ranges[nearest_filled]


@dataclass(frozen=True, eq=False)
class NormalErrors(BatchSampler):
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

    def draw(self, forecast_mw: Array, rng: np.random.Generator) -> Array:
        """One error vector in MW for each row of forecasts.

        Args:
            forecast_mw: The forecasts, as periods × resources.
            rng: The source of the random numbers.
        """
        independent = rng.standard_normal(forecast_mw.shape)
        common = independent.mean(axis=1, keepdims=True)
        # The symmetric square root of a correlation matrix with one value off the diagonal.
        apart = np.sqrt(1 - self.correlation)
        together = np.sqrt(1 + (len(self.capacity_mw) - 1) * self.correlation)
        correlated = apart * independent + (together - apart) * common
        errors = self.relative_std * forecast_mw * correlated
        return errors.clip(-forecast_mw, self.capacity_mw - forecast_mw)

    def _sample(self, history: History, rows: Index, rng: np.random.Generator) -> Array:
        errors = self.draw(history.forecast_mw[rows].repeat(self.samples, axis=0), rng)
        return errors.reshape(len(rows), self.samples, -1).swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class ClippedErrors(BatchSampler):
    """Another sampler's errors, clipped so that each output lies between 0 and its capacity."""

    sampler: Sampler
    capacity_mw: Array

    def _sample(self, history: History, rows: Index, rng: np.random.Generator) -> Array:
        errors = sample_by_resource(self.sampler, history, rows, rng)
        forecast = history.forecast_mw[rows]
        return errors.clip(-forecast[..., None], (self.capacity_mw - forecast)[..., None])
