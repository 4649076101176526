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

from sensitivity.sparse import Array, Index, Mask
from training.data.steps import DAY, HOUR, NIGHT_HOURS, seconds_of, steps_of

_FULL_ENOUGH = 0.75
"""A mean forecast needs this share of its periods."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """Forecasts and errors by time, with a column for each resource. An unknown error is NaN."""

    forecast_mw: pd.DataFrame
    errors_mw: pd.DataFrame

    @classmethod
    def of(cls, forecast_mw: pd.DataFrame, errors_mw: pd.DataFrame) -> "Timeline":
        """A time that occurs twice is left out, since either row may be the later one."""
        once = ~forecast_mw.index.duplicated(keep=False)
        return cls(forecast_mw[once].sort_index(), errors_mw[once].sort_index())

    @cached_property
    def step(self) -> int | None:
        """The length of a period in seconds; None if the times do not show it."""
        return max(steps_of(self.forecast_mw.index), default=None)

    def hiding(self, times: pd.DatetimeIndex) -> "Timeline":
        errors = self.errors_mw.copy()
        errors[errors.index.isin(times)] = np.nan
        return replace(self, errors_mw=errors)

    def earlier(
        self, quantity: str, resource: str, times: pd.DatetimeIndex, start: int, end: int
    ) -> Array:
        """The "error" or the "actual" of the period from `start` to `end` seconds before."""
        length, now = start - end, seconds_of(times)
        series = self.errors_mw[resource] + (quantity == "actual") * self.forecast_mw[resource]
        found = np.append(series, np.nan)[self._rows_at(now - start)]
        if self.step is not None and self.step > length:  # That period would end too late.
            found[:] = np.nan
        if times.tz is None:
            for between in range(length, start, length):
                found[self._may_be_skipped(now - between)] = np.nan
        return found

    def mean(self, resource: str, times: pd.DatetimeIndex, reach: int) -> Array:
        """The mean forecast within `reach` seconds of each time, on that time's own day."""
        now, own = seconds_of(times), seconds_of(self.forecast_mw.index)
        since_midnight = seconds_of(times.tz_localize(None)) % DAY
        first = now - np.minimum(since_midnight, reach)
        last = now + np.minimum(DAY - 1 - since_midnight, reach)
        begin, stop = own.searchsorted(first), own.searchsorted(last, "right")
        sums = np.append(0, self.forecast_mw[resource].cumsum())
        expected = 1 + (last - first) // min(self.step or HOUR, HOUR)
        count = np.where(stop - begin >= _FULL_ENOUGH * expected, stop - begin, np.nan)
        return (sums[stop] - sums[begin]) / count

    def _rows_at(self, seconds: Index) -> Index:
        """−1 where there is none."""
        return pd.Index(seconds_of(self.forecast_mw.index)).get_indexer(seconds)

    def _may_be_skipped(self, seconds: Index) -> Mask:
        """A clock that is put forward skips an hour of the night. Less time has then passed."""
        return (self._rows_at(seconds) < 0) & np.isin(seconds % DAY // HOUR, NIGHT_HOURS)
