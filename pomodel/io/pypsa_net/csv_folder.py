"""The files of a PyPSA CSV folder, as people and spreadsheets save them.

PyPSA would take a misspelt column for the user's own and use the default, and "no" for true.
"""

import csv
import io
import os
import re
from pathlib import Path

from pomodel.errors import InputError
from pomodel.files import PathLike, read_text

_NAME = re.compile(
    r"(network|snapshots|investment_periods|buses|carriers|generators|loads|lines|line_types|links"
    r"|transformers|transformer_types|processes|storage_units|stores|shunt_impedances"
    r"|global_constraints)(-\w+(-pw)?)?\.csv"
)
_TRUE = ("true", "1", "1.0")
_FALSE = ("false", "0", "0.0")


def is_csv_folder(path: PathLike) -> bool:
    return os.path.isfile(os.path.join(path, "buses.csv"))


def csv_files(folder: PathLike) -> list[Path]:
    """List the files of a folder that belong to the network."""
    return sorted(file for file in Path(folder).iterdir() if _NAME.fullmatch(file.name))


def is_series(file: Path) -> bool:
    return "-" in file.stem and not file.stem.endswith("-pw")


def find_unknown_components(folder: Path) -> list[str]:
    """List other CSV files that connect something to a bus, or whose name is in the wrong case."""
    found = []
    for file in sorted(folder.iterdir()):
        if file.suffix.lower() == ".csv" and file.is_file() and not _NAME.fullmatch(file.name):
            with open(file, "rb") as stream:
                header = stream.readline(10_000).strip().split(b",")
            has_buses = header[0] == b"name" and (b"bus" in header or b"bus0" in header)
            if has_buses or _NAME.fullmatch(file.name.lower()):
                found.append(file.name)
    return found


def read_rows(file: Path, types: dict[str, type]) -> list[list[str]]:
    """Return the header and the rows, checked. `types` is empty unless these are components."""
    lines = _read_lines(file)
    header = lines.pop(min(lines))
    first_row = next(iter(lines.values()), [""])
    if len(header) == 1 and re.search(r"[;\t|]", header[0] + first_row[0]):
        raise InputError(f"{file} must have commas between its columns, and decimal points.")
    while len(header) > 1 and not header[-1]:
        header.pop()
    if types:
        _check_header(file, header, types)
    rows = [header]
    names = set()
    for number, cells in lines.items():
        where = f"{file}, line {number}"
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise InputError(
                f"{where} has {len(cells)} cells, but the first line, which must be the header, "
                f"has {len(header)}."
            )
        if types and (not cells[0] or cells[0] in names):
            raise InputError(f"{where} needs a name of its own, not {cells[0]!r}.")
        names.add(cells[0])
        row = [cells[0]]
        for column, cell in zip(header[1:], cells[1:], strict=False):
            kind = float if is_series(file) else types.get(column, str)
            row.append(_check_cell(cell, kind, f"{where}: {column}"))
        rows.append(row)
    return rows


def _read_lines(file: Path) -> dict[int, list[str]]:
    """Return the cells of each line that is not blank, by its number."""
    reader = csv.reader(io.StringIO(read_text(file, 1000, strict=True)), skipinitialspace=True)
    lines = {}
    try:
        for cells in reader:
            lines[reader.line_num] = [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"{file}, line {reader.line_num}: not valid CSV ({error}).") from None
    lines = {number: cells for number, cells in lines.items() if any(cells)}
    if not lines:
        raise InputError(f"{file} is empty.")
    return lines


def _check_header(file: Path, header: list[str], types: dict[str, type]) -> None:
    if header[0] != "name" and "name" in header:
        raise InputError(f"{file}: the column 'name' must come first.")
    for column in header[1:]:
        meant = re.sub(r"[\s-]+", "_", column.lower())
        if column not in types and meant in types:
            raise InputError(f"{file}: PyPSA would ignore the column {column!r}. Write {meant!r}.")
        if header.count(column) > 1:
            raise InputError(f"{file} has the column {column!r} twice.")


def _check_cell(cell: str, kind: type, what: str) -> str:
    if cell and kind is bool:
        if cell.lower() not in (*_TRUE, *_FALSE):
            raise InputError(f"{what} must be True or False, not {cell!r}.")
        return str(cell.lower() in _TRUE)
    if cell and kind in (float, int):
        try:
            float(cell)
        except ValueError:
            raise InputError(f"{what} must be a number, not {cell!r}.") from None
    return cell
