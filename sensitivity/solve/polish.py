"""Turn a solver's approximate answer into an exact one with a known active set."""

from dataclasses import dataclass

import numpy as np

from sensitivity.qp import QP, residuals
from sensitivity.solve.kkt import KKT, factorise
from sensitivity.sparse import Array, Mask, Sides, largest

TIGHT = 1e-10
"""A scaled slack under this is zero."""

MOST_STEPS = 500

BOLD_ABOVE, BOLD_STEPS = 200, 12
"""With more variables than this, the first steps may each meet many bounds."""

PEELED_ABOVE, PEELED_FROM = 1000, 4
"""With more variables than this, the later steps use the quicker factorisation."""


@dataclass(slots=True)
class Polished:
    """A point that passed the KKT check. `kkt` treats every tight constraint as active."""

    x: Array
    y: Array
    kkt: KKT


def polish(
    qp: QP, x: Array, y: Array, side: Sides | None = None, steps: int = MOST_STEPS
) -> Polished | None:
    """Solve the KKT equations on the active set that (x, y) suggests, or that `side` gives.

    Returns None if no point passes the check within `steps` factorisations.
    Where the guess is wrong, the step to that solution meets a bound or flips a multiplier's
    sign. The walk stops there, changes the state of that constraint, and goes on.
    """
    m = qp.m
    equality = qp.lower == qp.upper
    side = guess_sides(qp, x, y) if side is None else _usable(qp, side)
    y = np.where(equality | (side * y > 0), y, 0.0)
    stalls, visited, is_cycling = 0, set(), False
    for step in range(steps):
        peel = step >= PEELED_FROM and qp.n > PEELED_ABOVE
        bound = qp.bound(side)
        x = np.where(side[m:] != 0, bound[m:], x)
        activity = qp.activity(x)
        try:
            kkt = factorise(qp, side, peel)
        except np.linalg.LinAlgError:
            return None
        dx, dy = kkt.solve(-qp.stationarity(x, y), np.where(side != 0, bound - activity, 0.0))
        change = qp.activity(dx)
        force = np.where(equality, 0, side * y)
        force_change = np.where(equality, 0, side * dy)
        reach = _reach(qp, force, force_change, activity, change, side)
        length = reach.min(initial=np.inf)
        if length >= 1:
            x, y = x + dx, y + dy
            y[~equality & (side * y < 0)] = 0
            if residuals(qp, x, y).acceptable:
                return _finish(kkt, x, y, peel)
            stalls += 1
            if stalls > 3:
                return None
            began_violated = tight_sides(qp, qp.activity(x), y)
            side = np.where(side != 0, side, began_violated)
            continue
        x, y = x + length * dx, y + length * dy
        blocking = reach <= length * (1 + 1e-9)
        if step < BOLD_STEPS and qp.n > BOLD_ABOVE and largest(dx) < 10:
            blocking |= (side == 0) & (reach < 1)  # So short a step ends near the solution.
        if length < TIGHT and side[blocking].any():
            blocking &= side != 0  # Releasing some and adding others at one point rarely ends.
        is_cycling = length < TIGHT and (is_cycling or side.tobytes() in visited)
        visited.add(side.tobytes())
        if is_cycling:  # Bland's rule: only the first constraint changes, until the point moves.
            blocking[blocking.argmax() + 1 :] = False
        y[blocking] = 0
        side = np.where(blocking, np.where(side == 0, np.sign(change), 0), side).astype(np.int8)
    return None


def tight_sides(qp: QP, activity: Array, y: Array, share: float = TIGHT) -> Sides:
    """Mark every constraint without slack. Where both bounds meet, the multiplier picks one."""
    margin = share * (1 + np.abs(activity))
    return _sides(activity - qp.lower <= margin, qp.upper - activity <= margin, y)


def guess_sides(qp: QP, x: Array, y: Array) -> Sides:
    """A constraint counts as active where its multiplier is larger than its slack.

    A large problem has many constraints where both are tiny. They count as active too, since it
    takes fewer steps to release those that are not, than to find those that are.
    """
    activity = qp.activity(x)
    equality = qp.lower == qp.upper
    force = 100 * y if qp.n > PEELED_ABOVE else y
    at_lower = activity - qp.lower <= np.maximum(-force, TIGHT)
    at_upper = qp.upper - activity <= np.maximum(force, TIGHT)
    return _sides(at_lower | equality, at_upper | equality, y)


def _usable(qp: QP, side: Sides) -> Sides:
    """Another problem's active set, with this one's equalities and without bounds that it lacks."""
    side = np.where((qp.lower == qp.upper) & (side == 0), 1, side)
    return (side * np.isfinite(qp.bound(side))).astype(np.int8)


def _sides(at_lower: Mask, at_upper: Mask, y: Array) -> Sides:
    upper = at_upper & (~at_lower | (y >= 0))
    return upper.astype(np.int8) - (at_lower & ~upper)


def _reach(
    qp: QP, force: Array, force_change: Array, activity: Array, change: Array, side: Sides
) -> Array:
    """For each constraint, the share of the step after which its state must change."""
    inactive = side == 0
    slack = np.where(change > 0, qp.upper - activity, activity - qp.lower)
    room = np.maximum(np.where(inactive, slack, force), 0)
    used = np.where(inactive, np.abs(change), -force_change)
    margin = np.where(inactive, TIGHT * (1 + np.abs(activity)), 1e-11 + 1e-14 * largest(force))
    return np.divide(room, used, out=np.full(len(room), np.inf), where=used > room + margin)


def _finish(kkt: KKT, x: Array, y: Array, is_peeled: bool) -> Polished:
    """A tight constraint with a zero multiplier may still hold x, so derivatives need it too."""
    tight = tight_sides(kkt.qp, kkt.qp.activity(x), y)
    side = np.where(tight != 0, tight, kkt.side)
    if is_peeled or ((side != 0) != (kkt.side != 0)).any():
        return Polished(x, y, factorise(kkt.qp, side))
    kkt.side = side
    return Polished(x, y, kkt)
