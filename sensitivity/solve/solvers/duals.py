"""Multipliers for a solver that gives them with an unknown sign, or not at all."""

import numpy as np
import scipy.sparse as sp

from sensitivity.qp import QP
from sensitivity.solve.check import residuals
from sensitivity.solve.diagnosis import solve_lp
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.sparse import Array


def multipliers(qp: QP, x: Array, row_duals: Array) -> Array:
    """Return the solver's duals with the sign that fits x. If neither sign does, recover them."""
    candidates = [qp.with_bound_multipliers(x, sign * row_duals) for sign in (-1, 1)]
    gaps = [residuals(qp, x, y).complementarity for y in candidates]
    return candidates[int(np.argmin(gaps))] if min(gaps) < 1e-3 else recover(qp, x)


def recover(qp: QP, x: Array) -> Array:
    """Find the multipliers that make x stationary with the least Σ |y| · slack."""
    activity = qp.activity(x)
    slack = np.concatenate([qp.upper - activity, activity - qp.lower])
    # Where a bound is absent, its "multiplier" is a stationarity error, and is priced high.
    cost = np.clip(slack, 0, 1e3)
    transposed = sp.hstack([qp.A.T.tocsc(), sp.eye(qp.n)])
    matrix = sp.hstack([transposed, -transposed])
    result = solve_lp(cost, matrix, -(qp.P @ x + qp.q), 0 * cost, np.full(len(cost), np.inf))
    if result.status != 0:
        raise NoAnswer("no multipliers fit its answer")
    at_upper, at_lower = result.x.reshape(2, -1)
    return at_upper - at_lower
