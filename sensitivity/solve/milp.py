"""Propose whole values for some variables of a QP: by a quick dive, or by a MILP solver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensitivity.errors import ModelError
from sensitivity.qp import QP
from sensitivity.solve.solvers import Solver, factory_search, highs
from sensitivity.solve.solvers.method import Limits, Milp, Proposal
from sensitivity.sparse import Array, Index, Mask, Triplets, blocks, diagonal

WHOLE = 1e-6
"""A value that is this near to 0 or 1 counts as whole."""

_CONTINUOUS_ONLY = ("auto", "piqp", "ipopt", "pounce")


def integer_solver(solver: Solver) -> Solver:
    """Return the solver that searches for integers. HiGHS stands in for one that knows none."""
    return Solver("highs") if solver.name in _CONTINUOUS_ONLY else solver


def propose(milp: Milp, solver: Solver, limits: Limits, start: Array | None = None) -> Proposal:
    """Ask a MILP solver. `start` has values for the integers that are known to be good."""
    solver = integer_solver(solver)
    if solver.name == "highs":
        return highs.search(milp, solver.options, limits, start)
    return factory_search.search(solver.name, milp, solver.options, limits)


def dive(qp: QP, table: Index, sizes: Array, enough: float, basis: Mask | None) -> Array | None:
    """Return values of 0 or 1 for the columns in `table` of an LP, by fixing a few at a time.

    Each step takes the row of the table that is farthest from whole, by its size, and there all
    entries that share one fraction. It tries the nearer end, and the other too unless that costs
    less than `enough`. The result is None if the dive comes to a dead end.
    """
    simplex = highs.Simplex(qp, basis)
    vertex = simplex.solve()
    while vertex is not None:
        values = vertex.x[table]
        fraction = np.abs(values - values.round())
        fraction[fraction < WHOLE] = 0
        if not fraction.any():
            return values.round()
        row = int((fraction.sum(axis=1) * sizes).argmax())
        value = values[row, fraction[row].argmax()]
        columns = table[row, (np.abs(values[row] - value) < 1e-3) & (fraction[row] > 0)]
        nearer = simplex.fix_and_solve(columns, round(value))
        if nearer is not None and nearer.cost < vertex.cost + enough:
            vertex = nearer
            continue
        to_beat = np.inf if nearer is None else nearer.cost
        vertex = simplex.fix_and_solve(columns, 1 - round(value), to_beat)
        if vertex is None and nearer is not None:
            vertex = simplex.return_to(nearer, columns)
    return None


def with_tangents(qp: QP, touching: Sequence[Array]) -> QP:
    """Return an LP with a further variable s ≥ 2ax − a² in the place of each x².

    Tangents lie below a square, so a bound on this LP holds for the QP too. The points a are those
    that are `touching`, which have the values of the squared variables, and a few around them.
    """
    if not qp.P.value.any():
        return qp
    if (qp.P.row != qp.P.col)[qp.P.value != 0].any():
        raise ModelError("With integers, the objective may have squares, but no other products.")
    curvature = qp.P.diagonal()
    squared = np.flatnonzero(curvature)
    count = len(squared)
    sizes = np.abs(touching).max(axis=0)
    around = [share * np.maximum(sizes, sizes.mean()) for share in (0.25, 0.5, 0.75, 1.25, 2)]
    points = np.concatenate([*around, *touching])
    rows = np.arange(len(points))
    on_x = Triplets(rows, squared[rows % count], -2 * points, (len(points), qp.n))
    on_s = Triplets(rows, rows % count, np.ones(len(points)), (len(points), count))
    wider = with_columns(qp, Triplets(rows[:0], rows[:0], points[:0], (qp.m, count)))
    return replace(
        wider,
        q=np.append(qp.q, curvature[squared] / 2),
        A=blocks([[wider.A], [blocks([[on_x, on_s]])]]).in_row_order(),
        lower=np.insert(wider.lower, qp.m, -(points**2)),
        upper=np.insert(wider.upper, qp.m, np.full(len(points), np.inf)),
    )


def with_columns(qp: QP, columns: Triplets) -> QP:
    """Return the constraints with further variables that are at least 0, and minimise their sum."""
    count = columns.shape[1]
    return QP(
        diagonal(np.zeros(qp.n + count)),
        np.repeat([0.0, 1.0], [qp.n, count]),
        blocks([[qp.A, columns]]).in_row_order(),
        np.append(qp.lower, np.zeros(count)),
        np.append(qp.upper, np.full(count, np.inf)),
    )
