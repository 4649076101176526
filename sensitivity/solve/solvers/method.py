"""What the checked solve needs from a solver."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sensitivity.clock import seconds_left
from sensitivity.qp import QP
from sensitivity.sparse import Array, Index

Options = Mapping[str, Any]


class NoAnswer(Exception):
    """The solver stopped without a point worth polishing."""


class Method(NamedTuple):
    """One way to get an approximate (x, y), with y signed as in `QP`."""

    name: str
    run: Callable[[QP], tuple[Array, Array]]


class Milp(NamedTuple):
    """An LP with whole values in the columns `integers`, and a `constant` in its objective."""

    qp: QP
    integers: Index
    constant: float


class Limits(NamedTuple):
    """A search for integers ends at this relative `gap`, or after so many `seconds`."""

    gap: float
    seconds: float


class Proposal(NamedTuple):
    """The integers of the best point that was found, if any, and a `bound` under the optimum."""

    values: Array | None
    bound: float
    timed_out: bool


def within_time(option: Any = None) -> Any:
    """The seconds that are left, unless the solver's own option for them says less."""
    left = min(seconds_left(), 1e9)
    if option is None or (isinstance(option, int | float) and option > left):
        return left
    return option
