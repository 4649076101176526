"""The size of the numbers that each figure of a solution was computed from.

Round-off is a fixed share of those sizes. They change with the units as the figures themselves do,
so no test against them depends on a scaling. A bound that is not reached plays no part in them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sensitivity.qp import QP
from sensitivity.solve.kkt import KKT
from sensitivity.sparse import Array, Triplets, largest

ROUNDOFF = 3e-14
"""A figure under this share of its size is zero."""

_PERTURBATIONS = 2


class Sizes(NamedTuple):
    """The sizes that the figures of a solution are judged against.

    Attributes:
        variables: The size of each entry of x.
        primal_scale: The size of the terms in each constraint.
        dual_scale: The size of the terms in each equation of stationarity.
        multipliers: The size of each entry of y.
    """

    variables: Array
    primal_scale: Array
    dual_scale: Array
    multipliers: Array


@dataclass(frozen=True)
class DataScales:
    """The sizes behind a scaled QP's data, which the QP itself no longer shows.

    Attributes:
        one: The number 1 in the user's units of each variable.
        primal_scale: The size of any terms that have cancelled in the bounds.
        dual_scale: The size of any terms that have cancelled in the costs.
    """

    one: Array | float = 0.0
    primal_scale: Array | float = 0.0
    dual_scale: Array | float = 0.0


def without_noise(values: Array, sizes: Array | float) -> Array:
    """Return the values, with 0 for each that is only the round-off of its size."""
    return np.where(np.abs(values) <= ROUNDOFF * sizes, 0.0, values)


def primal_scale_at(qp: QP, x: Array, data_scales: DataScales) -> Array:
    """Return the sum of the absolute values of each constraint's terms."""
    sizes = np.abs(x) + minimum_sizes(qp, x, data_scales)
    return abs(qp).activity(sizes) + data_scales.primal_scale


def inherited_sizes(kkt: KKT, x: Array, y: Array, data_scales: DataScales) -> Sizes:
    """Add up each figure's own terms, and what it inherits from the equations that determine it."""
    terms = abs(kkt.qp)
    minimum = minimum_sizes(kkt.qp, x, data_scales)
    primal_scale = terms.activity(np.abs(x)) + data_scales.primal_scale
    dual_scale = terms.stationarity(np.abs(x) + minimum, np.abs(y)) + data_scales.dual_scale

    on_x, on_rows = _response_to_noise(kkt, primal_scale, dual_scale, data_scales)
    primal_scale = primal_scale + terms.activity(on_x + minimum)
    dual_scale = dual_scale + terms.P @ on_x + terms.A.T @ on_rows
    multipliers = np.concatenate([on_rows + np.abs(y[: terms.m]), dual_scale])
    return Sizes(np.abs(x) + on_x, primal_scale, dual_scale, multipliers)


def _response_to_noise(
    kkt: KKT, primal_scale: Array, dual_scale: Array, data_scales: DataScales
) -> tuple[Array, Array]:
    """Perturb each KKT equation by its scale, and return how far x and the rows' duals move."""
    qp = kkt.qp
    # Where all terms are 0, Newton's method leaves the square of the round-off of the others.
    primal = max(largest(primal_scale[kkt.side != 0]), largest(np.array(data_scales.primal_scale)))
    dual = largest(dual_scale)
    if qp.P.value.any():
        primal = dual = max(primal, dual)
    on_x = np.full(qp.n, 1e-13 * primal)
    on_rows = np.full(qp.m, 1e-13 * dual)

    rng = np.random.default_rng(0)
    for _ in range(_PERTURBATIONS):
        dual_noise = dual_scale * rng.standard_normal(len(dual_scale))
        primal_noise = primal_scale * rng.standard_normal(len(primal_scale))
        dx, dy = kkt.correction(dual_noise, primal_noise)
        on_x = np.maximum(on_x, np.abs(dx))
        on_rows = np.maximum(on_rows, np.abs(dy[: qp.m]))
    return on_x, on_rows


def minimum_sizes(qp: QP, x: Array, data_scales: DataScales) -> Array:
    """Return what each variable is measured against even where it is 0, as in x ≤ 0.3 − 0.1 − 0.2.

    That is the size at which it would weigh as much as one of its rows, up to 10⁴ of the user's
    units. If those rows are as good as 0, its neighbours' rows stand in, and then the user's unit.
    """
    by_own_rows = sizes_from_rows(qp.A, np.abs(x))
    by_neighbours = sizes_from_rows(qp.A, by_own_rows)
    sizes = np.where(by_own_rows < 1e-13 * by_neighbours, by_neighbours, by_own_rows)
    one = data_scales.one
    return np.where(sizes < 1e-14 * one, 0.1 * one, np.minimum(sizes, 1e4 * one))


def sizes_from_rows(A: Triplets, x: Array) -> Array:
    """Return the largest size at which each variable's term equals all terms of one of its rows."""
    entries = np.flatnonzero(A.value)
    weights = np.maximum(np.abs(A.value[entries]), 1e-100)  # Smaller ones would overflow the sizes.
    row_sizes = abs(A) @ x
    sizes = x.copy()
    np.maximum.at(sizes, A.col[entries], row_sizes[A.row[entries]] / weights)
    return sizes
