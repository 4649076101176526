"""Errors for a given context, lent by the past periods that were most like it."""

from collections.abc import Sequence

import numpy as np

from sensitivity.core import Array, Index
from training.data.blocks import stratified_sample
from training.data.history import History
from training.samplers.samplers import MAX_SAMPLES, BatchSampler
from training.samplers.standardiser import MAX_ROWS, CachedForHistory, Standardiser

SMOOTHING = 0.15

_DISTANCES_AT_ONCE = 50_000
"""Rows are sampled in chunks with about this many distances, which fit in a processor's cache."""

_DISTANCE_OFFSET = 1000.1
"""Adding this to all distances rounds off their last bits, which differ between machines."""


class NearestErrors(BatchSampler):
    """A `Sampler` of the errors of the past periods that were most like the context.

    Args:
        past: The periods that lend their errors.
        features: The columns that count in the distance, beside the forecasts. By default they are
            the covariates.
        neighbours: The number of periods that lend; by default, 5√n of the n periods.
        analog: Whether a neighbour lends its actual output and not its error. That suits resources
            that often end at 0 or at capacity.
        smoothing: The standard deviation of the logarithm of a random factor that stretches each
            error about the median, since the future holds errors beyond the largest one seen.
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
        past = stratified_sample(past, 10 * MAX_ROWS)
        self._standardise = CachedForHistory(Standardiser(past, features))
        self._past_z = self._standardise(past).T.copy()
        self._analog = analog
        self._smoothing = smoothing
        values = past.errors_mw + past.forecast_mw if analog else past.errors_mw
        self._values = values.T.copy()
        self._count = min(neighbours or int(5 * len(past) ** 0.5), len(past))

    def _sample(self, history: History, rows: Index, rng: np.random.Generator) -> Array:
        z = self._standardise(history)
        chunks = _chunks(rows, self._past_z.shape[1])
        nearest = np.concatenate([self._neighbours(z[chunk]) for chunk in chunks])
        if self._count > MAX_SAMPLES:
            drawn = rng.integers(self._count, size=(len(rows), MAX_SAMPLES))
            nearest = np.take_along_axis(nearest, drawn, axis=1)
        errors = self._values.take(nearest, axis=1).swapaxes(0, 1)
        if self._analog:
            errors -= history.forecast_mw[rows, :, None]
        return _smooth(errors, self._smoothing, rng)

    def _neighbours(self, z: Array) -> Index:
        distances = _squared_differences(z, self._past_z).sum(axis=1)
        return _nearest(distances, self._count, in_order=True)


class SeparateErrors(BatchSampler):
    """Each resource takes the errors of the periods that were nearest in its own forecast.

    Among twenty forecasts no past period is near in all, but many are near in any one. So 10√n of
    the n periods lend, or at most a third. The errors are then paired up as they ranked in the
    periods that were nearest overall, which restores their dependence. Weather forecasters know
    this as the Schaake shuffle. They are stretched as those of `NearestErrors` are.

    A fall is lent as a share of the forecast. A high forecast has mostly lower neighbours, and in
    MW their falls could never take all of it away.
    """

    def __init__(self, past: History, features: Sequence[str] | None = None) -> None:
        past = stratified_sample(past, MAX_ROWS)
        self._standardise = CachedForHistory(Standardiser(past, features))
        self._past_z = self._standardise(past).T.copy()
        errors = past.errors_mw.T.copy()
        relative_errors = errors / np.maximum(past.forecast_mw.T, 1e-9)
        self._lent = np.where(errors < 0, relative_errors, errors)
        # numpy sorts 16-bit integers by radix, which is stable and fast.
        self._ranks = errors.argsort(kind="stable").argsort().astype(np.uint16)
        self._count = max(min(int(10 * len(past) ** 0.5), len(past) // 3), 1)

    def _sample(self, history: History, rows: Index, rng: np.random.Generator) -> Array:
        z = self._standardise(history)
        errors = []
        for chunk in _chunks(rows, self._lent.size):
            shuffled = self._schaake_shuffle(z[chunk], history.forecast_mw[chunk])
            errors.append(_smooth(shuffled, SMOOTHING, rng))
        return np.concatenate(errors)

    def _schaake_shuffle(self, z: Array, forecast_mw: Array) -> Array:
        resources, periods = self._lent.shape
        squares = _squared_differences(z, self._past_z)
        by_forecast = squares[:, :resources]
        of_forecasts = by_forecast.sum(axis=1)
        of_features = squares[:, resources:].sum(axis=1)

        # The rest of the context counts a little, and decides among equal forecasts.
        by_forecast += (0.05 / resources * of_forecasts + 0.1 * of_features)[:, None]
        own_neighbours = _nearest(by_forecast, self._count)
        lent = self._lent.take(own_neighbours + periods * np.arange(resources)[:, None])
        own_errors = np.maximum(lent, 0) + np.minimum(lent, 0) * forecast_mw[..., None]

        joint_neighbours = np.sort(_nearest(of_forecasts + of_features, self._count))
        ranks = self._ranks.take(joint_neighbours, axis=1).swapaxes(0, 1)
        order = ranks.argsort(kind="stable")
        # One flat index is three times as fast as `np.put_along_axis`.
        order += np.arange(0, order.size, self._count).reshape(-1, resources, 1)
        errors = np.empty(order.size)
        errors[order] = np.sort(own_errors)
        return errors.reshape(order.shape)


def _chunks(rows: Index, distances_per_row: int) -> list[Index]:
    size = max(_DISTANCES_AT_ONCE // distances_per_row, 1)
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _squared_differences(z: Array, past_z: Array) -> Array:
    """Return contexts × features × past periods."""
    differences = past_z - z[..., None]
    return np.square(differences, out=differences)


def _nearest(distances: Array, count: int, in_order: bool = False) -> Index:
    """Return the positions of the `count` smallest distances along the last axis.

    How numpy's partition breaks ties depends on the CPU, so no two keys may be equal. Positive
    floats sort as their bits do, and each gets its position as its last bits, so the earlier period
    wins a tie. The `distances` are overwritten, since new memory costs more than the arithmetic.
    """
    periods = distances.shape[-1]
    position_bits = 2 ** periods.bit_length() - 1
    distances += _DISTANCE_OFFSET
    keys = distances.view(np.int64)
    keys &= ~position_bits
    keys |= np.arange(periods)
    keys.partition(count - 1)
    nearest = np.sort(keys[..., :count]) if in_order else keys[..., :count]
    return nearest & position_bits


def _smooth(errors: Array, smoothing: float, rng: np.random.Generator) -> Array:
    """Stretch each sample about the median by a random factor.

    Stretching about 0 would turn the bias of a forecast into a spread that it does not have.
    """
    rows, _, samples = errors.shape
    median = _median(errors)
    deviations = errors - median
    deviations *= rng.lognormal(0, smoothing, (rows, 1, samples))
    return median + deviations


def _median(values: Array) -> Array:
    """Return the median along the last axis, by one partition. `np.median` takes a slower two."""
    count = values.shape[-1]
    parted = np.partition(values, count // 2)
    below = parted[..., : (count + 1) // 2].max(axis=-1, keepdims=True)
    return (below + parted[..., [count // 2]]) / 2
