"""Time zones by name: one that zoneinfo knows, such as Europe/Berlin, or an offset as in -08:00."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from pomodel.errors import InputError, unknown
from sensitivity.core import Index

_OFFSET = re.compile(r"(?:UTC)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?")
_LIKELIEST = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "Australia/Sydney",
    "Pacific/Auckland",
)


def zone(name: object) -> tzinfo:
    """The zone of this name or offset."""
    if not isinstance(name, str):
        raise InputError(f'timezone must be a name such as "Europe/Berlin", not {name!r}.')
    match = _OFFSET.fullmatch(name)
    if match:
        shift = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(shift if match[1] == "+" else -shift)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise unknown("timezone", name, sorted(available_timezones())) from None


def zone_of(times: pd.DatetimeIndex) -> str | None:
    """The name of the zone that these times are in; None if they have none."""
    if times.tz is None:
        return None
    # zoneinfo calls the name `key`, pytz calls it `zone`, and a fixed offset has none.
    name = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
    return name or zone_with(times, _offsets(times))


def zone_with(times: pd.DatetimeIndex, offsets: Index) -> str:
    """A zone that has these offsets, in seconds, at these times; else the most usual offset."""
    offsets = offsets[times.notna()]
    times = times.dropna()
    distinct, counts = np.unique(offsets, return_counts=True)
    if len(distinct) == 2:
        changes = np.flatnonzero(np.diff(offsets))[:100]
        probes = np.concatenate([changes, changes + 1, [0, -1]])
        regions = sorted(name for name in available_timezones() if "/" in name)
        for name in (*_LIKELIEST, *regions):
            if (_offsets(times[probes].tz_convert(ZoneInfo(name))) == offsets[probes]).all():
                return name
    usual = int(distinct[counts.argmax()]) if len(distinct) else 0
    if usual == 0:
        return "UTC"
    hours, minutes = divmod(abs(usual) // 60, 60)
    return f"{'-' if usual < 0 else '+'}{hours:02}:{minutes:02}"


def clocks_can_move(day: pd.Timestamp, hours: float) -> bool:
    """Whether the clocks of any zone go forward by so many hours on this day, or back if < 0."""
    eve = datetime(day.year, day.month, day.day) - timedelta(seconds=1)
    evening = eve + timedelta(hours=22)
    for tz in _all_zones():
        before = tz.utcoffset(eve)
        after = tz.utcoffset(evening)
        if before is not None and after == before + timedelta(hours=hours):
            return True
    return False


@cache
def _all_zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in available_timezones()]


def _offsets(times: pd.DatetimeIndex) -> Index:
    """The seconds by which each time is east of UTC."""
    return times.tz_localize(None).as_unit("s").asi8 - times.as_unit("s").asi8
