"""Excel workbooks. A formula gives the value that Excel saved with it; none is evaluated."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import pandas as pd

from cases.histories.header import Wanted
from cases.histories.table import HEADER_LINES, MOST_MB, Table, check_length
from pomodel.errors import InputError, listing, unknown
from training.data.origin import Origin

ZIP = b"PK\x03\x04"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def workbook_table(data: bytes, name: str, wanted: Wanted, sheet: str | None) -> Table:
    with _guarded(name):
        sheets = _open(data, name)
        if sheet is not None and sheet not in sheets:
            raise unknown("sheet", sheet, sheets, name)
        titles = list(sheets) if sheet is None else [sheet]
        headers = {title: _find_header(sheets[title], wanted) for title in titles}
    title = _choose(headers, wanted, name)
    origin, (row, header) = Origin(f"{name}, sheet {title!r}"), headers[title]
    read: dict[Any, pd.DataFrame] = {}

    def blocks(columns: dict[Any, int], most: int | None = None) -> list[pd.DataFrame]:
        key = *columns.items(), most
        if key not in read:
            with _guarded(name):
                read[key] = _read_cells(sheets[title], row, columns, name, most)
        return [read[key]]

    return Table(origin, header, origin.at(row), 0, blocks)


@contextmanager
def _guarded(name: str) -> Iterator[None]:
    """A damaged workbook makes zipfile, the XML parser and openpyxl raise almost any type."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        raise InputError(
            f"{name} is damaged, or is no Excel workbook ({str(error)[:100]}). "
            "Save it again as .xlsx or CSV."
        ) from None


def _open(data: bytes, name: str) -> dict[str, Any]:
    import openpyxl  # Only workbooks pay for the import.

    # zipfile stops at the declared sizes, so their sum bounds the work.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MOST_MB * 10**6:
            raise InputError(
                f"{name} unpacks to more than the limit of {MOST_MB:,} MB. Save the sheet as CSV."
            )
    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=True, keep_links=False
    )
    if not book.worksheets:
        raise InputError(f"{name} has no sheet of cells. Save it again as .xlsx or CSV.")
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs declare too few rows.
    return {sheet.title: sheet for sheet in book.worksheets}


def _find_header(sheet: Any, wanted: Wanted) -> tuple[int, list[str]]:
    rows = islice(sheet.iter_rows(values_only=True), HEADER_LINES)
    texts = [["" if cell is None else str(cell) for cell in row] for row in rows] or [[]]
    number = max(range(len(texts)), key=lambda k: (wanted.score(texts[k]), any(texts[k])))
    return number + 1, texts[number]


def _choose(headers: dict[str, tuple[int, list[str]]], wanted: Wanted, name: str) -> str:
    fitting = [title for title, (_, cells) in headers.items() if wanted.all_in(cells)]
    if len(fitting) > 1:
        raise InputError(
            f"{name}: the sheets {listing(map(repr, fitting))} all have the columns. Choose one "
            f'with sheet = "{fitting[0]}" in the study file, or --sheet.'
        )
    return max(fitting or headers, key=lambda title: wanted.score(headers[title][1]))


def _read_cells(
    sheet: Any, header_row: int, columns: dict[Any, int], name: str, most: int | None
) -> pd.DataFrame:
    numbers, rows = [], []
    below = sheet.iter_rows(min_row=header_row + 1, values_only=True)
    for number, row in enumerate(islice(below, most), header_row + 1):
        check_length(number - header_row, name)
        if any(cell is not None and str(cell).strip() for cell in row):
            numbers.append(number)
            rows.append([row[k] if k < len(row) else None for k in columns.values()])
    return pd.DataFrame(rows, pd.Index(numbers, dtype="int64"), list(columns), dtype=object)
