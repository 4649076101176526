"""Pause the garbage collector while a model is built or compiled."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Among the expressions of a large model, it takes a third of the time, and finds nothing.

    Pyomo's own `PauseGC` raises an error when two threads use it at once.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
