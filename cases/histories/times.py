"""The `time` column: naive if its dates have no zone, and in UTC if they have."""

from datetime import date

import numpy as np
import pandas as pd

from cases.histories.date_spellings import date_fields
from cases.histories.table import Origin, shown
from pomodel.errors import InputError, warn

_REMEDY = "day_first = true or false in the study file, or --day-first or --month-first"


def to_times(cells: pd.Series, day_first: bool | None, origin: Origin) -> pd.DatetimeIndex:
    """To the second, with NaT where a cell is empty."""
    if cells.dtype.kind == "M":
        given = pd.DatetimeIndex(cells)
        given = given if given.tz is None else given.tz_convert("UTC")
        return given.round("s").as_unit("us")

    def place(position: int) -> str:
        return f"{origin.at(cells.index[position], 'time')}: {shown(cells.iloc[position])}"

    fields = date_fields(cells, origin)
    zoned, unordered = fields.zoned > 0, fields[fields.open > 0]
    if zoned.any() and not zoned.all():
        raise InputError(
            f"{place((~zoned).idxmax())} has no time zone, but {origin.unit} "
            f"{cells.index[zoned.idxmax()]} has one. Give an offset on all dates or on none."
        )
    month, day = fields.month.to_numpy(), fields.day.to_numpy()
    if len(unordered):
        _check_spelling(unordered, cells, place(unordered.index[0]))
        if day_first is None:
            day_first = _day_comes_first(unordered, place(unordered.index[0]))
        if not day_first:
            swap = fields.open.to_numpy() > 0
            month, day = np.where(swap, day, month), np.where(swap, month, day)

    year, seconds = fields.year.to_numpy(), fields.seconds.to_numpy()
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    valid &= (seconds >= 0) & (year >= 1900) & (year <= 2200)
    for position in fields.index[~valid][:1]:
        hint = ""
        if position in unordered.index:
            hint = f" with the {'day' if day_first else 'month'} first (set by {_REMEDY})"
        raise InputError(f"{place(position)} is no possible date and time{hint}. Correct it.")
    moments = np.full(len(cells), "NaT", dtype="M8[us]")
    moments[fields.index] = days + (seconds - fields.offset.to_numpy()).astype("m8[s]")
    return pd.DatetimeIndex(moments, tz="UTC" if zoned.any() else None)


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
