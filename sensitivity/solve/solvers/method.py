"""What the checked solve needs from a solver."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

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
    """The integers of the best point that was found, if any, and a `bound` under the optimum.

    A search may also end without a point at a limit in the solver's options. Only `is_infeasible`
    says that there is none.
    """

    values: Array | None
    bound: float
    timed_out: bool
    is_infeasible: bool = False


def with_time_limit(options: Options, name: str, seconds: float) -> Options:
    """Return the options with `seconds` in the one called `name`, unless that already says less."""
    name = next((key for key in options if key.lower() == name.lower()), name)
    given = options.get(name, math.inf)
    if isinstance(given, int | float) and seconds < given:
        return {**options, name: seconds}
    return options
