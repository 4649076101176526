"""Questions that help to say why a program has no feasible point."""

import numpy as np

from sensitivity.compile.program import Program
from sensitivity.qp import QP
from sensitivity.solve import diagnosis
from sensitivity.solve.scaling import choose_scaling
from sensitivity.sparse import Array, Index, Mask


class Infeasibility:
    """A program at a θ where it is infeasible. `kept` marks some of its m + n constraints."""

    def __init__(self, program: Program, theta: Array) -> None:
        self._qp = program.at(program.parameters.atoms(theta))
        self._scaled = choose_scaling(self._qp, program.magnitudes).apply(self._qp)

    @property
    def term_counts(self) -> Index:
        """The number of variables in each row, and 0 for each bound."""
        return np.bincount(self._qp.A.row, minlength=self._qp.m + self._qp.n)

    def is_feasible(self, kept: Mask) -> bool:
        """Return whether some point satisfies these constraints alone."""
        return diagnosis.is_feasible(_only(self._scaled, kept))

    def conflict(self, kept: Mask) -> list[int]:
        """Return some of these constraints that are proved to conflict; none without a proof."""
        try:
            diagnosis.raise_if_unsolvable(_only(self._scaled, kept))
        except diagnosis.Conflict as proof:
            return list(map(int, proof.constraints))
        return []

    def least_violation(self, rows: Index, ignored: Index) -> Array | None:
        """Return what must be added to each of `rows`, at the least total; None if nothing will do.

        The rows that are `ignored` need not hold.
        """
        kept = np.ones(self._qp.m + self._qp.n, dtype=bool)
        kept[ignored] = False
        return diagnosis.least_violation(_only(self._qp, kept), rows)


def _only(qp: QP, kept: Mask) -> QP:
    return qp.with_bounds(np.where(kept, qp.lower, -np.inf), np.where(kept, qp.upper, np.inf))
