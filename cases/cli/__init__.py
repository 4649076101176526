"""The command line: its arguments, its commands and what they print."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    with _ending_on_ctrl_c():
        from cases.cli.executing import execute  # This takes a second.
    return execute(argv)


@contextmanager
def _ending_on_ctrl_c() -> Iterator[None]:
    """While they load, libraries turn a KeyboardInterrupt into other errors, or swallow it."""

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
