"""A table inside a zip, gzip, bzip2 or xz file."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from cases.histories.workbook import ZIP
from pomodel.errors import InputError, listing

SUFFIXES = (".zip", ".gz", ".bz2", ".xz")
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_OF_A_WORKBOOK = {"[Content_Types].xml", "mimetype"}
_TABLES = (".csv", ".tsv", ".xlsx")
_DAMAGE = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


def unpacked(data: bytes, name: str, most_mb: int) -> bytes:
    """The data themselves if they are not compressed, or are a workbook."""
    try:
        stream = _opened(data, name)
        if stream is None:
            return data
        with stream:
            content = stream.read(most_mb * 10**6 + 1)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{name} is damaged, or cannot be unpacked ({str(error)[:100]}). Get it again, or save "
            "the table as .xlsx or CSV."
        ) from None
    if len(content) > most_mb * 10**6:
        raise InputError(f"{name} unpacks to more than the limit of {most_mb:,} MB.")
    if not content.strip():
        raise InputError(f"{name} is empty.")
    return content


def _opened(data: bytes, name: str) -> Any:
    for start, opener in _STREAMS.items():
        if data.startswith(start):
            return opener(io.BytesIO(data))
    if not data.startswith(ZIP):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    if _OF_A_WORKBOOK.intersection(archive.namelist()):
        return None
    # macOS adds hidden files of its own.
    paths = [info.filename for info in archive.infolist() if not info.is_dir()]
    files = [path for path in paths if not PurePosixPath(path).name.startswith(".")]
    tables = [path for path in files if path.lower().endswith(_TABLES)] or files
    if len(tables) != 1 or tables[0].lower().endswith(SUFFIXES):
        raise InputError(
            f"{name} must hold one table, but has {listing(tables, 4) or 'none'}. Unzip it, and "
            "name the files that you need, or a pattern for them."
        )
    return archive.open(tables[0])
