"""Place the clocks of a file in time, across zones and daylight saving time."""

from dataclasses import replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.histories.source import Source
from cases.histories.times.parsing import WallTimes
from pomodel.errors import InputError, warn
from sensitivity.core import Mask
from training.data.origin import Origin
from training.data.steps import DAY, HOUR, durations, to_timedelta
from training.data.zones import zone, zone_with

SECOND_PASS = pd.Timedelta(microseconds=1)
"""Times without a zone repeat in autumn. Until files are joined, this tells the later one apart."""


class Times(NamedTuple):
    """The periods of a file's rows.

    Attributes:
        starts: The start of each period, which is in UTC if there is a `zone`.
        zone: The local zone.
        has_clock: Whether the file has more than dates.
        source: The source, with what the times showed of `hour_ending` and `period_minutes`.
        is_skipped: The rows with a time that the clocks skip, in a file that repeats no hour.
    """

    starts: pd.DatetimeIndex
    zone: str | None
    has_clock: bool
    source: Source
    is_skipped: Mask


def place_times(wall: WallTimes, source: Source, rows: pd.Index, origin: Origin) -> Times:
    """The start of each row's period. `source.timezone` is for times that name no zone."""
    name = wall.zone or source.timezone
    are_ends = bool(source.hour_ending)
    has_offset = ~np.isnan(wall.offsets)
    is_naive = wall.days.notna() & ~has_offset
    is_skipped = np.zeros(len(rows), dtype=bool)
    if name is None and not has_offset.any():
        return Times(_naive_starts(wall, are_ends), None, wall.has_clock, source, is_skipped)
    if name is None and is_naive.any():
        raise InputError(
            f"{origin.at(rows[is_naive.argmax()])} has no time zone, but {origin.unit} "
            f"{rows[has_offset.argmax()]} has one. Give an offset on all dates or on none, or set "
            'timezone = "Europe/Berlin" or the like.'
        )
    naive = wall.naive
    instants = (naive - to_timedelta(wall.offsets)).tz_localize("UTC")
    name = name or zone_with(instants, np.nan_to_num(wall.offsets).astype(np.intp))
    starts = _ends_to_starts(instants) if are_ends else instants
    if is_naive.any():
        local = _local_starts(wall, zone(name), are_ends)
        starts = starts.where(has_offset, local.tz_convert("UTC"))
        repeats_an_hour = _is_second_pass(naive, wall).any() or _has_25_hours(wall).any()
        if not repeats_an_hour:
            is_skipped = starts.isna() & is_naive
            _warn_of_single_pass(naive[is_naive], name, origin)
    if name == "UTC":
        name = source.timezone or name
    return Times(starts.as_unit("us"), name, wall.has_clock, source, is_skipped)


def _warn_of_single_pass(naive: pd.DatetimeIndex, name: str, origin: Origin) -> None:
    """Warn if a time that the clocks pass twice occurs once, away from the ends of the file."""
    local = naive.tz_localize(zone(name), ambiguous="NaT", nonexistent="shift_forward")
    margin = pd.Timedelta(hours=1)
    is_inside = (naive > naive.min() + margin) & (naive < naive.max() - margin)
    ambiguous = naive[local.isna() & is_inside]
    if len(ambiguous):
        warn(
            f"{origin.name}: the clocks of {name} pass {ambiguous[0]} twice, but the file has it "
            'once. If it keeps one offset all year, give that, as in timezone = "+01:00".'
        )


def _naive_starts(wall: WallTimes, are_ends: bool) -> pd.DatetimeIndex:
    """The start of each period in a file without a zone, with the second pass marked."""
    # On a day of 25 numbered hours, the fourth is taken to repeat the third.
    is_after_change = _has_25_hours(wall) & (wall.seconds > 3 * HOUR)
    naive = replace(wall, seconds=wall.seconds - HOUR * is_after_change).naive
    starts = _ends_to_starts(naive) if are_ends else naive
    marks = pd.to_timedelta(_is_second_pass(naive, wall) * SECOND_PASS.to_timedelta64())
    return (starts + marks).as_unit("us")


def _local_starts(wall: WallTimes, tz: tzinfo, are_ends: bool) -> pd.DatetimeIndex:
    """The start of each period in this zone, with NaT for a time that the clocks skip."""
    naive = wall.naive
    naive_starts = _ends_to_starts(naive) if are_ends else naive
    starts = _localise(naive_starts, wall, tz)
    if are_ends:
        # The hour before a change of the clock ends at one time by the old clock, and at another
        # by the new. Publishers use either, so the reading that fits is taken.
        by_new_clock = _ends_to_starts(_localise(naive, wall, tz))
        starts = min(starts, by_new_clock, key=_count_misfits)
    is_counted = _is_counted_from_midnight(wall, starts, are_ends)
    unmarked = replace(wall, is_second_pass=np.zeros(len(naive), bool))
    midnights = _localise(wall.days, unmarked, tz)
    return starts.where(~is_counted, midnights + (naive_starts - wall.days))


def _count_misfits(times: pd.DatetimeIndex) -> int:
    return times.isna().sum() + times.duplicated().sum()


def _is_counted_from_midnight(wall: WallTimes, starts: pd.DatetimeIndex, are_ends: bool) -> Mask:
    """The rows of the short and long days whose hours are numbered, and not read off the clock."""
    hours = pd.Series(np.nan_to_num(wall.seconds) / HOUR).groupby(wall.days)
    last_hour = hours.transform("max").to_numpy()
    # A short day that is numbered 1 to 23, or 0 to 22, has a number that the clocks skip.
    has_skipped_time = wall.days.isin(wall.days[starts.isna()])
    is_short = has_skipped_time & (last_hour == (23 if are_ends else 22))
    is_long = _has_25_hours(wall)
    if not are_ends:  # A long day may be numbered 0 to 24.
        has_25_rows = hours.transform("size").to_numpy() == 25
        is_long |= (last_hour == 24) & has_25_rows & ~has_skipped_time
    return is_short | is_long


def _localise(naive: pd.DatetimeIndex, wall: WallTimes, tz: tzinfo) -> pd.DatetimeIndex:
    return naive.tz_localize(tz, ambiguous=~_is_second_pass(naive, wall), nonexistent="NaT")


def _is_second_pass(naive: pd.DatetimeIndex, wall: WallTimes) -> Mask:
    """The later of two rows with the same time, by its mark or else by the order of the file."""
    if wall.is_second_pass.any():
        return wall.is_second_pass
    steps = np.diff(naive.dropna().asi8)
    runs_backwards = (steps < 0).sum() > (steps > 0).sum()
    keys = naive if wall.issued is None else pd.MultiIndex.from_arrays([naive, wall.issued])
    return keys.duplicated(keep="last" if runs_backwards else "first") & naive.notna()


def _has_25_hours(wall: WallTimes) -> Mask:
    """The rows of the days that have the time 25:00."""
    return wall.days.isin(wall.days[wall.seconds > DAY])


def _ends_to_starts(ends: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return ends - to_timedelta(durations(ends, before=True))
