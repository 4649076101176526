"""What every source of periods comes down to: a header, and blocks of raw cells."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from pomodel.errors import InputError
from training.data.origin import Origin

MOST_ROWS = 5_000_000
"""In one file, or in all that one pattern matches."""
MOST_MB = 1_000
"""In all files together, unpacked."""
HEADER_LINES = 100
"""The header is looked for in this many lines."""

_MISSING = {
    "", "-", "--", "–", "—", "?", "..", "...", "…", ":", "na", "n/a", "n.a.", "n.a", "<na>", "#n/a",
    "nd", "n/d", "n.d.", "n.d", "#n/d", "n/e", "#nv", "n.v.", "k.a.", "nan", "nat", "null", "none",
    "\\n", "missing", "no data",
}  # fmt: skip


@dataclass(frozen=True)
class Table:
    """`blocks(columns)` reads the columns at these positions, under these names, by row number.

    `place` names the header's row, and `rows` is about how many lie below it. `usual_decimal` is
    the decimal mark where the numbers do not tell, if the format implies one.
    """

    origin: Origin
    header: list[str]
    place: str
    rows: int
    blocks: Callable[..., Iterable[pd.DataFrame]]
    usual_decimal: str | None = None

    def sample(self, positions: list[int], rows: int) -> pd.DataFrame:
        """The first rows of these columns. Their faults are left for the full read to report."""
        columns, none = {k: k for k in positions}, pd.DataFrame(columns=positions)
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            return next(iter(self.blocks(columns, rows)), none) if positions else none
        return none


def is_missing(text: str) -> bool:
    return text.strip().casefold() in _MISSING


def shown(cell: object) -> str:
    text = str(cell).strip()
    return repr(text if len(text) <= 40 else text[:40] + "…")


def check_length(rows: int, name: str) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"{name} has more than the limit of {MOST_ROWS:,} rows. Use a shorter stretch of "
            "time or longer periods."
        )
