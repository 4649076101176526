"""The one way to write a folder of results: build it aside, and put it in place when it is whole.

A draft is a hidden folder inside the real one, so its files move by being renamed.
"""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pomodel import InputError

FilesOf = Callable[[Path], list[Path]]
"""The files that a command may have written in a folder. All others there are the user's."""

_LAST = ("summary.json", "report.html", "run.json")
"""These come last and leave first, so a folder that has them is whole, even after a crash."""


@contextmanager
def drafted(folder: Path, files_of: FilesOf) -> Iterator[Path]:
    """A folder to write in. Its files replace the earlier ones if the block ends without fault."""
    draft = new_draft(folder)
    try:
        yield draft
        put_in_place(draft, files_of(folder))
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep every other command from writing in the folder. The lock ends with its process."""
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


def drafts_in(folder: Path) -> list[Path]:
    """The oldest first."""
    found = [path for path in folder.glob(".draft-*") if _number(path)]
    return sorted(found, key=_number)


def new_draft(folder: Path) -> Path:
    draft = folder / f".draft-{1 + max(map(_number, drafts_in(folder)), default=0)}"
    draft.mkdir(parents=True)
    return draft


def put_in_place(draft: Path, earlier: list[Path]) -> None:
    """All old files leave before any new one comes. After a fault, the old ones are back."""
    folder, old = draft.parent, new_draft(draft)
    new = [path for path in draft.rglob("*") if path.is_file() and not _is_hidden(path, draft)]
    leaving = sorted((path for path in earlier if path.is_file()), key=_turn, reverse=True)
    moves = [(path, old / path.relative_to(folder)) for path in leaving]
    moves += [(path, folder / path.relative_to(draft)) for path in sorted(new, key=_turn)]
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            done.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(done):
            if not source.exists():
                os.replace(target, source)
        raise
    for each in drafts_in(folder):
        shutil.rmtree(each, ignore_errors=True)
    for emptied in sorted({inner for path in leaving for inner in path.parents}, reverse=True):
        if folder in emptied.parents:
            with suppress(OSError):  # It still holds something.
                emptied.rmdir()


def _number(draft: Path) -> int:
    digits = draft.name.removeprefix(".draft-")
    return int(digits) if digits.isdecimal() else 0


def _turn(path: Path) -> tuple[int, int]:
    return _LAST.index(path.name) if path.name in _LAST else -1, -len(path.parts)


def _is_hidden(path: Path, draft: Path) -> bool:
    """What an earlier crash has left."""
    return any(part.startswith(".") for part in path.relative_to(draft).parts)
