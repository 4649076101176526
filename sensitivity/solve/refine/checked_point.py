"""The check of a point, in which each KKT condition is judged against its own terms."""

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

CLEAN = 1e-13
"""The largest residual that round-off explains."""

DOUBTFUL = 1e-9
"""Up to this residual, a point that cannot be improved is returned with a warning."""


@dataclass(frozen=True, eq=False)
class CheckedPoint:
    """A point of a scaled QP. `kkt` has all that is tight, and a multiplier is 0 or clearly not.

    In `kkt.qp`, two bounds that differ only by round-off are equal. `was_flat` is true if only the
    objective as it is written led to this point.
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
    def shares(self) -> tuple[Array, Array, Array]:
        """The entries that `residuals` has the worst of."""
        lengths, forces = self.sizes.primal_scale + 1e-300, self.sizes.dual_scale + 1e-300
        with np.errstate(over="ignore"):
            return (
                self.violations.excess / lengths,
                np.abs(self.violations.imbalance) / forces,
                self.violations.gaps / lengths,
            )

    @property
    def residuals(self) -> Residuals:
        return Residuals(*map(largest, self.shares))

    @property
    def worst(self) -> float:
        return max(self.residuals)

    @property
    def is_exact(self) -> bool:
        """An imbalance that only just passed could pose as a multiplier, so it has a lower bar."""
        return self.worst <= CLEAN and self.residuals.stationarity <= ROUNDOFF / 10


def solve_active_set(
    qp: QP, x: Array, y: Array, side: Sides, origin: DataScales, written: WrittenObjective | None
) -> CheckedPoint:
    """Solve the KKT equations of `side` to round-off, and judge the result."""
    was_flat = False
    for _ in range(4):
        kkt = factorise(qp, side)
        x, y = _newton(kkt, x, y)
        if written is not None and (lower := descend(written, kkt, x, y)) is not None:
            x, was_flat = lower, True
        sizes = inherited_sizes(kkt, x, y, origin)
        x[kkt.free] = without_noise(x, sizes.variables)[kkt.free]
        y = without_noise(y, sizes.multipliers)
        snapped, side = _tight(qp, x, y, kkt.side, sizes.primal_scale)
        if np.array_equal(side != 0, kkt.side != 0):
            break
    else:
        kkt = factorise(qp, side)
    y = np.where((side * y > 0) | (snapped.lower == snapped.upper), y, 0.0)
    holding = side * ((y != 0) | (snapped.lower == snapped.upper))
    if (holding != side).any():
        y, sizes = _on_support(factorise(qp, holding), x, y, sizes, origin)
    return CheckedPoint(replace(kkt, qp=snapped, side=side), x, y, sizes, origin, was_flat)


def _on_support(
    kkt: KKT, x: Array, y: Array, sizes: Sizes, origin: DataScales
) -> tuple[Array, Sizes]:
    """A multiplier that only balanced the round-off in one that is now 0 must become 0 too."""
    own = inherited_sizes(kkt, x, y, origin)
    forces = np.maximum(own.dual_scale, sizes.dual_scale)
    multipliers = np.maximum(own.multipliers, sizes.multipliers)
    return without_noise(y, multipliers), sizes._replace(dual_scale=forces, multipliers=multipliers)


def _newton(kkt: KKT, x: Array, y: Array) -> tuple[Array, Array]:
    qp, active = kkt.qp, kkt.side != 0
    bound = np.where(active, qp.bound(kkt.side), 0)
    x, y = np.where(active[qp.m :], bound[qp.m :], x), y * active
    for _ in range(2):
        # What is left of a high price is its round-off, and must not spread to small multipliers.
        imbalance = without_noise(qp.stationarity(x, y), abs(qp).stationarity(abs(x), abs(y)) / 100)
        dx, dy = kkt.correction(-imbalance, (bound - qp.activity(x)) * active)
        x, y = x + dx, y + dy
    # The round-off of a high price must not leave a trace in the constraints.
    x = x + kkt.correction(0 * x, (bound - qp.activity(x)) * active)[0]
    return x, y


def _tight(qp: QP, x: Array, y: Array, side: Sides, lengths: Array) -> tuple[QP, Sides]:
    """The active set at x, and the QP in which bounds that are both reached are one."""
    activity, noise = qp.activity(x), ROUNDOFF * lengths
    at_lower, at_upper = np.abs(activity - qp.lower) <= noise, np.abs(qp.upper - activity) <= noise
    equality = (qp.lower >= qp.upper) | (at_lower & at_upper)
    side = np.select(
        [equality, at_lower, at_upper, y != 0], [np.where(y < 0, -1, 1), -1, 1, side], 0
    )
    lower = np.where(at_lower & at_upper, qp.upper, qp.lower)
    return replace(qp, lower=lower), side.astype(np.int8)
