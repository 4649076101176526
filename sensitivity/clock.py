"""One deadline for everything that a call does: solvers, polish, fallbacks and analysis."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sensitivity.errors import SolverError

_DEADLINE = ContextVar("deadline", default=(float("inf"), float("inf")))
"""The moment at which the time is up, and the limit that set it."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """An outer limit that ends sooner stays in force."""
    token = _DEADLINE.set(min(_DEADLINE.get(), (time.monotonic() + seconds, seconds)))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    """Raises SolverError if there are none, so every long loop calls it."""
    end, limit = _DEADLINE.get()
    left = end - time.monotonic()
    if left <= 0:
        raise SolverError(
            f"The time limit of {limit:g} s is used up. Solver(time_limit=...) sets a longer one."
        )
    return left
