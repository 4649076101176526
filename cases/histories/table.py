"""What every kind of file is opened as: a header, and cells that are read by their columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pandas as pd

from pomodel.errors import InputError
from training.data.origin import Origin

MAX_ROWS = 5_000_000
"""The limit for one file, or for all that one pattern matches."""
MAX_MB = 1_000
"""The limit for all files together, unpacked."""
HEADER_LINES = 100
"""The header is looked for in this many lines."""

MISSING_MARKS = {
    *("", "-", "--", "–", "—", "?", "..", "...", "…", ":", "missing", "no data"),
    *("na", "n/a", "n.a.", "n.a", "<na>", "#n/a", "nan", "nat", "null", "none", "\\n"),
    *("nd", "n/d", "n.d.", "n.d", "#n/d", "n/e", "#nv", "n.v.", "k.a."),
}


@dataclass(frozen=True, eq=False)
class Table(ABC):
    """An open file. Cells come as DataFrames of row numbers × column positions.

    Attributes:
        origin: Names the file and its rows in messages.
        header: The name of each column.
        place: Names the header's row in messages.
    """

    origin: Origin
    header: list[str]
    place: str

    @abstractmethod
    def __len__(self) -> int:
        """About how many rows lie below the header."""

    @abstractmethod
    def sample(self, columns: Sequence[int], rows: int) -> pd.DataFrame:
        """The cells of the first rows, as they are written. Faults are left for `read`."""

    @abstractmethod
    def read(
        self, texts: Sequence[int], numbers: Sequence[int] = (), decimal: str = "."
    ) -> pd.DataFrame:
        """The cells of all rows. In the columns of `numbers`, some may be parsed already."""

    @abstractmethod
    def without_first_row(self) -> "Table":
        """The table from its second row on."""

    @property
    def usual_decimal(self) -> str | None:
        """The decimal mark that the format implies where the numbers do not show it."""
        return None

    def name_of(self, column: int) -> str:
        return self.header[column].strip()


@dataclass(frozen=True, eq=False)
class FrameTable(Table):
    """A table whose cells are in memory: a DataFrame, a workbook's sheet or a NetCDF file."""

    cells: pd.DataFrame

    def __len__(self) -> int:
        return len(self.cells)

    def sample(self, columns: Sequence[int], rows: int) -> pd.DataFrame:
        return self.cells.iloc[:rows, list(columns)].set_axis(list(columns), axis=1)

    def read(
        self, texts: Sequence[int], numbers: Sequence[int] = (), decimal: str = "."
    ) -> pd.DataFrame:
        return self.sample(sorted({*texts, *numbers}), len(self))

    def without_first_row(self) -> Table:
        return replace(self, cells=self.cells.iloc[1:])


def is_missing(cell: object) -> bool:
    """Whether a cell is empty, or holds one of the usual marks for that."""
    return str(cell).strip().casefold() in MISSING_MARKS


def quote(cell: object) -> str:
    """The start of a cell in quotation marks, for a message."""
    text = str(cell).strip()
    return repr(text if len(text) <= 40 else text[:40] + "…")


def check_length(rows: int, name: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"{name} has more than the limit of {MAX_ROWS:,} rows. Use a shorter stretch of "
            "time or longer periods."
        )


@contextmanager
def reporting_damage(name: str, kind: str) -> Iterator[None]:
    """Turn an error of a library into an `InputError`. A damaged file causes almost any type."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        raise InputError(
            f"{name} is damaged, or is no {kind} ({str(error)[:100]}). Get it again, or save the "
            "table as .xlsx or CSV."
        ) from None
