"""Solve a compiled program, trusting no solver: check, polish, and fall back."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sensitivity.compile.program import Program
from sensitivity.errors import FallbackWarning, SolverError
from sensitivity.qp import QP, force_scale, residuals
from sensitivity.solve.diagnosis import raise_if_unsolvable
from sensitivity.solve.holding import Hold, restrict
from sensitivity.solve.kkt import Sides
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.polish import MOST_STEPS, Polished, polish
from sensitivity.solve.scaling import choose_scaling
from sensitivity.solve.solvers import Solver, methods
from sensitivity.solve.solvers.duals import recover
from sensitivity.solve.solvers.method import Method, NoAnswer
from sensitivity.sparse import Array, largest

WARM_STEPS = 8


class Guess(NamedTuple):
    """A rough solution, and its active set if that is known, as `Optimum` has them."""

    x: Array
    y: Array
    side: Sides | None = None


def solve_checked(
    program: Program,
    theta: Array,
    solver: Solver,
    start: Guess | None = None,
    hold: Hold | None = None,
) -> Optimum:
    """Return a point that passes the KKT check, or raise an error that says why there is none.

    Two short cuts come before the whole problem goes to the solver. The first walks from `start`,
    which needs no solver and leaves ties as they were. The second keeps the variables of `hold`
    at their lower bounds. Its result is optimal only if its `savings` are all 0; otherwise the
    caller must let those variables go and solve again.
    """
    instance = _Instance(program, theta)
    optimum = None
    if start is not None:
        optimum = instance.walk_from(start)
    if optimum is None and hold is not None:
        optimum = instance.solve_restricted(solver, hold)
    if optimum is None:
        optimum = instance.solve_whole(solver)
    return optimum


def report_fallback(solver: str, failures: Sequence[str]) -> None:
    if failures:
        message = f"Fell back to {solver} after {'; '.join(dict.fromkeys(failures))}."
        warnings.warn(message, FallbackWarning, stacklevel=3)


class _Instance:
    """A program at one θ: its QP, that QP scaled for the solvers, and what has failed on it."""

    def __init__(self, program: Program, theta: Array) -> None:
        self.program, self.theta = program, theta
        self.atoms = program.parameters.atoms(theta)
        self.qp = program.at(self.atoms)
        self.failures: list[str] = []
        self.rescale(program.magnitudes)

    def rescale(self, magnitudes: Array | None) -> None:
        self.scaling = choose_scaling(self.qp, magnitudes)
        self.scaled = self.scaling.apply(self.qp)

    def walk_from(self, start: Guess) -> Optimum | None:
        if (len(start.x), len(start.y)) != (self.qp.n, self.qp.m + self.qp.n):
            return None  # A checkpoint may hold the guesses of another release's model.
        x = start.x / self.scaling.variable
        y = start.y / self.scaling.multiplier
        # If a known active set needs more than a few changes, a solver is faster.
        steps = MOST_STEPS if start.side is None else WARM_STEPS
        point = polish(self.scaled, x, y, start.side, steps)
        return None if point is None else self.optimum(point, "warm start")

    def solve_restricted(self, solver: Solver, hold: Hold) -> Optimum | None:
        restriction = restrict(self.scaled, hold.variables)
        if restriction is None:
            return None
        method = next(methods(solver, restriction.qp))
        point = self.attempt(method, restriction.qp)
        if point is None:
            return None
        point = restriction.lift(point, hold.thorough)
        savings = restriction.savings(point)
        if savings.any() or residuals(self.scaled, point.x, point.y).acceptable:
            return self.optimum(point, method.name, savings)
        return None

    def solve_whole(self, solver: Solver) -> Optimum:
        is_solvable = False
        for _ in range(2):
            for method in methods(solver, self.scaled):
                point = self.attempt(method, self.scaled)
                if point is not None:
                    return self.optimum(point, method.name)
                if not is_solvable:
                    raise_if_unsolvable(self.program, self.scaled)
                    is_solvable = True
            self.rescale(np.ones(self.program.n))  # The model's own units may be better.
        reasons = "; ".join(dict.fromkeys(self.failures))
        raise SolverError(f"No solver passed the KKT check ({reasons}).")

    def attempt(self, method: Method, qp: QP) -> Polished | None:
        try:
            x, y = method.run(qp) if qp.n else (np.zeros(0), np.zeros(qp.m))
            if not (np.isfinite(x).all() and np.isfinite(y).all()):
                raise NoAnswer("its answer is not finite")
            if largest(y) > 1e4 * force_scale(qp, x):  # as on a feasible set with no interior
                y = recover(qp, x)
        except NoAnswer as reason:
            self.failures.append(f"{method.name}: {reason}")
            return None
        point = polish(qp, x, y)
        if point is None:
            self.failures.append(f"{method.name}: its answer fails the KKT check")
        return point

    def optimum(self, point: Polished, solver: str, savings: Array | None = None) -> Optimum:
        return Optimum(
            program=self.program,
            theta=self.theta,
            atoms=self.atoms,
            qp=self.qp,
            scaling=self.scaling,
            kkt=point.kkt,
            x=point.x * self.scaling.variable,
            y=point.y * self.scaling.multiplier,
            solver=solver,
            failures=tuple(dict.fromkeys(self.failures)),
            savings=np.zeros(self.qp.n) if savings is None else savings,
        )
