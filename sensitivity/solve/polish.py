"""The polish: turn approximate answers into exact ones with known active sets.

Each step solves the KKT equations of a guessed active set. Where the guess is wrong, the way to
that solution meets a bound, or turns a multiplier's sign. The step stops there, and the state of
that constraint changes. All members of a batch take their steps together.
"""

import numpy as np

from sensitivity.qp import QP, Points
from sensitivity.solve.batch_kkt import BlockDiagonal
from sensitivity.solve.check import passes_at_typical_sizes
from sensitivity.sparse import Array, Mask, Sides, row_maxima

TIGHT = 1e-10
"""A scaled slack under this is zero."""

MAX_STEPS = 500
MAX_STALLS = 3
"""A member gives up after more full steps than this that fail the check."""

BOLD_ABOVE = 200
BOLD_STEPS = 12
"""With more variables than `BOLD_ABOVE`, so many first steps may each meet many bounds."""

PEELED_ABOVE = 1000
PEELED_FROM = 4
"""With more variables than `PEELED_ABOVE`, the steps from this one on factorise more quickly."""


def polish_batch(batch: QP, start: Points, max_steps: int = MAX_STEPS) -> tuple[Points, Mask]:
    """Return the polished points, and which members pass the check within `max_steps`.

    Their active sets have every tight constraint. One with a multiplier of 0 may still hold x, so
    derivatives need it too.
    """
    found = Points.zeros(len(batch.q), batch.m, batch.n)
    is_solved = np.zeros(len(batch.q), dtype=bool)
    walk = _Walk(batch, start)
    for number in range(max_steps):
        try:
            with np.errstate(all="ignore"):  # Whatever a singular system gives fails the check.
                passes = walk.step(number)
        except np.linalg.LinAlgError:
            break
        found.put(walk.members[passes], walk.points.take(passes))
        is_solved[walk.members[passes]] = True
        goes_on = ~passes & (walk.stalls <= MAX_STALLS)
        if not goes_on.any():
            break
        walk.keep(goes_on)
    return found, is_solved


def polish(
    qp: QP, x: Array, y: Array, side: Sides | None = None, steps: int = MAX_STEPS
) -> Points | None:
    """Polish the answer to one QP, from the active set `side` or the one that (x, y) suggests."""
    if side is None:
        side = guess_sides(qp, x, y)
    points, is_solved = polish_batch(qp.as_batch(), Points(x[None], y[None], side[None]), steps)
    return points.take(0) if is_solved[0] else None


def tight_sides(qp: QP, activity: Array, y: Array, share: float = TIGHT) -> Sides:
    """Mark every constraint without slack. Where both bounds meet, the multiplier picks one."""
    margin = share * (1 + np.abs(activity))
    return _sides(activity - qp.lower <= margin, qp.upper - activity <= margin, y)


def guess_sides(qp: QP, x: Array, y: Array) -> Sides:
    """Mark each constraint whose multiplier is larger than its slack.

    A large problem has many constraints where both are tiny. They count as active too, since it
    takes fewer steps to release those that are not, than to find those that are.
    """
    activity = qp.activity(x)
    is_equality = qp.lower == qp.upper
    if qp.n > PEELED_ABOVE:
        y = 100 * y
    at_lower = activity - qp.lower <= np.maximum(-y, TIGHT)
    at_upper = qp.upper - activity <= np.maximum(y, TIGHT)
    return _sides(at_lower | is_equality, at_upper | is_equality, y)


def _sides(at_lower: Mask, at_upper: Mask, y: Array) -> Sides:
    upper = at_upper & (~at_lower | (y >= 0))
    return upper.astype(np.int8) - (at_lower & ~upper)


class _Walk:
    """The `members` that are still on their way, with their QPs and their points."""

    def __init__(self, batch: QP, start: Points) -> None:
        self.members = np.arange(len(batch.q))
        self.stalls = np.zeros(len(batch.q), dtype=int)
        self._is_cycling = np.zeros(len(batch.q), dtype=bool)
        self._visited: set[tuple[int, bytes]] = set()
        self._use(batch)
        # The start may be that of another problem, with other equalities and other bounds.
        side = np.where(self._is_equality & (start.side == 0), 1, start.side)
        side = (side * np.isfinite(batch.bound(side))).astype(np.int8)
        y = np.where(self._is_equality | (side * start.y > 0), start.y, 0.0)
        self.points = Points(start.x, y, side)

    def keep(self, goes_on: Mask) -> None:
        """Drop the other members."""
        if goes_on.all():
            return
        self.members = self.members[goes_on]
        self.stalls = self.stalls[goes_on]
        self._is_cycling = self._is_cycling[goes_on]
        self.points = self.points.take(goes_on)
        self._use(self._qp.take(goes_on.nonzero()[0]))

    def _use(self, batch: QP) -> None:
        self._qp = batch
        self._system = BlockDiagonal(batch)
        self._is_equality = batch.lower == batch.upper

    def step(self, number: int) -> Mask:
        """Move towards the solution on each active set. Return the members that then pass."""
        qp = self._qp
        x, y, side = self.points
        is_active = side != 0
        bound = qp.bound(side)
        x = np.where(is_active[:, qp.m :], bound[:, qp.m :], x)
        activity = qp.activity(x)
        solve = self._system.factorised(side, peel=number >= PEELED_FROM and qp.n > PEELED_ABOVE)
        dx, dy = solve(-qp.stationarity(x, y), np.where(is_active, bound - activity, 0.0))

        change = qp.activity(dx)
        limits = self._ratio_test(activity, change, dy)
        length = limits.min(axis=1, initial=1.0, keepdims=True)
        is_full = length[:, 0] >= 1
        x = x + length * dx
        y = y + length * dy
        if not is_full.all():
            blocking = (limits <= length * (1 + 1e-9)) & ~is_full[:, None]
            if number < BOLD_STEPS and qp.n > BOLD_ABOVE:
                ends_near = row_maxima(dx) < 10
                blocking |= ends_near & ~is_active & (limits < 1)
            self._prevent_cycling(blocking, length[:, 0] < TIGHT)
            y[blocking] = 0
            side = np.where(blocking, np.sign(change) * ~is_active, side).astype(np.int8)
        passes = is_full
        if is_full.any():
            y[is_full[:, None] & ~self._is_equality & (side * y < 0)] = 0
            passes = is_full & passes_at_typical_sizes(qp, x, y)
            self.stalls += is_full
            tight = tight_sides(qp, activity + change, y)
            side = np.where(is_full[:, None] & (tight != 0), tight, side)
        self.points = Points(x, y, side)
        return passes

    def _ratio_test(self, activity: Array, change: Array, dy: Array) -> Array:
        """Return the share of the step after which each constraint's state must change."""
        qp = self._qp
        side = self.points.side
        is_inactive = side == 0
        sign = side * ~self._is_equality
        multiplier = sign * self.points.y
        slack = np.where(change > 0, qp.upper - activity, activity - qp.lower)
        room = np.maximum(np.where(is_inactive, slack, multiplier), 0)
        used = np.where(is_inactive, np.abs(change), -sign * dy)
        dual_margin = 1e-11 + 1e-14 * row_maxima(multiplier)
        margin = np.where(is_inactive, TIGHT * (1 + np.abs(activity)), dual_margin)
        return np.where(used > room + margin, room / used, np.inf)

    def _prevent_cycling(self, blocking: Mask, is_stuck: Mask) -> None:
        """Let fewer of the `blocking` constraints change in the members that did not move."""
        self._is_cycling &= is_stuck
        for k in is_stuck.nonzero()[0].tolist():
            side = self.points.side[k]
            if side[blocking[k]].any():
                blocking[k] &= side != 0  # Releasing some and adding others at once rarely ends.
            state = self.members[k], side.tobytes()
            self._is_cycling[k] |= state in self._visited
            self._visited.add(state)
            if self._is_cycling[k]:  # Bland's rule: only the first one changes.
                blocking[k, blocking[k].argmax() + 1 :] = False
