"""Prove a QP infeasible or unbounded. An LP finds the proof, and plain arithmetic verifies it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult, linprog

from sensitivity.clock import most_pivots, seconds_left
from sensitivity.qp import QP
from sensitivity.sparse import Array, Index, largest

BEYOND_ROUNDOFF = 1e-11
"""A proof must hold by this share of the terms that it adds up."""


class Conflict(Exception):
    """No point satisfies the constraints at these positions together."""

    def __init__(self, constraints: Index) -> None:
        self.constraints = constraints


class Ray(Exception):
    """The objective falls without end as the variables at these positions move."""

    def __init__(self, variables: Index) -> None:
        self.variables = variables


class Nearest(NamedTuple):
    """A point that violates the rows by the least total, with that total and its multipliers."""

    x: Array
    rows: Array
    violation: float


def raise_if_unsolvable(qp: QP) -> None:
    """For a QP in which every constraint has a typical size of 1."""
    raise_if_crossed(qp, np.ones(qp.m + qp.n))
    nearest = nearest_point(qp)
    if nearest is not None and nearest.violation > 1e-9:
        raise_if_proved(qp, nearest.x, nearest.rows, 1 + np.abs(qp.activity(nearest.x)))
    else:
        raise_if_ray(qp, steepest_ray(qp))


def is_feasible(qp: QP) -> bool:
    return bool((qp.lower <= qp.upper).all() and _elastic(qp, np.arange(0)).status == 0)


def nearest_point(qp: QP) -> Nearest | None:
    result = _elastic(qp, np.arange(qp.m))
    if result.status != 0:
        return None
    return Nearest(result.x[: qp.n], -result.eqlin.marginals, result.fun)


def raise_if_crossed(qp: QP, lengths: Array) -> None:
    """`lengths` has the size of each constraint's terms."""
    crossed = np.flatnonzero(qp.lower - qp.upper > BEYOND_ROUNDOFF * lengths)
    if len(crossed):
        raise Conflict(crossed)


def raise_if_proved(qp: QP, x: Array, rows: Array, lengths: Array) -> Index:
    """Farkas's lemma: if Cᵀy = 0, then y · (Cx − b) is the same at every x.

    At a feasible point it is at most 0, where b is the upper bound for y > 0 and else the lower.
    If it is no more than round-off above that, the constraints are returned.
    """
    has_bound = np.isfinite(np.where(rows > 0, qp.upper[: qp.m], qp.lower[: qp.m]))
    rows = np.where(has_bound & (np.abs(rows) > 1e-12 * largest(rows)), rows, 0)
    rest = -(qp.A.T @ rows)
    rest[np.abs(rest) <= BEYOND_ROUNDOFF * (abs(qp.A).T @ np.abs(rows))] = 0
    y = np.concatenate([rows, rest])
    used = np.flatnonzero(y)
    excess = (qp.activity(x) - qp.bound(y))[used]
    if y[used] @ excess > BEYOND_ROUNDOFF * np.abs(y) @ lengths:
        raise Conflict(used)
    return used


def least_violation(qp: QP, rows: Index) -> Array | None:
    """What must be added to each of `rows`, at the least total; None if nothing suffices."""
    result = _elastic(qp, rows)
    if result.status != 0:
        return None
    added, removed = np.reshape(result.x[qp.n + qp.m :], (2, -1))
    return added - removed


def _elastic(qp: QP, rows: Index) -> OptimizeResult:
    """min Σ(e⁺ + e⁻) over (x, Ax, e⁺, e⁻), where e relaxes `rows`."""
    m, give = qp.m, sp.eye(qp.m, format="csc")[:, rows]
    lower = np.concatenate([qp.lower[m:], qp.lower[:m], np.zeros(2 * len(rows))])
    upper = np.concatenate([qp.upper[m:], qp.upper[:m], np.full(2 * len(rows), np.inf)])
    cost = np.concatenate([np.zeros(qp.n + m), np.ones(2 * len(rows))])
    return solve_lp(cost, sp.hstack([qp.A.tocsc(), -sp.eye(m), give, -give]), 0, lower, upper)


def steepest_ray(qp: QP) -> Array:
    """A direction of descent that meets no bound and has no curvature; 0 if there is none."""
    m = qp.m
    order = np.concatenate([np.arange(m, m + qp.n), np.arange(m)])
    lower, upper = -1.0 * np.isinf(qp.lower[order]), 1.0 * np.isinf(qp.upper[order])
    curvature = qp.P.tocsc() / (largest(qp.P.value) or 1)
    matrix = sp.bmat([[qp.A.tocsc(), -sp.eye(m)], [curvature, None]])
    result = solve_lp(np.concatenate([qp.q, np.zeros(m)]), matrix, 0, lower, upper)
    if result.status != 0:
        return np.zeros(qp.n)
    return np.where(np.abs(result.x) > 1e-12, result.x, 0)[: qp.n]


def raise_if_ray(qp: QP, ray: Array) -> None:
    size, change = np.abs(ray), qp.activity(ray)
    noise = BEYOND_ROUNDOFF * np.concatenate([abs(qp.A) @ size, size])
    meets = (np.isfinite(qp.upper) & (change > noise)) | (np.isfinite(qp.lower) & (change < -noise))
    bends = np.abs(qp.P @ ray) > 1e-13 * (abs(qp.P) @ size)
    falls = qp.q @ ray < -BEYOND_ROUNDOFF * np.abs(qp.q) @ size
    if falls and not meets.any() and not bends.any():
        raise Ray(np.flatnonzero(ray))


def solve_lp(
    cost: Array, matrix: sp.spmatrix, rhs: Array | float, lower: Array, upper: Array
) -> OptimizeResult:
    """A vertex of  min cost·z,  matrix z = rhs,  lower ≤ z ≤ upper."""
    tolerances = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    limits = {"time_limit": seconds_left(), "maxiter": most_pivots(*matrix.shape)}
    result = linprog(
        cost,
        A_eq=matrix,
        b_eq=np.broadcast_to(rhs, matrix.shape[0]),
        bounds=np.column_stack([lower, upper]),
        method="highs-ds",
        options=limits | tolerances,
    )
    seconds_left()
    return result
