"""A convex QP in numbers, or a batch of them that share one pattern."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sensitivity.sparse import Array, Index, Mask, Sides, Triplets


@dataclass(slots=True)
class QP:
    """min ½xᵀPx + qᵀx  subject to  lower ≤ Cx ≤ upper,  with C = [A; I].

    The m rows of A and the n variable bounds form one list of m + n constraints. Their
    multipliers y satisfy Px + q + Cᵀy = 0: positive at an upper bound, negative at a lower one.
    The entries of A are in row order, and none is repeated.

    In a batch, q, the bounds, x and y have a row for each member. So do the values of P and of A,
    unless the members share them.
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
        """Return the QP with the absolute values of P, q and A, to add up the sizes of terms."""
        return QP(abs(self.P), np.abs(self.q), abs(self.A), self.lower, self.upper)

    def as_batch(self) -> "QP":
        """Return a batch with this one member."""
        return QP(self.P, self.q[None], self.A, self.lower[None], self.upper[None])

    def take(self, members: Index | int) -> "QP":
        """Return the batch of some members, which are in rising order; or the QP of one."""
        if np.ndim(members) and np.size(members) == len(self.q):
            return self
        P = self.P.take(members)
        A = self.A.take(members)
        return QP(P, self.q[members], A, self.lower[members], self.upper[members])

    def with_bounds(self, lower: Array, upper: Array) -> "QP":
        return QP(self.P, self.q, self.A, lower, upper)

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
        """Return the problem in `rows` and `cols` alone. `x` has the others, and 0 in `cols`."""
        kept = np.concatenate([rows, self.m + cols])
        shift = self.activity(x).take(kept, -1)
        return QP(
            self.P.select(cols, cols),
            (self.q + self.P @ x).take(cols, -1),
            self.A.select(rows, cols),
            self.lower.take(kept, -1) - shift,
            self.upper.take(kept, -1) - shift,
        )


class Points(NamedTuple):
    """A primal point, its multipliers and its active set, for one QP or for each of a batch."""

    x: Array
    y: Array
    side: Sides

    @classmethod
    def zeros(cls, count: int, m: int, n: int) -> "Points":
        y = np.zeros((count, m + n))
        return cls(np.zeros((count, n)), y, np.zeros(y.shape, np.int8))

    def take(self, members: Index | Mask | int) -> "Points":
        return Points(self.x[members], self.y[members], self.side[members])

    def put(self, members: Index | int, points: "Points") -> None:
        """Overwrite the points of some members."""
        self.x[members] = points.x
        self.y[members] = points.y
        self.side[members] = points.side
