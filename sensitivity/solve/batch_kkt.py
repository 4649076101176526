"""Two ways to solve  P dx + Cᵀ dy = a,  C dx = b  on the active set of each member of a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sensitivity.qp import QP
from sensitivity.solve.kkt import factorise
from sensitivity.sparse import Array, Sides

MAX_CONDENSED = 64
"""With more constraints and variables than this together, sparse factors are faster."""

_SPLITTING_STEPS = 50
_SOFTNESS = 0.2

Solve = Callable[[Array, Array], tuple[Array, Array]]
"""From (a, b) to (dx, dy), each with a row for each member."""


class BlockDiagonal:
    """A batch as one `qp` with a block for each member. All their rows come before all bounds."""

    def __init__(self, batch: QP) -> None:
        self.count = len(batch.q)
        self._m = batch.m
        self.qp = QP(
            batch.P.block_diagonal(self.count),
            batch.q.ravel(),
            batch.A.block_diagonal(self.count),
            self.flat(batch.lower),
            self.flat(batch.upper),
        )

    def factorised(self, side: Sides, nearest: bool = False, peel: bool = False) -> Solve:
        """Factorise the KKT matrix of these active sets, as `kkt.factorise` does.

        `nearest` gives the least-squares solution where there is no exact one.
        """
        kkt = factorise(self.qp, self.flat(side), peel)

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            dx, dy = (kkt.nearest if nearest else kkt.solve)(a.ravel(), self.flat(b))
            return dx.reshape(a.shape), self.by_member(dy)

        return solve

    def by_member(self, flat: Any) -> Any:
        """Turn a value for each constraint of `qp` into a table with a row for each member."""
        rows = flat[: self.qp.m].reshape(self.count, self._m)
        bounds = flat[self.qp.m :].reshape(self.count, self.qp.n // self.count)
        return np.concatenate([rows, bounds], axis=1)

    def flat(self, by_member: Any) -> Any:
        """Turn a table with a row for each member into a value for each constraint of `qp`."""
        return np.concatenate([by_member[:, : self._m], by_member[:, self._m :]], axis=None)


class Condensed:
    """For a small batch that shares A and a definite P. Eliminating dx leaves a dense system:

    C P⁻¹ Cᵀ dy = C P⁻¹ a − b
    """

    def __init__(self, P: Array, A: Array) -> None:
        C = np.vstack([A, np.eye(len(P))])
        self._inverse = np.linalg.inv(P)
        self._moves = C @ self._inverse
        self._matrix = self._moves @ C.T
        self._matrix[np.diag_indices(len(C))] *= 1 + 1e-14  # Active rows may be dependent.

    @classmethod
    def of(cls, batch: QP) -> "Condensed | None":
        """Return the condensed form of a batch, if it has one."""
        is_shared = batch.P.is_shared and batch.A.is_shared
        if not (is_shared and batch.n and batch.m + batch.n <= MAX_CONDENSED):
            return None
        P = batch.P.toarray()
        A = batch.A.toarray()
        curvature = np.linalg.eigvalsh(P)
        is_definite = curvature[0] > 1e-4 * max(curvature[-1], 1)
        return cls(P, A) if is_definite and A.any(axis=1).all() else None

    def likely_sides(self, batch: QP) -> Sides:
        """Estimate the active sets by Douglas–Rachford splitting, which needs one shared matrix.

        It alternates between the bounds on z = Cx and the z that is cheapest near a given one.
        """
        softness = np.diag(_SOFTNESS * self._matrix.diagonal())
        toward_optimum = np.linalg.solve(self._matrix + softness, softness)
        toward_point = np.eye(len(softness)) - toward_optimum
        point = -batch.q @ self._moves.T  # the optimum without constraints
        attraction = point @ toward_optimum
        for _ in range(_SPLITTING_STEPS):
            inside = np.minimum(np.maximum(point, batch.lower), batch.upper)
            point += 1.6 * ((2 * inside - point) @ toward_point + attraction - inside)
        return (point > batch.upper).astype(np.int8) - (point < batch.lower)

    def factorised(self, side: Sides) -> Solve:
        """Set up each member's system, padded by equations dy = 0 to the size of the largest."""
        members = np.arange(len(side))[:, None]
        size = np.count_nonzero(side, axis=1).max()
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
