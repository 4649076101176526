"""The structure of an optimum: which constraints hold it, and what about it is not unique."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from sensitivity.clock import seconds_left
from sensitivity.errors import SolverError
from sensitivity.qp import QP
from sensitivity.solve.diagnosis import solve_lp
from sensitivity.solve.kkt import KKT, factorise
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.refine.checked_point import CheckedPoint
from sensitivity.sparse import Array, Mask, largest

_NULL = 1e-10
"""A smaller entry of a null vector is round-off."""


@dataclass(frozen=True, eq=False)
class Degeneracy:
    """Masks over the m + n constraints and the n variables of a scaled problem's solution."""

    point: CheckedPoint

    @property
    def qp(self) -> QP:
        return self.point.kkt.qp

    @cached_property
    def active(self) -> Mask:
        return self.point.kkt.side != 0

    @cached_property
    def sign(self) -> Array:
        """The sign that each multiplier must have; 0 for equalities and inactive constraints."""
        return np.where(self.qp.lower == self.qp.upper, 0.0, self.point.kkt.side)

    @cached_property
    def transposed(self) -> sp.csc_matrix:
        """Cᵀ: a column for each constraint."""
        return sp.hstack([self.qp.A.T.tocsc(), sp.eye(self.qp.n)], format="csc")

    @cached_property
    def weak(self) -> Mask:
        """Active inequalities whose multiplier is 0 in every dual solution.

        A multiplier that is 0 here may be positive in another one. The LP looks for a change Δ with
        CᵀΔ = 0 that lifts as many of them as it can.
        """
        weak = (self.sign != 0) & (self.point.y == 0)
        if weak.any():
            pushed = self.transposed[:, weak] @ sp.diags(self.sign[weak])
            others = self.transposed[:, self.active & ~weak]
            sizes = [int(weak.sum()), int(weak.sum()), others.shape[1]]  # lift ≤ 1, more lift, Δ
            cost, lower, upper = (
                np.repeat(values, sizes)
                for values in ([-1.0, 0, 0], [0, 0, -np.inf], [1, np.inf, np.inf])
            )
            lift = _vertex(cost, sp.hstack([pushed, pushed, others]), 0, lower, upper)
            weak[weak.nonzero()[0][lift[: sizes[0]] > 0.5]] = False
        return weak

    @cached_property
    def nearly_degenerate(self) -> Mask:
        """Constraints with a slack or a multiplier that is tiny beside its terms, but not 0."""
        point, slack = self.point, self.qp.slack(self.point.x)
        barely_held = (self.sign * point.y > 0) & (np.abs(point.y) < 1e-6 * point.sizes.multipliers)
        return barely_held | (~self.active & (slack < 1e-6 * point.sizes.primal_scale))

    @cached_property
    def null_vectors(self) -> list[tuple[Array, Array]]:
        """Random (dx, dy) that the KKT matrix of the strongly active constraints maps to 0."""
        kkt, rng = self.factorised(self.active & ~self.weak), np.random.default_rng(0)
        m, free, vectors = self.qp.m, len(kkt.free), []
        for _ in range(3):
            null = kkt.null_vector(rng)
            dx, dy = np.zeros(self.qp.n), np.zeros(len(self.sign))
            dx[kkt.free], dy[kkt.rows] = null[:free], null[free:]
            dy[m:] = -(self.qp.A.T @ dy[:m]) * (kkt.side[m:] != 0)
            vectors.append((dx * (np.abs(dx) > _NULL), dy * (np.abs(dy) > _NULL)))
        return vectors

    @cached_property
    def loose(self) -> tuple[Mask, Mask]:
        """The variables and the multipliers that are not unique."""
        variables, duals = (np.any(part, axis=0) for part in zip(*self.null_vectors, strict=True))
        return variables, duals

    @cached_property
    def redundant(self) -> Mask:
        """Active constraints whose removal leaves x optimal and the others independent."""
        redundant, dependent = np.zeros(len(self.sign), bool), self.loose[1].nonzero()[0]
        if not len(dependent):
            return redundant
        columns, sign = self.transposed[:, dependent], self.sign[dependent]
        # A vertex of the multipliers rests on independent constraints; QR completes the basis.
        upper = np.where(np.concatenate([sign >= 0, sign <= 0]), np.inf, 0)
        y = self.point.y[dependent]
        force = columns @ (y / (largest(y) or 1))
        cost, lower = np.ones(len(upper)), np.zeros(len(upper))
        parts = _vertex(cost, sp.hstack([columns, -columns]), force, lower, upper)
        preference = np.where(parts.reshape(2, -1).sum(axis=0) > 0, 1, 1e-4)
        group = connected_components(abs(columns.T) @ abs(columns), directed=False)[1]
        for label in range(group.max() + 1):
            seconds_left()
            members = (group == label).nonzero()[0]
            block = columns[:, members]
            dense = block[np.unique(block.indices)].toarray()
            rank = np.linalg.matrix_rank(dense, tol=1e-9) if dense.size else 0
            if rank:
                order = qr(dense * preference[members], mode="r", pivoting=True)[1]
                members = members[order[rank:]]
            redundant[dependent[members]] = True
        return redundant

    @property
    def states(self) -> np.ndarray:
        masks = [~self.active, self.weak, self.redundant]
        return np.select(masks, ["inactive", "weakly active", "redundant"], "active")

    def factorised(self, kept: Mask) -> KKT:
        return factorise(self.qp, (self.point.kkt.side * kept).astype(np.int8))


@dataclass(frozen=True, eq=False)
class Structure(Degeneracy):
    """The degeneracy of an optimum, with that optimum in the model's own units."""

    optimum: Optimum

    @cached_property
    def lagrangian_gradient(self) -> Array:
        return self.optimum.lagrangian_gradient()


def _vertex(cost: Array, A: sp.spmatrix, b: Array | float, lower: Array, upper: Array) -> Array:
    result = solve_lp(cost, A, b, lower, upper)
    if result.status != 0:
        raise SolverError(f"The multipliers could not be analysed: {result.message}")
    return result.x
