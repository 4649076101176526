"""Solve with some variables held at a limit, and price them afterwards."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sensitivity.qp import QP, TOLERANCE
from sensitivity.solve.polish import TIGHT, Polished, tight_sides
from sensitivity.solve.solvers import highs
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.sparse import Array, Index, Mask, Sides, Triplets, blocks, diagonal, total

NEGLIGIBLE = TOLERANCE / 10
"""A scaled reduced cost under this is zero."""


class Hold(NamedTuple):
    """The variables to leave out of a solve.

    The `idle` ones stay at their lower bounds. The `pinned` ones stay at `values`, where a bound or
    a row should stop them. With `thorough`, an LP finds multipliers that the quick rules miss.
    `basis` marks the rows and variables that the simplex method may start with as basic.
    """

    idle: Mask
    pinned: Index = np.zeros(0, dtype=np.intp)
    values: Array = np.zeros(0)
    thorough: bool = False
    basis: Mask | None = None


@dataclass(slots=True)
class Restriction:
    """`qp` is `whole` without the held variables, the rows that only they enter, and free rows."""

    whole: QP
    qp: QP
    rows: Index
    cols: Index
    held_x: Array
    held_side: Sides  # of the constraints that were left out

    @property
    def kept(self) -> Index:
        """The constraints of `whole` that `qp` has."""
        return np.concatenate([self.rows, self.whole.m + self.cols])

    def lift_basis(self, is_basic: Mask) -> Mask:
        """A row that was left out is basic, and a held variable is not."""
        whole = np.repeat([True, False], [self.whole.m, self.whole.n])
        whole[self.kept] = is_basic
        return whole

    def lift(self, point: Polished, thorough: bool) -> Polished:
        """Extend a solution of `qp`. It solves `whole` unless a held variable wants to move."""
        whole, m = self.whole, self.whole.m
        x, rows = self.held_x.copy(), np.zeros(m)
        x[self.cols], rows[self.rows] = point.x, point.y[: self.qp.m]
        y = whole.with_bound_multipliers(x, rows)
        side, kept = self.held_side.copy(), self.kept
        _price_dropped_rows(whole, side, y, thorough)
        y[kept], side[kept] = point.y, point.kkt.side
        fixed = (whole.lower == whole.upper).nonzero()[0]
        side[fixed] = np.where(y[fixed] < 0, -1, 1)
        free, active = self.cols[point.kkt.free], self.rows[point.kkt.rows]
        return Polished(x, y, replace(point.kkt, qp=whole, side=side, free=free, rows=active))

    def savings(self, lifted: Polished) -> Array:
        """How fast the objective would fall if each held variable moved; 0 for all others."""
        m = self.whole.m
        force = lifted.y[m:]
        can_move = np.sign(force) != lifted.kkt.side[m:]
        can_move[self.cols] = False
        return np.where(can_move & (np.abs(force) > NEGLIGIBLE), np.abs(force), 0.0)


def restrict(qp: QP, hold: Hold) -> Restriction | None:
    """None if there is nothing to leave out."""
    held = hold.idle.copy()
    held[hold.pinned] = True
    bounded = np.isfinite(qp.lower[: qp.m]) | np.isfinite(qp.upper[: qp.m])
    if bounded.all() and not held.any():
        return None
    x = np.where(hold.idle, qp.lower[qp.m :], 0.0)
    x[hold.pinned] = hold.values
    activity = qp.activity(x)
    # A row that the held values violate stays, so that the restriction is seen to be infeasible.
    needed = ((activity < qp.lower - TIGHT) | (activity > qp.upper + TIGHT))[: qp.m]
    moving = qp.A.where(~held[qp.A.col])
    needed[moving.row] = True
    rows, cols = (needed & bounded).nonzero()[0], (~held).nonzero()[0]
    kept = np.concatenate([rows, qp.m + cols])
    lower, upper = qp.lower[kept] - activity[kept], qp.upper[kept] - activity[kept]
    q = (qp.q + qp.P @ x)[cols]
    smaller = QP(qp.P.select(cols, cols), q, moving.select(rows, cols), lower, upper)
    side = tight_sides(qp, activity, np.zeros(len(activity)))
    side[kept] = 0
    return Restriction(qp, smaller, rows, cols, x, side)


def _price_dropped_rows(qp: QP, side: Sides, y: Array, thorough: bool) -> None:
    """Choose multipliers for the tight rows that only held variables enter.

    Any value of the right sign is stationary, and a poor choice only frees a variable without need.
    A row's multiplier is `side` times its rise, and a variable's reduced cost is −y.
    """
    m = qp.m
    tight = qp.A.where(side[qp.A.row] != 0)
    effect = replace(tight, value=tight.value * side[tight.row])
    is_inside = side[m + effect.col] == 0
    rise = _rise_to_stop(effect.where(is_inside), y[m:])
    is_settled = np.zeros(m, dtype=bool)
    is_settled[effect.row[is_inside]] = True
    cost, effect = effect.T @ rise - y[m:], effect.where(~is_settled[effect.row])
    more = _rise_evenly(effect, cost)
    more += _rise_by_need(effect, cost + effect.T @ more)
    if thorough:
        more = _rise_by_lp(effect, cost, more)
    y[:m] += (rise + more) * side[:m]
    y[m:] = -(cost + effect.T @ more)


def _rise_to_stop(effect: Triplets, force: Array) -> Array:
    """A pinned variable that is at no bound of its own needs a row to take up its force."""
    stops = effect.where(effect.value * force[effect.col] > 0)
    sharing = np.bincount(stops.col, minlength=len(force))[stops.col]
    return total(stops.row, force[stops.col] / (stops.value * sharing), effect.shape[0])


def _rise_evenly(effect: Triplets, cost: Array) -> Array:
    """Raise each row as far as the reduced costs that it lowers allow, which lifts the others."""
    lowers = effect.where(effect.value < 0)
    claim = -lowers.value * np.bincount(lowers.col, minlength=len(cost))[lowers.col]
    rise = np.full(effect.shape[0], np.inf)
    np.minimum.at(rise, lowers.row, np.maximum(cost[lowers.col], 0) / claim)
    return np.where(np.isinf(rise), 0, rise)


def _rise_by_need(effect: Triplets, cost: Array) -> Array:
    """Raise the rows that lift a negative reduced cost. They share what the others can spare."""
    lifts = effect.where((effect.value > 0) & (cost[effect.col] < -NEGLIGIBLE))
    is_useful = np.zeros(effect.shape[0], dtype=bool)
    is_useful[lifts.row] = True
    lowers = effect.where((effect.value < 0) & is_useful[effect.row])
    spare = np.maximum(cost[lowers.col], 0)
    room = np.full(len(is_useful), 1e9)
    np.minimum.at(room, lowers.row, -spare / lowers.value)
    # A variable asks its rows for what it lacks, in proportion to their room.
    most_lift = lifts.T @ room + 1e-300
    asked = -cost[lifts.col] * room[lifts.row] / most_lift[lifts.col]
    wanted = np.zeros(len(room))
    np.maximum.at(wanted, lifts.row, asked)
    claims = -(lowers.T @ wanted) + 1e-300
    granted = np.ones(len(wanted))
    np.minimum.at(granted, lowers.row, spare / claims[lowers.col])
    return wanted * granted


def _rise_by_lp(effect: Triplets, cost: Array, rise: Array) -> Array:
    """Choose the rises anew so that the reduced costs fall short by the least in sum.

    Held variables form separate groups, and only those where some reduced cost is short take part.
    """
    is_short = np.zeros(len(cost), dtype=bool)
    is_short[effect.col] = (cost + effect.T @ rise)[effect.col] < -NEGLIGIBLE
    if not is_short.any():
        return rise
    rows, cols = _joined_to(effect, is_short)
    matrix = blocks([[effect.select(rows, cols).T, diagonal(np.ones(len(cols)))]]).in_row_order()
    count = len(rows) + len(cols)
    lp = QP(
        diagonal(np.zeros(count)),
        np.repeat([0.0, 1.0], [len(rows), len(cols)]),
        matrix,
        np.append(-cost[cols], np.zeros(count)),
        np.full(len(cols) + count, np.inf),
    )
    with suppress(NoAnswer):  # Whatever it gives is checked with the whole problem.
        rise[rows] = next(highs.methods(lp, {"presolve": "off"})).run(lp)[0][: len(rows)]
    return rise


def _joined_to(matrix: Triplets, chosen: Mask) -> tuple[Index, Index]:
    """The rows and columns that some chain of entries links to the `chosen` columns."""
    rows, cols, count = np.zeros(matrix.shape[0], dtype=bool), chosen.copy(), 0
    while count < cols.sum():
        count = int(cols.sum())
        rows[matrix.row[cols[matrix.col]]] = True
        cols[matrix.col[rows[matrix.row]]] = True
    return rows.nonzero()[0], cols.nonzero()[0]
