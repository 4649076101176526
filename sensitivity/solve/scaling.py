"""Bring a QP to numbers near 1, where tolerances and shifts have one meaning."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sensitivity.qp import QP
from sensitivity.sparse import Array, total


@dataclass(slots=True)
class Scaling:
    """The units of the scaled problem: x = variable · x̂, Cx = constraint · Ĉx̂, f = cost · f̂.

    All are powers of two, so scaling adds no rounding error.
    """

    variable: Array
    constraint: Array
    cost: float

    @property
    def multiplier(self) -> Array:
        return self.cost / self.constraint

    def apply(self, qp: QP) -> QP:
        return QP(
            qp.P.scaled(self.variable / self.cost, self.variable),
            qp.q * self.variable / self.cost,
            qp.A.scaled(1 / self.constraint, self.variable),
            qp.lower / self.constraint,
            qp.upper / self.constraint,
        )


def choose_scaling(qp: QP, magnitudes: Array | None = None) -> Scaling:
    """Scale variables to their typical `magnitudes`, rows to norm 1, and the median cost to 1."""
    variable = _power_of_two(_estimate_magnitudes(qp) if magnitudes is None else magnitudes)
    norms = np.sqrt(total(qp.A.row, (qp.A.value * variable[qp.A.col]) ** 2, qp.m))
    slopes = np.abs(qp.q) * variable
    slopes += total(qp.P.row, np.abs(qp.P.scaled(variable, variable).value), qp.n)
    priced = np.sort(slopes[qp.q != 0] if qp.q.any() else slopes[slopes > 0])
    # A low quantile: penalty prices may be the majority, and must not drown the real ones.
    cost = _power_of_two(priced[len(priced) // 3]) if len(priced) else 1.0
    return Scaling(variable, np.concatenate([_power_of_two(norms), variable]), float(cost))


def _power_of_two(values: Array) -> Array:
    return np.ldexp(1.0, np.frexp(values)[1])


def _estimate_magnitudes(qp: QP) -> Array:
    """Fit variable sizes so that the terms of each row, and of the objective, are alike.

    This is Curtis and Reid's least-squares scaling of logarithms. The objective is one more row,
    and right-hand sides are one more column, whose variable is the number 1.
    """
    m, n = qp.m, qp.n
    nearest = np.minimum(*(np.where(b == 0, np.inf, np.abs(b)) for b in (qp.lower, qp.upper)))
    # Such bounds stand for "no limit" and say nothing of the variable's size.
    nearest[nearest >= 1e15] = 0
    curved = qp.P.row == qp.P.col
    curvature = total(qp.P.row[curved], qp.P.value[curved], n)
    columns, one, objective = np.arange(n), n, m + n
    # row, column, coefficient, power of the variable, weight in the fit
    parts: list[tuple[Any, ...]] = [
        (qp.A.row, qp.A.col, qp.A.value, 1, 1.0),
        (np.arange(m), one, nearest[:m], 1, 1.0),
        (m + columns, columns, 1.0 * (nearest[m:] > 0), 1, 0.2),
        (m + columns, one, nearest[m:], 1, 0.2),
        (objective, columns, qp.q, 1, 1.0),
        (objective, columns, curvature, 2, 0.2),
    ]
    spread = [np.broadcast_arrays(*part) for part in parts]
    row, col, value, power, trust = (np.concatenate(field) for field in zip(*spread, strict=True))
    keep = value != 0
    row, col, power, trust = row[keep], col[keep], power[keep], trust[keep]
    log, size, weight = np.log2(np.abs(value[keep])), np.zeros(n + 1), trust
    for sweep in range(60):
        term = log + power * size[col]
        level = total(row, weight * term, m + n + 1) / (total(row, weight, m + n + 1) + 1e-12)
        misfit = term - level[row]
        size -= total(col, weight * power * misfit, n + 1) / (
            total(col, weight * power**2, n + 1) + 1e-12
        )
        size -= size[one]
        if sweep >= 20:  # From here on, outliers such as a coefficient of 1e-17 lose their say.
            weight = trust / (1 + (misfit / 4) ** 2)
    return np.exp2(size[:n])
