"""Variable fixing: solve with some variables at a limit, and price them afterwards.

The result solves the whole problem if no fixed variable has a reduced cost that would make it move.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from sensitivity.qp import QP, Points
from sensitivity.solve.batch_kkt import BlockDiagonal
from sensitivity.solve.check import TOLERANCE
from sensitivity.solve.polish import tight_sides
from sensitivity.solve.solvers import highs
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.sparse import Array, Index, Mask, Sides, Triplets, blocks, diagonal, total

NEGLIGIBLE = TOLERANCE / 10
"""A scaled reduced cost under this is zero."""


class Fixed(NamedTuple):
    """The variables to fix, as members × the first variables of a program.

    Those that are `at_lower_bound` rest there. Others have a number in `values`, at which a bound
    or a row should stop them. The rest have NaN.
    """

    at_lower_bound: Mask
    values: Array


class VariableFixing(Protocol):
    """A model's choice of the variables to fix in each member. It only ever frees them.

    With `prices_by_lp`, an LP finds the multipliers that the quick rules of this module miss.
    """

    @property
    def prices_by_lp(self) -> bool: ...

    def take(self, members: Index) -> Self:
        """Return a view of some members. Whatever is freed in it is freed here too."""

    def fixed(self) -> Fixed:
        """Return the variables that are fixed now."""

    def loosen(self) -> Mask:
        """Free some more, since there is no solution. Return the members that had any left."""

    def release(self, savings: Array) -> None:
        """Free the variables that would lower the cost the most, at these rates."""


def priced(
    whole: QP, fixed: QP, is_fixed: Mask, points: Points, by_lp: bool
) -> tuple[Points, Array]:
    """Turn solutions of the batch `fixed` into points of the batch `whole`.

    It also returns how fast the objective would fall if each fixed variable moved. Where that is 0
    throughout, the point solves `whole`.
    """
    m = whole.m
    is_freed_row = np.isinf(fixed.lower[:, :m]) & np.isinf(fixed.upper[:, :m])
    is_left_out = np.hstack([is_freed_row, is_fixed])
    tight = tight_sides(whole, whole.activity(points.x), np.zeros(points.y.shape)) * is_left_out

    together = BlockDiagonal(whole)
    priced_y = together.flat(points.y)
    _price_freed_rows(together.qp, together.flat(tight), priced_y, by_lp)
    y = np.where(is_left_out, together.by_member(priced_y), points.y)

    on_bounds = y[:, m:]
    has_range = whole.lower[:, m:] < whole.upper[:, m:]
    would_move = is_fixed & has_range & (np.sign(on_bounds) != tight[:, m:])
    savings = np.where(would_move & (np.abs(on_bounds) > NEGLIGIBLE), np.abs(on_bounds), 0.0)
    # A fixed variable counts as active even where a row stops it, so that no KKT matrix has it.
    side = np.where(is_left_out & (tight != 0) & (whole.lower < whole.upper), tight, points.side)
    return Points(points.x, y, side), savings


def _price_freed_rows(qp: QP, side: Sides, y: Array, by_lp: bool) -> None:
    """Choose multipliers in `y` for the tight rows that only fixed variables enter.

    Any value of the right sign is stationary, and a poor choice only frees a variable without need.
    The aim is that no reduced cost, which is −y for a variable, is negative. `effect` has the rate
    at which each reduced cost changes with the size of each row's multiplier.
    """
    m = qp.m
    tight = qp.A.where(side[qp.A.row] != 0)
    effect = replace(tight, value=tight.value * side[tight.row])
    is_between_bounds = side[m + effect.col] == 0
    sizes = _sizes_that_stop(effect.where(is_between_bounds), y[m:])
    reduced_cost = effect.T @ sizes - y[m:]
    is_chosen = np.zeros(m, dtype=bool)
    is_chosen[effect.row[is_between_bounds]] = True
    effect = effect.where(~is_chosen[effect.row])

    more = _largest_harmless_sizes(effect, reduced_cost)
    more += _sizes_by_need(effect, reduced_cost + effect.T @ more)
    if by_lp:
        more = _sizes_by_lp(effect, reduced_cost, more)
    y[:m] += (sizes + more) * side[:m]
    y[m:] = -(reduced_cost + effect.T @ more)


def _sizes_that_stop(effect: Triplets, on_bounds: Array) -> Array:
    """A variable that is fixed between its bounds needs its rows to cancel its reduced cost."""
    stops = effect.where(effect.value * on_bounds[effect.col] > 0)
    sharing = np.bincount(stops.col, minlength=len(on_bounds))[stops.col]
    return total(stops.row, on_bounds[stops.col] / (stops.value * sharing), effect.shape[0])


def _largest_harmless_sizes(effect: Triplets, reduced_cost: Array) -> Array:
    """Make each multiplier as large as it can be while no reduced cost turns negative.

    The rows that lower one reduced cost get equal parts of it.
    """
    lowers = effect.where(effect.value < 0)
    sharing = np.bincount(lowers.col, minlength=len(reduced_cost))[lowers.col]
    allowed = np.maximum(reduced_cost[lowers.col], 0) / (-lowers.value * sharing)
    sizes = np.full(effect.shape[0], np.inf)
    np.minimum.at(sizes, lowers.row, allowed)
    return np.where(np.isinf(sizes), 0, sizes)


def _sizes_by_need(effect: Triplets, reduced_cost: Array) -> Array:
    """Enlarge the multipliers that raise a negative reduced cost, as far as the others allow."""
    raises = effect.where((effect.value > 0) & (reduced_cost[effect.col] < -NEGLIGIBLE))
    is_useful = np.zeros(effect.shape[0], dtype=bool)
    is_useful[raises.row] = True
    lowers = effect.where((effect.value < 0) & is_useful[effect.row])
    spare = np.maximum(reduced_cost[lowers.col], 0)
    room = np.full(len(is_useful), 1e9)
    np.minimum.at(room, lowers.row, -spare / lowers.value)
    # A variable asks its rows for what it lacks, in proportion to their room.
    largest_rise = raises.T @ room + 1e-300
    asked = -reduced_cost[raises.col] * room[raises.row] / largest_rise[raises.col]
    wanted = np.zeros(len(room))
    np.maximum.at(wanted, raises.row, asked)
    claims = -(lowers.T @ wanted) + 1e-300
    granted = np.ones(len(wanted))
    np.minimum.at(granted, lowers.row, spare / claims[lowers.col])
    return wanted * granted


def _sizes_by_lp(effect: Triplets, reduced_cost: Array, sizes: Array) -> Array:
    """Choose the multipliers anew, so that the negative reduced costs add up to the least.

    Fixed variables form separate groups, and only those with a negative one take part.
    """
    is_negative = np.zeros(len(reduced_cost), dtype=bool)
    is_negative[effect.col] = (reduced_cost + effect.T @ sizes)[effect.col] < -NEGLIGIBLE
    if not is_negative.any():
        return sizes
    rows, cols = _connected_to(effect, is_negative)
    matrix = blocks([[effect.select(rows, cols).T, diagonal(np.ones(len(cols)))]]).in_row_order()
    count = len(rows) + len(cols)
    lp = QP(
        diagonal(np.zeros(count)),
        np.repeat([0.0, 1.0], [len(rows), len(cols)]),
        matrix,
        np.append(-reduced_cost[cols], np.zeros(count)),
        np.full(len(cols) + count, np.inf),
    )
    simplex = next(highs.methods(lp, {"presolve": "off"}))
    with suppress(NoAnswer):  # Whatever it gives is checked with the whole problem.
        sizes[rows] = simplex.run(lp)[0][: len(rows)]
    return sizes


def _connected_to(matrix: Triplets, chosen: Mask) -> tuple[Index, Index]:
    """Return the rows and columns that some chain of entries links to the `chosen` columns."""
    rows = np.zeros(matrix.shape[0], dtype=bool)
    cols = chosen.copy()
    count = 0
    while count < cols.sum():
        count = int(cols.sum())
        rows[matrix.row[cols[matrix.col]]] = True
        cols[matrix.col[rows[matrix.row]]] = True
    return rows.nonzero()[0], cols.nonzero()[0]
