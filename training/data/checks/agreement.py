"""Checks of each forecast against its actual. A clean history gets no note.

A resource gets at most one note, for the first of these that applies, and its data stay unchanged:

- One of the two is 0 throughout.
- They are equal in 90% of the periods in which the forecast moves, or in a day's worth in a row.
- One stands still for a day's worth of periods in which the other is 10% of capacity away.
- The mean of one is under 0.55 times that of the other.
- A shift of up to 26 hours removes 40% of the error's variance. One hour often removes too little.
- Both vary smoothly, but their correlation is under 0.2.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel import Resource
from pomodel.errors import warn
from sensitivity.sparse import Array, Index, Mask
from training.data.steps import in_words, steps_of

FEWEST_ROWS = 96
_MOST_SHIFT_HOURS = 26
_STRETCH_ROWS, _MOST_STRETCHES = 2_000, 12
_RATIOS = {
    4: "MWh in a quarter of an hour",
    2: "MWh in half an hour",
    12: "MWh in five minutes",
    1000: "GW",
}


class _Periods(NamedTuple):
    """Each row's name, and its place on a regular grid of `step` seconds."""

    labels: pd.Index
    places: Index
    step: int


def note_disagreements(table: pd.DataFrame, resources: Sequence[Resource]) -> None:
    """`table` is in order of time. Without times, its rows are taken for hours."""
    if len(table) < FEWEST_ROWS:
        return
    periods = _Periods(table.index, np.arange(len(table)), 3600)
    if "time" in table and (steps := steps_of(times := pd.DatetimeIndex(table.time))):
        places = ((times - times[0]) // pd.Timedelta(seconds=steps[0])).to_numpy()
        periods = _Periods(times, places, steps[0])
    for resource in resources:
        forecast = table[f"{resource.name}_forecast"].to_numpy()
        actual = table[f"{resource.name}_actual"].to_numpy()
        finding = next(_findings(forecast, actual, resource.capacity_mw, periods), None)
        if finding is not None:
            warn(f"{resource.name}: {finding}")


def _varies(series: Array) -> bool:
    return len(pd.unique(series)) >= 12


def _findings(forecast: Array, actual: Array, capacity: float, periods: _Periods) -> Iterator[str]:
    """The likeliest first, since one fault also sets off the later checks."""
    for kind, series, other in (("forecast", forecast, actual), ("actual", actual, forecast)):
        if not series.any() and _varies(other):
            yield f"the {kind} is 0 throughout. It may be missing, or be read from a wrong column."
    if not (_varies(forecast) and _varies(actual)):
        return
    yield from _copy(forecast, actual, capacity, periods)
    yield from _outage("forecast", forecast, actual, capacity, periods)
    yield from _outage("actual", actual, forecast, capacity, periods)
    yield from _unit(forecast, actual)
    yield from _shift(forecast, actual, periods)
    is_weather = min(_correlation(series[1:], series[:-1]) for series in (forecast, actual)) > 0.7
    if is_weather and (found := _correlation(forecast, actual)) < 0.2:
        yield (
            f"the forecast hardly follows the actual (their correlation is {found:.2f}). They may "
            "be of different plants or dates, or the day and the month may be swapped."
        )


def _copy(forecast: Array, actual: Array, capacity: float, periods: _Periods) -> Iterator[str]:
    moves = (forecast > 0) & (forecast < capacity) & (np.diff(forecast, prepend=-1) != 0)
    equal = forecast == actual
    if equal[moves].mean() > 0.9:
        yield (
            "the actual is a copy of the forecast, so there is no error to learn from. Check "
            "which columns are read."
        )
    first, last, count = _heaviest_run(equal, moves)
    if count >= 24 * max(3600 / periods.step, 1):
        yield (
            f"the actual is a copy of the forecast {_between(first, last, periods)}. One may have "
            "filled a gap in the other; empty those cells."
        )


def _outage(
    kind: str, series: Array, other: Array, capacity: float, periods: _Periods
) -> Iterator[str]:
    """A value that stands still for a day's worth of periods in which the other is far from it."""
    is_frozen = np.append(np.diff(series) == 0, False) & (series < 0.9 * series.max())
    first, last, count = _heaviest_run(is_frozen, np.abs(other - series) > 0.1 * capacity)
    if count >= 24 * max(3600 / periods.step, 1):
        cause = "the plant or its meter" if kind == "actual" else "the forecast"
        yield (
            f"the {kind} stays at {series[first]:g} {_between(first, last + 1, periods)}, while "
            f"the other column does not. That looks like an outage of {cause}. If those values "
            "are missing, empty the cells."
        )


def _unit(forecast: Array, actual: Array) -> Iterator[str]:
    ratio = actual.mean() / forecast.mean()
    if 0.55 < ratio < 1 / 0.55:
        return
    smaller, factor = ("actual", 1 / ratio) if ratio < 1 else ("forecast", ratio)
    cause = "They may differ in their unit, or in the plants that they cover."
    for usual, unit in _RATIOS.items():
        if 0.8 < factor / usual < 1.25:
            cause = f"The unit of the {smaller} may be {unit}; if so, give it a scale of {usual}."
    yield f"the actual is {ratio:.3g} times the forecast on average. {cause}"


def _shift(forecast: Array, actual: Array, periods: _Periods) -> Iterator[str]:
    """Stretch by stretch, since two clocks may differ only in summer."""
    stride = max(900 // periods.step, 1)
    reach = max(_MOST_SHIFT_HOURS * 3600 // periods.step, 1)
    lags = np.arange(-(reach // stride), reach // stride + 1) * stride
    length = _STRETCH_ROWS * max(3600 // periods.step, 1)
    stretches = np.array_split(np.arange(len(actual)), max(len(actual) // length, 1))
    places = periods.places
    for rows in stretches[:: 1 + len(stretches) // _MOST_STRETCHES]:
        rows, spreads = rows[:: 1 + len(rows) // (2 * _STRETCH_ROWS)], np.full(len(lags), np.inf)
        for k, shift in enumerate(lags):
            later = places.searchsorted(places[rows] + shift).clip(max=len(places) - 1)
            exists = places[later] == places[rows] + shift
            if exists.mean() > 0.5:
                spreads[k] = np.var(actual[later[exists]] - forecast[rows[exists]])
        lag, unshifted = int(lags[spreads.argmin()]), spreads[len(lags) // 2]
        if abs(lag) > 1:  # In a periodic series, a far lag may only make up for half a step.
            halfway = ((actual[rows] + actual.take(rows + k, mode="clip")) / 2 for k in (-1, 1))
            unshifted = min(unshifted, *(np.var(each - forecast[rows]) for each in halfway))
        if spreads.min() < 0.6 * unshifted:
            move = f"{in_words(abs(lag) * periods.step)} {'earlier' if lag > 0 else 'later'}"
            yield (
                f"the actual fits the forecast best if it is moved {move}, "
                f"{_between(rows[0], rows[-1], periods)}. One of them is likely shifted in time; "
                "check timezone and hour_ending."
            )


def _heaviest_run(holds: Mask, counts: Mask) -> tuple[int, int, int]:
    """(first, last, count) of the unbroken run of `holds` in which `counts` is true most often."""
    run = np.cumsum(~holds)
    totals = np.bincount(run, holds & counts)
    rows = np.flatnonzero(holds & (run == totals.argmax()))
    return (int(rows[0]), int(rows[-1]), int(totals.max())) if len(rows) else (0, 0, 0)


def _between(first: int, last: int, periods: _Periods) -> str:
    unit = "" if isinstance(periods.labels, pd.DatetimeIndex) else "row "
    return f"from {unit}{periods.labels[first]} to {unit}{periods.labels[last]}"


def _correlation(one: Array, other: Array) -> float:
    return float(np.corrcoef(one, other)[0, 1])
