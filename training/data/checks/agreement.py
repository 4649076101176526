"""Checks of each forecast against its actual. A clean history gets no warning.

A resource gets at most one, for the first of these that applies, and its data stay unchanged:

- One of the two is 0 throughout.
- They are equal in 90% of the periods in which the forecast moves, or in a day's worth in a row.
- One stands still for a day's worth of periods in which the other is 10% of capacity away.
- The mean of one is under 0.55 times that of the other.
- A shift of up to 26 hours removes 40% of the error's variance. One hour often removes too little.
- Both vary smoothly, but their correlation is under 0.2.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pomodel import Resource
from pomodel.errors import warn
from sensitivity.core import Array, Index, Mask
from training.data.history import History, resource_columns
from training.data.steps import HOUR, in_words, steps_of

MIN_ROWS = 96
_MAX_SHIFT_HOURS = 26
_STRETCH_HOURS = 2_000
_MAX_STRETCHES = 12
_MAX_STRETCH_ROWS = 4_000
_UNITS_BY_FACTOR = {
    4: "MWh in a quarter of an hour",
    2: "MWh in half an hour",
    12: "MWh in five minutes",
    1000: "GW",
}


@dataclass(frozen=True)
class _Periods:
    """Each row's name, and its slot on a regular grid of `step` seconds."""

    labels: pd.Index
    slots: Index
    step: int

    @property
    def rows_per_day(self) -> float:
        return 24 * max(HOUR / self.step, 1)

    def span(self, first: int, last: int) -> str:
        unit = "" if isinstance(self.labels, pd.DatetimeIndex) else "row "
        return f"from {unit}{self.labels[first]} to {unit}{self.labels[last]}"


def warn_of_disagreements(history: History, resources: Sequence[Resource]) -> None:
    """Warn of each forecast that does not fit its actual. `history` is in order of time."""
    if len(history) < MIN_ROWS:
        return
    periods = _periods_of(history)
    for resource in resources:
        forecast, actual = history.columns(resource_columns([resource.name])).T.copy()
        finding = _first_finding(forecast, actual, resource.capacity_mw, periods)
        if finding is not None:
            warn(f"{resource.name}: {finding}")


def _periods_of(history: History) -> _Periods:
    """Rows without times, or without a regular step, are taken for hours."""
    times = history.time
    steps = [] if times is None else steps_of(times)
    if times is None or not steps:
        return _Periods(history.table.index, np.arange(len(history)), HOUR)
    slots = (times - times[0]) // pd.Timedelta(seconds=steps[0])
    return _Periods(times, slots.to_numpy(), steps[0])


def _first_finding(
    forecast: Array, actual: Array, capacity: float, periods: _Periods
) -> str | None:
    """The likeliest fault, since one fault also sets off the later checks."""
    if not (_varies(forecast) and _varies(actual)):
        return _find_zeros("forecast", forecast, actual) or _find_zeros("actual", actual, forecast)
    return (
        _find_copy(forecast, actual, capacity, periods)
        or _find_outage("forecast", forecast, actual, capacity, periods)
        or _find_outage("actual", actual, forecast, capacity, periods)
        or _find_other_unit(forecast, actual)
        or _find_shift(forecast, actual, periods)
        or _find_no_correlation(forecast, actual)
    )


def _varies(series: Array) -> bool:
    return len(pd.unique(series)) >= 12


def _find_zeros(kind: str, series: Array, other: Array) -> str | None:
    if series.any() or not _varies(other):
        return None
    return f"the {kind} is 0 throughout. It may be missing, or be read from a wrong column."


def _find_copy(forecast: Array, actual: Array, capacity: float, periods: _Periods) -> str | None:
    moves = (forecast > 0) & (forecast < capacity) & (np.diff(forecast, prepend=-1) != 0)
    is_equal = forecast == actual
    if is_equal[moves].mean() > 0.9:
        return (
            "the actual is a copy of the forecast, so there is no error to learn from. Check "
            "which columns are read."
        )
    first, last, count = _heaviest_run(is_equal, moves)
    if count < periods.rows_per_day:
        return None
    return (
        f"the actual is a copy of the forecast {periods.span(first, last)}. One may have filled a "
        "gap in the other; empty those cells."
    )


def _find_outage(
    kind: str, series: Array, other: Array, capacity: float, periods: _Periods
) -> str | None:
    is_frozen = np.append(np.diff(series) == 0, False) & (series < 0.9 * series.max())
    first, last, count = _heaviest_run(is_frozen, np.abs(other - series) > 0.1 * capacity)
    if count < periods.rows_per_day:
        return None
    cause = "the plant or its meter" if kind == "actual" else "the forecast"
    return (
        f"the {kind} stays at {series[first]:g} {periods.span(first, last + 1)}, while the other "
        f"column does not. That looks like an outage of {cause}. If those values are missing, "
        "empty the cells."
    )


def _find_other_unit(forecast: Array, actual: Array) -> str | None:
    ratio = actual.mean() / forecast.mean()
    if 0.55 < ratio < 1 / 0.55:
        return None
    smaller = "actual" if ratio < 1 else "forecast"
    cause = "They may differ in their unit, or in the plants that they cover."
    for factor, unit in _UNITS_BY_FACTOR.items():
        if 0.8 < max(ratio, 1 / ratio) / factor < 1.25:
            cause = f"The unit of the {smaller} may be {unit}; if so, give it a scale of {factor}."
    return f"the actual is {ratio:.3g} times the forecast on average. {cause}"


def _find_shift(forecast: Array, actual: Array, periods: _Periods) -> str | None:
    """Look for a shift in time stretch by stretch, since two clocks may differ only in summer."""
    stride = max(900 // periods.step, 1)
    count = max(_MAX_SHIFT_HOURS * HOUR // periods.step, 1) // stride
    lags = stride * np.arange(-count, count + 1)
    length = _STRETCH_HOURS * max(HOUR // periods.step, 1)
    stretches = np.array_split(np.arange(len(actual)), max(len(actual) // length, 1))
    for stretch in stretches[:: 1 + len(stretches) // _MAX_STRETCHES]:
        rows = stretch[:: 1 + len(stretch) // _MAX_STRETCH_ROWS]
        variances = _variances_by_lag(forecast, actual, periods.slots, rows, lags)
        lag = int(lags[variances.argmin()])
        unshifted = variances[count]
        if abs(lag) > 1:  # In a periodic series, a far lag may only make up for half a step.
            for neighbours in (rows - 1, rows + 1):
                halfway = (actual[rows] + actual.take(neighbours, mode="clip")) / 2
                unshifted = min(unshifted, np.var(halfway - forecast[rows]))
        if variances.min() < 0.6 * unshifted:
            move = f"{in_words(abs(lag) * periods.step)} {'earlier' if lag > 0 else 'later'}"
            return (
                f"the actual fits the forecast best if it is moved {move}, "
                f"{periods.span(rows[0], rows[-1])}. One of them is likely shifted in time; check "
                "timezone and hour_ending."
            )
    return None


def _variances_by_lag(
    forecast: Array, actual: Array, slots: Index, rows: Index, lags: Index
) -> Array:
    """The variance of the error in these rows, with the actual of so many slots later.

    It is infinite for a lag at which most of those actuals are lacking.
    """
    wanted = slots[rows] + lags[:, None]
    later = slots.searchsorted(wanted).clip(max=len(slots) - 1)
    exists = slots[later] == wanted
    is_usable = exists.mean(axis=1) > 0.5
    errors = actual[later[is_usable]] - forecast[rows]
    variances = np.full(len(lags), np.inf)
    variances[is_usable] = errors.var(axis=1, where=exists[is_usable])
    return variances


def _find_no_correlation(forecast: Array, actual: Array) -> str | None:
    is_smooth = all(np.corrcoef(each[1:], each[:-1])[0, 1] > 0.7 for each in (forecast, actual))
    correlation = np.corrcoef(forecast, actual)[0, 1]
    if not is_smooth or correlation >= 0.2:
        return None
    return (
        f"the forecast hardly follows the actual (their correlation is {correlation:.2f}). They "
        "may be of different plants or dates, or the day and the month may be swapped."
    )


def _heaviest_run(holds: Mask, counts: Mask) -> tuple[int, int, int]:
    """The first row, the last row and the count of the run of `holds` with the most `counts`."""
    run = np.cumsum(~holds)
    totals = np.bincount(run, holds & counts)
    rows = np.flatnonzero(holds & (run == totals.argmax()))
    if not len(rows):
        return 0, 0, 0
    return int(rows[0]), int(rows[-1]), int(totals.max())
