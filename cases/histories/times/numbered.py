"""Periods under an hour that are numbered through each day, such as Britain's 1 to 48.

They are counted from local midnight, so a day on which the clocks change has more or fewer.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from cases.histories.source import Source
from cases.histories.table import is_missing, shown
from cases.histories.times.placing import Times
from pomodel.errors import InputError
from training.data.origin import Origin
from training.data.steps import spans
from training.data.zones import clocks_can_move, zone

_MINUTES = (30, 20, 15, 10, 5)
_DAY = 24 * 60
_DAY_LENGTHS = (_DAY - 60, _DAY, _DAY + 60)


def are_short_periods(cells: pd.Series, source: Source) -> bool:
    """A day has at most 25 hours. One stray number above that is a fault, and no period."""
    if source.period_minutes is not None:
        return source.period_minutes != 60
    numbers = pd.to_numeric(pd.Series(cells.unique()), errors="coerce")
    return bool(numbers.between(26, 300).sum() > 1)


def numbered(
    days: pd.DatetimeIndex, cells: pd.Series, named: str | None, source: Source, origin: Origin
) -> Times:
    """`named` is a zone in the columns' names."""
    numbers = _numbers(cells, origin)
    from_one = not (numbers == 0).any() if source.hour_ending is None else source.hour_ending
    before = numbers - int(from_one)
    counts = (before + 1).groupby(days.to_numpy()).max()
    minutes = source.period_minutes or _minutes(counts, f"{origin.name}, column {cells.name!r}")
    name = named or source.timezone
    midnights, nexts = _midnights(days, name), _midnights(days + pd.Timedelta(days=1), name)
    starts = midnights + spans(before.to_numpy() * minutes * 60)
    for k in np.flatnonzero((starts < midnights) | (starts >= nexts))[:1]:
        raise InputError(
            f"{origin.at(cells.index[k], cells.name)}: {days[k].date()} has no period "
            f"{numbers.iloc[k]:g} of {minutes:g} minutes, counted from {int(from_one)}. If the "
            "clocks change on that day, set timezone. Otherwise check period_minutes and "
            "hour_ending."
        )
    if name is None:
        check_no_change_of_clocks(counts * minutes, origin)
    local = source.timezone if name == "UTC" and source.timezone else name
    found = replace(source, hour_ending=from_one, period_minutes=minutes)
    return Times(starts.as_unit("us"), local, True, found)


def check_no_change_of_clocks(minutes_by_day: pd.Series, origin: Origin) -> None:
    """Refuse numbered periods without a zone, if the clocks have changed the length of a day.

    The zone says at which hour they did, and all later periods of that day would be an hour off.
    """
    lacking_hours = (_DAY - minutes_by_day) / 60
    for day in lacking_hours.index[lacking_hours.abs() == 1]:
        if clocks_can_move(day, lacking_hours[day]):
            finding = "lacks an hour" if lacking_hours[day] > 0 else "has an hour more"
            raise InputError(
                f"{origin.name}: {day.date()} {finding}, as when the clocks change, so its periods "
                'cannot be placed without a zone. Set timezone = "Europe/London" or the like, or '
                'an offset such as "+01:00" if the clocks do not change.'
            )


def _numbers(cells: pd.Series, origin: Origin) -> pd.Series:
    """NaN where a cell is empty."""
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    for row, cell in cells[~(numbers.between(0, 10_000) & (numbers % 1 == 0))].items():
        if not is_missing(str(cell)):
            raise InputError(f"{origin.at(row, cells.name)}: {shown(cell)} is no period's number.")
    return numbers


def _minutes(counts: pd.Series, place: str) -> int:
    """The one length at which days are whole. The first and the last day may be cut short."""
    inner = counts[1:-1] if len(counts) > 2 else counts[counts == counts.max()]
    whole = {minutes: inner.mul(minutes).isin(_DAY_LENGTHS).sum() for minutes in (60, *_MINUTES)}
    fitting = [minutes for minutes, days in whole.items() if days > len(inner) / 10]
    if len(fitting) > 1:
        raise InputError(
            f"{place}: some days have {_DAY // fitting[0]} periods, and others "
            f"{_DAY // fitting[1]}. Split the file where their length changes. If it does not "
            "change, set period_minutes."
        )
    if not fitting or fitting == [60]:
        raise InputError(
            f"{place}: the numbers run up to {counts.max():g}, which shows no length of a period. "
            "Set period_minutes = 30 or the like."
        )
    return fitting[0]


def _midnights(days: pd.DatetimeIndex, name: str | None) -> pd.DatetimeIndex:
    """In UTC if they have a zone."""
    if name is None:
        return days
    first = np.ones(len(days), dtype=bool)
    return days.tz_localize(zone(name), first, nonexistent="shift_forward").tz_convert("UTC")
