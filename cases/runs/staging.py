"""The one way to write a folder of results: stage the files, and move them in when all are there.

A staging folder is a hidden folder inside the real one, so its files move by being renamed.
"""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pomodel import InputError

_PREFIX = ".draft-"

_LAST = ("summary.json", "report.html", "run.json")
"""These arrive last and leave first, so a folder that has them is whole, even after a crash."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep every other command from writing in a folder. The lock ends with its process."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but results need a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another command is writing in {folder}. Wait until it ends, or choose another --out."
        ) from None
    with lock:
        yield


@contextmanager
def staged(folder: Path, our_files: Callable[[Path], list[Path]]) -> Iterator[Path]:
    """Give a staging folder, whose files replace the earlier ones if the block ends without fault.

    `our_files` lists what the command may have written in a folder. All else there is the user's.
    """
    staging = new_staging_folder(folder)
    try:
        yield staging
        publish(staging, our_files(folder))
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def staging_folders(folder: Path) -> list[Path]:
    """The staging folders within a folder, from the oldest to the newest."""
    found = [path for path in folder.glob(f"{_PREFIX}*") if _number(path) > 0]
    return sorted(found, key=_number)


def new_staging_folder(folder: Path) -> Path:
    highest = max(map(_number, staging_folders(folder)), default=0)
    staging = folder / f"{_PREFIX}{highest + 1}"
    staging.mkdir(parents=True)
    return staging


def publish(staging: Path, earlier: list[Path]) -> None:
    """Move the staged files into the real folder, in the place of the `earlier` files.

    All old files leave before any new one arrives. After a fault, the old ones are back.
    """
    folder = staging.parent
    backup = new_staging_folder(staging)
    leaving = [path for path in earlier if path.is_file()]
    moves = []
    for path in sorted(leaving, key=_arrival_order, reverse=True):
        moves.append((path, backup / path.relative_to(folder)))
    for path in sorted(_visible_files(staging), key=_arrival_order):
        moves.append((path, folder / path.relative_to(staging)))
    _move_all_or_none(moves)
    for leftover in staging_folders(folder):
        shutil.rmtree(leftover, ignore_errors=True)
    _remove_emptied_folders(folder, leaving)


def _move_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    begun = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                os.replace(target, source)
        raise


def _remove_emptied_folders(folder: Path, removed: list[Path]) -> None:
    parents = {parent for path in removed for parent in path.parents}
    for parent in sorted(parents, reverse=True):
        if folder in parent.parents:
            with suppress(OSError):  # It still holds something.
                parent.rmdir()


def _visible_files(staging: Path) -> Iterator[Path]:
    """The files in a staging folder, without the hidden ones that a crash may have left."""
    for path in staging.rglob("*"):
        is_hidden = any(part.startswith(".") for part in path.relative_to(staging).parts)
        if path.is_file() and not is_hidden:
            yield path


def _number(staging: Path) -> int:
    digits = staging.name.removeprefix(_PREFIX)
    return int(digits) if digits.isdecimal() else 0


def _arrival_order(path: Path) -> tuple[int, int]:
    rank = _LAST.index(path.name) if path.name in _LAST else -1
    return rank, -len(path.parts)
