"""The user's time limit, as one deadline for the solvers, the polish, fallbacks and analysis.

There is none by default. Loops that could cycle end after a count of iterations instead, so that a
result is the same on a busy machine as on an idle one.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NoReturn

from sensitivity.errors import TimeLimitError

_DEADLINE = ContextVar("deadline", default=(math.inf, math.inf))
"""The moment at which the time is up, and the limit that set it."""


@contextmanager
def time_limit(seconds: float, solves: int = 1) -> Iterator[None]:
    """Allow so many `seconds` for each of some solves. An outer limit stays in force too."""
    token = _DEADLINE.set(min(_DEADLINE.get(), (time.monotonic() + seconds * solves, seconds)))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    """Infinite without a limit. Every long loop calls it, since it raises if none are left."""
    end, limit = _DEADLINE.get()
    left = end - time.monotonic()
    if left <= 0:
        raise TimeLimitError(
            f"A solve used up its time limit of {limit:g} s. Raise or leave out time_limit "
            "(--time-limit)."
        )
    return left


def raise_time_limit(solver: str) -> NoReturn:
    """For a solver that reports a time-out. The limit may be one among its own options."""
    seconds_left()
    raise TimeLimitError(
        f"{solver} used up its time limit. Raise or leave out time_limit (--time-limit), and any "
        "time limit among the solver's options."
    )


def most_pivots(rows: int, columns: int) -> int:
    """A simplex method takes a few pivots for each row. After this many, it must be cycling."""
    return min(100 * (rows + columns) + 10_000, 2**31 - 1)
