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
        """With these units of the variables, each row gets the norm 1."""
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
    """Of the sizes that are not 0. Penalties or loose limits may well be the majority."""
    sizes = np.sort(np.abs(values[values != 0]))
    return float(sizes[int(share * len(sizes) + 1e-9)]) if len(sizes) else 0.0


def power_of_two(values: Any) -> Any:
    return np.ldexp(1.0, np.frexp(values)[1])


def _estimate_magnitudes(qp: QP) -> Array:
    """Fit variable sizes so that the terms of each row, and of the objective, are alike.

    This is Curtis and Reid's least-squares scaling of logarithms. The matrices are fitted first.
    Costs and bounds join in later, and only those that are near the rest, so that no penalty, loose
    limit or round-off has a say.
    """
    m, n, columns = qp.m, qp.n, np.arange(qp.n)
    A = _without_vanishing(qp.A)
    matrices = [
        _Entries(A.row, A.col, A.value, 1, 1.0),
        _Entries(m + n + 1, columns, qp.P.diagonal(), 2, 0.2),
    ]
    roundoff = 1e-12 * abs(qp).activity(np.ones(n))
    ends = np.abs([qp.lower, qp.upper])
    limits = np.where(ends > roundoff, ends, np.inf).min(axis=0)
    limits[np.isinf(limits)] = 0
    # Along a chain of rows, the fit can drift far from the model's own units, and do worse.
    starts = _fitted(matrices, np.zeros(n + 1), m + n + 2)[:n], np.zeros(n)
    start = max((_Start.at(qp, size, limits) for size in starts), key=_Start.near)
    near = limits * start.limits
    others = [
        _Entries(np.arange(m), n, near[:m], 1, 1.0),
        _Entries(m + columns, columns, start.limits[m:].astype(float), 1, 0.2),
        _Entries(m + columns, n, near[m:], 1, 0.2),
        _Entries(m + n, columns, qp.q * start.costs, 1, 1.0),
    ]
    return np.exp2(_fitted(matrices + others, np.append(start.size, 0), m + n + 2)[:n])


def _without_vanishing(A: Triplets) -> Triplets:
    """An entry that vanishes in both its row and its column tells nothing about units.

    The far weights of a Gaussian kernel are such entries, and many enough to mislead the fit.
    """
    sizes, in_row, in_column = np.abs(A.value), np.zeros(A.shape[0]), np.zeros(A.shape[1])
    np.maximum.at(in_row, A.row, sizes)
    np.maximum.at(in_column, A.col, sizes)
    return A.where(sizes > _VANISHING * np.minimum(in_row[A.row], in_column[A.col]))


class _Start(NamedTuple):
    """Logarithms of sizes, with the limits and the costs that are near the typical one there."""

    size: Array
    limits: Mask
    costs: Mask

    @classmethod
    def at(cls, qp: QP, size: Array, limits: Array) -> "_Start":
        terms = abs(qp).activity(np.exp2(size))
        terms[terms == 0] = np.inf
        forcing = limits * ((qp.lower >= limits) | (qp.upper <= -limits))
        level = low_quantile(forcing / terms, 0.5) or low_quantile(limits / terms, 0.1) or 1
        costs = np.abs(qp.q) * np.exp2(size)
        near = _is_near(limits / terms, level), _is_near(costs, low_quantile(costs))
        return cls(size + np.log2(level), *near)

    def near(self) -> int:
        return int(self.limits.sum() + self.costs.sum())


def _is_near(values: Array, typical: float) -> Mask:
    return (values > 1e-4 * typical) & (values < 1e4 * typical)


class _Entries(NamedTuple):
    """Terms value · x[column]^power in rows of the fit. The last column is the number 1."""

    row: Any
    column: Any
    value: Array
    power: int
    trust: float


def _fitted(parts: list[_Entries], size: Array, rows: int) -> Array:
    """The logarithms of the sizes, starting from `size`."""
    spread = [np.broadcast_arrays(*part) for part in parts]
    row, col, value, power, trust = (np.concatenate(field) for field in zip(*spread, strict=True))
    keep = value != 0
    row, col, power, trust = row[keep], col[keep], power[keep], trust[keep]
    log, weight = np.log2(np.abs(value[keep])), trust
    for sweep in range(30):
        term = log + power * size[col]
        level = total(row, weight * term, rows) / (total(row, weight, rows) + 1e-12)
        misfit = term - level[row]
        vjp = total(col, weight * power * misfit, len(size))
        size = size - vjp / (total(col, weight * power**2, len(size)) + 1e-12)
        size -= size[-1]
        if sweep >= 15:  # From here on, outliers such as a coefficient of 1e-17 lose their say.
            weight = trust / (1 + (misfit / 4) ** 2)
    return size
