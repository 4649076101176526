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

_MAX_STEPS = 30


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

    def has_curvature(self, qp: QP, dx: Array) -> bool:
        """Return whether the curvature along dx exceeds the square of the round-off."""
        return bool(dx @ self.hessian_times(dx) > 1e-26 * np.abs(dx) @ (abs(qp.P) @ np.abs(dx)))


def descend(objective: WrittenObjective, kkt: KKT, x: Array, y: Array) -> Array | None:
    """Return a better point with the same active set, or None if there is none beyond round-off."""
    qp = kkt.qp
    start = x
    prices = qp.stationarity(0 * x, y) - qp.q  # Cᵀy
    total_saving = 0.0
    earlier: list[tuple[Array, Array]] = []  # each direction, and the Hessian times it
    for _ in range(_MAX_STEPS):
        gradient = objective.gradient(x) + prices
        dx, _ = kkt.solve(-gradient, 0 * y)
        for direction, product in earlier:
            dx = dx - direction * (product @ dx) / (product @ direction)
        is_noise = largest(qp.activity(dx)[kkt.side != 0]) > 1e-12 * largest(dx)
        if is_noise or not objective.has_curvature(qp, dx):
            break
        product = objective.hessian_times(dx)
        earlier.append((dx, product))

        curvature = product @ dx
        step = float(-(gradient @ dx) / curvature)
        share = _ratio_test(kkt, x, step * dx)
        saving = share * (1 - share / 2) * step**2 * float(curvature)
        if saving <= 1e-6 * objective.roundoff(x) and len(earlier) > 2:
            break
        x = x + share * step * dx
        total_saving += saving
        if share < 1:
            break
    return x if total_saving > 100 * objective.roundoff(start) else None


def _ratio_test(kkt: KKT, x: Array, dx: Array) -> float:
    """Return the share of the step that the inactive constraints allow."""
    qp = kkt.qp
    activity = qp.activity(x)
    change = qp.activity(dx)
    slack = np.maximum(np.where(change > 0, qp.upper - activity, activity - qp.lower), 0)
    blocks = (np.abs(change) > slack) & (kkt.side == 0)
    return float((slack[blocks] / np.abs(change[blocks])).min(initial=1))
