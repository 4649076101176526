"""A point with its KKT residuals, each of which is relative to the condition's own terms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sensitivity.qp import QP
from sensitivity.solve.check import Residuals, Violations, violations
from sensitivity.solve.kkt import KKT, factorise
from sensitivity.solve.refine.flat import WrittenObjective, descend
from sensitivity.solve.refine.roundoff import (
    ROUNDOFF,
    DataScales,
    Sizes,
    inherited_sizes,
    without_noise,
)
from sensitivity.sparse import Array, Sides, largest

EXACT = 1e-13
"""The largest residual that round-off explains."""

ACCEPTABLE = 1e-9
"""Up to this residual, a point that cannot be improved is returned with a warning."""


@dataclass(frozen=True, eq=False)
class CheckedPoint:
    """A point of a scaled QP, in which each multiplier is either 0 or clearly not.

    `kkt` has all constraints that are tight. In `kkt.qp`, two bounds that differ only by round-off
    are equal. `was_flat` is true if only the objective as it is written led to this point.
    """

    kkt: KKT
    x: Array
    y: Array
    sizes: Sizes
    data_scales: DataScales
    was_flat: bool

    @cached_property
    def violations(self) -> Violations:
        qp = self.kkt.qp
        return violations(qp, self.x, self.y, qp.activity(self.x))

    @cached_property
    def relative_violations(self) -> Violations:
        """The size of each violation, as a share of its condition's terms."""
        excess, imbalance, gaps = self.violations
        primal_scale = self.sizes.primal_scale + 1e-300
        dual_scale = self.sizes.dual_scale + 1e-300
        with np.errstate(over="ignore"):
            return Violations(
                excess / primal_scale, np.abs(imbalance) / dual_scale, gaps / primal_scale
            )

    @property
    def constraint_residuals(self) -> Array:
        """The worse of each constraint's residuals in feasibility and complementarity."""
        return np.maximum(self.relative_violations.excess, self.relative_violations.gaps)

    @property
    def residuals(self) -> Residuals:
        return Residuals(*map(largest, self.relative_violations))

    @property
    def max_residual(self) -> float:
        return max(self.residuals)

    @property
    def is_exact(self) -> bool:
        # An imbalance that only just passed could pose as a multiplier, so its limit is lower.
        return self.max_residual <= EXACT and self.residuals.stationarity <= ROUNDOFF / 10


def solve_active_set(
    qp: QP,
    x: Array,
    y: Array,
    side: Sides,
    data_scales: DataScales,
    written: WrittenObjective | None,
) -> CheckedPoint:
    """Solve the KKT equations of the active set `side` to round-off, starting from (x, y).

    If other constraints turn out to be tight at the result, it is solved again with those.
    """
    was_flat = False
    for _ in range(4):
        kkt = factorise(qp, side)
        x, y = _newton_steps(kkt, x, y)
        better = None if written is None else descend(written, kkt, x, y)
        if better is not None:
            x = better
            was_flat = True
        sizes = inherited_sizes(kkt, x, y, data_scales)
        x[kkt.free] = without_noise(x, sizes.variables)[kkt.free]
        y = without_noise(y, sizes.multipliers)
        merged, side = _find_active_set(qp, x, y, kkt.side, sizes.primal_scale)
        if np.array_equal(side != 0, kkt.side != 0):
            break
    else:
        kkt = factorise(qp, side)

    is_equality = merged.lower == merged.upper
    y = np.where((side * y > 0) | is_equality, y, 0.0)
    strongly_active = side * ((y != 0) | is_equality)
    if (strongly_active != side).any():
        # A multiplier that only balanced the round-off in one that is now 0 must become 0 too.
        smaller_set = inherited_sizes(factorise(qp, strongly_active), x, y, data_scales)
        sizes = sizes._replace(
            dual_scale=np.maximum(smaller_set.dual_scale, sizes.dual_scale),
            multipliers=np.maximum(smaller_set.multipliers, sizes.multipliers),
        )
        y = without_noise(y, sizes.multipliers)
    return CheckedPoint(replace(kkt, qp=merged, side=side), x, y, sizes, data_scales, was_flat)


def _newton_steps(kkt: KKT, x: Array, y: Array) -> tuple[Array, Array]:
    """Move (x, y) to the solution of the KKT equations."""
    qp = kkt.qp
    active = kkt.side != 0
    bound = np.where(active, qp.bound(kkt.side), 0)
    x = np.where(active[qp.m :], bound[qp.m :], x)
    y = y * active
    for _ in range(2):
        # What is left of a high price is its round-off, and must not spread to small multipliers.
        terms = abs(qp).stationarity(abs(x), abs(y))
        imbalance = without_noise(qp.stationarity(x, y), terms / 100)
        dx, dy = kkt.correction(-imbalance, (bound - qp.activity(x)) * active)
        x = x + dx
        y = y + dy
    # The round-off of a high price must not leave a trace in the constraints.
    dx, _ = kkt.correction(0 * x, (bound - qp.activity(x)) * active)
    return x + dx, y


def _find_active_set(
    qp: QP, x: Array, y: Array, side: Sides, primal_scale: Array
) -> tuple[QP, Sides]:
    """Return the QP in which two bounds that x both reaches are equal, and the active set at x."""
    activity = qp.activity(x)
    noise = ROUNDOFF * primal_scale
    at_lower = np.abs(activity - qp.lower) <= noise
    at_upper = np.abs(qp.upper - activity) <= noise
    is_equality = (qp.lower >= qp.upper) | (at_lower & at_upper)
    sign = np.where(y < 0, -1, 1)
    side = np.select([is_equality, at_lower, at_upper, y != 0], [sign, -1, 1, side], 0)
    lower = np.where(at_lower & at_upper, qp.upper, qp.lower)
    return replace(qp, lower=lower), side.astype(np.int8)
