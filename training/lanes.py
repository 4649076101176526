"""Work on several things at once, so that the workers never wait for any one of them.

A lane is a thread that prepares solves and hands them to the workers. No lane uses what another
finds, so their order changes no result.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Result = TypeVar("Result")

WAKE_SECONDS = 0.5
"""On Windows, Ctrl-C cannot end a wait, so every wait is this short and is repeated."""

_lane = threading.local()


class _Abandoned(Exception):
    """Ends a lane because another one has failed."""


def side_by_side(calls: Sequence[Callable[[], Result]], at_once: int) -> list[Result]:
    """The result of each call. If one fails, the others end before their next solves."""
    if min(at_once, len(calls)) <= 1:
        return [call() for call in calls]
    failed = threading.Event()

    def run(call: Callable[[], Result]) -> Result:
        _lane.failed = failed
        try:
            end_if_abandoned()
            return call()
        except BaseException:
            failed.set()
            raise

    threads = ThreadPoolExecutor(at_once)
    try:
        futures = [threads.submit(run, call) for call in calls]
        while wait(futures, WAKE_SECONDS).not_done:
            pass
    except KeyboardInterrupt:
        failed.set()
        raise
    finally:
        threads.shutdown(wait=False)
    for future in futures:
        if not isinstance(future.exception(), _Abandoned):
            future.result()  # Raises the cause before any of its consequences.
    return [future.result() for future in futures]


def end_if_abandoned() -> None:
    if hasattr(_lane, "failed") and _lane.failed.is_set():
        raise _Abandoned
