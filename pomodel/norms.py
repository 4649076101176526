"""The Euclidean norm in linear constraints, so that a model with an ellipsoid stays an LP or a QP.

The norm itself has no derivative at 0, where the shares of most generators lie.

This is the construction of Ben-Tal and Nemirovski (2001). To measure a point (u, v) of the first
quadrant, turn it towards the first axis by half of the angle that it may have, and mirror it if it
has crossed that axis. Each such fold halves the angle and keeps the length, which u approaches.
A norm of more terms is a tree of such pairs.
"""

from collections.abc import Callable, Sequence
from math import cos, pi, sin, tan
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sensitivity.sparse import Array

FOLDS = 6
"""A pair's bound is then a polygon of 256 sides, and exceeds the length by at most 7.5e-5 of it."""


def norm_bound(block: Any, terms: Sequence[Any]) -> Any:
    """An expression whose least value is √Σ term², or a little more. Its parts go on `block`."""
    block.swing = pyo.VarList(bounds=(0, None), doc="t")
    block.swing_bound = pyo.ConstraintList()

    def above(*values: Any) -> Any:
        variable = block.swing.add()
        for value in values:
            block.swing_bound.add(variable >= value)
        return variable

    return _folded(terms, above)


def least_bound(terms: Array) -> Array:
    """The least value of `norm_bound`, for the numbers along the last axis."""
    return _folded(list(np.moveaxis(terms, -1, 0)), lambda *values: np.max(values, axis=0))


def _folded(terms: Sequence[Any], above: Callable[..., Any]) -> Any:
    """`above` gives what is no less than any of its arguments."""

    def length(u: Any, v: Any) -> Any:
        angle = pi / 4
        for _ in range(FOLDS):
            across = cos(angle) * v - sin(angle) * u
            u, v = cos(angle) * u + sin(angle) * v, above(across, -across)
            angle /= 2
        return above(u + tan(angle) * v)

    lengths = [above(term, -term) for term in terms]
    while len(lengths) > 1:
        u, v, *others = lengths
        lengths = [*others, length(u, v)]
    return sum(lengths)
