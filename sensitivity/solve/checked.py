"""Solve a compiled program, trusting no solver: check, polish, and fall back."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sensitivity.compile.program import Program
from sensitivity.errors import FallbackWarning, SolverError
from sensitivity.qp import QP, TOLERANCE, force_scale, residuals
from sensitivity.solve.diagnosis import raise_if_unsolvable
from sensitivity.solve.holding import restrict
from sensitivity.solve.kkt import Sides
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.polish import Polished, polish
from sensitivity.solve.scaling import choose_scaling
from sensitivity.solve.solvers import Solver
from sensitivity.solve.solvers.duals import recover
from sensitivity.solve.solvers.method import Method, NoAnswer
from sensitivity.sparse import Array, Mask, largest

WARM_STEPS = 8


class Guess(NamedTuple):
    """A rough solution and its active set, as `Optimum` has them."""

    x: Array
    y: Array
    side: Sides


class _Instance:
    """A program at one θ: its QP, and that QP scaled for the solvers."""

    def __init__(self, program: Program, theta: Array) -> None:
        self.program, self.theta, self.atoms = program, theta, program.parameters.atoms(theta)
        self.qp = program.at(self.atoms)
        self.rescale(program.magnitudes)

    def rescale(self, magnitudes: Array | None) -> None:
        self.scaling = choose_scaling(self.qp, magnitudes)
        self.scaled = self.scaling.apply(self.qp)

    def scaled_point(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x / self.scaling.variable, y / self.scaling.multiplier

    def optimum(self, point: Polished, solver: str, failures: Sequence[str] = ()) -> Optimum:
        x, y = point.x * self.scaling.variable, point.y * self.scaling.multiplier
        data = self.program, self.theta, self.atoms, self.qp, self.scaling
        return Optimum(*data, point.kkt, x, y, solver, tuple(failures))


def solve_program(program: Program, theta: Array, solver: Solver) -> Optimum:
    """Return a point that passes the KKT check, or raise an error that says why there is none."""
    instance = _Instance(program, theta)
    failures: list[str] = []
    for _ in range(2):
        for method in solver._methods(instance.scaled):
            point = _attempt(method, instance.scaled, failures)
            if point is not None:
                return instance.optimum(point, method.name, failures)
            if len(failures) == 1:
                raise_if_unsolvable(program, instance.scaled)
        instance.rescale(np.ones(program.n))  # The model's own units may be better.
    raise SolverError(f"No solver passed the KKT check ({'; '.join(dict.fromkeys(failures))}).")


def solve_near(program: Program, theta: Array, solver: Solver, x: Array, y: Array) -> Optimum:
    """Like `solve_program`, but first try to walk from a nearby point, so that ties stay put."""
    instance = _Instance(program, theta)
    method = Method(solver.name, lambda _: instance.scaled_point(x, y))
    point = _attempt(method, instance.scaled, [])
    if point is None:
        return solve_program(program, theta, solver)
    return instance.optimum(point, method.name)


def solve_from(program: Program, theta: Array, guess: Guess) -> Optimum | None:
    """Try a similar problem's active set, and a few changes to it, with no solver at all."""
    instance = _Instance(program, theta)
    x, y = instance.scaled_point(guess.x, guess.y)
    point = polish(instance.scaled, x, y, guess.side, WARM_STEPS)
    return None if point is None else instance.optimum(point, "warm start")


def report_fallback(solver: str, failures: Sequence[str]) -> None:
    if failures:
        message = f"Fell back to {solver} after {'; '.join(dict.fromkeys(failures))}."
        warnings.warn(message, FallbackWarning, stacklevel=3)


def solve_holding(
    program: Program, theta: Array, solver: Solver, held: Mask, thorough: bool = False
) -> tuple[Optimum, Array]:
    """Solve with `held` variables at their lower bounds, and say how much each wants to rise.

    The result solves the whole program, and has passed its check, only if all those urges are 0.
    Where the smaller problem gives trouble, the whole one is solved.
    """
    instance = _Instance(program, theta)
    qp, scaled = instance.qp, instance.scaled
    restriction = restrict(scaled, held)
    failures: list[str] = []
    method = next(solver._methods(scaled if restriction is None else restriction.qp))
    point = _attempt(method, scaled if restriction is None else restriction.qp, failures)
    if point is not None:
        urge = np.zeros(qp.n)
        if restriction is not None:
            point = restriction.lift(point, thorough)
            movable = held & (qp.lower[qp.m :] < qp.upper[qp.m :])
            urge = np.where(movable & (point.y[qp.m :] > TOLERANCE / 10), point.y[qp.m :], 0.0)
        if restriction is None or urge.any() or residuals(scaled, point.x, point.y).acceptable:
            return instance.optimum(point, method.name), urge
    whole = solve_program(program, theta, solver)
    return replace(whole, failures=tuple(dict.fromkeys([*failures, *whole.failures]))), np.zeros(
        qp.n
    )


def _attempt(method: Method, qp: QP, failures: list[str]) -> Polished | None:
    try:
        x, y = method.run(qp) if qp.n else (np.zeros(0), np.zeros(qp.m))
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise NoAnswer("its answer is not finite")
        if largest(y) > 1e4 * force_scale(qp, x):  # as on a feasible set with no interior
            y = recover(qp, x)
    except NoAnswer as reason:
        failures.append(f"{method.name}: {reason}")
        return None
    point = polish(qp, x, y)
    if point is None:
        failures.append(f"{method.name}: its answer fails the KKT check")
    return point
