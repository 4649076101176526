"""Directional derivatives that stay right where the active set changes.

Most directions keep the active set, and one solve with the KKT matrix gives their derivative. The
others are found out first, and get theirs from the QPs in `cones.py`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sensitivity.analyse import cones
from sensitivity.analyse.change import Change, Linearised
from sensitivity.analyse.structure import Degeneracy, Structure
from sensitivity.solve.kkt import KKT
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.refine.checked_point import CheckedPoint, solve_active_set
from sensitivity.solve.refine.roundoff import ROUNDOFF, without_noise
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Index, Mask, largest


class ScaledDerivative(NamedTuple):
    """(dx, dy) in scaled units. `point` has the piece's active set; `sizes` set the round-off."""

    dx: Array
    dy: Array
    point: Optimum | None
    sizes: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Piece:
    """The smooth piece of x*(θ) that `direction` leads into. Each part is computed when asked for.

    All derivatives are NaN if the problem has no solution on that side.
    """

    structure: Structure
    solver: Solver
    direction: Array

    @cached_property
    def change(self) -> Change:
        return Change.along(self.structure.optimum, self.direction)

    @cached_property
    def linear(self) -> Linearised:
        return self.change.at(self.structure.point)

    @property
    def active_bounds(self) -> Array:
        """db − dC x on the active constraints, and elsewhere 0."""
        return self.linear.active_bounds(self.structure.point.kkt.side)

    def least_squares_derivative(self) -> tuple[Array, Array]:
        """Return the scaled (dx, dy) that comes nearest to keeping the active set."""
        return self.structure.point.kkt.nearest(-self.linear.cost, self.active_bounds)

    @cached_property
    def breaks_a_tie(self) -> bool:
        """Whether the optimal pairs (x, y) differ in how the direction changes their value."""
        if not self.change.exists or self.linear.splits_equality(self.structure.qp).any():
            return True
        if self._perturbs_dependent_rows():
            return True
        variables, multipliers = self.structure.nonunique
        dA = self.change.data.A
        dP = self.change.data.P
        in_matrix = dA.value[multipliers[dA.row] & variables[dA.col]].any()
        in_hessian = dP.value[variables[dP.row] & variables[dP.col]].any()
        return bool(self.value_spread > ROUNDOFF or in_matrix or in_hessian)

    @cached_property
    def value_spread(self) -> float:
        """How the Lagrangian's derivative varies among optimal pairs, as a share of its terms."""
        cost = self.linear.cost
        bounds = self.active_bounds
        variables, multipliers = self.structure.nonunique
        if not (cost[variables].any() or bounds[multipliers].any()):
            return 0.0
        scales = self.linear.scales
        spreads = []
        for dx, dy in self.structure.null_vectors:
            spreads.append(_relative_product(dx, cost, scales.dual_scale))
            spreads.append(_relative_product(dy, bounds, scales.primal_scale))
        return max(spreads)

    @cached_property
    def may_switch(self) -> Mask:
        """The constraints that may enter or leave the active set."""
        structure = self.structure
        linear = self.linear
        qp = structure.qp
        m = qp.m
        splits = linear.splits_equality(qp)
        if not (self.breaks_a_tie or structure.weak.any()):
            return splits
        dx, dy = self.least_squares_derivative()

        # Dependent constraints that move apart cannot all stay tight.
        terms = (abs(qp).activity(np.abs(dx)) + linear.scales.primal_scale) * structure.active
        residual = (qp.activity(dx) - self.active_bounds) * structure.active
        residual = without_noise(residual, 100 * terms + largest(terms))
        if residual.any():
            residual[m:] = (qp.A.T @ residual[:m]) * structure.active[m:]
            return splits | (np.abs(residual) > 1e-6 * largest(residual))

        # A weakly active constraint that needs a multiplier to stay tight is slack on one side.
        terms = abs(qp).stationarity(np.abs(dx), np.abs(dy)) - np.abs(qp.q) + np.abs(linear.cost)
        terms = np.concatenate([np.full(m, largest(dy[:m])), terms])
        return splits | (structure.weak & (np.abs(dy) > 1e-15 * terms))

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the active set holds, so that one linear solve gives the derivative."""
        if self.breaks_a_tie or self.may_switch.any():
            return False
        return not _undetermined(self.structure, self.structure, self.change).any()

    @cached_property
    def limit_point(self) -> cones.LimitPoint | None:
        """The optimal pair at which the piece starts, or None if there is none."""
        if not self.breaks_a_tie:
            return cones.LimitPoint(self.structure.point.x, self.structure.point.y)
        if not self.change.exists:
            return None
        return cones.find_limit_point(self.structure, self.change, self.solver)

    @cached_property
    def jumps(self) -> Mask:
        """The variables that are not continuous."""
        x = self.structure.point.x
        if self.limit_point is None:
            return np.zeros(len(x), dtype=bool)
        return self.limit_point.x != x

    @cached_property
    def exists(self) -> bool:
        """Whether the problem has a solution after a small step in this direction."""
        if self.limit_point is None:
            return False
        dA = self.change.data.A
        is_dependent = self.structure.nonunique.multipliers[dA.row]
        if dA.value[is_dependent].any() and self.breaks_a_tie:
            # Dependent rows whose coefficients change can hold to first order and yet conflict.
            return self.point is not None
        return True

    @cached_property
    def value_derivative(self) -> float:
        """The directional derivative of the optimal value."""
        limit = self.limit_point
        if limit is None or not self.exists:
            return np.nan
        unit = self.structure.optimum.scaling.cost
        atoms = self.change.atoms
        derivative = float(self.structure.lagrangian_gradient @ atoms + limit.gain * unit)
        if limit.gain_scale * unit <= 1e6 * max(abs(derivative), 1e-3) or self._start is None:
            return derivative
        # Its two parts cancel, so it is worth computing afresh at the limit point.
        return float(self._as_optimum(self._start, self._start.kkt).lagrangian_gradient() @ atoms)

    @property
    def point(self) -> Optimum | None:
        """The optimum at the start of the piece, with the piece's active set."""
        return self.derivative.point

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """(dx, dy) in the model's units, with NaN for a variable that jumps."""
        unit = self.structure.optimum.scaling
        dx = self.derivative.dx * unit.variable
        dy = self.derivative.dy * unit.multiplier
        return np.where(self.jumps, np.nan, dx), dy

    @cached_property
    def derivative(self) -> ScaledDerivative:
        """The scaled derivative of the solution, from the start of the piece."""
        structure = self.structure
        point = structure.point
        if self.is_smooth:
            dx, dy = point.kkt.solve_exactly(-self.linear.cost, self.active_bounds)
            return ScaledDerivative(dx, dy, structure.optimum)

        unknown = ScaledDerivative(np.nan * point.x, np.nan * point.y, None)
        start = self._start
        if start is None:
            return unknown
        found = cones.solve_on_critical_cone(start, self.change, self.solver)
        if found is None:
            return unknown
        if not cones.is_feasible_to_second_order(start, found, self.change, self.solver):
            return unknown

        cone = Degeneracy(found)
        is_undetermined = _undetermined(structure, cone, self.change)
        becomes_nonunique = cone.nonunique.variables & ~structure.nonunique.variables
        n = len(point.x)
        dx = np.where(is_undetermined[:n] | becomes_nonunique, np.nan, found.x)
        dy = np.where(is_undetermined[n:], np.nan, found.y)
        side = np.where(start.y != 0, start.kkt.side, found.kkt.side)
        optimum = self._as_optimum(start, replace(found.kkt, qp=structure.qp, side=side))
        sizes = np.concatenate([found.sizes.variables, found.sizes.multipliers])
        return ScaledDerivative(dx, dy, optimum, sizes)

    @cached_property
    def _start(self) -> CheckedPoint | None:
        """The limit point, solved to round-off."""
        point = self.structure.point
        limit = self.limit_point
        if limit is None:
            return None
        if np.array_equal(limit.x, point.x) and np.array_equal(limit.y, point.y):
            return point
        qp = point.kkt.qp
        is_equality = qp.lower == qp.upper
        side = np.where(is_equality & (limit.y == 0), 1, np.sign(limit.y)).astype(np.int8)
        return solve_active_set(qp, limit.x, limit.y, side, point.data_scales, None)

    def _perturbs_dependent_rows(self) -> bool:
        """Return whether coefficients change so that dependent rows may become independent."""
        transposed = self.change.data.A.T
        if not transposed.value.any():
            return False
        for _, dy in self.structure.null_vectors:
            on_rows = dy[: self.structure.qp.m]
            terms = abs(transposed) @ np.abs(on_rows)
            residual = without_noise(transposed @ on_rows, 1e4 * terms)
            if residual[self.structure.point.kkt.free].any():
                return True
        return False

    def _as_optimum(self, point: CheckedPoint, kkt: KKT) -> Optimum:
        optimum = self.structure.optimum
        unit = optimum.scaling
        return replace(optimum, x=point.x * unit.variable, y=point.y * unit.multiplier, kkt=kkt)


@dataclass(frozen=True, eq=False)
class BothSides:
    """The pieces along and against a direction. `corners` are non-smooth terms that it moves."""

    right: Piece
    left: Piece
    corners: list[str]

    @cached_property
    def value_has_kink(self) -> bool:
        """Whether the two one-sided derivatives of the optimal value differ."""
        if not self.corners:
            if not self.right.breaks_a_tie:
                return False
            # An LP's optima extend along every null vector, so a clear spread needs no more proof.
            is_lp = not self.right.structure.qp.P.value.any()
            if is_lp and self.right.value_spread > 1e-6:
                return True
        right = self.right.limit_point
        left = self.left.limit_point
        if right is None or left is None or not (self.right.exists and self.left.exists):
            return True
        if self.corners:
            derivatives = np.array([self.right.value_derivative, self.left.value_derivative])
            return bool(abs(derivatives.sum()) > 1e-12 * largest(derivatives))
        roundoff = 10 * ROUNDOFF * (right.gain_scale + left.gain_scale)
        return abs(right.gain) + abs(left.gain) > roundoff

    @cached_property
    def is_kink(self) -> bool:
        """Whether the two sides differ in the value, or in any variable or dual that is unique."""
        if not self.corners and self.right.is_smooth:
            return False
        if self.value_has_kink or self.right.jumps.any() or self.left.jumps.any():
            return True
        right = self.right.derivative
        left = self.left.derivative
        forward = np.concatenate([right.dx, right.dy])
        backward = np.concatenate([left.dx, left.dy])
        difference = without_noise(forward + backward, 10 * (right.sizes + left.sizes))
        agrees = np.abs(difference) <= 1e-9 * np.abs(forward)
        is_unique = ~np.concatenate(self.right.structure.nonunique)
        return not agrees[is_unique].all()

    @property
    def constraints(self) -> Index:
        """The constraints that may enter or leave the active set on either side."""
        return np.flatnonzero(self.right.may_switch | self.left.may_switch)


def _relative_product(null: Array, rates: Array, sizes: Array | float) -> float:
    """Return |null · rates| as a share of the size of its terms."""
    return float(abs(null @ rates) / (np.abs(null) @ (sizes * (rates != 0)) + 1e-300))


def _undetermined(structure: Structure, piece: Degeneracy, change: Change) -> Mask:
    """Mark the unique variables and duals whose derivative depends on one that is not unique.

    That takes a parameter which multiplies the latter. Second-order terms then decide.
    """
    qp = piece.qp
    found = np.zeros(qp.n + qp.m + qp.n, dtype=bool)
    if not change.moves_matrices:
        return found
    kkt = piece.point.kkt
    d = change.data
    is_active_row = kkt.side[: qp.m] != 0
    curvature = largest(qp.P.value) or 1.0
    for dx, dy in piece.null_vectors:
        dual_scale = abs(d.P) @ np.abs(dx) + abs(d.A).T @ np.abs(dy[: qp.m])
        a = without_noise(d.P @ dx + d.A.T @ dy[: qp.m], 1e4 * dual_scale)
        b = without_noise(d.A @ dx, 1e4 * (abs(d.A) @ np.abs(dx))) * is_active_row
        if a.any() or b.any():
            on_x, on_y = kkt.nearest(a, np.concatenate([b, np.zeros(qp.n)]))
            # What the free variables cannot make up for may take others off their bounds.
            residual = (b - qp.A @ on_x) * is_active_row
            on_x = on_x + kkt.nearest(0 * a, np.concatenate([0 * b, qp.A.T @ residual]))[0]
            found[: qp.n] |= np.abs(on_x) > 1e-8 * (largest(a) / curvature + largest(b))
            found[qp.n :] |= np.abs(on_y) > 1e-8 * (largest(a) + curvature * largest(b))
    return found & ~np.concatenate(structure.nonunique)
