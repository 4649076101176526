"""Open a file or a DataFrame as a table of raw cells."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from cases.histories.compressed import SUFFIXES, unpacked
from cases.histories.delimited import delimited_table
from cases.histories.header import Wanted
from cases.histories.site_files import HDF5, NETCDF, site_frame
from cases.histories.table import MOST_MB, Table, check_length
from cases.histories.workbook import OLD_EXCEL, ZIP, workbook_table
from pomodel.errors import InputError
from pomodel.files import decode, read_bytes
from training.data.origin import Origin


def open_table(file: Any, wanted: Wanted, sheet: str | None) -> Table:
    """`wanted` helps to find the header."""
    if isinstance(file, pd.DataFrame):
        return _frame_table(file, Origin("The DataFrame"))
    name = str(file)
    data = unpacked(read_bytes(file, MOST_MB), name, MOST_MB)
    if data.startswith(ZIP):
        return workbook_table(data, name, wanted, sheet)
    if data.startswith((*NETCDF, HDF5)):
        return _frame_table(site_frame(data, name), Origin(name))
    if data.startswith(OLD_EXCEL):
        raise InputError(
            f"{name} is an old Excel workbook (.xls) or has a password. "
            "Save it as .xlsx without a password, or as CSV."
        )
    return delimited_table(decode(data, name), name, wanted)


def check_size(files: Sequence[Any]) -> None:
    """Before any of several files is read."""
    paths, size = {Path(file) for file in files if not isinstance(file, pd.DataFrame)}, 0
    if len(paths) < 2:
        return
    for path in paths:
        with suppress(OSError, ValueError):  # Reading it will say why.
            if path.suffix.lower() in SUFFIXES:
                size += len(unpacked(read_bytes(path, MOST_MB), str(path), MOST_MB))
            else:
                size += path.stat().st_size
        if size > MOST_MB * 10**6:
            raise InputError(
                f"The {len(paths):,} files of the history are larger than the limit of "
                f"{MOST_MB:,} MB together. Use a shorter stretch of time."
            )


def _frame_table(frame: pd.DataFrame, origin: Origin) -> Table:
    check_length(len(frame), origin.name)
    header = [str(column) for column in frame.columns]
    timed = isinstance(frame.index, pd.DatetimeIndex) or str(frame.index.name).casefold() == "time"
    if timed and "time" not in (cell.strip().casefold() for cell in header):
        name, header = frame.index.name, ["time", *header]
        frame = frame.reset_index(allow_duplicates=True)
        if name is not None and str(name) not in header and str(name).casefold() != "time":
            frame = pd.concat([frame, frame.iloc[:, 0]], axis=1)  # The index keeps its name too.
            header.append(str(name))

    def blocks(columns: dict[str, int], most: int | None = None) -> list[pd.DataFrame]:
        return [frame.iloc[:most, list(columns.values())].set_axis(list(columns), axis=1)]

    return Table(origin, header, origin.name, len(frame), blocks)
