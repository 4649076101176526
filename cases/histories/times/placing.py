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
_MARGIN = pd.Timedelta(hours=1)
SECOND_PASS = pd.Timedelta(microseconds=1)
"""Times without a zone repeat in autumn. Until files are joined, this tells the later one apart."""


class Times(NamedTuple):
    """The start of each period: in UTC if it has a `zone`, which is then the local one.

    `source` also has what the times themselves showed of `hour_ending` and `period_minutes`.
    The `doubtful` rows have a time that the clocks skip, in a file that repeats no hour either.
    """

    starts: pd.DatetimeIndex
    zone: str | None
    has_clock: bool
    source: Source
    doubtful: pd.Index | None = None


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
    doubtful = rows[:0]
    if name is None and not is_zoned.any():
        starts = _without_zone(stamps, seconds, bool(source.hour_ending))
    else:
        name = name or zone_with(instants, np.nan_to_num(stamps.offsets).astype(np.intp))
        starts = _starts(instants) if source.hour_ending else instants
        if is_bare.any():
            local = _in_zone(stamps, seconds, zone(name), bool(source.hour_ending))
            starts = starts.where(is_zoned, local.tz_convert("UTC"))
            if not _repeats_an_hour(stamps, wall):
                doubtful = rows[starts.isna() & is_bare]
                _note_a_single_pass(wall[is_bare], name, origin)
        name = name if name != "UTC" else source.timezone or name
    return Times(starts.as_unit("us"), name, not np.isnan(stamps.seconds).all(), source, doubtful)


def _repeats_an_hour(stamps: Stamps, wall: pd.DatetimeIndex) -> bool:
    """Whether the file follows the clocks when they go back."""
    return bool((_second_pass(wall, stamps) | _has_25_hours(stamps, stamps.seconds)).any())


def _note_a_single_pass(wall: pd.DatetimeIndex, name: str, origin: Origin) -> None:
    """Either the file lacks an hour when the clocks go back, or it does not follow them."""
    unplaced = wall.tz_localize(zone(name), ambiguous="NaT", nonexistent="shift_forward").isna()
    inner = wall[unplaced & (wall > wall.min() + _MARGIN) & (wall < wall.max() - _MARGIN)]
    if len(inner):
        warn(
            f"{origin.name}: the clocks of {name} pass {inner[0]} twice, but the file has it once. "
            'If it keeps one offset all year, give that, as in timezone = "+01:00".'
        )


def _without_zone(stamps: Stamps, seconds: Array, ending: bool) -> pd.DatetimeIndex:
    # On a day of 25 numbered hours, the fourth is taken to repeat the third.
    seconds = seconds - HOUR * (_has_25_hours(stamps, seconds) & (seconds > 3 * HOUR))
    wall = stamps.days + spans(seconds)
    later = SECOND_PASS * _second_pass(wall, stamps).astype(int)
    return (_starts(wall) if ending else wall) + later


def _in_zone(stamps: Stamps, seconds: Array, tz: tzinfo, ending: bool) -> pd.DatetimeIndex:
    """NaT for a time that the clocks skip."""
    wall = stamps.days + spans(seconds)
    times = _localised(wall, stamps, tz)
    if ending:
        # The hour before a change of the clock ends at one time by the old clock, and at another
        # by the new. Publishers use either, so the reading that fits is taken.
        readings = _localised(_starts(wall), stamps, tz), _starts(times)
        times = min(readings, key=lambda each: each.isna().sum() + each.duplicated().sum())
    midnights = _localised(stamps.days, stamps._replace(is_second=np.zeros(len(wall), bool)), tz)
    elapsed = midnights + spans(seconds) - (wall - _starts(wall)) * int(ending)
    is_counted = _has_25_hours(stamps, seconds)
    # A short day whose hours are numbered 1 to 23, or 0 to 22, has a number that the clocks skip.
    hours = pd.Series(seconds / HOUR).groupby(stamps.days)
    last = hours.transform("max").to_numpy()
    has_a_skipped_time = stamps.days.isin(stamps.days[times.isna()])
    is_counted |= has_a_skipped_time & (last == (23 if ending else 22))
    if not ending:  # A long day may be numbered 0 to 24.
        is_long = (last == 24) & (hours.transform("size") == 25).to_numpy()
        is_counted |= is_long & ~has_a_skipped_time
    return times.where(~is_counted, elapsed)


def _localised(wall: pd.DatetimeIndex, stamps: Stamps, tz: tzinfo) -> pd.DatetimeIndex:
    return wall.tz_localize(tz, ambiguous=~_second_pass(wall, stamps), nonexistent="NaT")


def _second_pass(wall: pd.DatetimeIndex, stamps: Stamps) -> Mask:
    """The later of two rows with the same time, by its mark or else by the order of the file."""
    if stamps.is_second.any():
        return stamps.is_second
    steps = np.diff(wall.dropna().asi8)
    runs_backwards = (steps < 0).sum() > (steps > 0).sum()
    keys = wall if stamps.issues is None else pd.MultiIndex.from_arrays([wall, stamps.issues])
    return keys.duplicated(keep="last" if runs_backwards else "first") & wall.notna()


def _has_25_hours(stamps: Stamps, seconds: Array) -> Mask:
    return stamps.days.isin(stamps.days[seconds > 24 * HOUR])


def _starts(ends: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return ends - spans(durations(ends, before=True))
