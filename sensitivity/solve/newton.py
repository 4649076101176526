"""Full Newton steps on the active sets of a batch, for a program without typical sizes.

This is the primal-dual active-set method. Each step solves the KKT equations of a guessed active
set. Then every violated constraint joins the set, and every one with a wrong multiplier leaves.
"""

import numpy as np

from sensitivity.qp import QP, Points
from sensitivity.solve.batch_kkt import BlockDiagonal, Condensed
from sensitivity.solve.check import failures_at_own_sizes
from sensitivity.sparse import Array, Index, Mask, row_maxima

TOLERANCE = 1e-14
"""The largest violation of a KKT condition, as a share of the size of its terms."""

CONDENSED_TOLERANCE = 1e-11
"""That for a `Condensed` batch, which has no direction so flat that it could hide an error."""

WIDEST = 1e7
"""If one cost is more than this times another, the smaller could be lost in the tolerance."""

WIDEST_CURVATURES = 1e10
"""If one square in the objective is more than this times another, their sum loses the smaller."""


def has_wide_costs(batch: QP) -> Mask:
    """Return whether each member's prices, and its largest curvature, span more than `WIDEST`."""
    costs = np.abs(batch.q)
    curvature = np.abs(batch.P.value).max(axis=-1, initial=0) * np.ones(len(costs))
    return spans_more_than(WIDEST, np.column_stack([costs, curvature]))


def spans_more_than(ratio: float, sizes: Array) -> Mask:
    """Return whether each row's largest size is more than `ratio` times its smallest above 0."""
    return sizes.max(axis=1, initial=0) > ratio * sizes.min(axis=1, initial=np.inf, where=sizes > 0)


def newton_steps(
    batch: QP, condensed: Condensed | None, points: Points, members: Index, steps: int
) -> Index:
    """Improve the `points` of some members in place, and return those that still fail the check."""
    failed = [members[:0]]
    for _ in range(steps):
        if not len(members):
            break
        start = points.take(members)
        try:
            found, fails = _newton_step(batch.take(members), condensed, start)
        except np.linalg.LinAlgError:
            break
        points.put(members, found)
        # Without curvature, a wrong active set sends the point far away, and it does not return.
        is_near = (row_maxima(found.x - start.x) < 100 * (1 + row_maxima(start.x)))[:, 0]
        failed.append(members[fails & ~is_near])
        members = members[fails & is_near]
    return np.sort(np.concatenate([*failed, members]))


def _newton_step(qp: QP, condensed: Condensed | None, start: Points) -> tuple[Points, Mask]:
    """Return the next points and active sets, and which members fail the check there."""
    is_equality = qp.lower == qp.upper
    side = start.side.copy()
    side[is_equality] = 1
    bound = qp.bound(side)
    side[np.isinf(bound)] = 0
    is_active = side != 0
    x = np.where(is_active[:, qp.m :], bound[:, qp.m :], start.x)
    y = start.y * is_active

    gap = np.where(is_active, bound - qp.activity(x), 0)
    dx, dy = (condensed or BlockDiagonal(qp)).factorised(side)(-qp.stationarity(x, y), gap)
    x = x + dx
    y = y + dy
    # A high price would magnify the round-off in a variable that belongs at 0.
    x[(np.abs(x) < 1e-16 * row_maxima(x)) & ~is_active[:, qp.m :]] = 0
    has_wrong_sign = (side * y < 0) & ~is_equality
    leaves = has_wrong_sign & (np.abs(y) > 1e-15 * row_maxima(qp.q))
    y[has_wrong_sign] = 0

    activity = qp.activity(x)
    tolerance = TOLERANCE if condensed is None else CONDENSED_TOLERANCE
    is_violated, fails = failures_at_own_sizes(qp, x, y, activity, tolerance)
    joins = is_violated & ~is_active
    side[joins] = np.where(activity[joins] > qp.upper[joins], 1, -1)
    side[leaves] = 0
    return Points(x, y, side), fails
