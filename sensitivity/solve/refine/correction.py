"""The QP for the step from a point to the solution, magnified so that its violations are about 1.

A solver resolves about seven digits. Solving for what is left resolves the next seven, which is
iterative refinement as Gleixner, Steffy and Wolter use it for LPs.
"""

from dataclasses import dataclass, replace

import numpy as np

from sensitivity.qp import QP
from sensitivity.solve.refine.checked_point import EXACT, CheckedPoint
from sensitivity.solve.refine.roundoff import without_noise
from sensitivity.solve.scaling import low_quantile, power_of_two
from sensitivity.sparse import Array, largest

FAR = 1e6
"""A solver is not shown a bound or a price that is this many times the typical one."""


@dataclass(frozen=True)
class Correction:
    """The problem that is left at a point.

    Attributes:
        step: A QP in the change of x.
        primal_scale: The size of its typical bound, as a power of two.
        dual_scale: The size of its typical price, as a power of two.
        kept: The multipliers that are taken out of its costs, and so add to its own.
    """

    step: QP
    primal_scale: float
    dual_scale: float
    kept: Array

    def magnified(self) -> QP:
        """Return the QP of the step, in units in which both scales are 1."""
        step = self.step
        qp = QP(
            replace(step.P, value=step.P.value * self.primal_scale / self.dual_scale),
            step.q / self.dual_scale,
            step.A,
            step.lower / self.primal_scale,
            step.upper / self.primal_scale,
        )
        return _without_bounds_beyond(qp, 1e20)  # Solvers take those for infinite anyway.

    def variants(self) -> list[QP]:
        """Return the magnified QP without its `FAR` bounds and prices, and then with any it has."""
        whole = self.magnified()
        clipped = replace(_without_bounds_beyond(whole, FAR), q=whole.q.clip(-10 * FAR, 10 * FAR))
        is_same = (
            np.array_equal(clipped.q, whole.q)
            and np.array_equal(clipped.lower, whole.lower)
            and np.array_equal(clipped.upper, whole.upper)
        )
        return [whole] if is_same else [clipped, whole]


def first_correction(qp: QP, x: Array, term_sizes: Array) -> Correction:
    """Pose the whole QP as a step from x. Violated bounds set the scale, as others may be loose."""
    step = _step_problem(qp, x, term_sizes, qp.P @ x + qp.q)
    violated = np.concatenate([step.lower[step.lower > 0], -step.upper[step.upper < 0]])
    primal_scale = float(np.median(violated)) if len(violated) else _free_distance(step)
    slopes = np.abs(step.q) + primal_scale * qp.P.diagonal()
    dual_scale = low_quantile(slopes[step.q != 0]) or low_quantile(slopes) or 1.0
    return _correction(step, primal_scale, dual_scale, np.zeros(qp.m + qp.n))


def next_correction(point: CheckedPoint) -> Correction:
    """Pose the step from a point that failed the check. The largest violations set the scale."""
    qp = point.kkt.qp
    excess = point.violations.excess * (point.relative_violations.excess > EXACT)
    gaps = point.violations.gaps * (point.relative_violations.gaps > EXACT)
    imbalance = without_noise(point.violations.imbalance, point.sizes.dual_scale / 30)
    curvature = largest(qp.P.value)

    # The multipliers of inequalities stay in the costs, so that the step can bring them to 0.
    released = np.where(qp.lower == qp.upper, 0, point.y)
    primal_scale = largest(np.maximum(excess, gaps))
    dual_scale = largest(imbalance) or low_quantile(released)
    dual_scale = max(dual_scale, primal_scale * curvature / 100) or 1.0
    released = released.clip(-FAR * dual_scale / 10, FAR * dual_scale / 10)
    cost = imbalance - qp.A.T @ released[: qp.m] - released[qp.m :]
    step = _step_problem(qp, point.x, point.sizes.primal_scale, cost)

    primal_scale = primal_scale or _free_distance(replace(step, q=imbalance))
    if curvature > 0:
        primal_scale = min(primal_scale, FAR * dual_scale / curvature)
    return _correction(step, primal_scale, dual_scale, point.y - released)


def _correction(step: QP, primal_scale: float, dual_scale: float, kept: Array) -> Correction:
    return Correction(
        step, float(power_of_two(primal_scale)), float(power_of_two(dual_scale)), kept
    )


def _without_bounds_beyond(qp: QP, far: float) -> QP:
    lower = np.where(qp.lower < -far, -np.inf, qp.lower)
    upper = np.where(qp.upper > far, np.inf, qp.upper)
    return qp.with_bounds(lower, upper)


def _step_problem(qp: QP, x: Array, term_sizes: Array, cost: Array) -> QP:
    """Return the QP in the change of x, with this linear cost."""
    activity = qp.activity(x)
    lower = without_noise(qp.lower - activity, term_sizes)
    upper = without_noise(qp.upper - activity, term_sizes)
    return QP(qp.P, cost, qp.A, np.minimum(lower, upper), upper)


def _free_distance(step: QP) -> float:
    """Estimate how far a feasible x will move: to a near bound, or as far as curvature lets it."""
    bounds = np.concatenate([step.lower, step.upper])
    curvature = step.P.diagonal()
    curved = curvature > 0
    to_bound = low_quantile(bounds[np.isfinite(bounds)], 0.1)
    by_curvature = 1e3 * low_quantile(step.q[curved] / curvature[curved], 0.5)
    return min([distance for distance in (to_bound, by_curvature) if distance], default=1.0)
