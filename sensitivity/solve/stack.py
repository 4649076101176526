"""Newton steps on the active sets of many QPs of one pattern at once, so that they share each call.

A `stack` is a QP with a row of q and of the bounds for each member, and of P and A if they differ.
"""

from typing import Any, NamedTuple

import numpy as np

from sensitivity.qp import QP
from sensitivity.solve.polish import guess_sides
from sensitivity.solve.solvers.method import Method
from sensitivity.solve.stack_kkt import Blocks, Condensed, members_of
from sensitivity.sparse import Array, Index, Mask, Sides

TOLERANCE = 1e-14
"""The largest violation of a KKT condition, as a share of the size of its terms."""

CONDENSED_TOLERANCE = 1e-11
"""That for a `Condensed` stack, which has no direction so flat that it could hide an error."""

_FLOOR = 0.1
"""A condition whose terms are all about 0 is measured against this share of an ordinary one."""

WIDEST = 1e7
"""If one cost is more than this times another, the smaller could be lost in the tolerance."""

WIDEST_CURVATURES = 1e10
"""If one square in the objective is more than this times another, their sum loses the smaller."""


class Points(NamedTuple):
    """A point and an active set for each member."""

    x: Array
    y: Array
    side: Sides

    def of(self, members: Index) -> "Points":
        return Points(self.x[members], self.y[members], self.side[members])

    def put(self, members: Index | int, points: "Points") -> None:
        self.x[members], self.y[members], self.side[members] = points


def solved_by(method: Method, blocks: Blocks) -> Points:
    """A solver's rough answer for all members, with the active sets that it suggests."""
    x, y = method.run(blocks.qp)
    side = guess_sides(blocks.qp, x, y)
    return Points(x.reshape(blocks.count, -1), blocks.rows(y), blocks.rows(side))


def has_wide_costs(stack: QP) -> Mask:
    """Whether each member's prices, and its largest curvature, span more than `WIDEST`."""
    costs = np.abs(stack.q)
    curvature = np.abs(stack.P.value).max(axis=-1, initial=0) * np.ones(len(costs))
    return spans_more_than(WIDEST, np.column_stack([costs, curvature]))


def spans_more_than(ratio: float, sizes: Array) -> Mask:
    """Whether each row's largest size is more than `ratio` times its smallest one above 0."""
    return sizes.max(axis=1, initial=0) > ratio * sizes.min(axis=1, initial=np.inf, where=sizes > 0)


def settle(
    stack: QP, condensed: Condensed | None, points: Points, members: Index, steps: int
) -> Index:
    """Take Newton steps from the `points` of some members, in place. Returns those that fail."""
    failed = [members[:0]]
    for _ in range(steps):
        if not len(members):
            break
        start = points.of(members)
        try:
            found, passes = _newton_step(members_of(stack, members), condensed, start)
        except np.linalg.LinAlgError:
            break
        points.put(members, found)
        # Without curvature, a wrong active set sends the point far away, and it does not return.
        is_near = (row_maxima(found.x - start.x) < 100 * (1 + row_maxima(start.x)))[:, 0]
        failed.append(members[~passes & ~is_near])
        members = members[~passes & is_near]
    return np.sort(np.concatenate([*failed, members]))


def _newton_step(qp: QP, condensed: Condensed | None, start: Points) -> tuple[Points, Any]:
    """Solve the KKT equations on each active set, and say which members then pass the check.

    In the active sets that come back, each violated constraint has joined, and each whose
    multiplier had the wrong sign, by more than round-off, has left.
    """
    is_equality, side = qp.lower == qp.upper, start.side.copy()
    side[is_equality] = 1
    bound = qp.bound(side)
    side[np.isinf(bound)] = 0
    is_active = side != 0
    x, y = np.where(is_active[:, qp.m :], bound[:, qp.m :], start.x), start.y * is_active
    gap = np.where(is_active, bound - qp.activity(x), 0)
    dx, dy = (condensed or Blocks(qp)).factorised(side)(-qp.stationarity(x, y), gap)
    x = x + dx
    y = y + dy
    # A high price would magnify the round-off in a variable that belongs at 0.
    x[(np.abs(x) < 1e-16 * row_maxima(x)) & ~is_active[:, qp.m :]] = 0

    is_wrong, activity = (side * y < 0) & ~is_equality, qp.activity(x)
    is_clearly_wrong = is_wrong & (np.abs(y) > 1e-15 * row_maxima(qp.q))
    y[is_wrong] = 0
    above, below = activity - qp.upper, qp.lower - activity
    violation = np.maximum(np.maximum(above, below), np.where(is_active, abs(activity - bound), 0))
    sizes, size_x = abs(qp), np.abs(x)
    tolerance = TOLERANCE if condensed is None else CONDENSED_TOLERANCE
    is_violated = _exceeds(violation, sizes.activity(size_x), tolerance)
    # Multipliers that cancel can be huge, and must neither widen the check nor swamp the costs.
    most = 1e3 * row_maxima(sizes.P @ size_x + sizes.q)
    forces = np.minimum(sizes.stationarity(size_x, np.abs(y)), most)
    imbalance = np.abs(qp.stationarity(x, y))
    is_unbalanced = _exceeds(imbalance, forces, tolerance) | (row_maxima(y) > 1e3 * most + 1e-10)

    joins = is_violated & ~is_active
    side[joins] = np.where(above[joins] > 0, 1, -1)
    side[is_clearly_wrong] = 0
    return Points(x, y, side), ~(is_violated.any(axis=1) | is_unbalanced.any(axis=1))


def row_maxima(values: Array) -> Array:
    """The largest absolute value of each row, as a column."""
    return np.abs(values).max(axis=1, initial=0, keepdims=True)


def _exceeds(errors: Array, sizes: Array, tolerance: float) -> Mask:
    """NaN exceeds everything."""
    floor = _FLOOR * np.minimum(row_maxima(sizes), 1)
    return ~(errors <= tolerance * (sizes + floor))
