"""Descend along directions that look flat once the objective's squares are multiplied out.

Multiplying out squares the condition number. The conjugate-gradient method below works with the
objective as it is written, and uses the KKT matrix only to propose directions.
"""

from dataclasses import dataclass

import numpy as np

from sensitivity.compile.written import Written
from sensitivity.qp import QP
from sensitivity.solve.kkt import KKT
from sensitivity.solve.scaling import Scaling
from sensitivity.sparse import Array, largest

_STEPS = 30


@dataclass(frozen=True)
class WrittenObjective:
    """A `Written` objective at one θ, in the units of the scaled problem."""

    written: Written
    atoms: Array
    scaling: Scaling

    def gradient(self, x: Array) -> Array:
        unit = self.scaling
        return self.written.gradient(x * unit.variable, self.atoms) * unit.variable / unit.cost

    def hessian_times(self, dx: Array) -> Array:
        unit = self.scaling
        product = self.written.hessian_times(dx * unit.variable, self.atoms)
        return product * unit.variable / unit.cost

    def roundoff(self, x: Array) -> float:
        return self.written.roundoff(x * self.scaling.variable, self.atoms) / self.scaling.cost

    def bends(self, qp: QP, dx: Array) -> bool:
        """Whether there is curvature beyond the square of the round-off."""
        return bool(dx @ self.hessian_times(dx) > 1e-26 * np.abs(dx) @ (abs(qp.P) @ np.abs(dx)))


def descend(objective: WrittenObjective, kkt: KKT, x: Array, y: Array) -> Array | None:
    """A better point with the same active set; None if there is none beyond round-off."""
    qp, start, gain = kkt.qp, x, 0.0
    held = qp.stationarity(0 * x, y) - qp.q  # Cᵀy
    earlier: list[tuple[Array, Array]] = []
    for _ in range(_STEPS):
        slope = objective.gradient(x) + held
        dx = kkt.solve(-slope, 0 * y)[0]
        for direction, bent in earlier:
            dx = dx - direction * (bent @ dx) / (bent @ direction)
        is_noise = largest(qp.activity(dx)[kkt.side != 0]) > 1e-12 * largest(dx)
        if is_noise or not objective.bends(qp, dx):
            break
        bent = objective.hessian_times(dx)
        earlier.append((dx, bent))
        best = float(-(slope @ dx) / (bent @ dx))
        share = _room(kkt, x, best * dx)
        saved = share * (1 - share / 2) * best**2 * float(bent @ dx)
        if saved <= 1e-6 * objective.roundoff(x) and len(earlier) > 2:
            break
        x, gain = x + share * best * dx, gain + saved
        if share < 1:
            break
    return x if gain > 100 * objective.roundoff(start) else None


def _room(kkt: KKT, x: Array, dx: Array) -> float:
    """The share of the step that the inactive constraints allow."""
    qp = kkt.qp
    activity, change = qp.activity(x), qp.activity(dx)
    slack = np.maximum(np.where(change > 0, qp.upper - activity, activity - qp.lower), 0)
    blocks = (np.abs(change) > slack) & (kkt.side == 0)
    return float((slack[blocks] / np.abs(change[blocks])).min(initial=1))
