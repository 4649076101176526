"""What a period's neighbours in time tell of it: earlier errors, and the day's other forecasts.

Splitting and thinning a history part its rows from their neighbours. So each part keeps the
timeline of the whole, and looks its neighbours up by time.

Nothing later may leak in. So a gap is never bridged, `split` hides the held-out actuals, and a time
is not used if it occurs twice, or if a change of an unzoned clock may lie between it and the plan.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sensitivity.core import Array, Index, Mask
from training.data.steps import DAY, HOUR, NIGHT_HOURS, seconds_of, steps_of

_MIN_COVERAGE = 0.75
"""A moving average needs this share of its periods."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """Forecasts and errors by time, with a column for each resource. An unknown error is NaN."""

    forecast_mw: pd.DataFrame
    errors_mw: pd.DataFrame

    @classmethod
    def of(cls, forecast_mw: pd.DataFrame, errors_mw: pd.DataFrame) -> "Timeline":
        """A timeline without the times that occur twice, since either row may be the later one."""
        once = ~forecast_mw.index.duplicated(keep=False)
        return cls(forecast_mw[once].sort_index(), errors_mw[once].sort_index())

    @cached_property
    def step(self) -> int | None:
        """The length of a period in seconds; None if the times do not show it."""
        return max(steps_of(self.forecast_mw.index), default=None)

    def without_errors_at(self, times: pd.DatetimeIndex) -> "Timeline":
        errors = self.errors_mw.copy()
        errors[errors.index.isin(times)] = np.nan
        return replace(self, errors_mw=errors)

    def lagged(
        self, quantity: str, resource: str, times: pd.DatetimeIndex, start: int, end: int
    ) -> Array:
        """The "error" or the "actual" of the period from `start` to `end` seconds before."""
        length = start - end
        if self.step is not None and self.step > length:  # That period would end too late.
            return np.full(len(times), np.nan)
        series = self.errors_mw[resource]
        if quantity == "actual":
            series = series + self.forecast_mw[resource]
        now = seconds_of(times)
        values = np.append(series, np.nan)[self._rows_at(now - start)]
        if times.tz is None:
            for lag in range(length, start, length):
                values[self._may_be_skipped(now - lag)] = np.nan
        return values

    def moving_average(self, resource: str, times: pd.DatetimeIndex, radius: int) -> Array:
        """The mean forecast within `radius` seconds of each time, on that time's own day."""
        now = seconds_of(times)
        since_midnight = seconds_of(times.tz_localize(None)) % DAY
        first = now - np.minimum(since_midnight, radius)
        last = now + np.minimum(DAY - 1 - since_midnight, radius)
        begin = self._seconds.searchsorted(first)
        stop = self._seconds.searchsorted(last, "right")
        sums = np.append(0, self.forecast_mw[resource].cumsum())
        expected = 1 + (last - first) // min(self.step or HOUR, HOUR)
        count = np.where(stop - begin >= _MIN_COVERAGE * expected, stop - begin, np.nan)
        return (sums[stop] - sums[begin]) / count

    @cached_property
    def _seconds(self) -> pd.Index:
        return pd.Index(seconds_of(self.forecast_mw.index))

    def _rows_at(self, seconds: Index) -> Index:
        """The row that starts at each of these times, or −1."""
        return self._seconds.get_indexer(seconds)

    def _may_be_skipped(self, seconds: Index) -> Mask:
        """The times that are lacking at night, where the clock may have been put forward."""
        return (self._rows_at(seconds) < 0) & np.isin(seconds % DAY // HOUR, NIGHT_HOURS)
