"""A solution for the terminal and for the notebook."""

from collections.abc import Sequence
from html import escape

import pandas as pd

MAX_ROWS = 40


def as_text(lines: Sequence[str], tables: Sequence[pd.DataFrame]) -> str:
    shown = [
        table.to_string(max_rows=MAX_ROWS, float_format=_number) for table in tables if len(table)
    ]
    return "\n\n".join(["\n".join(lines), *shown])


def as_html(lines: Sequence[str], tables: Sequence[pd.DataFrame]) -> str:
    shown = [
        table.to_html(max_rows=MAX_ROWS, float_format=_number) for table in tables if len(table)
    ]
    return "".join(f"<p>{escape(line)}</p>" for line in lines) + "".join(shown)


def _number(value: float) -> str:
    return f"{value:z.6g}"
