"""The structure of an optimum: which constraints hold it, and what about it is not unique."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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


class NonUnique(NamedTuple):
    """Masks of the variables and of the multipliers that differ between optimal pairs (x, y)."""

    variables: Mask
    multipliers: Mask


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
        CᵀΔ = 0 that raises as many of them as it can.
        """
        weak = (self.sign != 0) & (self.point.y == 0)
        if not weak.any():
            return weak
        signed = self.transposed[:, weak] @ sp.diags(self.sign[weak])
        others = self.transposed[:, self.active & ~weak]
        count = int(weak.sum())
        # The unknowns are each rise up to 1, each rise beyond that, and the rest of Δ.
        sizes = [count, count, others.shape[1]]
        cost = np.repeat([-1.0, 0, 0], sizes)
        lower = np.repeat([0, 0, -np.inf], sizes)
        upper = np.repeat([1, np.inf, np.inf], sizes)
        change = _solve_lp_or_raise(cost, sp.hstack([signed, signed, others]), 0, lower, upper)
        can_rise = change[:count] > 0.5
        weak[np.flatnonzero(weak)[can_rise]] = False
        return weak

    @property
    def strong(self) -> Mask:
        """The equalities, and the inequalities that have a multiplier in some dual solution."""
        return self.active & ~self.weak

    @cached_property
    def nearly_degenerate(self) -> Mask:
        """Constraints with a slack or a multiplier that is tiny beside its terms, but not 0."""
        y = self.point.y
        sizes = self.point.sizes
        barely_active = (self.sign * y > 0) & (np.abs(y) < 1e-6 * sizes.multipliers)
        barely_slack = ~self.active & (self.qp.slack(self.point.x) < 1e-6 * sizes.primal_scale)
        return barely_active | barely_slack

    @cached_property
    def null_vectors(self) -> list[tuple[Array, Array]]:
        """Random (dx, dy) that the KKT matrix of the strongly active constraints maps to 0."""
        kkt = self.factorise(self.strong)
        rng = np.random.default_rng(0)
        m = self.qp.m
        vectors = []
        for _ in range(3):
            null = kkt.null_vector(rng)
            dx = np.zeros(self.qp.n)
            dx[kkt.free] = null[: len(kkt.free)]
            dy = np.zeros(len(self.sign))
            dy[kkt.rows] = null[len(kkt.free) :]
            dy[m:] = -(self.qp.A.T @ dy[:m]) * (kkt.side[m:] != 0)
            vectors.append((dx * (np.abs(dx) > _NULL), dy * (np.abs(dy) > _NULL)))
        return vectors

    @cached_property
    def nonunique(self) -> NonUnique:
        dxs, dys = zip(*self.null_vectors, strict=True)
        return NonUnique(np.any(dxs, axis=0), np.any(dys, axis=0))

    @cached_property
    def redundant(self) -> Mask:
        """Active constraints whose removal leaves x optimal and the others independent."""
        redundant = np.zeros(len(self.sign), dtype=bool)
        dependent = np.flatnonzero(self.nonunique.multipliers)
        if not len(dependent):
            return redundant
        columns = self.transposed[:, dependent]
        sign = self.sign[dependent]
        y = self.point.y[dependent]

        # A vertex of the multipliers rests on independent constraints. The LP's unknowns are the
        # positive and then the negative parts of y.
        upper = np.where(np.concatenate([sign >= 0, sign <= 0]), np.inf, 0)
        lower = np.zeros(len(upper))
        cost = np.ones(len(upper))
        gradient = columns @ (y / (largest(y) or 1))
        parts = _solve_lp_or_raise(cost, sp.hstack([columns, -columns]), gradient, lower, upper)
        preference = np.where(parts.reshape(2, -1).sum(axis=0) > 0, 1, 1e-4)

        # QR with pivoting completes that basis, in each group of constraints that share variables.
        group = connected_components(abs(columns.T) @ abs(columns), directed=False)[1]
        for label in range(group.max() + 1):
            seconds_left()
            members = np.flatnonzero(group == label)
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

    def factorise(self, kept: Mask) -> KKT:
        """Factorise the KKT matrix of the `kept` ones among the active constraints."""
        return factorise(self.qp, (self.point.kkt.side * kept).astype(np.int8))


@dataclass(frozen=True, eq=False)
class Structure(Degeneracy):
    """The degeneracy of an optimum, with that optimum in the model's own units."""

    optimum: Optimum

    @cached_property
    def lagrangian_gradient(self) -> Array:
        return self.optimum.lagrangian_gradient()


def _solve_lp_or_raise(
    cost: Array, A: sp.spmatrix, b: Array | float, lower: Array, upper: Array
) -> Array:
    result = solve_lp(cost, A, b, lower, upper)
    if result.status != 0:
        raise SolverError(f"The multipliers could not be analysed: {result.message}")
    return result.x
