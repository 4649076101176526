"""Get a solver's unchecked answers for a batch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sensitivity.qp import QP, Points
from sensitivity.solve.batch_kkt import BlockDiagonal
from sensitivity.solve.check import dual_scale
from sensitivity.solve.polish import guess_sides
from sensitivity.solve.presolve import presolve
from sensitivity.solve.solvers import Solver, quick_method
from sensitivity.solve.solvers.duals import recover
from sensitivity.solve.solvers.highs import Basis
from sensitivity.solve.solvers.method import Method, NoAnswer
from sensitivity.sparse import Array, Index, Mask, largest

VARIABLES_AT_ONCE = 1000
"""Small members go to the solver together, as one problem with about this many variables."""


class RoughAnswers(NamedTuple):
    """`points` has the active sets that the answers suggest, and `methods` what gave each.

    A member without an answer has no method. `bases` has where the simplex method ended.
    """

    points: Points
    methods: dict[int, str]
    bases: dict[int, Mask]

    @property
    def members(self) -> Index:
        return np.array(sorted(self.methods), dtype=np.intp)


def rough_answers(
    batch: QP, is_fixed: Mask, solver: Solver, bases: Sequence[Mask | None]
) -> RoughAnswers:
    """Make one quick attempt at each member, from its simplex basis if it has one.

    The solver does not see the variables that `is_fixed` marks, which must have equal bounds.
    """
    count = len(batch.q)
    found = RoughAnswers(Points.zeros(count, batch.m, batch.n), {}, {})
    variables = max(int((~is_fixed).sum()) // count, 1)
    size = max(VARIABLES_AT_ONCE // variables, 1)
    groups = np.array_split(np.arange(count), -(-count // size))
    while groups:
        members = groups.pop()
        try:
            _answer_together(batch, is_fixed, solver, bases, members, found)
        except NoAnswer:
            if len(members) > 1:  # One member without a solution leaves none for all.
                groups += np.split(members, len(members))
    return found


def answer(method: Method, qp: QP) -> tuple[Array, Array]:
    """Run a method on one QP, and return its (x, y). Raises NoAnswer if it gives none."""
    x, y = method.run(qp) if qp.n else (np.zeros(0), np.zeros(qp.m))
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise NoAnswer("its answer is not finite")
    if largest(y) > 1e4 * dual_scale(qp, x):  # as on a feasible set with no interior
        y = recover(qp, x)
    return x, y


def _answer_together(
    batch: QP,
    is_fixed: Mask,
    solver: Solver,
    bases: Sequence[Mask | None],
    members: Index,
    found: RoughAnswers,
) -> None:
    """Solve some members as one block-diagonal problem, and enter their answers in `found`."""
    together = BlockDiagonal(batch.take(members))
    presolved = presolve(together.qp, is_fixed[members].ravel())
    known = [basis for basis in (bases[k] for k in members) if basis is not None]
    basis = Basis()
    if known:
        starts = np.array([known[0] if bases[k] is None else bases[k] for k in members])
        basis.is_basic = together.flat(starts)[presolved.kept]
    method = quick_method(solver, presolved.qp, basis)
    x, y = answer(method, presolved.qp)
    x, y, side = presolved.restored(Points(x, y, guess_sides(presolved.qp, x, y)))
    x = x.reshape(len(members), batch.n)
    found.points.put(members, Points(x, together.by_member(y), together.by_member(side)))
    found.methods.update(dict.fromkeys(members.tolist(), method.name))
    if basis.is_basic is not None:
        final = together.by_member(presolved.restored_basis(basis.is_basic))
        found.bases.update(zip(members.tolist(), final, strict=True))
