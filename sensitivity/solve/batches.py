"""Solve one program for batch after batch of θ, each member starting from a similar one."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from sensitivity.clock import time_limit
from sensitivity.compile.program import Program
from sensitivity.errors import SensitivityError
from sensitivity.qp import QP
from sensitivity.solve.checked import report_fallback, solve_checked
from sensitivity.solve.refine.doubts import report_doubts
from sensitivity.solve.scaling import Scaling, choose_scaling
from sensitivity.solve.solvers import Solver, quick_method
from sensitivity.solve.solvers.highs import Basis
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.solve.stack import Points, adjoint, has_wide_costs, settle, solved_by
from sensitivity.solve.stack_kkt import Blocks, Condensed, members_of
from sensitivity.sparse import Array, Mask

REMEMBERED = 256
NEWTON_STEPS = 4


@dataclass(frozen=True, eq=False)
class Optima:
    """Checked solutions, with a row for each member. `stack` and `points` are scaled."""

    program: Program
    thetas: Array
    atoms: Array
    scaling: Scaling
    stack: QP
    condensed: Condensed | None
    points: Points

    @property
    def x(self) -> Array:
        return self.points.x * self.scaling.variable

    @property
    def y(self) -> Array:
        return self.points.y * self.scaling.multiplier

    @property
    def is_linear(self) -> bool:
        return not self.stack.P.value.any()

    def adjoint(
        self, on_x: Array, on_y: Array, on_atoms: Array, on_cost: Array
    ) -> tuple[Array, Mask]:
        """∇θ of a function with these derivatives, as `Outputs.pull` has them. Is it unique?"""
        unit = self.scaling
        scaled = on_x * unit.variable / unit.cost, on_y / unit.constraint
        (v, w, side), is_unique = adjoint(self.stack, self.condensed, self.points, *scaled)
        v, w = v * unit.variable, w * unit.multiplier - on_cost * self.y
        on_atoms = on_atoms + self.program.pull(side, self.x, self.y, v, w, self.atoms.shape[1])
        return self.program.parameters.pull_each(self.thetas, on_atoms), is_unique


class Batches:
    """Keeps one scaling, and the latest solutions under the `keys` that callers give them."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._scaling: Scaling | None = None
        self._convex: Array | None = None
        self._memory: tuple[Array, Points] | None = None

    def solve(self, thetas: Array, keys: Array, solver: Solver) -> Optima:
        """Each way gets the members that the one before has left, and all end in a KKT check.

        1. Newton steps from the most similar earlier member, or from `Condensed.likely_sides`.
        2. The solver, on all of them as one problem, and Newton steps from its answer.
        3. `solve_checked`, one at a time. Members with wide costs go straight there.
        """
        program, atoms = self._program, self._program.parameters.atoms_of_each(thetas)
        self._refuse_bad_data(atoms)
        if self._scaling is None:
            self._scaling = choose_scaling(program.at(atoms[0]))
        unit = self._scaling
        stack = unit.apply(program.at_each(atoms))
        is_wide = has_wide_costs(stack)
        left = np.flatnonzero(~is_wide)
        points, condensed = self._starts(keys), Condensed.of(stack)
        with time_limit(solver.time_limit * len(thetas)), np.errstate(all="ignore"):
            if condensed is not None:
                points.side[:] = condensed.likely_sides(stack)
            if condensed is not None or self._memory is not None:
                left = settle(stack, condensed, points, left, NEWTON_STEPS)
            if len(left) and program.n:
                with suppress(NoAnswer):  # One member without a solution leaves none for all.
                    blocks = Blocks(members_of(stack, left))
                    points.put(left, solved_by(quick_method(solver, blocks.qp, Basis()), blocks))
                    left = settle(stack, None, points, left, NEWTON_STEPS)
        for member in np.union1d(left, np.flatnonzero(is_wide)).tolist():
            with naming(member, len(thetas)):
                optimum = solve_checked(program, thetas[member], solver)
            report_fallback(optimum.solver, optimum.failures)
            report_doubts(optimum)
            x, y = optimum.x / unit.variable, optimum.y / unit.multiplier
            points.put(member, Points(x, y, optimum.kkt.side))
        if condensed is None:
            self._remember(keys, points)
        return Optima(program, thetas, atoms, unit, stack, condensed, points)

    def _refuse_bad_data(self, atoms: Array) -> None:
        """Only a member with a new Hessian, or with a number that is not finite, can be bad."""
        curvature = atoms[:, np.unique(self._program.hessian.atom)]
        is_doubtful = ~np.isfinite(atoms).all(axis=1)
        is_doubtful |= True if self._convex is None else (curvature != self._convex).any(axis=1)
        for member in np.flatnonzero(is_doubtful).tolist():
            with naming(member, len(atoms)):
                self._program.at(atoms[member])
        self._convex = curvature[0]

    def _starts(self, keys: Array) -> Points:
        if self._memory is None:
            count, n, size = len(keys), self._program.n, self._program.m + self._program.n
            return Points(
                np.zeros((count, n)), np.zeros((count, size)), np.zeros((count, size), np.int8)
            )
        known, points = self._memory
        spread = known.std(axis=0)
        spread[spread <= 1e-12 * np.abs(known).max(axis=0)] = np.inf  # It tells none apart.
        return points.of(cdist(keys / spread, known / spread, "sqeuclidean").argmin(axis=1))

    def _remember(self, keys: Array, points: Points) -> None:
        if self._memory is not None:
            known, earlier = self._memory
            keys = np.concatenate([keys, known])
            points = Points._make(np.concatenate([points[k], earlier[k]]) for k in range(3))
        self._memory = keys[:REMEMBERED], points.of(np.arange(len(keys))[:REMEMBERED])


@contextmanager
def naming(member: int, count: int) -> Iterator[None]:
    """An error inside says which member it concerns."""
    try:
        yield
    except SensitivityError as error:
        error.args = (f"{place(member, count)}{error}",)
        raise


def place(member: int, count: int) -> str:
    return f"Member {member} of the batch: " if count > 1 else ""
