"""Solve a compiled program, trusting no solver: check, polish, and fall back."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sensitivity.clock import time_limit
from sensitivity.compile.program import Program
from sensitivity.errors import (
    FallbackWarning,
    InfeasibleError,
    SolverError,
    UnboundedError,
    listing,
)
from sensitivity.qp import residuals
from sensitivity.solve import diagnosis
from sensitivity.solve.attempts import attempt
from sensitivity.solve.holding import Hold, restrict
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.polish import MOST_STEPS, Polished, polish
from sensitivity.solve.refine.flat import WrittenObjective
from sensitivity.solve.refine.roundoff import Offset
from sensitivity.solve.refine.rounds import Refinement, Unsettled
from sensitivity.solve.scaling import choose_scaling
from sensitivity.solve.solvers import Solver, methods, quick_method
from sensitivity.solve.solvers.highs import Basis
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.sparse import Array, Sides

WARM_STEPS = 8
WARM_START = "warm start"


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
    holds: Iterable[Hold] = (),
) -> Optimum:
    """Return a point that passes the KKT check, or raise an error that says why there is none.

    A program that states no typical sizes is refined until it holds in its own terms. One that
    does is checked against those sizes, and has two short cuts. The first walks from `start`,
    which needs no solver and leaves ties as they were. The second leaves out the variables of
    the first of `holds` that allows a solution. Its result is optimal only if its `savings` are all
    0; otherwise the caller must let those variables go and solve again.
    """
    instance = _Instance(program, theta)
    try:
        with time_limit(solver.time_limit):
            if program.magnitudes is None:
                return instance.refine(solver)
            return (
                instance.walk_from(start)
                or instance.solve_restricted(solver, holds)
                or instance.solve_whole(solver)
                or instance.refine(solver)
            )
    except diagnosis.Conflict as proof:
        names = [program.constraint_names[k] for k in proof.constraints]
        message = f"No point satisfies these constraints together: {listing(names)}."
        raise InfeasibleError(message, names) from None
    except Unsettled as failure:
        unmet = listing(program.constraint_names[k] for k in failure.constraints)
        cause = f" These conflict, but by no more than round-off could explain: {unmet}."
        raise SolverError(f"{failure}{cause if unmet else ''}") from None
    except diagnosis.Ray as proof:
        along = listing(program.variable_names[k] for k in proof.variables)
        message = f"{program.objective_name} improves without end along {along}."
        raise UnboundedError(message) from None


def solve_roughly(program: Program, theta: Array, solver: Solver, basis: Basis) -> Guess | None:
    """One quick attempt, unchecked. It serves to screen, and as a start for `solve_checked`."""
    instance = _Instance(program, theta)
    try:
        with time_limit(solver.time_limit):
            x, y = quick_method(solver, instance.scaled, basis).run(instance.scaled)
    except NoAnswer:
        return None
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return None
    return Guess(x * instance.scaling.variable, y * instance.scaling.multiplier)


def with_audit(optimum: Optimum, solver: Solver) -> Optimum:
    """The same optimum, refined to round-off if it was checked against typical sizes only."""
    if optimum.audit is not None:
        return optimum
    unit = optimum.scaling
    start = optimum.x / unit.variable, optimum.y / unit.multiplier, optimum.kkt.side
    with time_limit(solver.time_limit):
        refined = _Instance(optimum.program, optimum.theta).refine(solver, start)
    return replace(refined, solver=optimum.solver, failures=optimum.failures)


def report_fallback(solver: str, failures: Sequence[str], depth: int = 3) -> None:
    if failures:
        message = f"Fell back to {solver} after {'; '.join(dict.fromkeys(failures))}."
        warnings.warn(message, FallbackWarning, stacklevel=depth)


class _Instance:
    """A program at one θ: its QP, that QP scaled for the solvers, and what has failed on it."""

    def __init__(self, program: Program, theta: Array) -> None:
        self.program, self.theta = program, theta
        self.atoms = program.parameters.atoms(theta)
        self.qp = program.at(self.atoms)
        self.scaling = choose_scaling(self.qp, program.magnitudes)
        self.scaled = self.scaling.apply(self.qp)
        self.failures: list[str] = []

    def walk_from(self, start: Guess | None) -> Optimum | None:
        """A start of another size, as from a model with other rows, counts as none."""
        if start is None or (len(start.x), len(start.y)) != (self.qp.n, self.qp.m + self.qp.n):
            return None
        x = start.x / self.scaling.variable
        y = start.y / self.scaling.multiplier
        # If a known active set needs more than a few changes, a solver is faster.
        steps = MOST_STEPS if start.side is None else WARM_STEPS
        point = polish(self.scaled, x, y, start.side, steps)
        return None if point is None else self.optimum(point, WARM_START)

    def solve_restricted(self, solver: Solver, holds: Iterable[Hold]) -> Optimum | None:
        for hold in holds:
            values = hold.values / self.scaling.variable[hold.pinned]
            restriction = restrict(self.scaled, hold._replace(values=values))
            if restriction is None:
                break
            basis = Basis(None if hold.basis is None else hold.basis[restriction.kept])
            method = quick_method(solver, restriction.qp, basis)
            try:
                point = restriction.lift(attempt(method, restriction.qp), hold.thorough)
            except NoAnswer:  # Too much may be held, which is no failure of the solver.
                continue
            savings = restriction.savings(point)
            if savings.any() or residuals(self.scaled, point.x, point.y).acceptable:
                optimum = self.optimum(point, method.name, savings)
                if basis.is_basic is not None:
                    optimum.basis = restriction.lift_basis(basis.is_basic)
                return optimum
        return None

    def solve_whole(self, solver: Solver) -> Optimum | None:
        for count, method in enumerate(methods(solver, self.scaled)):
            try:
                return self.optimum(attempt(method, self.scaled), method.name)
            except NoAnswer as reason:
                self.failures.append(f"{method.name}: {reason}")
            if count == 0:
                diagnosis.raise_if_unsolvable(self.scaled)
        return None

    def refine(self, solver: Solver, start: tuple[Array, Array, Sides] | None = None) -> Optimum:
        written = self.program.written
        objective = None if written is None else WrittenObjective(written, self.atoms, self.scaling)
        origin = Offset(one=1 / self.scaling.variable)
        search = Refinement(self.scaled, solver, origin, objective, failures=self.failures)
        audit = search.solve(start)
        point = Polished(audit.x, audit.y, audit.kkt)
        return replace(self.optimum(point, search.method or "conjugate gradients"), audit=audit)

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
