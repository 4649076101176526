"""The KKT system of one active set, factorised once for polish, forward and adjoint solves.

An OPF's active constraints are nearly always dependent: an idle generator has its participation,
reserve and shortfall at 0, and the row that ties them is tight as well. So the matrix is factorised
with a shift on its diagonal, and iterative refinement removes the error of that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from sensitivity.clock import seconds_left
from sensitivity.qp import QP
from sensitivity.solve.patterns import border_last, is_border, peeled
from sensitivity.sparse import Array, Index, Sides, Triplets, blocks, diagonal, largest

SHIFT = 1e-10
"""δ: keeps the matrix regular when active rows are dependent or x is not unique."""

DENSE_BELOW = 170
"""Under this order, LAPACK is done before SuperLU has set itself up."""

BORDER_WEIGHT = 2.0**-16
"""A dense row that becomes a pivot early fills in all others. Made small, it is rarely chosen."""


@dataclass(slots=True)
class KKT:
    """The equations  P dx + Cᵀ dy = a,  C dx = b  over the active constraints.

    A variable at a bound is known from b, so `matrix` has only `free` variables and active `rows`.
    """

    qp: QP
    side: Sides
    free: Index
    rows: Index
    matrix: Triplets
    solve_shifted: Callable[[Array], Array]

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Return (dx, dy). The system is symmetric, so this is the adjoint solve too."""
        return self._solve(a, b, self.refine)

    def solve_exactly(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Return (dx, dy), where a huge entry of dy leaves no trace in a small one of dx."""
        dx, dy = self.solve(a, b)
        if not a[self.free].any():
            return dx, dy
        more_x, more_y = self.correction(0 * a, (b - self.qp.activity(dx)) * (self.side != 0))
        dx += more_x
        dx[np.abs(dx) < 1e-26 * largest(a[self.free])] = 0  # the square of the round-off
        return dx, dy + more_y

    def correction(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The shortest (dx, dy) that does what can be done, where `solve` may have no solution.

        The primal and the dual parts are solved for apart, since they may differ by many powers
        of ten. The result has a relative error of about δ.
        """
        dx = self._solve(0 * a, b, self._least_squares)[0]
        more, dy = self._solve(a - self.qp.P @ dx, 0 * b, self._least_squares)
        return (dx + more if self.qp.P.value.any() else dx), dy

    def nearest(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Return the least-squares solution (dx, dy), to round-off."""
        qp = self.qp
        dx, dy = self.correction(a, b)
        left = a - qp.P @ dx - qp.A.T @ dy[: qp.m] - dy[qp.m :]
        more_x, more_y = self.correction(left, (b - qp.activity(dx)) * (self.side != 0))
        return dx + more_x, dy + more_y

    def null_vector(self, rng: np.random.Generator) -> Array:
        """A random vector that `matrix` maps to 0. Its entries are about 1, or else about 0."""
        null = rng.standard_normal(self.matrix.shape[0])
        for _ in range(3):
            null -= self.refine(self.matrix @ null)
        return null

    def _least_squares(self, rhs: Array) -> Array:
        """The part of `rhs` that no step can meet is removed, or it would return divided by δ."""
        if not rhs.any():
            return rhs
        for _ in range(2):
            rhs = self.matrix @ self.solve_shifted(rhs)
        return self.refine(rhs)

    def _solve(self, a: Array, b: Array, inverse: Callable[[Array], Array]) -> tuple[Array, Array]:
        qp = self.qp
        m = self.qp.m
        dx = b[m:].copy()
        dy = np.zeros(m + qp.n)
        dx[self.free] = 0
        top, bottom = (a - qp.P @ dx, b[:m] - qp.A @ dx) if dx.any() else (a, b)
        step = inverse(np.concatenate([top[self.free], bottom[self.rows]]))
        dx[self.free] = step[: len(self.free)]
        dy[self.rows] = step[len(self.free) :]
        dy[m:] = a - qp.P @ dx - qp.A.T @ dy[:m]
        dy[m + self.free] = 0
        return dx, dy

    def refine(self, rhs: Array) -> Array:
        """Solve with the true matrix, by iterative refinement."""
        step = self.solve_shifted(rhs)
        good_enough = 1e-15 * largest(rhs)
        previous = np.inf
        for _ in range(20):
            residual = rhs - self.matrix @ step
            error = largest(residual)
            if error <= good_enough or error > 0.7 * previous:
                break
            step = step + self.solve_shifted(residual)
            previous = error
        return step


def factorise(qp: QP, side: Sides, peel: bool = False) -> KKT:
    """Assemble and factorise the KKT matrix of the constraints that `side` marks as active.

    `peel` can save much time on a large matrix that has no small blocks. The result is then fit
    only for `KKT.solve`.
    """
    seconds_left()
    rows = side[: qp.m].nonzero()[0]
    free = (side[qp.m :] == 0).nonzero()[0]
    H = qp.P.select(free, free)
    J = qp.A.select(rows, free)
    matrix = blocks([[H, J.T],
                     [J, None]])  # fmt: skip
    shift = np.full(matrix.shape[0], -SHIFT)
    shift[: len(free)] = SHIFT
    if peel and border_last(matrix) is None:
        inverse = _peeled_lu(matrix, shift, len(free))
    else:
        inverse = _lu(matrix, diagonal(shift))
    return KKT(qp, side, free, rows, matrix, inverse)


def _peeled_lu(matrix: Triplets, shift: Array, variables: int) -> Callable[[Array], Array]:
    """Solve for the peeled rows' multipliers, then for the core, then for the peeled variables."""
    last, first = peeled(matrix, variables)
    if not len(last):
        return _lu(matrix, diagonal(shift))
    core = np.delete(np.arange(len(shift)), np.append(last, first))
    triangle = splu(matrix.select(last, first).tocsc(), "NATURAL", diag_pivot_thresh=0)
    solve_core = _lu(matrix.select(core, core), diagonal(shift[core]))

    def solve(rhs: Array) -> Array:
        step = np.zeros(len(rhs))
        step[first] = triangle.solve(rhs[last])
        step[core] = solve_core((rhs - matrix @ step)[core])
        step[last] = triangle.solve((rhs - matrix @ step)[first], trans="T")
        return step

    return solve


def _lu(matrix: Triplets, shift: Triplets) -> Callable[[Array], Array]:
    shifted = Triplets(
        np.concatenate([matrix.row, shift.row]),
        np.concatenate([matrix.col, shift.col]),
        np.concatenate([matrix.value, shift.value]),
        matrix.shape,
    )
    if matrix.shape[0] == 0:
        return np.copy
    if matrix.shape[0] < DENSE_BELOW:
        lu, pivots, _ = dgetrf(shifted.toarray().T, overwrite_a=True)
        return lambda rhs: dgetrs(lu, pivots, rhs)[0]
    try:
        return _sparse_lu(shifted)
    except RuntimeError as error:  # SuperLU's word for a singular matrix
        raise np.linalg.LinAlgError(error) from None


def _sparse_lu(matrix: Triplets) -> Callable[[Array], Array]:
    no_supernodes = {"relax": 1, "panel_size": 1}  # They do not pay here.
    order = border_last(matrix)
    if order is None:
        return splu(matrix.tocsc(), **no_supernodes).solve
    place = order.argsort()
    weight = np.where(is_border(matrix), BORDER_WEIGHT, 1.0)
    value = matrix.value * weight[matrix.row]
    reordered = Triplets(place[matrix.row], place[matrix.col], value, matrix.shape)
    lu = splu(reordered.tocsc(), "NATURAL", diag_pivot_thresh=0.1, **no_supernodes)
    return lambda rhs: lu.solve((rhs * weight)[order])[place]
