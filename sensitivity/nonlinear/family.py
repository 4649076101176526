"""Solve one nonlinear program at many θ, for its optimal values and their gradients alone."""

from dataclasses import dataclass

import numpy as np

from sensitivity.clock import time_limit
from sensitivity.compile.program import OBJECTIVE
from sensitivity.nonlinear.program import NonlinearProgram
from sensitivity.nonlinear.search import Point
from sensitivity.nonlinear.solving import LocalSolver
from sensitivity.solve.family import Family
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Mask

NOISE = 1e-10
"""An interior-point method leaves less than this of a variable that belongs at 0."""


@dataclass(frozen=True, eq=False)
class LocalFamily(Family):
    nonlinear: NonlinearProgram

    def values(self, function: str = OBJECTIVE) -> Array:
        if function != OBJECTIVE:
            return super().values(function)
        members = zip(self.x, self.atoms, strict=True)
        return np.array([self.nonlinear.values(x, atoms)[0][-1] for x, atoms in members])

    def value_gradient(self, weights: Array) -> Array:
        members = zip(self.thetas, self.atoms, self.x, self.y, strict=True)
        gradients = [
            self.program.parameters.pull(theta, self.nonlinear.lagrangian_slope(x, y, atoms))
            for theta, atoms, x, y in members
        ]
        return weights @ np.array(gradients)


def solve_local_family(
    local: LocalSolver, thetas: Array, solver: Solver, follows: Mask
) -> LocalFamily:
    """A member that `follows` the one before starts at its solution, and any other afresh."""
    points: list[Point] = []
    failures: list[str] = []
    for theta, is_near in zip(thetas, follows, strict=True):
        with time_limit(solver.time_limit):
            point, failed = local.point(theta, solver, points[-1] if is_near and points else None)
        points.append(point)
        failures += failed
    x, y = np.array([point.x for point in points]), np.array([point.y for point in points])
    x[np.abs(x) < NOISE] = 0
    frame, failed = local.program.frame, tuple(dict.fromkeys(failures))
    atoms = frame.parameters.atoms_of_each(thetas)
    return LocalFamily(frame, thetas, atoms, x, y, len(thetas), failed, local.program)
