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


class _Derivative(NamedTuple):
    """In scaled units. `point` has the piece's active set; `sizes` set the round-off of each."""

    dx: Array
    dy: Array
    point: Optimum | None
    sizes: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Piece:
    """The smooth piece of x*(θ) that `direction` leads into. Each part is computed when asked for.

    All slopes are NaN if the problem has no solution on that side.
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

    @cached_property
    def breaks_a_tie(self) -> bool:
        """Whether the optimal pairs (x, y) differ in how the direction changes their value."""
        structure, linear, data = self.structure, self.linear, self.change.data
        if not self.change.exists or linear.parting(structure.qp).any():
            return True
        if self.turns_dependent_rows:
            return True
        moves, shifts = structure.loose
        between_ties = (
            data.A.value[shifts[data.A.row] & moves[data.A.col]],
            data.P.value[moves[data.P.row] & moves[data.P.col]],
        )
        return self.tilt > ROUNDOFF or any(values.any() for values in between_ties)

    @cached_property
    def turns_dependent_rows(self) -> bool:
        """Whether coefficients change so that dependent constraints may cease to be that."""
        dA, free = self.change.data.A.T, self.structure.point.kkt.free
        if not dA.value.any():
            return False
        nulls = (dy[: dA.shape[1]] for _, dy in self.structure.null_vectors)
        return any(without_noise(dA @ dy, 1e4 * (abs(dA) @ np.abs(dy)))[free].any() for dy in nulls)

    @cached_property
    def tilt(self) -> float:
        """How much that change varies among the optimal pairs, as a share of its terms."""
        linear, origin = self.linear, self.linear.origin
        bounds, (moves, shifts) = linear.bounds(self.structure.point.kkt.side), self.structure.loose
        if not (linear.cost[moves].any() or bounds[shifts].any()):
            return 0.0
        return max(
            max(_share(dx, linear.cost, origin.dual_scale), _share(dy, bounds, origin.primal_scale))
            for dx, dy in self.structure.null_vectors
        )

    @cached_property
    def suspects(self) -> Mask:
        """The constraints that may not stay as they are."""
        structure, linear = self.structure, self.linear
        qp, kkt, m = structure.qp, structure.point.kkt, structure.qp.m
        suspects, bounds = linear.parting(qp), linear.bounds(kkt.side)
        if not (self.breaks_a_tie or structure.weak.any()):
            return suspects
        dx, dy = kkt.nearest(-linear.cost, bounds)
        # Dependent constraints that move apart cannot all stay tight.
        terms = (abs(qp).activity(np.abs(dx)) + linear.origin.primal_scale) * structure.active
        strain = without_noise(
            (qp.activity(dx) - bounds) * structure.active, 100 * terms + largest(terms)
        )
        if strain.any():
            strain[m:] = (qp.A.T @ strain[:m]) * structure.active[m:]
            return suspects | (np.abs(strain) > 1e-6 * largest(strain))
        # A weakly active constraint that needs a multiplier to stay tight lets go on one side.
        terms = abs(qp).stationarity(np.abs(dx), np.abs(dy)) - np.abs(qp.q) + np.abs(linear.cost)
        terms = np.concatenate([np.full(m, largest(dy[:m])), terms])
        return suspects | (structure.weak & (np.abs(dy) > 1e-15 * terms))

    @cached_property
    def is_smooth(self) -> bool:
        """True if the active set holds, so that one linear solve gives the derivative."""
        if self.breaks_a_tie or self.suspects.any():
            return False
        return not _undetermined(self.structure, self.structure, self.change).any()

    @cached_property
    def landing(self) -> cones.Landing | None:
        point = self.structure.point
        if not self.breaks_a_tie:
            return cones.Landing(point.x, point.y, 0.0, 0.0)
        if not self.change.exists:
            return None
        return cones.landing(self.structure, self.change, self.solver)

    @cached_property
    def jumps(self) -> Mask:
        """The variables that are not continuous."""
        x = self.structure.point.x
        return np.zeros(len(x), dtype=bool) if self.landing is None else self.landing.x != x

    @cached_property
    def exists(self) -> bool:
        """If dependent rows turn, they can hold to first order and yet part at once."""
        if self.landing is None:
            return False
        turns = self.change.data.A.value[self.structure.loose[1][self.change.data.A.row]].any()
        return not (turns and self.breaks_a_tie) or self.point is not None

    @cached_property
    def value_slope(self) -> float:
        if self.landing is None or not self.exists:
            return np.nan
        cost, atoms = self.structure.optimum.scaling.cost, self.change.atoms
        slope = float(self.structure.lagrangian_gradient @ atoms + self.landing.gain * cost)
        if self.landing.terms * cost <= 1e6 * max(abs(slope), 1e-3) or self.start is None:
            return slope
        # Its two parts cancel, so it is worth working the slope out afresh where it lands.
        return float(self._as_optimum(self.start, self.start.kkt).lagrangian_gradient() @ atoms)

    @property
    def point(self) -> Optimum | None:
        """The optimum at the start of the piece, with the piece's active set."""
        return self.derivative.point

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """(dx, dy) along the direction; NaN for a variable that jumps."""
        unit, found = self.structure.optimum.scaling, self.derivative
        return np.where(self.jumps, np.nan, found.dx * unit.variable), found.dy * unit.multiplier

    @cached_property
    def derivative(self) -> _Derivative:
        structure, optimum, point = self.structure, self.structure.optimum, self.structure.point
        if self.is_smooth:
            dx, dy = point.kkt.solve_exactly(-self.linear.cost, self.linear.bounds(point.kkt.side))
            return _Derivative(dx, dy, optimum)
        unknown = _Derivative(np.nan * point.x, np.nan * point.y, None)
        if (start := self.start) is None:
            return unknown
        found = cones.on_critical_cone(start, self.change, self.solver)
        if found is None or not cones.goes_on(start, found, self.change, self.solver):
            return unknown
        both = np.concatenate([found.x, found.y])
        cone = Degeneracy(found)
        both[_undetermined(structure, cone, self.change)] = np.nan
        both[: len(point.x)][cone.loose[0] & ~structure.loose[0]] = np.nan  # A tie opens up there.
        side = np.where(start.y != 0, start.kkt.side, found.kkt.side)
        landed = self._as_optimum(start, replace(found.kkt, qp=structure.qp, side=side))
        sizes = np.concatenate([found.sizes.variables, found.sizes.multipliers])
        return _Derivative(both[: len(point.x)], both[len(point.x) :], landed, sizes)

    def _as_optimum(self, point: CheckedPoint, kkt: KKT) -> Optimum:
        optimum = self.structure.optimum
        unit = optimum.scaling
        return replace(optimum, x=point.x * unit.variable, y=point.y * unit.multiplier, kkt=kkt)

    @cached_property
    def start(self) -> CheckedPoint | None:
        """The landing, solved to round-off."""
        point, landing = self.structure.point, self.landing
        if landing is None:
            return None
        if np.array_equal(landing.x, point.x) and np.array_equal(landing.y, point.y):
            return point
        qp, equality = point.kkt.qp, point.kkt.qp.lower == point.kkt.qp.upper
        side = np.where(equality & (landing.y == 0), 1, np.sign(landing.y)).astype(np.int8)
        return solve_active_set(qp, landing.x, landing.y, side, point.data_scales, None)


@dataclass(frozen=True, eq=False)
class BothSides:
    """The pieces along and against a direction. `corners` are non-smooth terms that it moves."""

    right: Piece
    left: Piece
    corners: list[str]

    @cached_property
    def value_has_kink(self) -> bool:
        if not (self.corners or self.right.breaks_a_tie):
            return False
        # An LP's optima extend along every null vector, so a clear tilt needs no more proof.
        if not (self.corners or self.right.structure.qp.P.value.any()) and self.right.tilt > 1e-6:
            return True
        right, left = self.right.landing, self.left.landing
        if right is None or left is None or not (self.right.exists and self.left.exists):
            return True
        if self.corners:
            slopes = np.array([self.right.value_slope, self.left.value_slope])
            return bool(abs(slopes.sum()) > 1e-12 * largest(slopes))
        return abs(right.gain) + abs(left.gain) > 10 * ROUNDOFF * (right.terms + left.terms)

    @cached_property
    def is_kink(self) -> bool:
        """Whether the two sides differ in the value, or in any variable or dual that is unique."""
        if not self.corners and self.right.is_smooth:
            return False
        if self.value_has_kink or self.right.jumps.any() or self.left.jumps.any():
            return True
        right, left = self.right.derivative, self.left.derivative
        ahead, back = (np.concatenate([each.dx, each.dy]) for each in (right, left))
        differ = without_noise(ahead + back, 10 * (right.sizes + left.sizes))
        same = np.abs(differ) <= 1e-9 * np.abs(ahead)
        return not same[~np.concatenate(self.right.structure.loose)].all()

    @property
    def constraints(self) -> Index:
        return np.flatnonzero(self.right.suspects | self.left.suspects)


def _share(null: Array, rates: Array, sizes: Array | float) -> float:
    return float(abs(null @ rates) / (np.abs(null) @ (sizes * (rates != 0)) + 1e-300))


def _undetermined(structure: Structure, piece: Degeneracy, change: Change) -> Mask:
    """Which unique variables and duals have a derivative that depends on one that is not unique.

    That takes a parameter which multiplies the latter. Second-order terms then decide.
    """
    qp, kkt, d = piece.qp, piece.point.kkt, change.data
    found = np.zeros(qp.n + qp.m + qp.n, dtype=bool)
    if not change.multiplies:
        return found
    curvature = largest(qp.P.value) or 1.0
    for dx, dy in piece.null_vectors:
        forces = abs(d.P) @ np.abs(dx) + abs(d.A).T @ np.abs(dy[: qp.m])
        a = without_noise(d.P @ dx + d.A.T @ dy[: qp.m], 1e4 * forces)
        b = without_noise(d.A @ dx, 1e4 * (abs(d.A) @ np.abs(dx))) * (kkt.side[: qp.m] != 0)
        if a.any() or b.any():
            on_x, on_y = kkt.nearest(a, np.concatenate([b, np.zeros(qp.n)]))
            # What the free variables cannot make up for may take others off their bounds.
            strain = (b - qp.A @ on_x) * (kkt.side[: qp.m] != 0)
            on_x = on_x + kkt.nearest(0 * a, np.concatenate([0 * b, qp.A.T @ strain]))[0]
            found[: qp.n] |= np.abs(on_x) > 1e-8 * (largest(a) / curvature + largest(b))
            found[qp.n :] |= np.abs(on_y) > 1e-8 * (largest(a) + curvature * largest(b))
    return found & ~np.concatenate(structure.loose)
