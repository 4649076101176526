"""The check that a point solves a QP: the KKT conditions, and the sizes that they are held to.

    feasibility       lower ≤ Cx ≤ upper
    stationarity      Px + q + Cᵀy = 0
    complementarity   y > 0 only at an upper bound, and y < 0 only at a lower one

All functions take one QP or a batch.
"""

from typing import Any, NamedTuple

import numpy as np

from sensitivity.qp import QP
from sensitivity.sparse import Array, Mask, largest, row_maxima

TOLERANCE = 1e-8
"""The largest residual of a solution, in a QP whose variables have the typical size 1."""

_FLOOR = 0.1
"""A condition whose terms are all about 0 is measured against this share of an ordinary one."""


class Violations(NamedTuple):
    """How far each condition is from holding.

    `excess` is the distance of each constraint beyond its bounds, and `imbalance` the left side of
    stationarity. `gaps` has the distance to the bound that each multiplier belongs to. One of the
    wrong sign belongs to the far bound, so this covers dual feasibility too.
    """

    excess: Array
    imbalance: Array
    gaps: Array


class Residuals(NamedTuple):
    """The worst violation of each KKT condition, relative to the size of its terms."""

    feasibility: float
    stationarity: float
    complementarity: float


def violations(qp: QP, x: Array, y: Array, activity: Array) -> Violations:
    """Evaluate the KKT conditions at (x, y), where Cx is the `activity`."""
    above = activity - qp.upper
    below = qp.lower - activity
    excess = np.maximum(np.maximum(above, below), 0)
    gaps = np.abs(np.where(y > 0, above, below))
    gaps[y == 0] = 0
    return Violations(excess, qp.stationarity(x, y), gaps)


def residuals(qp: QP, x: Array, y: Array) -> Residuals:
    """Measure how far (x, y) is from solving a QP whose typical sizes are 1."""
    activity = qp.activity(x)
    excess, imbalance, gaps = violations(qp, x, y, activity)
    primal_size = 1 + np.abs(activity)
    dual_size = 1 + np.abs(qp.q) + 1e-4 * dual_scale(qp, x)
    # Multipliers that cancel can be huge. They must not widen the tolerance, and hide errors of
    # their own size times the machine precision.
    imbalance = np.abs(imbalance) + 1e-16 * row_maxima(y)
    return Residuals(
        _worst(excess / primal_size),
        _worst(imbalance / dual_size),
        _worst(np.minimum(np.abs(y), gaps / primal_size)),
    )


def passes_at_typical_sizes(qp: QP, x: Array, y: Array) -> Mask:
    """Return whether each member's `residuals` are all within the tolerance."""
    return np.max(residuals(qp, x, y), axis=0) <= TOLERANCE


def failures_at_own_sizes(
    qp: QP, x: Array, y: Array, activity: Array, tolerance: float
) -> tuple[Mask, Mask]:
    """Judge each condition against its own terms, for a QP whose typical sizes are not known.

    Returns the constraints that are violated, and the members that fail in any way.
    """
    excess, imbalance, gaps = violations(qp, x, y, activity)
    sizes = abs(qp)
    size_of_x = np.abs(x)
    is_violated = _exceeds(np.maximum(excess, gaps), sizes.activity(size_of_x), tolerance)
    # Multipliers that cancel can be huge, and must neither widen the check nor swamp the costs.
    ceiling = 1e3 * row_maxima(sizes.P @ size_of_x + sizes.q)
    dual_size = np.minimum(sizes.stationarity(size_of_x, np.abs(y)), ceiling)
    is_unbalanced = _exceeds(np.abs(imbalance), dual_size, tolerance)
    is_unbalanced |= row_maxima(y) > 1e3 * ceiling + 1e-10
    return is_violated, np.asarray(is_violated.any(axis=-1) | is_unbalanced.any(axis=-1))


def dual_scale(qp: QP, x: Array) -> Array:
    """Return the size of the objective's gradient, which the multipliers balance."""
    return 1 + row_maxima(qp.q) + largest(qp.P.value) * row_maxima(x)


def _exceeds(errors: Array, sizes: Array, tolerance: float) -> Mask:
    floor = _FLOOR * np.minimum(row_maxima(sizes), 1)
    return ~(errors <= tolerance * (sizes + floor))  # NaN exceeds everything.


def _worst(shares: Array) -> Any:
    return shares.max(axis=-1, initial=0.0)
