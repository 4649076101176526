"""The QP for the step from a point to the solution, magnified so that its faults are about 1.

A solver resolves about seven digits. Solving for what is left resolves the next seven, which is
iterative refinement as Gleixner, Steffy and Wolter use it for LPs.
"""

from dataclasses import dataclass, replace

import numpy as np

from sensitivity.qp import QP
from sensitivity.solve.refine.checked_point import CLEAN, CheckedPoint
from sensitivity.solve.refine.roundoff import without_noise
from sensitivity.solve.scaling import low_quantile, power_of_two
from sensitivity.sparse import Array, largest

FAR = 1e6
"""A solver is not shown a bound or a price that is this many times the typical one."""


@dataclass(frozen=True)
class Correction:
    """`step` is a QP in the change of x. Its typical bound is `length`, and its price `force`.

    The multipliers `kept` are taken out of its costs, and add to its own.
    """

    step: QP
    length: float
    force: float
    kept: Array

    def magnified(self) -> QP:
        step, length, force = self.step, self.length, self.force
        P = replace(step.P, value=step.P.value * length / force)
        whole = QP(P, step.q / force, step.A, step.lower / length, step.upper / length)
        return _without_bounds_beyond(whole, 1e20)  # Solvers take those for infinite anyway.

    def variants(self) -> list[QP]:
        """The magnified QP without what is far, and then with it if that is different."""
        whole = self.magnified()
        tame = replace(_without_bounds_beyond(whole, FAR), q=whole.q.clip(-10 * FAR, 10 * FAR))
        fields = (tame.q, whole.q), (tame.lower, whole.lower), (tame.upper, whole.upper)
        return [whole] if all(np.array_equal(*pair) for pair in fields) else [tame, whole]


def from_scratch(qp: QP, x: Array, lengths: Array) -> Correction:
    """The whole problem. Bounds that x violates set the scale, since others may be loose."""
    step = _centred(qp, x, lengths, qp.P @ x + qp.q)
    forcing = np.concatenate([step.lower[step.lower > 0], -step.upper[step.upper < 0]])
    length = float(np.median(forcing)) if len(forcing) else _free_length(step)
    slopes = np.abs(step.q) + length * qp.P.diagonal()
    force = low_quantile(slopes[step.q != 0]) or low_quantile(slopes) or 1.0
    return _correction(step, length, force, np.zeros(qp.m + qp.n))


def of_faults(checked_point: CheckedPoint) -> Correction:
    """The step from a point that failed the check. The largest faults set the scale."""
    qp, (excess, _, gaps) = checked_point.kkt.qp, checked_point.shares
    length = largest(
        np.maximum(
            checked_point.violations.excess * (excess > CLEAN),
            checked_point.violations.gaps * (gaps > CLEAN),
        )
    )
    imbalance = without_noise(
        checked_point.violations.imbalance, checked_point.sizes.dual_scale / 30
    )
    pressing, curvature = np.where(qp.lower == qp.upper, 0, checked_point.y), largest(qp.P.value)
    force = max(largest(imbalance) or low_quantile(pressing), length * curvature / 100) or 1.0
    pressing = pressing.clip(-FAR * force / 10, FAR * force / 10)
    cost = imbalance - qp.A.T @ pressing[: qp.m] - pressing[qp.m :]
    step = _centred(qp, checked_point.x, checked_point.sizes.primal_scale, cost)
    length = length or _free_length(replace(step, q=imbalance))
    if curvature > 0:
        length = min(length, FAR * force / curvature)
    return _correction(step, length, force, checked_point.y - pressing)


def _correction(step: QP, length: float, force: float, kept: Array) -> Correction:
    return Correction(step, float(power_of_two(length)), float(power_of_two(force)), kept)


def _without_bounds_beyond(qp: QP, far: float) -> QP:
    lower = np.where(qp.lower < -far, -np.inf, qp.lower)
    upper = np.where(qp.upper > far, np.inf, qp.upper)
    return replace(qp, lower=lower, upper=upper)


def _centred(qp: QP, x: Array, lengths: Array, cost: Array) -> QP:
    activity = qp.activity(x)
    lower, upper = (without_noise(bound - activity, lengths) for bound in (qp.lower, qp.upper))
    return QP(qp.P, cost, qp.A, np.minimum(lower, upper), upper)


def _free_length(step: QP) -> float:
    """How far x will move if nothing forces it to: to a near bound, or as curvature lets it."""
    bounds = np.concatenate([step.lower, step.upper])
    curvature = step.P.diagonal()
    curved = curvature > 0
    lengths = (
        low_quantile(bounds[np.isfinite(bounds)], 0.1),
        1e3 * low_quantile(step.q[curved] / curvature[curved], 0.5),
    )
    return min([length for length in lengths if length], default=1.0)
