"""The command line: its arguments, its commands and what they print."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. By default, it is the process's own command."""
    with _ending_on_ctrl_c(), _without_collection(is_own_process=argv is None):
        from cases.cli.executing import execute  # This takes a second.
    return execute(argv)


@contextmanager
def _without_collection(is_own_process: bool) -> Iterator[None]:
    """Hide the objects that a block makes from the garbage collector, now and later.

    The libraries make half a million as they load, and none of them becomes garbage.
    """
    if not is_own_process:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _ending_on_ctrl_c() -> Iterator[None]:
    """End the process on Ctrl-C. A loading library may swallow a KeyboardInterrupt."""

    def end(*_: object) -> None:
        print("pomodel: error: Interrupted.", file=sys.stderr, flush=True)
        os._exit(130)

    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
