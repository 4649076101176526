"""A dual active-set method for many small problems that differ only in their bounds.

Each problem is  min Σ (½ hⱼ zⱼ² + cⱼ zⱼ)  with  Mz = 0  and  lower ≤ z ≤ upper,  where z = (Ax, x).
All of them take their steps together, and those with the same free variables share one inverse.
On an LP this is the dual simplex method with long steps, so a merit order takes a single pivot.
Nothing here is trusted: the caller checks every answer, and gives any failure to a real solver.
"""

from typing import Any, NamedTuple

import numpy as np

from sensitivity.sparse import Array, Index, Mask, Sides

FAR = 1e5
"""Stands in for a variable's missing bound, so that every variable can start at one."""

_FEASIBLE = 1e-10
_PIVOT = 1e-8
_MANY = 200


class _Point(NamedTuple):
    """The KKT solution on each problem's active set. Every field has a row for each problem."""

    side: Sides
    room: Array  # upper − lower
    free: Index
    inverse: Array  # of the KKT matrix of the free variables and the rows of M
    z: Array
    y: Array

    def take(self, problems: Mask) -> "_Point":
        if problems.all():
            return self
        fields: list[Any] = [field[problems] for field in self]
        return _Point(*fields)


def pivot_together(
    curvature: Array, cost: Array, A: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Return x and the multipliers of A's rows, for each row of `lower` and `upper`.

    Those hold the bounds of the m rows, then of the n variables, in a problem that is scaled.
    """
    m = len(A)
    count = len(lower)
    # A last variable that is always 0 pads the lists of free variables to one length.
    M = np.hstack([-np.eye(m), A, np.zeros((m, 1))])
    h = np.concatenate([np.zeros(m), curvature, [1]])
    c = np.concatenate([np.zeros(m), cost, [0]])
    lower = np.column_stack([lower.clip(-FAR, FAR), np.zeros(count)])
    upper = np.column_stack([upper.clip(-FAR, FAR), np.zeros(count)])
    side = np.where(c + h * lower >= 0, -1, 1).astype(np.int8)
    side[:, :m] = 0
    if count >= _MANY:  # Most of them will share the active set of the average problem.
        average = (bound.mean(axis=0, keepdims=True) for bound in (lower, upper))
        side[:] = _pivot(M, h, c, side[:1].copy(), *average)[0]
    _, z, multipliers = _pivot(M, h, c, side, lower, upper)
    return z[:, m:-1], multipliers


def _pivot(
    M: Array, h: Array, c: Array, side: Sides, lower: Array, upper: Array
) -> tuple[Sides, Array, Array]:
    """Pivot from the active sets `side` to the last ones. Return those, with z and M's multipliers.

    `dual` has the size of each bound's multiplier at the last point where all had the right sign.
    """
    m = len(M)
    unsolved = np.arange(len(side))
    last = side.copy()
    z = np.zeros(lower.shape)
    multipliers = np.zeros((len(side), m))
    dual = np.zeros(lower.shape)
    noise = _FEASIBLE * (1 + np.abs(c).max())
    for _ in range(30 + 6 * (m + np.count_nonzero(h))):
        try:
            point = _solve(M, h, c, side, lower, upper)
        except np.linalg.LinAlgError:
            break
        last[unsolved] = side
        z[unsolved] = point.z
        multipliers[unsolved] = point.y[:, :m]
        beyond = point.z - np.minimum(np.maximum(point.z, lower), upper)
        wrong_sign = -point.y * side * (point.room > 0)
        must_release = wrong_sign.max(axis=1) > noise
        must_fix = ~must_release & (np.abs(beyond).max(axis=1) > _FEASIBLE)
        going = must_release | must_fix
        if not going.any():
            break
        if must_release.any():
            rows = must_release
            side[rows], dual[rows] = _release(
                M, h, point.take(rows), dual[rows], wrong_sign[rows] > noise
            )
        if must_fix.any():
            side[must_fix], dual[must_fix] = _fix(M, h, point.take(must_fix), beyond[must_fix])
        unsolved = unsolved[going]
        side = side[going]
        dual = dual[going]
        lower = lower[going]
        upper = upper[going]
    return last, z, multipliers


def _solve(M: Array, h: Array, c: Array, side: Sides, lower: Array, upper: Array) -> _Point:
    """Solve the KKT equations on each problem's active set."""
    free, inverse = _inverses(M, h, side == 0)
    z = np.where(side > 0, upper, lower) * (side != 0)
    right = np.concatenate([-c[free], -z @ M.T], axis=1)
    solution = np.einsum("pik,pk->pi", inverse, right)
    z[np.arange(len(z))[:, None], free] = solution[:, : free.shape[1]]
    y = -(h * z + c + solution[:, free.shape[1] :] @ M)
    return _Point(side, upper - lower, free, inverse, z, y)


def _inverses(M: Array, h: Array, is_free: Mask) -> tuple[Index, Array]:
    """Each problem's free variables, and the inverse of [[diag(h), Mᵀ], [M, 0]] on those."""
    # Equal rows get equal keys. Should two others ever share one, a wrong answer fails its check.
    keys = is_free @ np.sin(np.arange(1, len(h) + 1) ** 2)
    order = keys.argsort(kind="stable")
    is_new = np.append(True, keys[order[1:]] != keys[order[:-1]])
    basis = np.empty_like(order)
    basis[order] = is_new.cumsum() - 1
    distinct = is_free[order[is_new]]
    counts = distinct.sum(axis=1)
    size = counts.max()
    places = np.arange(size)
    free = np.full((len(distinct), size), len(h) - 1, dtype=np.intp)
    free[places < counts[:, None]] = distinct.nonzero()[1]
    columns = M.T[free]
    matrix = np.zeros((len(distinct), size + len(M), size + len(M)))
    matrix[:, places, places] = h[free]
    matrix[:, :size, size:] = columns
    matrix[:, size:, :size] = columns.transpose(0, 2, 1)
    inverse: Array = np.linalg.inv(matrix)
    return free[basis], inverse[basis]


def _release(M: Array, h: Array, point: _Point, dual: Array, is_wrong: Mask) -> tuple[Sides, Array]:
    """Move the multipliers towards the point's until one reaches 0, and free its variable.

    Only curvature can bring this about. If none would stop the variable, it changes bounds.
    """
    side = point.side
    problems = np.arange(len(dual))
    size = point.free.shape[1]
    target = side * point.y
    share = np.divide(dual, dual - target, out=np.full(dual.shape, np.inf), where=is_wrong)
    variable = share.argmin(axis=1)
    dual = dual + share[problems, variable, None] * (target - dual)
    column = M.T[variable]
    curvature = h[variable] - np.einsum(
        "pi,pik,pk->p", column, point.inverse[:, size:, size:], column
    )
    side[problems, variable] = np.where(curvature > _PIVOT, 0, -side[problems, variable])
    return side, dual.clip(0)


def _fix(M: Array, h: Array, point: _Point, beyond: Array) -> tuple[Sides, Array]:
    """Put the variable that is furthest beyond a bound on that bound, and free another if need be.

    Its multiplier grows, and the others change with it. Those that share 0 first go to their other
    bound, until one of them can make up the rest of the violation and becomes free.
    """
    side = point.side
    problems = np.arange(len(beyond))
    size = point.free.shape[1]
    leaving = np.abs(beyond).argmax(axis=1)
    violation = beyond[problems, leaving]
    place = (point.free == leaving[:, None]).argmax(axis=1)
    column = point.inverse[problems, :, place]
    needs_another = column[problems, place] < _PIVOT  # No free variable with curvature can move.

    fall = -side * ((np.sign(violation)[:, None] * column[:, size:]) @ M)
    can_help = (fall > _PIVOT) & (point.room > 0) & needs_another[:, None]
    dual = side * point.y
    ratio = np.divide(dual, fall, out=np.full(fall.shape, np.inf), where=can_help)
    relief = np.where(can_help, np.where(h > 0, np.inf, fall * point.room), 0)
    order = ratio.argsort(axis=1, kind="stable")[:, : max(can_help.sum(axis=1).max(), 1)]
    rows = problems[:, None]
    is_short = relief[rows, order].cumsum(axis=1) < np.abs(violation)[:, None] - _FEASIBLE / 2
    is_exchanged = needs_another & ~is_short[:, -1]
    side[rows, order] *= np.where(is_short & is_exchanged[:, None], -1, 1).astype(np.int8)
    entering = order[problems, is_short.argmin(axis=1)]
    side[problems[is_exchanged], entering[is_exchanged]] = 0
    is_fixed = is_exchanged | ~needs_another  # Any other problem is infeasible, and stays as it is.
    side[problems[is_fixed], leaving[is_fixed]] = np.sign(violation[is_fixed])
    step = np.where(is_exchanged, ratio[problems, entering], 0)
    dual = np.abs(dual - step[:, None] * fall)
    dual[problems, leaving] = step
    return side, dual
