"""How large the numbers are that each figure of a solution was computed from.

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

_DRAWS = 2


class Sizes(NamedTuple):
    """For x, the activity of each constraint, each equation of stationarity, and y."""

    variables: Array
    primal_scale: Array
    dual_scale: Array
    multipliers: Array


@dataclass(frozen=True)
class DataScales:
    """What is known of where a scaled QP's data came from.

    `one` is the number 1 in the user's units of each variable. `lengths` and `forces` are the sizes
    of any terms that have cancelled in the bounds and the costs.
    """

    one: Array | float = 0.0
    primal_scale: Array | float = 0.0
    dual_scale: Array | float = 0.0


def without_noise(values: Array, sizes: Array | float) -> Array:
    return np.where(np.abs(values) <= ROUNDOFF * sizes, 0.0, values)


def own_lengths(qp: QP, x: Array, origin: DataScales) -> Array:
    """The sum of the absolute values of each constraint's terms."""
    return abs(qp).activity(np.abs(x) + least_sizes(qp, x, origin)) + origin.primal_scale


def inherited_sizes(kkt: KKT, x: Array, y: Array, origin: DataScales) -> Sizes:
    """Each figure's own terms, and what it inherits from the equations that determine it.

    For that, each equation is disturbed at random by the size of its terms.
    """
    qp, m, rng = kkt.qp, kkt.qp.m, np.random.default_rng(0)
    terms, least = abs(qp), least_sizes(qp, x, origin)
    lengths = terms.activity(np.abs(x)) + origin.primal_scale
    forces = terms.stationarity(np.abs(x) + least, np.abs(y)) + origin.dual_scale
    # Where all terms are 0, Newton's method leaves the square of the round-off of the others.
    length = max(largest(lengths[kkt.side != 0]), largest(np.array(origin.primal_scale)))
    force = largest(forces)
    if qp.P.value.any():
        length = force = max(length, force)
    on_x, on_rows = np.full(qp.n, 1e-13 * length), np.full(m, 1e-13 * force)
    for _ in range(_DRAWS):
        a, b = (sizes * rng.standard_normal(len(sizes)) for sizes in (forces, lengths))
        dx, dy = kkt.correction(a, b)
        on_x, on_rows = np.maximum(on_x, np.abs(dx)), np.maximum(on_rows, np.abs(dy[:m]))
    lengths = lengths + terms.activity(on_x + least)
    forces = forces + terms.P @ on_x + terms.A.T @ on_rows
    multipliers = np.concatenate([on_rows + np.abs(y[:m]), forces])
    return Sizes(np.abs(x) + on_x, lengths, forces, multipliers)


def least_sizes(qp: QP, x: Array, origin: DataScales) -> Array:
    """What a variable is measured against even where it is 0, as in x ≤ 0.3 − 0.1 − 0.2.

    That is the size at which it would weigh as much as one of its rows, up to 10⁴ of the user's
    units. If those rows are as good as 0, its neighbours' rows stand in, and then the user's unit.
    """
    sizes, one = weighing_as_a_row(qp.A, np.abs(x)), origin.one
    wider = weighing_as_a_row(qp.A, sizes)
    sizes = np.where(sizes < 1e-13 * wider, wider, sizes)
    return np.where(sizes < 1e-14 * one, 0.1 * one, np.minimum(sizes, 1e4 * one))


def weighing_as_a_row(A: Triplets, x: Array) -> Array:
    """The largest size at which each variable's term equals all terms of one of its rows."""
    entries, sizes = np.flatnonzero(A.value), x.copy()
    weights = np.maximum(np.abs(A.value[entries]), 1e-100)  # Smaller ones would overflow the sizes.
    np.maximum.at(sizes, A.col[entries], (abs(A) @ x)[A.row[entries]] / weights)
    return sizes
