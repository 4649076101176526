"""Solve a batch whose members differ only in their bounds, by a simplex-like method."""

import numpy as np

from sensitivity.qp import QP
from sensitivity.solve.pivoting import pivot_together
from sensitivity.solve.solvers import highs
from sensitivity.sparse import Array, Mask, total

MAX_ROWS = 150
"""Pivoting uses dense inverses. With more rows than this, a sparse solver is faster."""

MAX_ROWS_IF_FREE = 12
"""Free variables, as of cost curves, take a pivot each, so that it is faster much sooner."""

MAX_CURVED = 50
"""Variables with a quadratic cost take a pivot each too, and each enlarges the inverses."""


def solve_with_shared_matrix(batch: QP) -> tuple[Array, Array] | None:
    """Return the unchecked (x, y) of each member of a scaled batch; None if it does not suit.

    Variables that cannot move are left out. A row with only one other variable becomes its bound.
    """
    if not (batch.P.is_shared and batch.A.is_shared and (batch.q == batch.q[0]).all()):
        return None
    m = batch.m
    qp = QP(batch.P, batch.q[0], batch.A, batch.lower, batch.upper)
    moves = np.asarray((qp.upper[:, m:] > qp.lower[:, m:]).any(axis=0))
    is_entry = moves[qp.A.col] & (qp.A.value != 0)
    entries = np.bincount(qp.A.row[is_entry], minlength=m)
    rows = np.flatnonzero(entries > 1)
    cols = np.flatnonzero(moves)

    has_free = (np.isinf(qp.lower[0, m:]) & np.isinf(qp.upper[0, m:])).any()
    if len(rows) > (MAX_ROWS_IF_FREE if has_free else MAX_ROWS) and not qp.P.value.any():
        x, multipliers = highs.solve_in_sequence(qp)
        return x, qp.with_bound_multipliers(x, multipliers)
    curvature = qp.P.diagonal()[cols]
    is_diagonal = (qp.P.row == qp.P.col).all()
    if len(rows) > MAX_ROWS or np.count_nonzero(curvature) > MAX_CURVED or not is_diagonal:
        return None

    x = np.where(moves, 0, qp.lower[:, m:])
    shift = qp.activity(x)
    moving = qp.with_bounds(qp.lower - shift, qp.upper - shift)
    singletons = _Singletons(moving, is_entry & (entries[qp.A.row] == 1))
    kept = np.concatenate([rows, m + cols])
    multipliers = np.zeros((len(x), m))
    x[:, cols], multipliers[:, rows] = pivot_together(
        curvature,
        qp.q[cols],
        qp.A.select(rows, cols).toarray(),
        singletons.lower.take(kept, axis=1),
        singletons.upper.take(kept, axis=1),
    )
    multipliers[:, singletons.row] = singletons.multipliers(x, multipliers)
    return x, qp.with_bound_multipliers(x, multipliers)


class _Singletons:
    """The rows with a single variable. `lower` and `upper` are the bounds that they tighten."""

    def __init__(self, qp: QP, entries: Mask) -> None:
        self._qp = qp
        self.row = qp.A.row[entries]
        self._col = qp.A.col[entries]
        self._value = qp.A.value[entries]
        at_lower = qp.lower[:, self.row] / self._value
        at_upper = qp.upper[:, self.row] / self._value
        self._implied_lower = np.minimum(at_lower, at_upper)
        self._implied_upper = np.maximum(at_lower, at_upper)
        self.lower = qp.lower
        self.upper = qp.upper
        np.maximum.at(self.lower.T, qp.m + self._col, self._implied_lower.T)
        np.minimum.at(self.upper.T, qp.m + self._col, self._implied_upper.T)

    def multipliers(self, x: Array, others: Array) -> Array:
        """Share the multiplier of each variable's bound among the rows that set that bound."""
        if not len(self.row):
            return np.zeros((len(x), 0))
        place = self._qp.m + self._col
        on_bound = self._qp.with_bound_multipliers(x, others)[:, place]
        sets_lower = (on_bound < 0) & (self._implied_lower == self.lower[:, place])
        sets_upper = (on_bound > 0) & (self._implied_upper == self.upper[:, place])
        share = 1.0 * (sets_lower | sets_upper)
        share /= np.maximum(total(self._col, share, self._qp.n)[:, self._col], 1)
        return share * on_bound / self._value
