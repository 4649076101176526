"""Open a file, an archive or a DataFrame as a `Table`."""

import io
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pandas as pd
from pandas.io.common import get_handle, infer_compression

from cases.histories.delimited import open_csv
from cases.histories.header import Wanted
from cases.histories.site_files import HDF5, NETCDF, read_site
from cases.histories.table import MAX_MB, FrameTable, Table, check_length, reporting_damage
from cases.histories.workbook import OLD_EXCEL, ZIP, open_workbook
from pomodel.errors import InputError, listing
from pomodel.files import PathLike, decode, read_bytes
from training.data.origin import Origin

_ARCHIVES = (".zip", ".gz", ".bz2", ".xz")
_TABLES = (".csv", ".tsv", ".xlsx")


def open_table(file: PathLike | pd.DataFrame, wanted: Wanted, sheet: str | None) -> Table:
    """Open a file by what its first bytes say it is. `wanted` helps to find the header."""
    if isinstance(file, pd.DataFrame):
        return _open_frame(file, "The DataFrame")
    name = str(file)
    data = _read_unpacked(name)
    if data.startswith(ZIP):
        return open_workbook(data, name, wanted, sheet)
    if data.startswith((*NETCDF, HDF5)):
        return _open_frame(read_site(data, name), name)
    if data.startswith(OLD_EXCEL):
        raise InputError(
            f"{name} is an old Excel workbook (.xls) or has a password. "
            "Save it as .xlsx without a password, or as CSV."
        )
    return open_csv(decode(data, name), name, wanted)


def check_total_size(files: Sequence[Any]) -> None:
    """Refuse files that are too large together, before any of them is parsed."""
    names = {str(Path(file)) for file in files if not isinstance(file, pd.DataFrame)}
    if len(names) < 2:
        return
    size = 0
    for name in filter(os.path.isfile, sorted(names)):
        size += len(_read_unpacked(name)) if _is_archive(name) else os.path.getsize(name)
        if size > MAX_MB * 10**6:
            raise InputError(
                f"The {len(names):,} files of the history are larger than the limit of "
                f"{MAX_MB:,} MB together. Use a shorter stretch of time."
            )


def _is_archive(name: str) -> bool:
    return name.lower().endswith(_ARCHIVES)


def _read_unpacked(name: str) -> bytes:
    """The content of a file, or of the table in it if its name is that of an archive."""
    data = read_bytes(name, MAX_MB)
    if not _is_archive(name):
        return data
    with reporting_damage(name, "archive"), _open_archive(io.BytesIO(data), name) as stream:
        content = stream.read(MAX_MB * 10**6 + 1)
    if len(content) > MAX_MB * 10**6:
        raise InputError(f"{name} unpacks to more than the limit of {MAX_MB:,} MB.")
    if not content.strip():
        raise InputError(f"{name} is empty.")
    return content


def _open_archive(file: IO[bytes], name: str) -> IO[bytes]:
    compression = infer_compression(name, "infer")
    if compression != "zip":
        return get_handle(file, "rb", compression=compression, is_text=False).handle
    # pandas refuses a zip file with a readme, or with the hidden files that macOS adds.
    archive = zipfile.ZipFile(file)
    paths = [member.filename for member in archive.infolist() if not member.is_dir()]
    visible = [path for path in paths if not PurePosixPath(path).name.startswith(".")]
    tables = [path for path in visible if path.lower().endswith(_TABLES)] or visible
    if len(tables) != 1 or _is_archive(tables[0]):
        raise InputError(
            f"{name} must hold one table, but has {listing(tables, 4) or 'none'}. Unzip it, and "
            "name the files that you need, or a pattern for them."
        )
    return archive.open(tables[0])


def _open_frame(frame: pd.DataFrame, name: str) -> Table:
    """An index of times becomes the column `time`, and a column of its own name."""
    check_length(len(frame), name)
    header = [str(column) for column in frame.columns]
    index_name = str(frame.index.name)
    is_named_time = index_name.casefold() == "time"
    has_time_index = is_named_time or isinstance(frame.index, pd.DatetimeIndex)
    has_time_column = any(cell.strip().casefold() == "time" for cell in header)
    if has_time_index and not has_time_column:
        has_own_name = not (frame.index.name is None or is_named_time or index_name in header)
        frame = frame.reset_index(allow_duplicates=True)
        header.insert(0, "time")
        if has_own_name:
            frame = pd.concat([frame, frame.iloc[:, 0]], axis=1)
            header.append(index_name)
    return FrameTable(Origin(name), header, name, frame)
