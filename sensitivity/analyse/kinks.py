"""Directional derivatives that stay right where the active set changes.

At a kink, the derivative in a direction is that of the smooth piece that the direction leads into.
That piece is found by solving a little way along, and its derivative is extrapolated back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sensitivity.analyse.structure import Structure
from sensitivity.errors import InfeasibleError, ModelError, UnboundedError
from sensitivity.solve.checked import Guess, solve_checked
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Index, Mask, largest

STEPS = (1e-4, 1e-5, 1e-6, 1e-7)
"""How far to move the scaled data, until the point is on the piece next to the kink."""


@dataclass(frozen=True, eq=False)
class Piece:
    """The smooth piece of x*(θ) that `direction` leads into, as weighted points on it.

    Without points, the problem has no solution on that side. `jumps` marks the variables that
    are not continuous there.
    """

    origin: Optimum
    direction: Array
    points: Sequence[tuple[float, Optimum]]
    jumps: Mask

    def limit(self, slope: Callable[[Optimum], Array]) -> Array:
        """What `slope` tends to on the way back to the origin; NaN where there is no piece."""
        if not self.points:
            return np.nan * slope(self.origin)
        return np.sum([weight * slope(point) for weight, point in self.points], axis=0)

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """(dx, dy) along the direction; NaN for a variable that jumps."""
        both = self.limit(lambda point: np.concatenate(point.forward(self.direction)))
        dx, dy = np.split(both, [len(self.jumps)])
        noise = 1e-17 * self.origin.scaling.variable / step_unit(self.origin, self.direction)
        dx[np.abs(dx) < noise] = 0
        dx[self.jumps] = np.nan
        return dx, dy

    @cached_property
    def value_slope(self) -> float:
        return float(self.limit(lambda point: point.value_gradient() @ self.direction))


@dataclass(frozen=True, eq=False)
class Sides:
    """The pieces along and against a direction. `constraints` make a kink; none if it is smooth."""

    right: Piece
    left: Piece
    constraints: Index

    @property
    def is_kink(self) -> bool:
        return len(self.constraints) > 0 or bool(self.right.jumps.any() or self.left.jumps.any())


def both_sides(structure: Structure, solver: Solver, direction: Array) -> Sides:
    optimum, none = structure.optimum, np.zeros(0, dtype=np.intp)
    constraints, unstable = suspects(structure, direction)
    if not len(constraints) and not unstable:
        steady = np.zeros(len(optimum.x), dtype=bool)
        right, left = (Piece(optimum, d, [(1.0, optimum)], steady) for d in (direction, -direction))
        return Sides(right, left, none)
    right, left = (_piece(structure, solver, d) for d in (direction, -direction))
    unit = step_unit(optimum, direction)
    ahead, back = (unit * p.slopes[0] / optimum.scaling.variable for p in (right, left))
    unique = ~structure.loose[0]
    tolerance = 1e-6 * (1e-2 + largest(np.nan_to_num(ahead[unique])))
    same = (np.abs(ahead + back)[unique] <= tolerance).all()
    slopes = unit * np.array([right.value_slope, left.value_slope]) / optimum.scaling.cost
    same &= abs(slopes.sum()) <= 1e-6 * (1e-2 + abs(slopes[0]))
    return Sides(right, left, none if same else constraints)


def suspects(structure: Structure, direction: Array) -> tuple[Index, bool]:
    """The constraints that may not all stay active, and whether x may not stay stationary."""
    optimum, qp = structure.optimum, structure.qp
    a, b = scaled_perturbation(optimum, direction)
    dx, dy = optimum.kkt.solve(a, b)
    activity = qp.activity(dx)
    # Dependent constraints that move apart cannot all stay tight.
    torn = structure.active & (np.abs(activity - b) > 1e-8 * (1 + largest(activity)))
    if torn.any():
        strain = np.where(torn, activity - b, 0)
        torn[qp.m :] |= structure.active[qp.m :] & (
            np.abs(qp.A.T @ strain[: qp.m]) > 1e-6 * largest(strain)
        )
        return torn.nonzero()[0], True
    # A weakly active constraint that needs a multiplier to stay tight lets go on one side.
    pulled = structure.weak & (np.abs(dy) > 1e-11 * (1 + largest(dy)))
    drift = qp.P @ dx + qp.A.T @ dy[: qp.m] + dy[qp.m :] - a
    unstable = largest(drift) > 1e-8 * (1 + largest(dy))
    return np.flatnonzero(pulled | _parting(optimum, direction)), unstable


def _parting(optimum: Optimum, direction: Array) -> Mask:
    """Constraints whose two bounds happen to meet, and move apart."""
    change = optimum.data_change(direction)
    return (optimum.qp.lower == optimum.qp.upper) & (change.lower != change.upper)


def step_unit(optimum: Optimum, direction: Array) -> float:
    """The step along `direction` that changes the scaled data by about 1."""
    change, qp = optimum.scaling.apply(optimum.data_change(direction)), optimum.kkt.qp
    limits = [change.lower / (1 + np.abs(qp.lower)), change.upper / (1 + np.abs(qp.upper))]
    size = max(map(largest, (change.P.value, change.q, change.A.value, *limits)))
    if size > 0:
        return 1 / size
    # The data do not depend on these parameters, so their own size is the only scale there is.
    return (largest(optimum.theta[direction != 0]) or 1) / (largest(direction) or 1)


def scaled_perturbation(optimum: Optimum, direction: Array) -> tuple[Array, Array]:
    a, b = optimum.perturbation(direction * step_unit(optimum, direction))
    return a * optimum.scaling.variable / optimum.scaling.cost, b / optimum.scaling.constraint


def _piece(structure: Structure, solver: Solver, direction: Array) -> Piece:
    optimum = structure.optimum
    unit, size = step_unit(optimum, direction), optimum.scaling.variable
    piece = Piece(optimum, direction, [], np.zeros(len(size), dtype=bool))
    start = Guess(optimum.x, optimum.y)
    for step in STEPS:
        length = step * unit
        try:
            far, near = (
                solve_checked(optimum.program, optimum.theta + t * direction, solver, start)
                for t in (length, length / 2)
            )
        except (InfeasibleError, UnboundedError, ModelError):
            if step > 1e-5:
                continue
            break  # A still smaller step would hide inside the tolerance of the check.
        slope_far, slope_near = far.forward(direction)[0], near.forward(direction)[0]
        # The midpoint rule, from the far point back to the origin.
        miss = np.abs(far.x - length * slope_near - optimum.x) / size
        moved = largest((length * slope_near / size)[~structure.loose[0]])
        jumps = miss > 1e-10 + 1e-5 * moved
        same = np.array_equal(far.kkt.side != 0, near.kkt.side != 0)
        same = same or largest((slope_far - slope_near) * length / size) <= 1e-3 * moved
        points = [(2.0, near), (-1.0, far)] if same else [(1.0, near)]
        piece = Piece(optimum, direction, points, jumps)
        if same and not (jumps & ~structure.loose[0]).any():
            break
    return piece
