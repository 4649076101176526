"""Solve one program for batch after batch of θ, each member starting from a similar one."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from sensitivity.clock import time_limit
from sensitivity.compile.program import OBJECTIVE, Program
from sensitivity.errors import SensitivityError
from sensitivity.qp import QP
from sensitivity.solve.checked import report_fallback, solve_checked
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.refine.doubts import report_doubts
from sensitivity.solve.scaling import Scaling, choose_scaling, low_quantile
from sensitivity.solve.solvers import Solver, quick_method
from sensitivity.solve.solvers.highs import Basis
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.solve.stack import (
    WIDEST_CURVATURES,
    Points,
    has_wide_costs,
    settle,
    solved_by,
    spans_more_than,
)
from sensitivity.solve.stack_kkt import Blocks, Condensed, members_of
from sensitivity.sparse import Array, Index, Mask

REMEMBERED = 256
NEWTON_STEPS = 4

_KEPT = 1e-8
"""A figure whose round-off is more than this share of it needs a closer look."""


@dataclass(frozen=True, eq=False)
class Optima:
    """Checked solutions, with a row for each member. `stack` and `points` are scaled.

    `refined` has the members that were solved one at a time. `atom_effects` has the largest
    change of the scaled data that a change of 1 in each atom makes.
    """

    program: Program
    solver: Solver
    thetas: Array
    atoms: Array
    scaling: Scaling
    stack: QP
    condensed: Condensed | None
    points: Points
    atom_effects: Array
    refined: dict[int, Optimum] = field(default_factory=dict)

    @property
    def x(self) -> Array:
        return self.points.x * self.scaling.variable

    @property
    def y(self) -> Array:
        return self.points.y * self.scaling.multiplier

    @property
    def is_linear(self) -> bool:
        return not self.stack.P.value.any()

    @property
    def is_refined(self) -> Mask:
        return np.isin(np.arange(len(self.thetas)), list(self.refined))

    @cached_property
    def generic_rates(self) -> Array:
        """A random rate for each parameter, at which it changes the scaled data by about 1."""
        on_atoms = np.broadcast_to(self.atom_effects, self.atoms.shape)
        effects = np.fmax.reduce(np.abs(self.program.parameters.pull_each(self.thetas, on_atoms)))
        return np.random.default_rng(0).uniform(1, 2, len(effects)) / np.where(
            effects > 0, effects, 1
        )

    def alone(self, member: int) -> Optimum:
        """One member's solution as `Problem` finds it, with the same warnings."""
        if member in self.refined:
            return self.refined[member]
        optimum = solve_checked(self.program, self.thetas[member], self.solver)
        report_fallback(optimum.solver, optimum.failures)
        report_doubts(optimum)
        return optimum

    def refine(self, members: Index) -> None:
        """Replace these members' points by those that they have `alone`."""
        unit = self.scaling
        for member in members.tolist():
            with naming(member, len(self.thetas)):
                optimum = self.refined[member] = self.alone(member)
            x = optimum.x / unit.variable
            y = optimum.y / unit.multiplier
            self.points.put(member, Points(x, y, optimum.kkt.side))

    def loses_value(self) -> Mask:
        """The members in which round-off may spoil the optimal value."""
        objective = self.program.function(OBJECTIVE)
        stack = self.stack
        x, y, _ = self.points
        misses = 1e-16 * abs(stack).activity(np.abs(x))
        misses += np.where(y != 0, np.abs(stack.bound(y) - stack.activity(x)), 0)
        in_constraints = self.scaling.cost * (np.abs(y) * misses).sum(axis=1)
        roundoff = objective.roundoff(self.x, self.atoms) + in_constraints
        value = np.abs(objective.values(self.x, self.atoms))
        return roundoff > _KEPT * np.maximum(value, self._low_price)

    def loses_value_slope(self, slopes: Array) -> Mask:
        """Which of these slopes, by member and parameter, round-off in y · dA x may spoil."""
        A = self.program.matrix
        terms = np.abs(self.y[:, A.i] * self.x[:, A.j]) * np.sign(A.weight)
        on_atoms = A.pull(terms, self.atoms.shape[1])
        roundoff = 1e-16 * np.abs(self.program.parameters.pull_each(self.thetas, on_atoms))
        return roundoff > _KEPT * np.maximum(np.abs(slopes), self._low_price)

    @property
    def _low_price(self) -> float:
        """What the objective's figures are measured against where they are near 0."""
        prices = self.stack.q * self.scaling.cost / self.scaling.variable
        return min(low_quantile(prices) or 1, 1)


class Batches:
    """Keeps one scaling, and the latest solutions. Only the `columns` of θ tell members apart."""

    def __init__(self, program: Program, columns: Index, needs_value: bool) -> None:
        self._program = program
        self._columns = columns
        self._needs_value = needs_value
        self._scaling: Scaling | None = None
        self._convex: Array | None = None
        self._memory: tuple[Array, Points] | None = None

    def solve(self, thetas: Array, solver: Solver) -> Optima:
        """Each way gets the members that the one before has left, and all end in a KKT check.

        1. Newton steps from the most similar earlier member, or from `Condensed.likely_sides`.
        2. The solver, on all of them as one problem, and Newton steps from its answer.
        3. `solve_checked`, one at a time. Members with wide costs go straight there, and so do
           those whose optimal value is needed but is a small difference of large terms.
        """
        keys = np.nan_to_num(thetas[:, self._columns], posinf=0, neginf=0)
        program, atoms = self._program, self._program.parameters.atoms_of_each(thetas)
        self._refuse_bad_data(atoms)
        if self._scaling is None:
            self._scaling = choose_scaling(program.at(atoms[0]))
            self._effects = _atom_effects(program, self._scaling)
        unit = self._scaling
        stack = unit.apply(program.at_each(atoms))
        condensed = Condensed.of(stack)
        is_wide = has_wide_costs(stack)
        may_be_flat = condensed is None and (stack.P.row != stack.P.col).any()
        if may_be_flat and program.written is not None:
            curvatures = program.written.curvatures(unit.variable, atoms)
            is_wide |= spans_more_than(WIDEST_CURVATURES, curvatures)
        left = np.flatnonzero(~is_wide)
        points = self._starts(keys)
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
        optima = Optima(
            program, solver, thetas, atoms, unit, stack, condensed, points, self._effects
        )
        optima.refine(np.union1d(left, np.flatnonzero(is_wide)))
        if self._needs_value:
            optima.refine(np.flatnonzero(optima.loses_value()))
        if condensed is None:
            self._remember(keys, points)
        return optima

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


def _atom_effects(program: Program, unit: Scaling) -> Array:
    A, P, q, bounds = program.matrix, program.hessian, program.linear, program.bounds
    scales = (
        (A, unit.variable[A.j] / unit.constraint[A.i]),
        (P, unit.variable[P.i] * unit.variable[P.j] / unit.cost),
        (q, unit.variable[q.i] / unit.cost),
        (bounds, 1 / unit.constraint[bounds.i]),
    )
    by_atom = np.zeros(program.parameters.atom_count)
    for terms, scale in scales:
        np.maximum.at(by_atom, terms.atom, np.nan_to_num(np.abs(terms.weight), posinf=0) * scale)
    return by_atom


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
