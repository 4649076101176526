"""Bring a QP to numbers near 1, where tolerances and shifts have one meaning."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sensitivity.qp import QP
from sensitivity.sparse import Array, Mask, Triplets, largest, total

_VANISHING = 1e-7


@dataclass(slots=True)
class Scaling:
    """The units of the scaled problem: x = variable · x̂, Cx = constraint · Ĉx̂, f = cost · f̂.

    All are powers of two, so scaling adds no rounding error.
    """

    variable: Array
    constraint: Array
    cost: float

    @classmethod
    def of(cls, qp: QP, variable: Array, cost: float) -> "Scaling":
        """Return the scaling with these units of x and of the cost, in which rows have norm 1."""
        norms = np.sqrt(total(qp.A.row, (qp.A.value * variable[qp.A.col]) ** 2, qp.m))
        constraint = np.concatenate([power_of_two(norms), variable])
        return cls(variable, constraint, float(power_of_two(cost)))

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
    """Scale variables to their typical `magnitudes`, rows to norm 1, and a low price to 1.

    Without magnitudes, they are estimated, and it is the curvature that becomes about 1, unless it
    vanishes beside the prices.
    """
    variable = power_of_two(_estimate_magnitudes(qp) if magnitudes is None else magnitudes)
    curvature = total(qp.P.row, np.abs(qp.P.scaled(variable, variable).value), qp.n)
    slopes = np.abs(qp.q) * variable + curvature
    cost = low_quantile(slopes[qp.q != 0] if qp.q.any() else slopes)
    if magnitudes is None and largest(curvature) > 1e-20 * cost:
        cost = max(np.sqrt(low_quantile(curvature, 0) * curvature.max()), 1e-3 * curvature.max())
    return Scaling.of(qp, variable, cost)


def low_quantile(values: Array, share: float = 1 / 3) -> float:
    """Return a quantile of the sizes that are not 0, or 0 if there are none.

    It is a low one, since penalties or loose limits may well be the majority.
    """
    sizes = np.sort(np.abs(values[values != 0]))
    return float(sizes[int(share * len(sizes) + 1e-9)]) if len(sizes) else 0.0


def power_of_two(values: Any) -> Any:
    """Return the next power of two above the size of each value, and 1 for 0."""
    return np.ldexp(1.0, np.frexp(values)[1])


def _estimate_magnitudes(qp: QP) -> Array:
    """Fit variable sizes so that the terms of each row, and of the objective, are alike.

    This is Curtis and Reid's least-squares scaling of logarithms. The matrices are fitted first.
    Costs and bounds join in later, and only those that are near the rest, so that no penalty, loose
    limit or round-off has a say.
    """
    m = qp.m
    n = qp.n
    columns = np.arange(n)
    # The rows of the fit are the constraints, then the linear costs, and then the squares.
    cost_row = m + n
    square_row = m + n + 1
    row_count = m + n + 2
    A = _without_vanishing(qp.A)
    matrices = [
        _Entries(A.row, A.col, A.value),
        _Entries(square_row, columns, qp.P.diagonal(), power=2, weight=0.2),
    ]
    fitted = _fit_log_sizes(matrices, np.zeros(n + 1), row_count)[:n]

    # Along a chain of rows, the fit can drift far from the model's own units, and do worse.
    limits = _smallest_bounds(qp)
    starts = [_Start.at(qp, fitted, limits), _Start.at(qp, np.zeros(n), limits)]
    start = max(starts, key=_Start.count_typical)
    limits = limits * start.is_typical_limit
    others = [
        _Entries(np.arange(m), n, limits[:m]),
        _Entries(m + columns, columns, start.is_typical_limit[m:].astype(float), weight=0.2),
        _Entries(m + columns, n, limits[m:], weight=0.2),
        _Entries(cost_row, columns, qp.q * start.is_typical_cost),
    ]
    log_sizes = _fit_log_sizes(matrices + others, np.append(start.log_sizes, 0), row_count)
    return np.exp2(log_sizes[:n])


def _smallest_bounds(qp: QP) -> Array:
    """Return the size of each constraint's smaller bound beyond round-off, or 0 if it has none."""
    roundoff = 1e-12 * abs(qp).activity(np.ones(qp.n))
    bounds = np.abs([qp.lower, qp.upper])
    smallest = np.where(bounds > roundoff, bounds, np.inf).min(axis=0)
    smallest[np.isinf(smallest)] = 0
    return smallest


def _without_vanishing(A: Triplets) -> Triplets:
    """Drop the entries that vanish in both their row and their column, and so tell no units.

    The far weights of a Gaussian kernel are such entries, and many enough to mislead the fit.
    """
    sizes = np.abs(A.value)
    in_row = np.zeros(A.shape[0])
    in_column = np.zeros(A.shape[1])
    np.maximum.at(in_row, A.row, sizes)
    np.maximum.at(in_column, A.col, sizes)
    return A.where(sizes > _VANISHING * np.minimum(in_row[A.row], in_column[A.col]))


class _Start(NamedTuple):
    """A start for the fit, with the limits and the costs that are near the typical one there."""

    log_sizes: Array
    is_typical_limit: Mask
    is_typical_cost: Mask

    @classmethod
    def at(cls, qp: QP, log_sizes: Array, limits: Array) -> "_Start":
        """Shift all sizes alike, so that a typical constraint's terms are as large as its limit."""
        terms = abs(qp).activity(np.exp2(log_sizes))
        terms[terms == 0] = np.inf
        ratios = limits / terms
        excludes_zero = (qp.lower >= limits) | (qp.upper <= -limits)
        level = low_quantile(ratios * excludes_zero, 0.5) or low_quantile(ratios, 0.1) or 1
        costs = np.abs(qp.q) * np.exp2(log_sizes)
        is_typical_cost = _is_near(costs, low_quantile(costs))
        return cls(log_sizes + np.log2(level), _is_near(ratios, level), is_typical_cost)

    def count_typical(self) -> int:
        return int(self.is_typical_limit.sum() + self.is_typical_cost.sum())


def _is_near(values: Array, typical: float) -> Mask:
    return (values > 1e-4 * typical) & (values < 1e4 * typical)


class _Entries(NamedTuple):
    """Terms value · x[column]^power in rows of the fit. The last column is the number 1."""

    row: Any
    column: Any
    value: Array
    power: int = 1
    weight: float = 1.0


def _fit_log_sizes(parts: list[_Entries], log_sizes: Array, row_count: int) -> Array:
    """Improve the logarithms of the sizes by alternating least squares over rows and columns."""
    table = np.hstack([np.broadcast_arrays(*part) for part in parts])
    row, column, value, power, full_weight = table.compress(table[2] != 0, axis=1)
    row = row.astype(np.intp)
    column = column.astype(np.intp)
    log_value = np.log2(np.abs(value))
    weight = full_weight
    for sweep in range(30):
        term = log_value + power * log_sizes[column]
        row_mean = total(row, weight * term, row_count) / (total(row, weight, row_count) + 1e-12)
        misfit = term - row_mean[row]
        gradient = total(column, weight * power * misfit, len(log_sizes))
        curvature = total(column, weight * power**2, len(log_sizes)) + 1e-12
        log_sizes = log_sizes - gradient / curvature
        log_sizes -= log_sizes[-1]
        if sweep >= 15:  # From here on, outliers such as a coefficient of 1e-17 lose their say.
            weight = full_weight / (1 + (misfit / 4) ** 2)
    return log_sizes
