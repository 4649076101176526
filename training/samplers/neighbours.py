"""Errors for a given context, lent by the past periods that were most like it."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from sensitivity.sparse import Array, Index
from training.data.blocks import thinned
from training.data.history import History
from training.samplers.samplers import at_most
from training.samplers.standardiser import MOST_ROWS, Standardiser

SMOOTHING = 0.15


class NearestErrors:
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
        past = thinned(past, 10 * MOST_ROWS)
        self._standard = Standardiser(past, features)
        self._analog, self._smoothing = analog, smoothing
        self._values = past.errors_mw + past.forecast_mw if analog else past.errors_mw
        self._count = min(neighbours or int(5 * len(past) ** 0.5), len(past))
        self._tree = KDTree(self._standard(past))

    def __call__(self, history: History, row: int, rng: np.random.Generator) -> Array:
        """The neighbours' errors for this `row` of `history`, stretched at random by `rng`."""
        _, nearest = self._tree.query(self._standard(history)[row], self._count)
        errors = at_most(self._values[np.atleast_1d(nearest)], rng)
        if self._analog:
            errors = errors - history.forecast_mw[row]
        return _stretched(errors, self._smoothing, rng)


class SeparateErrors:
    """Each resource takes the errors of the periods that were nearest in its own forecast.

    Among twenty forecasts no past period is near in all, but many are near in any one. So 10√n of
    the n periods lend, or at most a third. The errors are then paired up as they ranked in the
    periods that were nearest overall, which restores their dependence. Weather forecasters know
    this as the Schaake shuffle. They are stretched as those of `NearestErrors` are.

    A fall is lent as a share of the forecast. A high forecast has mostly lower neighbours, and in
    MW their falls could never take all of it away.
    """

    def __init__(self, past: History, features: Sequence[str] | None = None) -> None:
        past = thinned(past, MOST_ROWS)
        self._standard = Standardiser(past, features)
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
        np.put_along_axis(errors, together.argsort(kind="stable"), own, axis=1)
        return _stretched(errors.T, SMOOTHING, rng)

    def _nearest(self, distance: Array) -> Index:
        """In order of time. How numpy orders a partition, and its ties, depends on the CPU."""
        untied = distance + 1e-12 * np.arange(distance.shape[-1])
        return np.sort(np.argpartition(untied, self._count - 1)[..., : self._count])


def _stretched(errors: Array, smoothing: float, rng: np.random.Generator) -> Array:
    """Stretching about 0 would turn the bias of a forecast into a spread that it does not have."""
    median = np.median(errors, axis=0)
    return median + (errors - median) * rng.lognormal(0, smoothing, (len(errors), 1))
