"""CSV in any dialect. A file that is cut off inside its last number passes for a whole one.

The csv module splits the rows, and pandas parses the cells of the needed columns. pandas alone
would pad and cut rows without a word, and does not say which line a row came from.
"""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from statistics import median_high

import pandas as pd

from cases.histories.header import Wanted
from cases.histories.table import HEADER_LINES, MISSING_MARKS, Table, check_length
from pomodel.errors import InputError, warn
from training.data.origin import Origin

_SEPARATORS = ",;\t|"
_DECLARED_SEPARATOR = re.compile(r'"?sep=([,;\t|:~^])', re.IGNORECASE)
_NA_VALUES = [*MISSING_MARKS, *map(str.upper, MISSING_MARKS), "NaN"]
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}
"""Equal digits must give equal bits. That is the default only from pandas 3.1 on."""


@dataclass(frozen=True, eq=False)
class CsvTable(Table):
    """A CSV file. `body` holds its lines from the number `first_line` on, in UTF-8."""

    separator: str
    first_line: int
    body: bytes

    def __len__(self) -> int:
        return self.body.rstrip().count(b"\n") + 1

    @property
    def usual_decimal(self) -> str | None:
        return "." if self.separator == "," else None

    def sample(self, columns: Sequence[int], rows: int) -> pd.DataFrame:
        first_rows = {line: cells for line, _, cells in islice(self._rows(), rows)}
        width = len(self.header)
        usual = min(median_high(map(len, first_rows.values())), width) if first_rows else 0
        table = []
        for cells in first_rows.values():
            is_cut = len(cells) < usual
            table.append(["" if is_cut or k >= len(cells) else cells[k] for k in columns])
        return pd.DataFrame(table, list(first_rows), list(columns), dtype=object)

    def read(
        self, texts: Sequence[int], numbers: Sequence[int] = (), decimal: str = "."
    ) -> pd.DataFrame:
        columns = sorted({*texts, *numbers})
        extract, lengths = self._extract(columns)
        cut = self._cut_rows(lengths, max(columns) + 1)
        cells = _parse(extract, texts, numbers, decimal).set_axis(lengths.index)
        # The cells of a cut row may have shifted, so all of them count as empty.
        return cells.drop(cut).reindex(lengths.index) if len(cut) else cells

    def without_first_row(self) -> Table:
        _, last_line, _ = next(self._rows())
        body = _skip_lines(self.body, last_line + 1 - self.first_line)
        return replace(self, first_line=last_line + 1, body=body)

    def _rows(self) -> Iterator[tuple[int, int, list[str]]]:
        """The first line, the last line and the cells of each row that is not empty."""
        reader = csv.reader(_lines(self.body), delimiter=self.separator, skipinitialspace=True)
        line = self.first_line
        try:
            for cells in reader:
                next_line = self.first_line + reader.line_num
                if any(map(str.strip, cells)):
                    yield line, next_line - 1, cells
                line = next_line
        except csv.Error:
            raise self._open_quote(line) from None

    def _extract(self, columns: list[int]) -> tuple[bytes, pd.Series]:
        """A regular CSV file of these columns, and the length of each row by its first line."""
        width = len(self.header)
        extract = io.BytesIO()
        text = io.TextIOWrapper(extract, encoding="utf-8", newline="")
        writer = csv.writer(text, delimiter=";", lineterminator="\n")
        writer.writerow(columns)
        lengths = {}
        for line, last_line, cells in self._rows():
            if last_line > line and self._holds_rows(cells, max(columns) + 1):
                raise self._open_quote(line)
            if len(cells) > width and "".join(cells[width:]).strip():
                raise self._too_many_cells(line, len(cells))
            lengths[line] = len(cells)
            if len(cells) < width:
                cells += [""] * (width - len(cells))
            writer.writerow([cells[k] for k in columns])
        text.flush()
        return extract.getvalue(), pd.Series(list(lengths.values()), list(lengths), dtype=int)

    def _holds_rows(self, cells: list[str], needed: int) -> bool:
        """Whether a quoted cell has swallowed lines that look like rows."""
        inner_lines = [line for cell in cells for line in cell.split("\n")[1:]]
        return any(line.count(self.separator) >= needed - 1 for line in inner_lines)

    def _cut_rows(self, lengths: pd.Series, needed: int) -> pd.Index:
        """The rows that are shorter than they should be. One that is longer is refused."""
        width = len(self.header)
        usual = lengths.quantile(interpolation="lower")
        # An empty extra cell is harmless, unless it can be an ignored one that was pushed out.
        long_rows = lengths[lengths > max(usual, width)]
        if len(long_rows) and needed < width:
            raise self._too_many_cells(long_rows.index[0], long_rows.iloc[0])
        cut = lengths.index[lengths < max(needed, min(usual, width))]
        if len(cut):
            warn(
                f"{self.origin.name}: fewer cells than the header's {width} in "
                f"{self.origin.rows(cut)}, so all of them count as empty. Is it cut off?"
            )
        return cut

    def _open_quote(self, line: int) -> InputError:
        return InputError(
            f"{self.origin.at(line)}: a quotation mark is not closed, or a cell is far too long. "
            "Close or remove it."
        )

    def _too_many_cells(self, line: int, length: int) -> InputError:
        return InputError(
            f"{self.origin.at(line)} has {length} cells, but the header has {len(self.header)}. "
            f"Put a cell that holds {self.separator!r} in quotation marks, or remove the extra "
            "cells."
        )


def open_csv(text: str, name: str, wanted: Wanted) -> Table:
    """The table below the line that names the most wanted columns."""
    data = text.encode(errors="replace")
    separator, line, header = _find_header(list(islice(_lines(data), HEADER_LINES)), wanted)
    origin = Origin(name, "line")
    table = CsvTable(origin, header, origin.at(line), separator, line + 1, _skip_lines(data, line))
    check_length(len(table), name)
    return table


def _find_header(lines: list[str], wanted: Wanted) -> tuple[str, int, list[str]]:
    """The separator, the line number and the cells of the header.

    Sniffers go by the shape of the rows, and are misled by a title or by rows of unequal length.
    """
    declared = _DECLARED_SEPARATOR.match("".join(lines[:1]))
    separators = declared[1] if declared else _SEPARATORS
    best: tuple[str, int, list[str]] = (",", 1, [])
    best_rank = (0, 0)
    for number, line in enumerate(lines, 1):
        for separator in separators:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            except csv.Error:
                continue
            score = wanted.score(cells)
            # If no line names a wanted column, the widest is the one to show in the message.
            rank = (score, 0 if score else len(cells))
            if rank > best_rank:
                best = (separator, number, cells)
                best_rank = rank
        if best_rank[0] >= wanted.full_score:
            break
    return best


def _parse(
    extract: bytes, texts: Sequence[int], numbers: Sequence[int], decimal: str
) -> pd.DataFrame:
    """The cells of an extract. Where a column of `numbers` holds anything else, it stays text."""
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        cells = pd.read_csv(
            io.BytesIO(extract),
            sep=";",
            dtype={str(k): object for k in texts},
            na_values={str(k): _NA_VALUES for k in numbers if k not in texts},
            keep_default_na=False,
            decimal=decimal,
            skip_blank_lines=False,
            **_EXACT_FLOATS,
        )
    return cells.rename(columns=int)


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")


def _skip_lines(data: bytes, count: int) -> bytes:
    return b"".join(data.split(b"\n", count)[count:])
