"""Read text as people save it, and write files whole or not at all."""

import codecs
import json
import os
from pathlib import Path
from typing import Any

from pomodel.errors import InputError, warn

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, most_mb: int) -> bytes:
    try:
        if Path(path).is_dir():
            raise InputError(f"{path} is a folder, but a file is needed.")
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            small = size <= most_mb * 10**6
            # A pipe or device has no size, so the read is bounded too.
            data = file.read(size or most_mb * 10**6 + 1) if small else b""
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not small or len(data) > most_mb * 10**6:
        raise InputError(f"{path} is larger than the limit of {most_mb:,} MB for such a file.")
    if not data or data.isspace():
        raise InputError(f"{path} is empty.")
    return data


def decode(data: bytes, path: PathLike, strict: bool = False) -> str:
    """Text by its byte-order mark, or else as UTF-8, or else as Windows-1252.

    For a `strict` format, which prescribes UTF-8, that last guess comes with a warning.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path} is damaged: byte {error.start} is not {encoding}.") from None
        if strict:
            line = data.count(b"\n", 0, error.start) + 1
            warn(f"{path}, line {line}: not UTF-8, so read as Windows-1252. Save it as UTF-8.")
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, most_mb: int, strict: bool = False) -> str:
    return decode(read_bytes(path, most_mb), path, strict)


def read_json(path: PathLike, what: str) -> dict[str, Any]:
    """A JSON object without repeated keys. `what` names the kind of file in messages."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if key in table:
                raise ValueError(f"the key {key!r} appears twice")
            table[key] = value
        return table

    text = read_text(path, 200, strict=True)
    try:
        data = json.loads(text, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is no {what}: not valid JSON ({error}).") from None
    if not isinstance(data, dict):
        raise InputError(f"{path} is no {what}: it must hold one JSON object.")
    return data


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """After a crash or on a full disk, `path` holds its old content or the new one."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.part")
    try:
        with open(draft, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        error.filename = str(target)
        raise
    finally:
        draft.unlink(missing_ok=True)


def to_json(data: Any, indent: int | None = None) -> str:
    return json.dumps(data, indent=indent, default=lambda array: array.tolist())


def write_json(path: PathLike, data: Any, indent: int | None = 1) -> None:
    write_atomically(path, to_json(data, indent) + "\n")
