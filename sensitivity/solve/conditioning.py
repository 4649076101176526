"""Warn of ill conditioning: reasons not to trust a point, although it passed the KKT check."""

import warnings
from collections.abc import Iterator

import numpy as np

from sensitivity.errors import ConditioningWarning, listing
from sensitivity.solve.kkt import KKT
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.refine.checked_point import EXACT, CheckedPoint
from sensitivity.solve.refine.roundoff import ROUNDOFF, minimum_sizes, without_noise
from sensitivity.solve.scaling import low_quantile
from sensitivity.sparse import Mask, largest

AMPLIFIED = 1e9
"""A figure that is this many times smaller than its terms keeps only about six digits."""


def warn_if_ill_conditioned(optimum: Optimum, depth: int = 3) -> None:
    """Warn of each figure of a refined optimum that round-off may have spoilt."""
    if optimum.checked_point is None:
        return
    reasons = "; ".join(_reasons(optimum, optimum.checked_point))
    if reasons:
        message = f"The problem is ill-conditioned: {reasons}."
        warnings.warn(message, ConditioningWarning, stacklevel=depth)


def _reasons(optimum: Optimum, point: CheckedPoint) -> Iterator[str]:
    """Yield a clause for each sign of ill conditioning, with the names that it concerns."""
    program = optimum.program
    for clause, concerned in _check_variables(point):
        if concerned.any():
            yield clause.format(listing(np.array(program.variable_names)[concerned], 4))
    for clause, concerned in _check_constraints(point):
        if concerned.any():
            yield clause.format(listing(np.array(program.constraint_names)[concerned], 4))
    duality_gap = np.abs(point.y) @ point.violations.gaps * optimum.scaling.cost
    error = optimum.value_roundoff() + duality_gap
    if optimum.is_lost(optimum.value(), error):
        yield f"the terms of {program.objective_name} cancel, to within {error:.0e}"


def _check_variables(point: CheckedPoint) -> Iterator[tuple[str, Mask]]:
    """Yield each test's clause, with {} for the names, and the variables that fail the test."""
    qp = point.kkt.qp
    imbalance = point.relative_violations.imbalance
    yield f"{{}} is optimal only to {largest(imbalance):.0e} of its terms", imbalance > EXACT

    minimum = minimum_sizes(qp, point.x, point.data_scales)
    is_tiny = minimum < 1e-10 * point.data_scales.one
    yield "all terms around {} are so small that they may be round-off", is_tiny

    size = np.abs(point.x)
    typical = np.where(size > 0, size, largest(size)) + minimum
    is_unstable = (point.sizes.variables > AMPLIFIED * typical) | _nearly_singular(point.kkt)
    if point.was_flat:
        is_unstable |= (qp.P.diagonal() > 0) & (point.kkt.side[qp.m :] == 0)
    yield "round-off in the data can move {} far, and the derivatives further", is_unstable

    cost_terms = np.abs(qp.q) + abs(qp.P) @ size
    gradient = np.abs(without_noise(qp.P @ point.x + qp.q, cost_terms))
    prices = abs(qp.A).T @ point.sizes.multipliers[: qp.m]
    is_swamped = prices > 10 * AMPLIFIED * gradient + 1e3 * cost_terms
    is_lost = (point.y[qp.m :] == 0) & (gradient > 0) & is_swamped
    yield "the cost of {} is lost in the round-off of far larger prices", is_lost


def _check_constraints(point: CheckedPoint) -> Iterator[tuple[str, Mask]]:
    """Yield each test's clause, with {} for the names, and the constraints that fail the test."""
    qp = point.kkt.qp
    residuals = point.constraint_residuals
    yield f"{{}} holds only to {largest(residuals):.0e} of its terms", residuals > EXACT

    is_active = point.kkt.side != 0
    typical = np.maximum(np.abs(point.y), low_quantile(point.y) or np.inf)
    is_lost = is_active & (point.sizes.multipliers > 10 * AMPLIFIED * typical)
    yield "the dual of {} is near the round-off of far larger prices", is_lost

    bound = np.abs(qp.bound(point.kkt.side))
    minimum = minimum_sizes(qp, point.x, point.data_scales)
    is_nonzero = bound > ROUNDOFF * abs(qp).activity(minimum)
    is_swamped = abs(qp).activity(np.abs(point.x)) > 1e3 * AMPLIFIED * bound
    is_lost = is_active & is_nonzero & is_swamped
    yield "the bound of {} is lost in the round-off of far larger terms", is_lost


def _nearly_singular(kkt: KKT) -> Mask:
    """Mark the variables in equations that are too near to dependent to solve, yet are not so."""
    null = kkt.null_vector(np.random.default_rng(0))
    size = largest(null)
    error = np.abs(kkt.matrix @ null)
    is_concerned = np.zeros(kkt.qp.n, dtype=bool)
    if size > 1e-6 and largest(error) > 1e-14 * size * largest(kkt.matrix.value):
        free = len(kkt.free)
        is_unbalanced = error[:free] > 0.1 * largest(error)
        is_concerned[kkt.free] = is_unbalanced | (np.abs(null[:free]) > 0.01 * size)
    return is_concerned
