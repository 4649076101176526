"""What the checked solve needs from a solver."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sensitivity.qp import QP
from sensitivity.sparse import Array

Options = Mapping[str, Any]


class NoAnswer(Exception):
    """The solver stopped without a point worth polishing."""


class Method(NamedTuple):
    """One way to get an approximate (x, y), with y signed as in `QP`."""

    name: str
    run: Callable[[QP], tuple[Array, Array]]
