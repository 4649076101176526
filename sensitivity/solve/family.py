"""Solve one program at many θ at once. That is fast where the θ differ only in bounds."""

from dataclasses import dataclass, replace

import numpy as np

from sensitivity.compile.program import LOWER, OBJECTIVE, Program
from sensitivity.qp import QP, TOLERANCE, residuals
from sensitivity.solve.checked import Guess, solve_checked
from sensitivity.solve.pivoting import pivot_together
from sensitivity.solve.scaling import choose_scaling
from sensitivity.solve.solvers import Solver, highs
from sensitivity.sparse import Array, Mask, total

MOST_ROWS = 150
"""Pivoting uses dense inverses. With more rows than this, a sparse solver is faster."""

MOST_ROWS_IF_FREE = 12
"""Free variables, as of cost curves, take a pivot each, so that it is faster much sooner."""

MOST_CURVED = 50
"""Variables with a quadratic cost take a pivot each too, and each enlarges the inverses."""


@dataclass(frozen=True, eq=False)
class Family:
    """Checked solutions, with a row for each θ. `by_solver` counts those that needed the solver."""

    program: Program
    thetas: Array
    atoms: Array
    x: Array
    y: Array
    by_solver: int
    failures: tuple[str, ...]

    def values(self, function: str = OBJECTIVE) -> Array:
        return self.program.functions[function].values(self.x, self.atoms)

    def value_gradient(self, weights: Array) -> Array:
        """∇θ of the weighted sum of the optimal values, as in `Optimum.value_gradient`."""
        nonlinear = self.atoms[:, 1 + self.thetas.shape[1] :]
        if (nonlinear == nonlinear[0]).all():  # Then all members share ∂φ/∂θ.
            return self._value_gradient(slice(None), weights)
        parts = [self._value_gradient(slice(k, k + 1), w[None]) for k, w in enumerate(weights)]
        return np.sum(parts, axis=0)

    def _value_gradient(self, members: slice, weights: Array) -> Array:
        program, count = self.program, self.atoms.shape[1]
        x, y = self.x[members], self.y[members]
        cost, A = program.functions[OBJECTIVE].terms, program.matrix
        bounds = program.bounds.where(np.isfinite(program.bounds.weight))
        extended = np.column_stack([x, np.ones(len(x))])
        at_lower, at_upper = weights @ np.minimum(y, 0), weights @ np.maximum(y, 0)
        on_bounds = np.where(bounds.j == LOWER, at_lower[bounds.i], at_upper[bounds.i])
        gradient = cost.pull(weights @ (extended[:, cost.i] * extended[:, cost.j]), count)
        gradient += A.pull(((weights * y[:, : program.m].T) @ x)[A.i, A.j], count)
        gradient -= bounds.pull(on_bounds, count)
        return program.parameters.pull(self.thetas[members][0], gradient)


def solve_family(program: Program, thetas: Array, solver: Solver) -> Family:
    """Solve for each row of `thetas`, and put every solution through the usual KKT check.

    Members are first pivoted together. The solver gets a family of one, and any member that fails.
    """
    atoms = program.parameters.atoms_of_each(thetas)
    x, y = np.zeros((len(thetas), program.n)), np.zeros((len(thetas), program.m + program.n))
    is_solved = np.zeros(len(thetas), dtype=bool)
    if len(thetas) > 1:
        first = program.at(atoms[0])
        stacked = program.stacked(first, atoms)
        if stacked is not None:
            scaling = choose_scaling(first, program.magnitudes)
            x, y, is_solved = _pivoted(scaling.apply(stacked))
            x, y = x * scaling.variable, y * scaling.multiplier
    start = None
    failures: list[str] = []
    for k in np.flatnonzero(~is_solved):
        optimum = solve_checked(program, thetas[k], solver, start)
        x[k], y[k] = optimum.x, optimum.y
        start = Guess(optimum.x, optimum.y, optimum.kkt.side)
        failures += optimum.failures
    by_solver = int((~is_solved).sum())
    return Family(program, thetas, atoms, x, y, by_solver, tuple(dict.fromkeys(failures)))


def _pivoted(qp: QP) -> tuple[Array, Array, Mask]:
    """(x, y, which members pass the check), for a scaled QP with a row of bounds for each member.

    Variables that cannot move are left out. A row with only one other variable becomes its bound.
    """
    m = qp.m
    moves = (qp.upper[:, m:] - qp.lower[:, m:]).max(axis=0) > 0
    x, multipliers = np.where(moves, 0, qp.lower[:, m:]), np.zeros((len(qp.lower), m))
    shift = qp.activity(x)
    qp_moving = replace(qp, lower=qp.lower - shift, upper=qp.upper - shift)
    is_entry = moves[qp.A.col] & (qp.A.value != 0)
    entries = np.bincount(qp.A.row[is_entry], minlength=m)
    rows, cols = np.flatnonzero(entries > 1), np.flatnonzero(moves)
    has_free = (np.isinf(qp.lower[0, m:]) & np.isinf(qp.upper[0, m:])).any()
    curved = np.count_nonzero(qp.P.diagonal()[cols])
    if len(rows) > (MOST_ROWS_IF_FREE if has_free else MOST_ROWS) and not qp.P.value.any():
        x, multipliers = highs.one_after_another(qp)
    elif len(rows) <= MOST_ROWS and curved <= MOST_CURVED and (qp.P.row == qp.P.col).all():
        singletons = _Singletons(qp_moving, is_entry & (entries[qp.A.row] == 1))
        kept = np.concatenate([rows, m + cols])
        x[:, cols], multipliers[:, rows] = pivot_together(
            qp.P.diagonal()[cols],
            qp.q[cols],
            qp.A.select(rows, cols).toarray(),
            singletons.lower[:, kept],
            singletons.upper[:, kept],
        )
        multipliers[:, singletons.row] = singletons.multipliers(x, multipliers)
    y = qp.with_bound_multipliers(x, multipliers)
    return x, y, np.max(residuals(qp, x, y), axis=0) <= TOLERANCE


class _Singletons:
    """Rows with a single variable. `lower` and `upper` are the bounds that they tighten."""

    def __init__(self, qp: QP, entries: Mask) -> None:
        self._qp = qp
        self.row, self._col, self._value = qp.A.row[entries], qp.A.col[entries], qp.A.value[entries]
        ends = qp.lower[:, self.row] / self._value, qp.upper[:, self.row] / self._value
        self._least, self._most = np.minimum(*ends), np.maximum(*ends)
        self.lower, self.upper = qp.lower.copy(), qp.upper.copy()
        np.maximum.at(self.lower.T, qp.m + self._col, self._least.T)
        np.minimum.at(self.upper.T, qp.m + self._col, self._most.T)

    def multipliers(self, x: Array, others: Array) -> Array:
        """The force on each variable's bound, shared among the rows that set that bound."""
        if not len(self.row):
            return np.zeros((len(x), 0))
        place = self._qp.m + self._col
        force = self._qp.with_bound_multipliers(x, others)[:, place]
        sets_lower = (force < 0) & (self._least == self.lower[:, place])
        sets_upper = (force > 0) & (self._most == self.upper[:, place])
        share = 1.0 * (sets_lower | sets_upper)
        share /= np.maximum(total(self._col, share, self._qp.n)[:, self._col], 1)
        return share * force / self._value
