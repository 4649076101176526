"""Prove a QP infeasible or unbounded with an LP of our own, and say where."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult, linprog

from sensitivity.compile.program import Program
from sensitivity.errors import InfeasibleError, UnboundedError, listing
from sensitivity.qp import QP
from sensitivity.sparse import Array, Index


def raise_if_unsolvable(program: Program, qp: QP) -> None:
    """Raise InfeasibleError or UnboundedError if the scaled `qp` has no solution."""
    conflict = conflicting_constraints(qp)
    if len(conflict):
        names = [program.constraint_names[k] for k in conflict]
        listed = listing(names)
        raise InfeasibleError(f"No point satisfies these constraints together: {listed}.", names)
    runaway = _unbounded_variables(qp)
    if len(runaway):
        listed = listing(program.variable_names[k] for k in runaway)
        raise UnboundedError(f"{program.objective_name} improves without end along {listed}.")


def conflicting_constraints(qp: QP) -> Index:
    """The constraints in a proof of infeasibility; none if `qp` is feasible."""
    crossed = (qp.lower > qp.upper).nonzero()[0]
    if len(crossed):
        return crossed
    result = _elastic(qp, np.arange(qp.m))
    if result.status != 0 or result.fun < 1e-9:
        return crossed
    reduced = result.lower.marginals + result.upper.marginals
    proof = np.concatenate([result.eqlin.marginals, reduced[: qp.n]])
    return (np.abs(proof) > 1e-9).nonzero()[0]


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


def _unbounded_variables(qp: QP) -> Index:
    """The variables that move along a feasible ray of descent without curvature."""
    m = qp.m
    order = np.concatenate([np.arange(m, m + qp.n), np.arange(m)])
    lower, upper = -1.0 * np.isinf(qp.lower[order]), 1.0 * np.isinf(qp.upper[order])
    matrix = sp.bmat([[qp.A.tocsc(), -sp.eye(m)], [qp.P.tocsc(), None]])
    result = solve_lp(np.concatenate([qp.q, np.zeros(m)]), matrix, 0, lower, upper)
    if result.status != 0 or result.fun > -1e-9:
        return np.zeros(0, dtype=np.intp)
    return (np.abs(result.x[: qp.n]) > 1e-9).nonzero()[0]


def solve_lp(
    cost: Array, matrix: sp.spmatrix, rhs: Array | float, lower: Array, upper: Array
) -> OptimizeResult:
    """A vertex of  min cost·z,  matrix z = rhs,  lower ≤ z ≤ upper."""
    return linprog(
        cost,
        A_eq=matrix,
        b_eq=np.broadcast_to(rhs, matrix.shape[0]),
        bounds=np.column_stack([lower, upper]),
        method="highs-ds",
        options={"time_limit": 60, "primal_feasibility_tolerance": 1e-9},
    )
