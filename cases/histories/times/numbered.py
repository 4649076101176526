"""Periods under an hour that are numbered through each day, such as Britain's 1 to 48.

They are counted from local midnight, so a day on which the clocks change has more or fewer.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from cases.histories.source import Source
from cases.histories.table import is_missing, quote
from cases.histories.times.placing import Times
from pomodel.errors import InputError
from training.data.origin import Origin
from training.data.steps import to_timedelta
from training.data.zones import clocks_can_move, zone

_PERIOD_MINUTES = (60, 30, 20, 15, 10, 5)
_DAY_MINUTES = 24 * 60
_DAY_LENGTHS = (_DAY_MINUTES - 60, _DAY_MINUTES, _DAY_MINUTES + 60)


def are_short_periods(cells: pd.Series, source: Source) -> bool:
    """Whether a column numbers periods under an hour. One stray number above 25 does not count."""
    if source.period_minutes is not None:
        return source.period_minutes != 60
    numbers = pd.to_numeric(pd.Series(cells.unique()), errors="coerce")
    return bool(numbers.between(26, 300).sum() > 1)


def place_numbered(
    days: pd.DatetimeIndex, cells: pd.Series, own_zone: str | None, source: Source, origin: Origin
) -> Times:
    """The start of each numbered period. `own_zone` is one that the columns' names give."""
    numbers = _parse_numbers(cells, origin)
    from_one = source.hour_ending
    if from_one is None:
        from_one = not (numbers == 0).any()
    periods_before = numbers - int(from_one)
    counts = (periods_before + 1).groupby(days.to_numpy()).max()
    place = f"{origin.name}, column {cells.name!r}"
    minutes = source.period_minutes or _find_period_minutes(counts, place)
    name = own_zone or source.timezone
    midnights = _midnights(days, name)
    next_midnights = _midnights(days + pd.Timedelta(days=1), name)
    starts = midnights + to_timedelta(periods_before.to_numpy() * minutes * 60)
    is_outside = (starts < midnights) | (starts >= next_midnights)
    if is_outside.any():
        k = is_outside.argmax()
        raise InputError(
            f"{origin.at(cells.index[k], cells.name)}: {days[k].date()} has no period "
            f"{numbers.iloc[k]:g} of {minutes:g} minutes, counted from {int(from_one)}. If the "
            "clocks change on that day, set timezone. Otherwise check period_minutes and "
            "hour_ending."
        )
    if name is None:
        check_no_clock_change(counts * minutes, origin)
    if name == "UTC":
        name = source.timezone or name
    source = replace(source, hour_ending=from_one, period_minutes=minutes)
    return Times(starts.as_unit("us"), name, True, source, np.zeros(len(days), dtype=bool))


def check_no_clock_change(minutes_by_day: pd.Series, origin: Origin) -> None:
    """Refuse numbered periods without a zone, if the clocks have changed the length of a day.

    The zone says at which hour they did, and all later periods of that day would be an hour off.
    """
    lacking_hours = (_DAY_MINUTES - minutes_by_day) / 60
    for day, hours in lacking_hours[lacking_hours.abs() == 1].items():
        if clocks_can_move(day, hours):
            finding = "lacks an hour" if hours > 0 else "has an hour more"
            raise InputError(
                f"{origin.name}: {day.date()} {finding}, as when the clocks change, so its periods "
                'cannot be placed without a zone. Set timezone = "Europe/London" or the like, or '
                'an offset such as "+01:00" if the clocks do not change.'
            )


def _parse_numbers(cells: pd.Series, origin: Origin) -> pd.Series:
    """The number of each period, with NaN for an empty cell."""
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    is_valid = numbers.between(0, 10_000) & (numbers % 1 == 0)
    for row, cell in cells[~is_valid].items():
        if not is_missing(cell):
            raise InputError(f"{origin.at(row, cells.name)}: {quote(cell)} is no period's number.")
    return numbers


def _find_period_minutes(counts: pd.Series, place: str) -> int:
    """The one length at which days with these counts of periods are whole."""
    # The first and the last day may be cut short.
    inner = counts[1:-1] if len(counts) > 2 else counts[counts == counts.max()]
    fitting = [each for each in _PERIOD_MINUTES if (each * inner).isin(_DAY_LENGTHS).mean() > 0.1]
    if len(fitting) > 1:
        raise InputError(
            f"{place}: some days have {_DAY_MINUTES // fitting[0]} periods, and others "
            f"{_DAY_MINUTES // fitting[1]}. Split the file where their length changes. If it does "
            "not change, set period_minutes."
        )
    if not fitting or fitting == [60]:
        raise InputError(
            f"{place}: the numbers run up to {counts.max():g}, which shows no length of a period. "
            "Set period_minutes = 30 or the like."
        )
    return fitting[0]


def _midnights(days: pd.DatetimeIndex, name: str | None) -> pd.DatetimeIndex:
    """The moment at which each local day begins, in UTC if there is a zone."""
    if name is None:
        return days
    first_pass = np.ones(len(days), dtype=bool)
    return days.tz_localize(zone(name), first_pass, nonexistent="shift_forward").tz_convert("UTC")
