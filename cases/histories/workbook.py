"""Excel workbooks. A formula gives the value that Excel saved with it; none is evaluated."""

import io
import warnings
import zipfile
from itertools import islice
from typing import Any

import pandas as pd

from cases.histories.header import Wanted
from cases.histories.table import (
    HEADER_LINES,
    MAX_MB,
    FrameTable,
    Table,
    check_length,
    reporting_damage,
)
from pomodel.errors import InputError, listing, unknown
from training.data.origin import Origin

ZIP = b"PK\x03\x04"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def open_workbook(data: bytes, name: str, wanted: Wanted, sheet: str | None) -> Table:
    """The table on this sheet, or by default on the one that has the wanted columns."""
    with reporting_damage(name, "Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
        sheets = _load_sheets(data, name)
        if sheet is None:
            sheet = _choose_sheet(sheets, wanted, name)
        elif sheet not in sheets:
            raise unknown("sheet", sheet, sheets, name)
        row, header = _find_header(sheets[sheet], wanted)
        cells = _read_cells(sheets[sheet], row, len(header), name)
    origin = Origin(f"{name}, sheet {sheet!r}")
    return FrameTable(origin, header, origin.at(row), cells)


def _load_sheets(data: bytes, name: str) -> dict[str, Any]:
    import openpyxl  # Only workbooks pay for the import.

    # zipfile stops at the declared sizes, so their sum bounds the work.
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_MB * 10**6:
            raise InputError(
                f"{name} unpacks to more than the limit of {MAX_MB:,} MB. Save the sheet as CSV."
            )
    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=True, keep_links=False
    )
    if not book.worksheets:
        raise InputError(f"{name} has no sheet of cells. Save it again as .xlsx or CSV.")
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs declare too few rows.
    return {sheet.title: sheet for sheet in book.worksheets}


def _choose_sheet(sheets: dict[str, Any], wanted: Wanted, name: str) -> str:
    """The title of the one sheet with all wanted columns, or else of that with the most."""
    if len(sheets) == 1:
        return next(iter(sheets))
    headers = {title: _find_header(sheet, wanted)[1] for title, sheet in sheets.items()}
    complete = [title for title, header in headers.items() if wanted.all_in(header)]
    if len(complete) > 1:
        raise InputError(
            f"{name}: the sheets {listing(map(repr, complete))} all have the columns. Choose one "
            f'with sheet = "{complete[0]}" in the study file, or --sheet.'
        )
    return max(complete or headers, key=lambda title: wanted.score(headers[title]))


def _find_header(sheet: Any, wanted: Wanted) -> tuple[int, list[str]]:
    """The number and the cells of the first row that names the most wanted columns."""
    rows = []
    for row in islice(sheet.iter_rows(values_only=True), HEADER_LINES):
        rows.append(["" if cell is None else str(cell) for cell in row])
    if not rows:
        return 1, []
    header = max(rows, key=lambda cells: (wanted.score(cells), any(cells)))
    return rows.index(header) + 1, header


def _read_cells(sheet: Any, header_row: int, width: int, name: str) -> pd.DataFrame:
    """The rows below the header that are not empty, by their numbers."""
    padding = (None,) * width
    rows = {}
    below = sheet.iter_rows(min_row=header_row + 1, values_only=True)
    for number, row in enumerate(below, header_row + 1):
        check_length(number - header_row, name)
        if any(cell is not None and str(cell).strip() for cell in row):
            rows[number] = (*row, *padding)[:width]
    numbers = pd.Index(list(rows), dtype="int64")
    return pd.DataFrame(list(rows.values()), numbers, range(width), dtype=object)
