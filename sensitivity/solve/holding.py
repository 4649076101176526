"""Solve with some variables held at their lower bounds, and price them afterwards."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from sensitivity.qp import QP, TOLERANCE
from sensitivity.solve.kkt import Sides
from sensitivity.solve.polish import TIGHT, Polished, tight_sides
from sensitivity.solve.solvers import highs
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.sparse import Array, Index, Mask, Triplets, blocks, diagonal, total


class Hold(NamedTuple):
    """The variables to hold. With `thorough`, an LP finds multipliers that a quick rule misses."""

    variables: Mask
    thorough: bool = False


@dataclass(slots=True)
class Restriction:
    """`qp` is `whole` without the held variables, the rows that only they enter, and free rows."""

    whole: QP
    qp: QP
    rows: Index
    cols: Index
    held_x: Array

    def lift(self, point: Polished, thorough: bool) -> Polished:
        """Extend a solution of `qp`. It solves `whole` unless a held variable wants to move."""
        whole, m = self.whole, self.whole.m
        x, rows = self.held_x.copy(), np.zeros(m)
        x[self.cols], rows[self.rows] = point.x, point.y[: self.qp.m]
        side = tight_sides(whole, x, np.zeros(m + whole.n))
        kept = np.concatenate([self.rows, m + self.cols])
        side[kept] = 0
        y = whole.with_bound_multipliers(x, rows)
        _price_dropped_rows(whole, side[:m], y)
        if thorough:
            y[m + self.cols] = 0
            _price_by_lp(whole, side[:m], y)
        y[kept], side[kept] = point.y, point.kkt.side
        fixed = (whole.lower == whole.upper).nonzero()[0]
        side[fixed] = np.where(y[fixed] < 0, -1, 1)
        free, active = self.cols[point.kkt.free], self.rows[point.kkt.rows]
        return Polished(x, y, replace(point.kkt, qp=whole, side=side, free=free, rows=active))

    def savings(self, lifted: Polished) -> Array:
        """How fast the objective would fall if each held variable rose; 0 for all others."""
        m = self.whole.m
        can_rise = self.whole.lower[m:] < self.whole.upper[m:]
        can_rise[self.cols] = False
        gain = lifted.y[m:]
        return np.where(can_rise & (gain > TOLERANCE / 10), gain, 0.0)


def restrict(qp: QP, held: Mask) -> Restriction | None:
    """None if there is nothing to leave out."""
    bounded = np.isfinite(qp.lower[: qp.m]) | np.isfinite(qp.upper[: qp.m])
    if bounded.all() and not held.any():
        return None
    x = np.where(held, qp.lower[qp.m :], 0.0)
    activity = qp.A @ x
    # A row that the held values violate stays, so that the restriction is seen to be infeasible.
    needed = (activity < qp.lower[: qp.m] - TIGHT) | (activity > qp.upper[: qp.m] + TIGHT)
    needed[qp.A.row[~held[qp.A.col]]] = True
    rows, cols = (needed & bounded).nonzero()[0], (~held).nonzero()[0]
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
    for _ in range(3):
        rise = np.full(qp.m, np.inf)
        np.minimum.at(rise, row[lowers], np.maximum(-y[qp.m + col[lowers]], 0) / claim)
        rise[np.isinf(rise)] = 0
        y[: qp.m] += rise * side
        y[qp.m :] -= total(col, value * rise[row], qp.n)


def _price_by_lp(qp: QP, side: Sides, y: Array) -> None:
    """Choose those multipliers anew so that the reduced costs fall short by the least in sum.

    Held variables form separate groups, and only those where some reduced cost is short take part.
    """
    entries = side[qp.A.row].nonzero()[0]
    row, col = qp.A.row[entries], qp.A.col[entries]
    links = Triplets(row, qp.m + col, np.ones(len(row)), (len(y), len(y))).tocsc()
    group = connected_components(links, directed=False)[1]
    short = np.isin(group, group[qp.m :][y[qp.m :] > TOLERANCE / 10])
    rows, cols = (short[: qp.m] & (side != 0)).nonzero()[0], short[qp.m :].nonzero()[0]
    if not len(rows):
        return
    effect = qp.A.select(rows, cols).scaled(side[rows].astype(float), np.ones(len(cols))).T
    matrix = blocks([[effect, diagonal(np.ones(len(cols)))]]).in_row_order()
    sizes = [len(cols), len(rows), len(cols)]
    lower = np.concatenate([y[qp.m + cols], -np.abs(y[rows]), np.zeros(len(cols))])
    lp = QP(
        diagonal(np.zeros(sum(sizes[1:]))),
        np.repeat([0.0, 1.0], sizes[1:]),
        matrix,
        lower,
        np.full(sum(sizes), np.inf),
    )
    with suppress(NoAnswer):  # Whatever it gives is checked with the whole problem.
        rise = next(highs.methods(lp, {"presolve": "off"})).run(lp)[0][: len(rows)]
        y[rows] += rise * side[rows]
        y[qp.m + cols] -= effect @ rise
