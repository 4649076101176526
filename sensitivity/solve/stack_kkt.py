"""Two ways to solve  P dx + Cᵀ dy = a,  C dx = b  on the active set of each member of a stack."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sensitivity.qp import QP
from sensitivity.solve.kkt import factorise
from sensitivity.sparse import Array, Index, Sides, Triplets

MOST_CONDENSED = 64
"""With more constraints and variables than this together, sparse factors are faster."""

_SPLITTING_STEPS, _SOFTNESS = 50, 0.2

Solve = Callable[[Array, Array], tuple[Array, Array]]
"""From (a, b) to (dx, dy), each with a row for each member."""


def members_of(stack: QP, members: Index) -> QP:
    P, A = (
        M if M.value.ndim == 1 else replace(M, value=M.value[members]) for M in (stack.P, stack.A)
    )
    return QP(P, stack.q[members], A, stack.lower[members], stack.upper[members])


class Blocks:
    """A stack as one `qp` with a block for each member. All their rows come before all bounds."""

    def __init__(self, stack: QP) -> None:
        self.count, self._m = len(stack.q), stack.m
        P, A = self._on_the_diagonal(stack.P), self._on_the_diagonal(stack.A)
        self.qp = QP(P, stack.q.ravel(), A, self.flat(stack.lower), self.flat(stack.upper))

    def factorised(self, side: Sides, nearest: bool = False) -> Solve:
        """`nearest` gives the least-squares solution where there is no exact one."""
        kkt = factorise(self.qp, self.flat(side))

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            dx, dy = (kkt.nearest if nearest else kkt.solve)(a.ravel(), self.flat(b))
            return dx.reshape(a.shape), self.rows(dy)

        return solve

    def rows(self, of_constraints: Any) -> Any:
        """From one entry for each constraint of `qp` to a row for each member."""
        parts = of_constraints[: self.qp.m], of_constraints[self.qp.m :]
        return np.hstack([part.reshape(self.count, len(part) // self.count) for part in parts])

    def flat(self, rows: Any) -> Any:
        """The inverse of `rows`."""
        return np.concatenate([rows[:, : self._m], rows[:, self._m :]], axis=None)

    def _on_the_diagonal(self, matrix: Triplets) -> Triplets:
        (height, width), place = matrix.shape, np.arange(self.count)[:, None]
        row, col = matrix.row + height * place, matrix.col + width * place
        value = np.broadcast_to(matrix.value, row.shape)
        shape = height * self.count, width * self.count
        return Triplets(row.ravel(), col.ravel(), value.ravel(), shape)


class Condensed:
    """For a small stack that shares A and a definite P. Eliminating dx leaves a dense system:

    C P⁻¹ Cᵀ dy = C P⁻¹ a − b
    """

    def __init__(self, P: Array, A: Array) -> None:
        self._inverse, C = np.linalg.inv(P), np.vstack([A, np.eye(len(P))])
        self._moves = C @ self._inverse
        self._matrix = self._moves @ C.T
        self._matrix[np.diag_indices(len(C))] *= 1 + 1e-14  # Active rows may be dependent.

    @classmethod
    def of(cls, stack: QP) -> "Condensed | None":
        is_shared = stack.P.value.ndim == stack.A.value.ndim == 1
        if not (is_shared and stack.n and stack.m + stack.n <= MOST_CONDENSED):
            return None
        P, A = stack.P.toarray(), stack.A.toarray()
        curvature = np.linalg.eigvalsh(P)
        is_definite = curvature[0] > 1e-4 * max(curvature[-1], 1)
        return cls(P, A) if is_definite and A.any(axis=1).all() else None

    def likely_sides(self, stack: QP) -> Sides:
        """Active sets from Douglas–Rachford splitting, whose steps need only one shared matrix.

        It alternates between the bounds on z = Cx and the z that is cheapest near a given one.
        """
        softness = np.diag(_SOFTNESS * self._matrix.diagonal())
        give = np.linalg.solve(self._matrix + softness, softness)
        point = -stack.q @ self._moves.T  # the optimum without constraints
        pull, keep = point @ give, np.eye(len(give)) - give
        for _ in range(_SPLITTING_STEPS):
            inside = np.minimum(np.maximum(point, stack.lower), stack.upper)
            point += 1.6 * ((2 * inside - point) @ keep + pull - inside)
        return (point > stack.upper).astype(np.int8) - (point < stack.lower)

    def factorised(self, side: Sides) -> Solve:
        """Each member's system is padded, by equations dy = 0, to the size of the largest."""
        members, size = np.arange(len(side))[:, None], np.count_nonzero(side, axis=1).max()
        chosen = np.argsort(side == 0, axis=1, kind="stable")[:, :size]
        is_active = side[members, chosen] != 0
        matrix = self._matrix[chosen[:, :, None], chosen[:, None, :]]
        matrix = np.where(is_active[:, :, None], matrix, np.eye(size))

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            right = (a @ self._moves.T - b)[members, chosen] * is_active
            dy = np.zeros(side.shape)
            dy[members, chosen] = np.linalg.solve(matrix, right[:, :, None])[:, :, 0] * is_active
            return a @ self._inverse - dy @ self._moves, dy

        return solve
