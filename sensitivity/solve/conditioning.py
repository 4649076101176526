"""Reasons not to trust a point, although it passed the check."""

import warnings
from collections.abc import Iterator

import numpy as np

from sensitivity.errors import ConditioningWarning, listing
from sensitivity.solve.kkt import KKT
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.refine.checked_point import CLEAN, CheckedPoint
from sensitivity.solve.refine.roundoff import ROUNDOFF, least_sizes, without_noise
from sensitivity.solve.scaling import low_quantile
from sensitivity.sparse import Mask, largest

AMPLIFIED = 1e9
"""A figure that is this many times smaller than its terms keeps only about six digits."""


def warn_if_ill_conditioned(optimum: Optimum, depth: int = 3) -> None:
    if optimum.checked_point is not None and (reasons := _doubts(optimum, optimum.checked_point)):
        message = f"The problem is ill-conditioned: {'; '.join(reasons)}."
        warnings.warn(message, ConditioningWarning, stacklevel=depth)


def _doubts(optimum: Optimum, checked_point: CheckedPoint) -> list[str]:
    """A clause for each reason, with the names that it concerns."""
    program, found = optimum.program, []
    for reason, concerned in _about_variables(checked_point):
        if concerned.any():
            found.append(reason.format(listing(np.array(program.variable_names)[concerned], 4)))
    for reason, concerned in _about_constraints(checked_point):
        if concerned.any():
            found.append(reason.format(listing(np.array(program.constraint_names)[concerned], 4)))
    error = (
        optimum.value_roundoff()
        + np.abs(checked_point.y) @ checked_point.violations.gaps * optimum.scaling.cost
    )
    if optimum.is_lost(optimum.value(), error):
        found.append(f"the terms of {program.objective_name} cancel, to within {error:.0e}")
    return found


def _about_variables(checked_point: CheckedPoint) -> Iterator[tuple[str, Mask]]:
    qp, x, sizes = checked_point.kkt.qp, np.abs(checked_point.x), checked_point.sizes
    imbalance = checked_point.shares[1]
    yield f"{{}} is optimal only to {largest(imbalance):.0e} of its terms", imbalance > CLEAN

    least = least_sizes(qp, checked_point.x, checked_point.data_scales)
    yield (
        "all terms around {} are so small that they may be round-off",
        least < 1e-10 * checked_point.data_scales.one,
    )

    typical = np.where(x > 0, x, largest(x)) + least
    unstable = (sizes.variables > AMPLIFIED * typical) | _nearly_singular(checked_point.kkt)
    if checked_point.was_flat:
        unstable |= (qp.P.diagonal() > 0) & (checked_point.kkt.side[qp.m :] == 0)
    yield "round-off in the data can move {} far, and the derivatives further", unstable

    own = np.abs(qp.q) + abs(qp.P) @ x
    slope = np.abs(without_noise(qp.P @ checked_point.x + qp.q, own))
    prices = abs(qp.A).T @ sizes.multipliers[: qp.m]
    lost = (
        (checked_point.y[qp.m :] == 0) & (slope > 0) & (prices > 10 * AMPLIFIED * slope + 1e3 * own)
    )
    yield "the cost of {} is lost in the round-off of far larger prices", lost


def _about_constraints(checked_point: CheckedPoint) -> Iterator[tuple[str, Mask]]:
    qp, side, (excess, _, gaps) = checked_point.kkt.qp, checked_point.kkt.side, checked_point.shares
    missed = np.maximum(excess, gaps)
    yield f"{{}} holds only to {largest(missed):.0e} of its terms", missed > CLEAN

    typical = np.maximum(np.abs(checked_point.y), low_quantile(checked_point.y) or np.inf)
    lost = (side != 0) & (checked_point.sizes.multipliers > 10 * AMPLIFIED * typical)
    yield "the dual of {} is near the round-off of far larger prices", lost

    bound = np.abs(qp.bound(side))
    is_meant = bound > ROUNDOFF * abs(qp).activity(
        least_sizes(qp, checked_point.x, checked_point.data_scales)
    )
    lost = (
        (side != 0)
        & is_meant
        & (abs(qp).activity(np.abs(checked_point.x)) > 1e3 * AMPLIFIED * bound)
    )
    yield "the bound of {} is lost in the round-off of far larger terms", lost


def _nearly_singular(kkt: KKT) -> Mask:
    """The variables in equations that are too near to dependent to solve, yet not dependent."""
    moved, free = np.zeros(kkt.qp.n, dtype=bool), len(kkt.free)
    null = kkt.null_vector(np.random.default_rng(0))
    error = np.abs(kkt.matrix @ null)
    if largest(null) > 1e-6 and largest(error) > 1e-14 * largest(null) * largest(kkt.matrix.value):
        unbalanced = error[:free] > 0.1 * largest(error)
        moved[kkt.free] = unbalanced | (np.abs(null[:free]) > 0.01 * largest(null))
    return moved
