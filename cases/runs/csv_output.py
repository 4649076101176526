"""CSV that a spreadsheet opens without running anything."""

from typing import Any

import pandas as pd

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def to_csv(table: pd.DataFrame, header: bool = True) -> str:
    """Text that would start a formula gets a leading apostrophe, the spreadsheets' own escape."""
    texts = [k for k, dtype in enumerate(table.dtypes) if dtype.kind == "O"]
    safe = table.rename(columns=_as_text)
    for k in texts:
        safe.isetitem(k, safe.iloc[:, k].map(_as_text))
    return safe.to_csv(index=False, header=header, lineterminator="\n", float_format="%.12g")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell
