"""Solve with some variables held at their lower bounds, and price them afterwards."""

from dataclasses import dataclass, replace

import numpy as np

from sensitivity.kkt import Sides
from sensitivity.polish import TIGHT, Polished, tight_sides
from sensitivity.qp import QP
from sensitivity.sparse import Array, Index, Mask, total


@dataclass(slots=True)
class Restriction:
    """`qp` is `whole` without the held variables, and without the rows that only they enter."""

    whole: QP
    qp: QP
    rows: Index
    cols: Index
    held_x: Array

    def lift(self, point: Polished) -> Polished:
        """Extend a solution of `qp`. It solves `whole` unless a held variable wants to move."""
        whole, m = self.whole, self.whole.m
        x, rows = self.held_x.copy(), np.zeros(m)
        x[self.cols], rows[self.rows] = point.x, point.y[: self.qp.m]
        side = tight_sides(whole, x, np.zeros(m + whole.n))
        kept = np.concatenate([self.rows, m + self.cols])
        side[kept] = 0
        y = whole.with_bound_multipliers(x, rows)
        _price_dropped_rows(whole, side[:m], y)
        y[kept], side[kept] = point.y, point.kkt.side
        fixed = (whole.lower == whole.upper).nonzero()[0]
        side[fixed] = np.where(y[fixed] < 0, -1, 1)
        free, active = self.cols[point.kkt.free], self.rows[point.kkt.rows]
        return Polished(x, y, replace(point.kkt, qp=whole, side=side, free=free, rows=active))


def restrict(qp: QP, held: Mask) -> Restriction:
    x = np.where(held, qp.lower[qp.m :], 0.0)
    activity = qp.A @ x
    # A row that the held values violate stays, so that the restriction is seen to be infeasible.
    needed = (activity < qp.lower[: qp.m] - TIGHT) | (activity > qp.upper[: qp.m] + TIGHT)
    needed[qp.A.row[~held[qp.A.col]]] = True
    rows, cols = needed.nonzero()[0], (~held).nonzero()[0]
    return Restriction(qp, qp.restricted(rows, cols, x), rows, cols, x)


def _price_dropped_rows(qp: QP, side: Sides, y: Array) -> None:
    """Choose multipliers for tight rows that only held variables enter.

    Any value of the right sign is stationary. Each is raised as far as the reduced costs that it
    lowers allow, which lifts the others. A poor choice only frees a variable without need.
    """
    entries = side[qp.A.row].nonzero()[0]
    row, col = qp.A.row[entries], qp.A.col[entries]
    value = qp.A.value[entries] * side[row]
    lowers = value < 0
    claim = -value[lowers] * np.bincount(col[lowers], minlength=qp.n)[col[lowers]]
    for _ in range(2):
        rise = np.full(qp.m, np.inf)
        np.minimum.at(rise, row[lowers], np.maximum(-y[qp.m + col[lowers]], 0) / claim)
        rise[np.isinf(rise)] = 0
        y[: qp.m] += rise * side
        y[qp.m :] -= total(col, value * rise[row], qp.n)
