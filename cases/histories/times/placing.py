"""Place the clocks of a file in time, across zones and changes of the clock."""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.histories.source import Source
from cases.histories.times.parsing import Stamps
from pomodel.errors import InputError, warn
from sensitivity.sparse import Array, Mask
from training.data.origin import Origin
from training.data.steps import durations, spans
from training.data.zones import zone, zone_with

HOUR = 3600
SECOND_PASS = pd.Timedelta(microseconds=1)
"""Times without a zone repeat in autumn. Until files are joined, this tells the later one apart."""


class Times(NamedTuple):
    """The start of each period: in UTC if it has a `zone`, which is then the local one.

    `source` also has what the times themselves showed of `hour_ending` and `period_minutes`.
    """

    starts: pd.DatetimeIndex
    zone: str | None
    has_clock: bool
    source: Source


def placed(stamps: Stamps, source: Source, rows: pd.Index, origin: Origin) -> Times:
    """A zone that the file names comes first, and `source.timezone` is for times without one."""
    name, is_zoned = stamps.zone or source.timezone, ~np.isnan(stamps.offsets)
    seconds, is_bare = np.nan_to_num(stamps.seconds), stamps.days.notna() & ~is_zoned
    wall = stamps.days + spans(seconds)
    instants = (wall - spans(stamps.offsets)).tz_localize("UTC")
    if is_zoned.any() and is_bare.any() and name is None:
        raise InputError(
            f"{origin.at(rows[is_bare.argmax()])} has no time zone, but {origin.unit} "
            f"{rows[is_zoned.argmax()]} has one. Give an offset on all dates or on none, or set "
            'timezone = "Europe/Berlin" or the like.'
        )
    if name is None and not is_zoned.any():
        starts = _without_zone(stamps, seconds, bool(source.hour_ending))
    else:
        name = name or zone_with(instants, np.nan_to_num(stamps.offsets).astype(np.intp))
        starts = _starts(instants) if source.hour_ending else instants
        if is_bare.any():
            local = _in_zone(stamps, seconds, zone(name), bool(source.hour_ending))
            starts = starts.where(is_zoned, local.tz_convert("UTC"))
        if len(skipped := rows[starts.isna() & is_bare]):
            warn(
                f"{origin.name}: the clocks of {name} skip the time in {origin.rows(skipped)}, so "
                "it counts as empty. If the file does not follow those clocks, give its offset, "
                'as in timezone = "+01:00".'
            )
        name = name if name != "UTC" else source.timezone or name
    return Times(starts.as_unit("us"), name, not np.isnan(stamps.seconds).all(), source)


def _without_zone(stamps: Stamps, seconds: Array, ending: bool) -> pd.DatetimeIndex:
    # On a day of 25 numbered hours, the fourth is taken to repeat the third.
    seconds = seconds - HOUR * (_has_25_hours(stamps, seconds) & (seconds > 3 * HOUR))
    wall = stamps.days + spans(seconds)
    later = SECOND_PASS * _second_pass(wall, stamps.is_second).astype(int)
    return (_starts(wall) if ending else wall) + later


def _in_zone(stamps: Stamps, seconds: Array, tz: tzinfo, ending: bool) -> pd.DatetimeIndex:
    """NaT for a time that the clocks skip."""
    wall = stamps.days + spans(seconds)
    times = _localised(wall, stamps.is_second, tz)
    if ending:
        # The hour before a change of the clock ends at one time by the old clock, and at another
        # by the new. Publishers use either, so the reading that fits is taken.
        readings = _localised(_starts(wall), stamps.is_second, tz), _starts(times)
        times = min(readings, key=lambda each: each.isna().sum() + each.duplicated().sum())
    midnights = _localised(stamps.days, np.zeros(len(wall), bool), tz)
    elapsed = midnights + spans(seconds) - (wall - _starts(wall)) * int(ending)
    is_counted = _has_25_hours(stamps, seconds)
    if ending:  # A short day whose hours are numbered 1 to 23 has a number that the clocks skip.
        by_day = pd.DataFrame({"last": seconds, "skipped": times.isna()}).groupby(stamps.days)
        found = by_day.transform("max")
        is_counted |= ((found["last"] == 23 * HOUR) & (found.skipped == 1)).to_numpy()
    return times.where(~is_counted, elapsed)


def _localised(wall: pd.DatetimeIndex, is_second: Mask, tz: tzinfo) -> pd.DatetimeIndex:
    return wall.tz_localize(tz, ambiguous=~_second_pass(wall, is_second), nonexistent="NaT")


def _second_pass(wall: pd.DatetimeIndex, is_marked: Mask) -> Mask:
    """The later of two rows with the same time, by its mark or else by the order of the file."""
    if is_marked.any():
        return is_marked
    steps = np.diff(wall.dropna().asi8)
    runs_backwards = (steps < 0).sum() > (steps > 0).sum()
    return wall.duplicated(keep="last" if runs_backwards else "first") & wall.notna()


def _has_25_hours(stamps: Stamps, seconds: Array) -> Mask:
    return stamps.days.isin(stamps.days[seconds > 24 * HOUR])


def _starts(ends: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return ends - spans(durations(ends, before=True))
