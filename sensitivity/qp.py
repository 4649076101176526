"""A convex QP in numbers, and the check that a point solves it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sensitivity.sparse import Array, Index, Sides, Triplets, largest

TOLERANCE = 1e-8
"""The largest relative KKT residual of a point that counts as a solution."""


@dataclass(slots=True)
class QP:
    """min ½xᵀPx + qᵀx  subject to  lower ≤ Cx ≤ upper,  with C = [A; I].

    The m rows of A and the n variable bounds form one list of m + n constraints. Their
    multipliers y satisfy Px + q + Cᵀy = 0: positive at an upper bound, negative at a lower one.
    The entries of A are in row order, and none is repeated.

    The bounds may have a row for each of many problems, and x and y then have such rows too.
    """

    P: Triplets
    q: Array
    A: Triplets
    lower: Array
    upper: Array

    @property
    def m(self) -> int:
        return self.A.shape[0]

    @property
    def n(self) -> int:
        return self.A.shape[1]

    def __abs__(self) -> "QP":
        """With the absolute values of P, q and A, to add up the sizes of terms."""
        return QP(abs(self.P), np.abs(self.q), abs(self.A), self.lower, self.upper)

    def activity(self, x: Array) -> Array:
        """Cx."""
        return np.concatenate([self.A @ x, x], axis=-1)

    def slack(self, x: Array) -> Array:
        """The distance of Cx from its nearer bound; negative where that is violated."""
        activity = self.activity(x)
        return np.minimum(self.upper - activity, activity - self.lower)

    def bound(self, side: Array | Sides) -> Array:
        """The upper bound where `side`, or a multiplier, is positive, and elsewhere the lower."""
        return np.where(side > 0, self.upper, self.lower)

    def stationarity(self, x: Array, y: Array) -> Array:
        """Px + q + Cᵀy."""
        return self.P @ x + self.q + self.A.T @ y[..., : self.m] + y[..., self.m :]

    def with_bound_multipliers(self, x: Array, rows: Array) -> Array:
        """Complete the multipliers of the rows by those that make x stationary."""
        return np.concatenate([rows, -(self.P @ x + self.q + self.A.T @ rows)], axis=-1)

    def restricted(self, rows: Index, cols: Index, x: Array) -> "QP":
        """The problem in `rows` and `cols` alone. `x` holds the others, and 0 in `cols`."""
        kept = np.concatenate([rows, self.m + cols])
        shift = self.activity(x)[kept]
        return QP(
            self.P.select(cols, cols),
            (self.q + self.P @ x)[cols],
            self.A.select(rows, cols),
            self.lower[kept] - shift,
            self.upper[kept] - shift,
        )


class Residuals(NamedTuple):
    """The worst violation of each KKT condition, relative to the size of its terms."""

    feasibility: float
    stationarity: float
    complementarity: float

    @property
    def acceptable(self) -> bool:
        return all(residual <= TOLERANCE for residual in self)


def force_scale(qp: QP, x: Array) -> Array:
    """The size of the objective's gradient, which the multipliers balance."""
    return 1 + largest(qp.q) + largest(qp.P.value) * _worst(x)


def residuals(qp: QP, x: Array, y: Array) -> Residuals:
    """Measure how far (x, y) is from solving a QP whose typical sizes are 1."""
    activity = qp.activity(x)
    size = 1 + np.abs(activity)
    above, below = (qp.upper - activity) / size, (activity - qp.lower) / size
    # Multipliers that cancel can be huge. They must not widen the tolerance, and hide errors of
    # their own size times the machine precision.
    force = 1 + np.abs(qp.q) + 1e-4 * force_scale(qp, x)[..., None]
    imbalance = np.abs(qp.stationarity(x, y)) + 1e-16 * _worst(y)[..., None]
    # A multiplier of the wrong sign points at the far bound, so this covers dual feasibility.
    gap = np.minimum(np.abs(y), np.abs(np.where(y > 0, above, below)))
    return Residuals(
        _worst(np.minimum(np.minimum(above, below), 0)),
        _worst(imbalance / force),
        _worst(gap),
    )


def _worst(values: Array) -> Any:
    """The infinity norm of a vector, or of each row of a matrix."""
    return np.abs(values).max(axis=-1, initial=0.0)
