"""Numbers in any spelling. Each goes through `float`, so equal digits give equal bits."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd

from cases.histories.table import Table, is_missing, shown
from pomodel.checks import LARGEST
from pomodel.errors import InputError
from sensitivity.sparse import Array
from training.data.origin import Origin

_REMEDY = 'decimal = "," or decimal = "." in the study file, or --decimal'
_NAMES = {".": "point", ",": "comma"}
_GROUPING = {".": ",'’ \xa0\u202f\u2009", ",": ".'’ \xa0\u202f\u2009"}
_SPELLING = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}([{grouping}])\d{{3}}(?:\1\d{{3}})*|\d+|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, grouping in _GROUPING.items()
}
_NOT_PLAIN = {mark: re.compile(rf"[^0-9eE+\- \n{mark}]") for mark in _NAMES}


def decimal_mark(blocks: Iterable[pd.DataFrame], table: Table) -> str:
    """The mark of the first number that can be read in only one way."""
    doubt = None
    for block in blocks:
        for name, cells in block.items():
            if cells.dtype.kind != "O":
                continue
            for row, cell in cells.items():
                if isinstance(cell, str) and ("." in cell or "," in cell):
                    marks = [mark for mark in _NAMES if _parse(cell, mark) is not None]
                    if len(marks) == 1:
                        return marks[0]
                    if marks and not doubt and (table.usual_decimal or "none") not in cell:
                        doubt = (table.origin.at(row, name), cell)
    if doubt:
        place, cell = doubt
        small, large = sorted((_parse(cell, mark) or 0.0 for mark in _NAMES), key=abs)
        raise InputError(
            f"{place}: {shown(cell)} can mean {small:g} or {large:g}, and no other number tells. "
            f"Give the decimal mark with {_REMEDY}."
        )
    return "."


def to_numbers(
    cells: pd.Series, mark: str, origin: Origin, missing: Sequence[str | float]
) -> Array:
    """NaN where a cell is empty, or holds one of the `missing` marks."""
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(dtype=float, na_value=np.nan)
    else:
        raw, texts = cells.tolist(), {str(each).strip().casefold() for each in missing}
        if texts:
            raw = ["" if str(cell).strip().casefold() in texts else cell for cell in raw]
        plain = _all_plain(raw, mark)
        values = _one_by_one(raw, cells, mark, origin) if plain is None else plain
    marks = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna()
    values = np.where(np.isin(values, marks), np.nan, values)
    for k in np.flatnonzero(np.abs(values) > LARGEST)[:1]:
        raise InputError(
            f"{origin.at(cells.index[k], cells.name)}: {shown(cells.iloc[k])} is beyond the limit "
            f"of ±{LARGEST:g}. Correct the cell, empty it, or use a larger unit."
        )
    return values + 0.0  # −0.0 becomes 0.0, as in a spreadsheet.


def _all_plain(raw: list[str], mark: str) -> Array | None:
    """The fast way, for text with only digits, signs and the mark."""
    with suppress(TypeError, ValueError):
        text = "\n".join(raw)
        if not _NOT_PLAIN[mark].search(text) and text.count("\n") == len(raw) - 1:
            return np.array([float(cell or "nan") for cell in text.replace(mark, ".").split("\n")])
    return None


def _one_by_one(raw: list[object], cells: pd.Series, mark: str, origin: Origin) -> Array:
    values = np.full(len(raw), np.nan)
    for k, cell in enumerate(raw):
        if isinstance(cell, float):
            values[k] = cell
        elif isinstance(cell, int | np.integer | np.floating | Decimal) and type(cell) is not bool:
            values[k] = float(str(cell))  # An integer too large for a float becomes inf.
        elif isinstance(cell, str) and (value := _parse(cell, mark)) is not None:
            values[k] = value
        elif not is_missing(str(cell)):
            raise _no_number(cell, mark, origin.at(cells.index[k], cells.name))
    return values


def _parse(cell: str, mark: str) -> float | None:
    text = cell.strip().removeprefix("'").replace("−", "-")
    match = _SPELLING[mark].fullmatch(text)
    if not match:
        return None
    return float((text.replace(match[1], "") if match[1] else text).replace(mark, "."))


def _no_number(cell: object, mark: str, place: str) -> InputError:
    other = "," if mark == "." else "."
    if isinstance(cell, str) and _parse(cell, other) is not None:
        return InputError(
            f"{place}: {shown(cell)} has a decimal {_NAMES[other]}, but the numbers are read with "
            f"a decimal {_NAMES[mark]}. Use one mark throughout; you can set it with {_REMEDY}."
        )
    return InputError(
        f"{place}: {shown(cell)} is not a number. Write a number without a unit, or leave the "
        f"cell empty if the value is missing, or set missing = [{shown(cell)}] in the study."
    )
