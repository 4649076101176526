"""The decimal mark of a file, and the numbers that pandas leaves as text.

Those are the ones with a mark for thousands. pandas would skip that mark wherever it stands, and so
read 13.5 in a German file as 135.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from cases.histories.table import Table, is_missing, quote
from pomodel.checks import LARGEST
from pomodel.errors import DataWarning, InputError
from sensitivity.core import Array
from training.data.origin import Origin

_REMEDY = 'decimal = "," or decimal = "." in the study file, or --decimal'
_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
_SAMPLE_ROWS = 50


def _number_pattern(mark: str) -> re.Pattern[str]:
    thousands = f"[{_OTHER_MARK[mark]}'’ \xa0\u202f\u2009]"
    grouped = rf"[1-9]\d{{0,2}}(?P<thousands>{thousands})\d{{3}}(?:(?P=thousands)\d{{3}})*"
    whole_part = rf"(?:{grouped}|\d+|(?=[{mark}]\d))"
    return re.compile(rf"[+-]?{whole_part}(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBERS = {mark: _number_pattern(mark) for mark in _MARK_NAMES}


def find_decimal_mark(table: Table, texts: Sequence[int], numbers: Sequence[int]) -> str:
    """The mark of the first of the `numbers` that can be read in only one way.

    The columns of `texts` are read too, since they decide which rows are complete.
    """
    ambiguous = None
    for cells in _sample_then_all(table, texts, numbers):
        for column in cells.columns[[dtype.kind == "O" for dtype in cells.dtypes]]:
            for row, cell in cells[column].drop_duplicates().items():
                if not isinstance(cell, str) or not ("." in cell or "," in cell):
                    continue
                marks = [mark for mark in _MARK_NAMES if _parse(cell, mark) is not None]
                if len(marks) == 1:
                    return marks[0]
                has_usual_mark = table.usual_decimal is not None and table.usual_decimal in cell
                if marks and not has_usual_mark and ambiguous is None:
                    ambiguous = _ambiguous(cell, table.origin.at(row, table.name_of(column)))
    if ambiguous is not None:
        raise ambiguous
    return "."


def _sample_then_all(
    table: Table, texts: Sequence[int], numbers: Sequence[int]
) -> Iterator[pd.DataFrame]:
    """The first rows nearly always show the mark, and then the rest is not read as text."""
    yield table.sample(numbers, _SAMPLE_ROWS)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # They come again.
        cells = table.read([*texts, *numbers])
    yield cells[numbers]


def to_numbers(
    cells: pd.Series, mark: str, origin: Origin, missing: Sequence[str | float]
) -> pd.Series:
    """A column as floats, with NaN where a cell is empty or holds one of the `missing` marks."""
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = _parse_column(cells, mark, origin, missing)
    if missing:
        # A placeholder may be written with a decimal point, or as the file writes it.
        with_point = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce")
        as_written = np.array(
            [_parse(each, mark) for each in missing if isinstance(each, str)], float
        )
        values = np.where(np.isin(values, [*with_point, *as_written]), np.nan, values)
    is_too_large = np.abs(values) > LARGEST
    if is_too_large.any():
        k = is_too_large.argmax()
        raise InputError(
            f"{origin.at(cells.index[k], cells.name)}: {quote(cells.iloc[k])} is not a number, or "
            f"is beyond the limit of ±{LARGEST:g}. Correct the cell, empty it, or use a larger "
            "unit."
        )
    return pd.Series(values + 0.0, cells.index)  # −0.0 becomes 0.0, as in a spreadsheet.


def _parse_column(
    cells: pd.Series, mark: str, origin: Origin, missing: Sequence[str | float]
) -> Array:
    """The numbers in a column that holds text, or a mix of text and numbers."""
    own_marks = {str(each).strip().casefold() for each in missing}
    values = np.full(len(cells), np.nan)
    for k, cell in enumerate(cells.tolist()):
        if own_marks and str(cell).strip().casefold() in own_marks:
            continue
        value = _parse(cell, mark) if isinstance(cell, str) else _as_float(cell)
        if value is not None:
            values[k] = value
        elif not is_missing(cell):
            raise _no_number(cell, mark, origin.at(cells.index[k], cells.name))
    return values


def _as_float(cell: object) -> float | None:
    """The value of a cell that holds a number of any type. True and False are no numbers."""
    if isinstance(cell, float):
        return cell
    if isinstance(cell, int | np.integer | np.floating | Decimal) and not isinstance(cell, bool):
        return float(str(cell))  # An integer too large for a float becomes inf.
    return None


def _parse(cell: str, mark: str) -> float | None:
    """The number that a text spells with this decimal mark, if it spells one."""
    text = cell.strip().removeprefix("'").replace("−", "-")
    match = _NUMBERS[mark].fullmatch(text)
    if not match:
        return None
    if match["thousands"]:
        text = text.replace(match["thousands"], "")
    return float(text.replace(mark, "."))


def _ambiguous(cell: str, place: str) -> InputError:
    readings = [_parse(cell, mark) or 0.0 for mark in _MARK_NAMES]
    small, large = sorted(readings, key=abs)
    return InputError(
        f"{place}: {quote(cell)} can mean {small:g} or {large:g}, and no other number tells. "
        f"Give the decimal mark with {_REMEDY}."
    )


def _no_number(cell: object, mark: str, place: str) -> InputError:
    other = _OTHER_MARK[mark]
    if isinstance(cell, str) and _parse(cell, other) is not None:
        return InputError(
            f"{place}: {quote(cell)} has a decimal {_MARK_NAMES[other]}, but the numbers are read "
            f"with a decimal {_MARK_NAMES[mark]}. Use one mark throughout; you can set it with "
            f"{_REMEDY}."
        )
    return InputError(
        f"{place}: {quote(cell)} is not a number. Write a number without a unit, or leave the "
        f"cell empty if the value is missing, or set missing = [{quote(cell)}] in the study."
    )
