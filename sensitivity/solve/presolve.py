"""Leave the fixed variables and the free rows out of a batch, and put them back afterwards."""

from dataclasses import dataclass

import numpy as np

from sensitivity.qp import QP, Points
from sensitivity.solve.polish import TIGHT
from sensitivity.sparse import Array, Index, Mask


@dataclass(frozen=True, eq=False)
class Presolved:
    """`qp` has only these `rows` and `cols` of `whole`. `fixed_x` has the other variables."""

    whole: QP
    qp: QP
    rows: Index
    cols: Index
    fixed_x: Array

    @property
    def kept(self) -> Index:
        """The constraints of `whole` that `qp` has."""
        return np.concatenate([self.rows, self.whole.m + self.cols])

    def restored(self, points: Points) -> Points:
        """Extend points of `qp` to `whole`. Fixed variables get their reduced costs."""
        whole = self.whole
        if self.qp is whole:
            return points
        x = self.fixed_x.copy()
        x[..., self.cols] = points.x
        on_rows = np.zeros((*x.shape[:-1], whole.m))
        on_rows[..., self.rows] = points.y[..., : self.qp.m]
        y = whole.with_bound_multipliers(x, on_rows)
        y[..., self.kept] = points.y
        side = np.where(y < 0, -1, 1).astype(np.int8)
        side[..., : whole.m] = 0
        side[..., self.kept] = points.side
        return Points(x, y, side)

    def restored_basis(self, is_basic: Mask) -> Mask:
        """Extend a simplex basis. A row that was left out is basic, and a variable is not."""
        whole = np.repeat([True, False], [self.whole.m, self.whole.n])
        whole[self.kept] = is_basic
        return whole


def presolve(qp: QP, is_fixed: Mask) -> Presolved:
    """Leave out the variables that `is_fixed` marks in all members, and the rows that none bounds.

    A fixed variable must have equal bounds.
    """
    m = qp.m
    is_bounded = np.isfinite(qp.lower[..., :m]) | np.isfinite(qp.upper[..., :m])
    rows = np.flatnonzero(np.atleast_2d(is_bounded).any(axis=0))
    is_left_out = np.atleast_2d(is_fixed).all(axis=0)
    cols = np.flatnonzero(~is_left_out)
    x = np.where(is_left_out, qp.lower[..., m:], 0.0)
    if len(cols) == qp.n and 2 * len(rows) >= m:  # A few free rows cost a solver nothing.
        return Presolved(qp, qp, np.arange(m), cols, x)
    return Presolved(qp, qp.restricted(rows, cols, x), rows, cols, x)


def with_fixed(batch: QP, is_fixed: Mask, values: Array) -> QP:
    """Fix some variables at `values`, and free each row that no other variable enters.

    A row that those values violate stays, so that the member is seen to be infeasible.
    """
    m = batch.m
    x = np.where(is_fixed, values, 0.0)
    activity = batch.A @ x
    lower = batch.lower[:, :m]
    upper = batch.upper[:, :m]
    is_needed = batch.A.rows_entered_by(~is_fixed)
    is_needed |= (activity < lower - TIGHT) | (activity > upper + TIGHT)
    return batch.with_bounds(
        np.hstack([np.where(is_needed, lower, -np.inf), np.where(is_fixed, x, batch.lower[:, m:])]),
        np.hstack([np.where(is_needed, upper, np.inf), np.where(is_fixed, x, batch.upper[:, m:])]),
    )


def without_blocks(qp: QP, is_absent: Mask) -> QP:
    """Free the rows that `is_absent` marks among the m + n constraints, and fix such variables."""
    reach = np.repeat([np.inf, 0.0], [qp.m, qp.n])
    return qp.with_bounds(
        np.where(is_absent, -reach, qp.lower), np.where(is_absent, reach, qp.upper)
    )
