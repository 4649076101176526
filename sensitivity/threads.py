"""What makes it safe to solve from several threads.

Calls on one `Problem`, `Layer` or `Solution` take turns, by a `Lock` that it owns. Different ones
work side by side, except in the parts of Pyomo that the whole process shares.
"""

import threading
from typing import Any

from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

PYOMO_LOCK = threading.RLock()
"""Pyomo keeps one walker for all expressions, and its solvers redirect the process's output."""


class Lock:
    """A re-entrant lock whose owner can still be copied and pickled. A copy has a new lock."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[Any, ...]:
        return Lock, ()


def variables_in(expression: Any, include_fixed: bool = True) -> list[Any]:
    """Pyomo's `identify_variables`, for use from any thread."""
    with PYOMO_LOCK:
        return list(identify_variables(expression, include_fixed=include_fixed))


def parameters_in(expression: Any) -> list[Any]:
    """Pyomo's `identify_mutable_parameters`, for use from any thread."""
    with PYOMO_LOCK:
        return list(identify_mutable_parameters(expression))
