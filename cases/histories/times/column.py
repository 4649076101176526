"""Read the start of each period from a column of times, or from a date and a clock."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from cases.histories.source import Source
from cases.histories.table import is_missing, quote
from cases.histories.times.finding import CLOCK, names_an_end
from cases.histories.times.numbered import are_short_periods, check_no_clock_change, place_numbered
from cases.histories.times.parsing import WallTimes, parse_times
from cases.histories.times.placing import Times, place_times
from cases.histories.times.spellings import zone_in_name
from pomodel.errors import InputError, warn
from training.data.origin import Origin
from training.data.steps import HOUR, durations
from training.data.zones import zone

_HOUR_NUMBER = re.compile(r"\s*(?:HE?\s*)?(?P<hour>\d\d?)(?:\.0)?\s*(?P<mark>[ABX*]?)\s*", re.I)


def read_times(
    columns: list[pd.Series],
    source: Source,
    origin: Origin,
    ends: pd.Series | None = None,
    issued: pd.Series | None = None,
) -> Times:
    """The periods that one or two columns name. Each column has its name in the file.

    A column of `ends` may show that the times are ends too. `issued` tells the forecasts apart, in
    a file that has several for each period.
    """
    wall = parse_times(columns[0], source.day_first, origin)
    names = [str(column.name) for column in columns]
    own_zone = zone_in_name(names[0]) or zone_in_name(names[-1])
    are_ends = names_an_end(names[-1])
    if len(columns) == 2:
        has_zone = bool(own_zone or source.timezone)
        if not has_zone and not np.isnan(wall.offsets).all():
            warn(
                f"{origin.name}: the zone of the dates in {names[0]!r} is not taken for that of "
                f"{names[1]!r}. Set timezone to give one."
            )
        if are_short_periods(columns[1], source):
            return place_numbered(wall.days, columns[1], own_zone, source, origin)
        clocks, are_numbers = _parse_clocks(columns[1], origin)
        wall = replace(clocks, days=wall.days.where(clocks.days.notna()))
        if are_numbers:
            hours = pd.Series(wall.seconds / HOUR)
            are_ends |= hours.min() >= 1 and hours.max() >= 24
            if not (has_zone or wall.zone):
                check_no_clock_change(_minutes_by_day(hours, wall.days), origin)
    elif source.period_minutes is not None:
        raise InputError(
            f"{origin.name}: period_minutes is for numbered periods. Name the column of their date "
            'and that of their number, as in time = ["date", "period"].'
        )
    if ends is not None and not are_ends:
        are_ends = _equals_ends(columns, ends, source, origin)
    if are_ends and source.hour_ending is None:
        warn(
            f"{origin.name}: {names[-1]!r} is taken to name the end of each period. "
            "Set hour_ending = true or false to say so."
        )
        source = replace(source, hour_ending=True)
    wall = replace(wall, zone=wall.zone or own_zone, issued=issued)
    return place_times(wall, source, columns[0].index, origin)


def _parse_clocks(cells: pd.Series, origin: Origin) -> tuple[WallTimes, bool]:
    """A column of clocks or hour numbers, read on any one day, and whether they were numbers."""
    codes, distinct = pd.factorize(cells.astype(str), use_na_sentinel=False)
    texts = []
    are_numbers = False
    for code, cell in enumerate(distinct):
        if is_missing(cell):
            texts.append("")
        elif match := _HOUR_NUMBER.fullmatch(cell):
            is_second_pass = match["mark"].upper() in ("B", "X", "*")
            texts.append(f"2000-01-01 {match['hour']}:00{'*' if is_second_pass else ''}")
            are_numbers = True
        elif CLOCK.fullmatch(cell):
            texts.append(f"2000-01-01 {cell.strip()}")
        else:
            raise InputError(
                f"{origin.at(cells.index[np.argmax(codes == code)], cells.name)}: {quote(cell)} is "
                "neither a clock such as 13:00 nor the number of an hour."
            )
    times = pd.Series(np.array(texts, dtype=object)[codes], cells.index, object, cells.name)
    return parse_times(times, None, origin), are_numbers


def _minutes_by_day(hours: pd.Series, days: pd.DatetimeIndex) -> pd.Series:
    """The length of each day whose hours are numbered from its beginning, without a gap.

    A day that has an hour 25 is left out, since `place_times` sees the change of the clocks there.
    """
    by_day = hours.groupby(days).agg(["min", "max", "nunique"])
    first = by_day["min"].min()
    has_no_gap = by_day["max"] - first + 1 == by_day["nunique"]
    return 60 * by_day["nunique"][has_no_gap & (first <= 1) & (by_day["max"] < 25)]


def _equals_ends(columns: list[pd.Series], ends: pd.Series, source: Source, origin: Origin) -> bool:
    """Whether the times are those in the column of ends. If that is unclear, a warning says so."""
    as_written = replace(source, hour_ending=False)
    with warnings.catch_warnings(action="ignore"):
        own = read_times(columns, as_written, origin)
        try:
            other = read_times([*columns[:-1], ends], as_written, origin)
        except InputError:
            return False
    if not (own.zone and other.zone):
        own = _without_zone(own)
        other = _without_zone(other)
    seconds = (other.starts - own.starts).total_seconds().to_numpy()
    if np.mean(np.abs(seconds) < 1) > 0.5:
        return True
    if np.mean(np.abs(seconds - durations(own.starts)) < 1) <= 0.5:
        warn(
            f"{origin.name}: {columns[-1].name!r} is taken to name the start of each period, but "
            f"it may be {ends.name!r} in another zone. Set timezone, or hour_ending = true or "
            "false."
        )
    return False


def _without_zone(times: Times) -> Times:
    """The times as the local clock shows them."""
    if times.zone is None:
        return times
    starts = times.starts.tz_convert(zone(times.zone)).tz_localize(None)
    return times._replace(starts=starts, zone=None)
