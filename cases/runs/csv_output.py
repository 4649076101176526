"""CSV that a spreadsheet opens without running anything."""

from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def to_csv(table: pd.DataFrame, header: bool = True) -> str:
    """A table as CSV text, without its index, and with 12 significant digits."""
    safe = table.rename(columns=_escape_formula)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, safe.iloc[:, position].map(_escape_formula))
    return safe.to_csv(index=False, header=header, lineterminator="\n", float_format="%.12g")


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe, the spreadsheets' own escape, before text that would start a formula."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
