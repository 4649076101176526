"""A column of dates, as the clocks and the offsets that it spells out."""

from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.histories.table import shown
from cases.histories.times.spellings import date_fields
from pomodel.errors import InputError, warn
from sensitivity.sparse import Array, Mask
from training.data.origin import Origin
from training.data.zones import zone_of

_REMEDY = "day_first = true or false in the study file, or --day-first or --month-first"


class Stamps(NamedTuple):
    """For each cell: its day, the seconds on its clock, and its offset in seconds east of UTC.

    Those are NaT or NaN where it has none. `is_second` marks a repeated hour that is written as
    such, and `zone` is one that the column names. Where each period has several forecasts,
    `issues` tells them apart.
    """

    days: pd.DatetimeIndex
    seconds: Array
    offsets: Array
    is_second: Mask
    zone: str | None = None
    issues: pd.Series | None = None


def to_stamps(cells: pd.Series, day_first: bool | None, origin: Origin) -> Stamps:
    """Rounded to the second."""
    if cells.dtype.kind == "M":
        return _of_datetimes(pd.DatetimeIndex(cells))

    def place(position: int) -> str:
        return f"{origin.at(cells.index[position], cells.name)}: {shown(cells.iloc[position])}"

    fields, zone = date_fields(cells, origin)
    parts, unordered = fields[["year", "month", "day"]], fields[fields.open > 0]
    if len(unordered):
        _check_spelling(unordered, cells, place(unordered.index[0]))
        if day_first is None:
            day_first = _day_comes_first(unordered, place(unordered.index[0]))
        if not day_first:
            parts = parts.mask(
                fields.open > 0, parts.assign(month=parts.day, day=parts.month), axis=0
            )
    is_usual = parts.year.between(1900, 2200) & (fields.seconds >= 0)
    days = pd.to_datetime(parts.mul(is_usual, axis=0), errors="coerce").dt.as_unit("us")
    for position in days.index[days.isna()][:1]:
        hint = ""
        if position in unordered.index:
            hint = f" with the {'day' if day_first else 'month'} first (set by {_REMEDY})"
        raise InputError(f"{place(position)} is no possible date and time{hint}. Correct it.")
    every = pd.RangeIndex(len(cells))
    return Stamps(
        pd.DatetimeIndex(days.reindex(every)),
        fields.seconds.where(fields.clocked > 0).reindex(every).to_numpy(float),
        fields.offset.where(fields.zoned > 0).reindex(every).to_numpy(float),
        fields.second.reindex(every).to_numpy() > 0,
        zone,
    )


def _of_datetimes(given: pd.DatetimeIndex) -> Stamps:
    second, wall = pd.Timedelta(seconds=1), given.tz_localize(None)
    offsets = np.full(len(given), np.nan)
    if given.tz is not None:
        offsets = ((wall - given.tz_convert(None)) / second).to_numpy()
    wall = wall.round("s").as_unit("us")
    seconds = ((wall - wall.normalize()) / second).to_numpy()
    return Stamps(wall.normalize(), seconds, offsets, np.zeros(len(given), bool), zone_of(given))


def _check_spelling(unordered: pd.DataFrame, cells: pd.Series, place: str) -> None:
    """Refuse dates that are wrong whichever of day and month comes first."""
    if any(isinstance(cell, date) for cell in cells.tolist()):
        raise InputError(
            f"{place} is text, but other cells hold real dates. A spreadsheet does that when it "
            "takes days for months, so the real dates may be wrong. Import the dates again."
        )
    short = unordered[unordered.short_year > 0]
    if short.year.nunique() > max(short.day.nunique(), short.month.nunique()):
        raise InputError(f"{place} may start or end with its year. Write years with four digits.")


def _day_comes_first(unordered: pd.DataFrame, place: str) -> bool:
    first, second = unordered.day, unordered.month
    if (first > 12).any() or (second > 12).any():
        return bool((first > 12).sum() >= (second > 12).sum())
    if (first == second).all():
        return True
    if unordered.dotted.all():
        warn(f"{place} is read as day.month.year, as is usual with dots. To change it: {_REMEDY}.")
        return True
    raise InputError(
        f"{place} is ambiguous: no date tells whether the day or the month comes first. "
        f"Say which with {_REMEDY}."
    )
