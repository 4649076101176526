"""The Euclidean norm in linear constraints, so that a model with an ellipsoid stays an LP or a QP.

The norm itself has no derivative at 0, which is where many of a model's norms lie.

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


def polygonal_norm_expression(block: Any, terms: Sequence[Any]) -> Any:
    """Return an expression whose minimum is √Σ term², or a little more.

    The variables and constraints that it needs are added to `block`.
    """
    block.swing = pyo.VarList(bounds=(0, None), doc="t")
    block.swing_bound = pyo.ConstraintList()

    def maximum(*values: Any) -> Any:
        variable = block.swing.add()
        for value in values:
            block.swing_bound.add(variable >= value)
        return variable

    return _fold(terms, maximum)


def polygonal_norm(terms: Array) -> Array:
    """Return the minimum of `polygonal_norm_expression`, for the numbers along the last axis."""

    def maximum(*values: Array) -> Array:
        return np.max(values, axis=0)

    return _fold(list(np.moveaxis(terms, -1, 0)), maximum)


def _fold(terms: Sequence[Any], maximum: Callable[..., Any]) -> Any:
    """Build the tree of pairs from a `maximum` of numbers, or of Pyomo expressions."""

    def length(u: Any, v: Any) -> Any:
        angle = pi / 4
        for _ in range(FOLDS):
            across = cos(angle) * v - sin(angle) * u
            u = cos(angle) * u + sin(angle) * v
            v = maximum(across, -across)
            angle /= 2
        return maximum(u + tan(angle) * v)

    lengths = [maximum(term, -term) for term in terms]
    while len(lengths) > 1:
        u, v, *others = lengths
        lengths = [*others, length(u, v)]
    return sum(lengths)
