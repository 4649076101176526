"""From a column of cells to the dates, clocks and offsets that it spells out."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from cases.histories.table import quote
from cases.histories.times.spellings import Clock, Date, parse_clock, parse_date, split_times
from pomodel.errors import InputError, warn
from sensitivity.core import Array, Mask
from training.data.origin import Origin
from training.data.steps import DAY, HOUR, to_timedelta
from training.data.zones import zone_of

_REMEDY = "day_first = true or false in the study file, or --day-first or --month-first"
_ISO_8601 = re.compile(r"(?:19|20)\d\d-\d\d-\d\d[ T][012]\d:\d\d(?::[0-5]\d)?", re.ASCII)


@dataclass(frozen=True, eq=False)
class WallTimes:
    """Times as a file writes them. A cell that lacks a field has NaT or NaN there.

    Attributes:
        days: The date of each cell.
        seconds: The time on its clock.
        offsets: Its offset in seconds east of UTC.
        is_second_pass: Whether it is marked as the later of two equal times in autumn.
        zone: A zone that the column names.
        issued: What tells the forecasts apart, in a file that has several for each period.
    """

    days: pd.DatetimeIndex
    seconds: Array
    offsets: Array
    is_second_pass: Mask
    zone: str | None = None
    issued: pd.Series | None = None

    @property
    def has_clock(self) -> bool:
        return not np.isnan(self.seconds).all()

    @property
    def naive(self) -> pd.DatetimeIndex:
        """The date and the clock together, without a zone."""
        return self.days + to_timedelta(np.nan_to_num(self.seconds))


def parse_times(cells: pd.Series, day_first: bool | None, origin: Origin) -> WallTimes:
    """The times in a column, rounded to the second."""
    if cells.dtype.kind == "M":
        return _from_datetimes(pd.DatetimeIndex(cells))
    if all(isinstance(cell, str) and _ISO_8601.fullmatch(cell) for cell in cells.tolist()):
        times = pd.to_datetime(cells, format="ISO8601", errors="coerce")
        if times.notna().all():  # Otherwise one is 24:00, or needs the message below.
            return _from_datetimes(pd.DatetimeIndex(times))

    def describe(position: int) -> str:
        return f"{origin.at(cells.index[position], cells.name)}: {quote(cells.iloc[position])}"

    fields = parse_fields(cells, origin)
    dates = fields[["year", "month", "day"]]
    is_open = fields.separator != ""
    if is_open.any():
        place = describe(is_open.idxmax())
        _check_spelling(fields[is_open], cells, place)
        if day_first is None:
            day_first = _day_comes_first(fields[is_open], place)
        if not day_first:
            swapped = dates.assign(month=dates.day, day=dates.month)
            dates = dates.mask(is_open, swapped, axis=0)
    days = pd.to_datetime(dates, errors="coerce").dt.as_unit("us")
    is_impossible = days.isna() | ~dates.year.between(1900, 2200) | (fields.seconds < 0)
    is_impossible |= fields.offset.abs() > 14 * HOUR
    if is_impossible.any():
        position = is_impossible.idxmax()
        hint = ""
        if is_open[position]:
            hint = f" with the {'day' if day_first else 'month'} first (set by {_REMEDY})"
        raise InputError(f"{describe(position)} is no possible date and time{hint}. Correct it.")
    every_row = pd.RangeIndex(len(cells))
    return WallTimes(
        days=pd.DatetimeIndex(days.reindex(every_row)),
        seconds=fields.seconds.reindex(every_row).to_numpy(float),
        offsets=fields.offset.reindex(every_row).to_numpy(float),
        is_second_pass=fields.is_second_pass.reindex(every_row, fill_value=False).to_numpy(bool),
        zone=next(filter(None, fields.zone.unique()), None),
    )


def parse_fields(cells: pd.Series, origin: Origin) -> pd.DataFrame:
    """The fields of a `Date` and of a `Clock` for each cell that is not empty, by its position."""
    dates, clocks = split_times(cells, origin)
    filled = np.flatnonzero(dates != "")
    of_dates = _parse_distinct(dates[filled], parse_date, Date._fields)
    of_clocks = _parse_distinct(clocks[filled], parse_clock, Clock._fields)
    fields = pd.DataFrame(of_dates | of_clocks, filled)
    if _are_intervals(fields):
        fields["offset"] = np.nan
    return fields


def _parse_distinct(
    texts: np.ndarray, parse: Callable[[str], tuple], names: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """An array for each of the fields that `parse` returns. Equal texts are parsed once."""
    codes, distinct = pd.factorize(texts)
    parsed = pd.DataFrame([parse(text) for text in distinct], columns=list(names))
    return {name: parsed[name].to_numpy()[codes] for name in names}


def _are_intervals(fields: pd.DataFrame) -> bool:
    """Whether 06:00-07:00 is an hour and no offset, as each second clock soon follows its first.

    One such cell after an ISO date has an offset, as that standard says.
    """
    if not fields.may_be_interval.any():
        return False
    ends = -fields.offset.fillna(0)
    lengths = (ends - fields.seconds) % DAY
    fits = fields.may_be_interval & lengths.between(1, 6 * HOUR)
    may_be_iso = ends.nunique() == 1 and ends.max() <= 12 * HOUR and (fields.separator == "").all()
    return fits.mean() > 0.9 and not may_be_iso


def _from_datetimes(times: pd.DatetimeIndex) -> WallTimes:
    naive = times.tz_localize(None)
    offsets = np.full(len(times), np.nan)
    if times.tz is not None:
        offsets = (naive - times.tz_convert(None)).total_seconds().to_numpy()
    naive = naive.round("s").as_unit("us")
    days = naive.normalize()
    seconds = (naive - days).total_seconds().to_numpy()
    return WallTimes(days, seconds, offsets, np.zeros(len(times), bool), zone_of(times))


def _check_spelling(dates: pd.DataFrame, cells: pd.Series, place: str) -> None:
    """Refuse dates that are wrong whichever of day and month comes first."""
    if any(issubclass(kind, date) for kind in set(map(type, cells.tolist()))):
        raise InputError(
            f"{place} is text, but other cells hold real dates. A spreadsheet does that when it "
            "takes days for months, so the real dates may be wrong. Import the dates again."
        )
    short = dates[dates.has_short_year]
    if short.year.nunique() > max(short.day.nunique(), short.month.nunique()):
        raise InputError(f"{place} may start or end with its year. Write years with four digits.")


def _day_comes_first(dates: pd.DataFrame, place: str) -> bool:
    """Tell the order of day and month from dates such as 13/01/2020, or refuse to guess it."""
    day_first = (dates.day > 12).sum()
    month_first = (dates.month > 12).sum()
    if day_first or month_first:
        return bool(day_first >= month_first)
    if (dates.day == dates.month).all():
        return True
    if (dates.separator == ".").all():
        warn(f"{place} is read as day.month.year, as is usual with dots. To change it: {_REMEDY}.")
        return True
    raise InputError(
        f"{place} is ambiguous: no date tells whether the day or the month comes first. "
        f"Say which with {_REMEDY}."
    )
