"""Read text as people save it, and write files whole or not at all."""

import json
import os
from pathlib import Path
from typing import Any

import chardet

from pomodel.errors import InputError, warn

PathLike = str | os.PathLike[str]

_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
"""Among all code pages, a few umlauts in a table of numbers could not tell the right one."""


def read_bytes(path: PathLike, most_mb: int) -> bytes:
    """The content of a file, which must be neither empty nor larger than `most_mb`."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, but a file is needed.")
    limit = most_mb * 10**6
    too_large = InputError(f"{path} is larger than the limit of {most_mb:,} MB for such a file.")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > limit:
                raise too_large
            # A pipe or device has no size, so the read is bounded too.
            data = file.read(size or limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > limit:
        raise too_large
    if not data or data.isspace():
        raise InputError(f"{path} is empty.")
    return data


def decode(data: bytes, path: PathLike, strict: bool = False) -> str:
    """The text of a file, with Unix line ends.

    A `strict` format prescribes UTF-8, so a file in Windows-1252 gets a warning.
    """
    content = data.removesuffix(b"\x1a")  # The end-of-file mark of DOS.
    found = chardet.detect(content, max_bytes=len(data), include_encodings=_ENCODINGS)
    encoding = found["encoding"]
    if encoding is None:
        raise InputError(f"{path} is not a text file.")
    # Any other code page passes for Windows-1252, which leaves five bytes undefined.
    is_code_page = encoding.endswith("1252")
    try:
        text = data.decode(encoding, errors="replace" if is_code_page else "strict")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is damaged: byte {error.start} is not {encoding}.") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file.")
    if strict and is_code_page:
        valid_start = data.decode(errors="replace").partition("\ufffd")[0]
        line = valid_start.count("\n") + 1
        warn(f"{path}, line {line}: not UTF-8, so read as Windows-1252. Save it as UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # Some programs write two byte-order marks.
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, most_mb: int, strict: bool = False) -> str:
    return decode(read_bytes(path, most_mb), path, strict)


def read_json(path: PathLike, what: str) -> dict[str, Any]:
    """A JSON object without repeated keys. `what` names the kind of file in messages."""
    text = read_text(path, 200, strict=True)
    try:
        data = json.loads(text, object_pairs_hook=_dict_with_unique_keys)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is no {what}: not valid JSON ({error}).") from None
    if not isinstance(data, dict):
        raise InputError(f"{path} is no {what}: it must hold one JSON object.")
    return data


def _dict_with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice")
        table[key] = value
    return table


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write a file so that, after a crash or on a full disk, it is either old or new."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    staged = target.with_name(f".{target.name}.part")
    try:
        with open(staged, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(staged, target)
    except OSError as error:
        error.filename = str(target)
        raise
    finally:
        staged.unlink(missing_ok=True)


def to_json(data: Any, indent: int | None = None) -> str:
    """JSON text, in which numpy's arrays and numbers are written as Python's."""
    return json.dumps(data, indent=indent, default=lambda array: array.tolist())


def write_json(path: PathLike, data: Any, indent: int | None = 1) -> None:
    write_atomically(path, to_json(data, indent) + "\n")
