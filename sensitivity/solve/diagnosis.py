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
    multipliers: Array
    violation: float


def raise_if_unsolvable(qp: QP) -> None:
    """Raise Conflict or Ray if a QP, whose typical sizes are 1, provably has no solution."""
    raise_if_crossed(qp, np.ones(qp.m + qp.n))
    nearest = nearest_point(qp)
    if nearest is not None and nearest.violation > 1e-9:
        primal_scale = 1 + np.abs(qp.activity(nearest.x))
        raise_if_infeasible(qp, nearest.x, nearest.multipliers, primal_scale)
    else:
        raise_if_unbounded(qp, steepest_ray(qp))


def is_feasible(qp: QP) -> bool:
    return bool((qp.lower <= qp.upper).all() and _solve_elastic(qp, np.arange(0)).status == 0)


def nearest_point(qp: QP) -> Nearest | None:
    result = _solve_elastic(qp, np.arange(qp.m))
    if result.status != 0:
        return None
    return Nearest(result.x[: qp.n], -result.eqlin.marginals, result.fun)


def raise_if_crossed(qp: QP, primal_scale: Array) -> None:
    """Raise Conflict if a lower bound exceeds its upper one by more than round-off."""
    crossed = np.flatnonzero(qp.lower - qp.upper > BEYOND_ROUNDOFF * primal_scale)
    if len(crossed):
        raise Conflict(crossed)


def raise_if_infeasible(qp: QP, x: Array, multipliers: Array, primal_scale: Array) -> Index:
    """Raise Conflict if these multipliers of the rows are a Farkas certificate.

    If Cᵀy = 0, then y · (Cx − b) is the same at every x, where b is the upper bound for y > 0 and
    else the lower. At a feasible point it is at most 0. If it is no more than round-off above that,
    nothing is proved, and the constraints that take part are returned.
    """
    has_bound = np.isfinite(np.where(multipliers > 0, qp.upper[: qp.m], qp.lower[: qp.m]))
    is_nonzero = np.abs(multipliers) > 1e-12 * largest(multipliers)
    on_rows = np.where(has_bound & is_nonzero, multipliers, 0)
    on_variables = -(qp.A.T @ on_rows)
    noise = BEYOND_ROUNDOFF * (abs(qp.A).T @ np.abs(on_rows))
    on_variables[np.abs(on_variables) <= noise] = 0
    y = np.concatenate([on_rows, on_variables])
    used = np.flatnonzero(y)
    excess = (qp.activity(x) - qp.bound(y))[used]
    if y[used] @ excess > BEYOND_ROUNDOFF * np.abs(y) @ primal_scale:
        raise Conflict(used)
    return used


def least_violation(qp: QP, rows: Index) -> Array | None:
    """Return what must be added to each of `rows`, at the least total; None if nothing suffices."""
    result = _solve_elastic(qp, rows)
    if result.status != 0:
        return None
    added, removed = np.reshape(result.x[qp.n + qp.m :], (2, -1))
    return added - removed


def _solve_elastic(qp: QP, rows: Index) -> OptimizeResult:
    """Solve  min Σ(e⁺ + e⁻)  over (x, Ax, e⁺, e⁻), where e relaxes `rows`."""
    m = qp.m
    slacks = sp.eye(m, format="csc")[:, rows]
    matrix = sp.hstack([qp.A.tocsc(), -sp.eye(m), slacks, -slacks])
    lower = np.concatenate([qp.lower[m:], qp.lower[:m], np.zeros(2 * len(rows))])
    upper = np.concatenate([qp.upper[m:], qp.upper[:m], np.full(2 * len(rows), np.inf)])
    cost = np.concatenate([np.zeros(qp.n + m), np.ones(2 * len(rows))])
    return solve_lp(cost, matrix, 0, lower, upper)


def steepest_ray(qp: QP) -> Array:
    """Return a direction of descent that meets no bound and has no curvature, or else 0."""
    m = qp.m
    order = np.concatenate([np.arange(m, m + qp.n), np.arange(m)])
    lower = -1.0 * np.isinf(qp.lower[order])
    upper = 1.0 * np.isinf(qp.upper[order])
    curvature = qp.P.tocsc() / (largest(qp.P.value) or 1)
    matrix = sp.bmat([[qp.A.tocsc(), -sp.eye(m)], [curvature, None]])
    result = solve_lp(np.concatenate([qp.q, np.zeros(m)]), matrix, 0, lower, upper)
    if result.status != 0:
        return np.zeros(qp.n)
    return np.where(np.abs(result.x) > 1e-12, result.x, 0)[: qp.n]


def raise_if_unbounded(qp: QP, ray: Array) -> None:
    """Raise Ray if the objective falls along this direction, with no bound and no curvature."""
    size = np.abs(ray)
    change = qp.activity(ray)
    noise = BEYOND_ROUNDOFF * np.concatenate([abs(qp.A) @ size, size])
    meets_upper = np.isfinite(qp.upper) & (change > noise)
    meets_lower = np.isfinite(qp.lower) & (change < -noise)
    is_curved = np.abs(qp.P @ ray) > 1e-13 * (abs(qp.P) @ size)
    falls = qp.q @ ray < -BEYOND_ROUNDOFF * np.abs(qp.q) @ size
    if falls and not (meets_upper | meets_lower).any() and not is_curved.any():
        raise Ray(np.flatnonzero(ray))


def solve_lp(
    cost: Array, matrix: sp.spmatrix, rhs: Array | float, lower: Array, upper: Array
) -> OptimizeResult:
    """Find an optimal vertex of  min cost·z,  matrix z = rhs,  lower ≤ z ≤ upper."""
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
    seconds_left()  # This raises if the time is used up.
    return result
