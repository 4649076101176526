"""Solve one member with every means: all of a solver's methods, the fallbacks, and refinement."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from sensitivity.clock import time_limit
from sensitivity.compile.program import Program
from sensitivity.errors import (
    FallbackWarning,
    InfeasibleError,
    SolverError,
    UnboundedError,
    listing,
)
from sensitivity.qp import Points
from sensitivity.solve import diagnosis
from sensitivity.solve.kkt import KKT, factorise
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.polish import polish
from sensitivity.solve.presolve import without_blocks
from sensitivity.solve.refine.flat import WrittenObjective
from sensitivity.solve.refine.refinement import NotConverged, Refinement
from sensitivity.solve.refine.roundoff import DataScales
from sensitivity.solve.rough import answer
from sensitivity.solve.scaling import choose_scaling
from sensitivity.solve.solvers import Solver, methods
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.sparse import Array, Mask


def solve_single(
    program: Program, theta: Array, solver: Solver, is_absent: Mask | None = None
) -> Optimum:
    """Return a point that passes the KKT check, or raise an error that says why there is none.

    A program that states its typical sizes is checked against those. Any other is refined until it
    holds in its own terms. `is_absent` marks the constraints of blocks that this member lacks.
    """
    member = _Member(program, theta, is_absent)
    try:
        with time_limit(solver.time_limit):
            if program.magnitudes is None:
                return member.refined(solver)
            return member.polished(solver) or member.refined(solver)
    except diagnosis.Conflict as proof:
        names = [program.constraint_names[k] for k in proof.constraints]
        message = f"No point satisfies these constraints together: {listing(names)}."
        raise InfeasibleError(message, names) from None
    except NotConverged as failure:
        unmet = listing(program.constraint_names[k] for k in failure.constraints)
        cause = f" These conflict, but by no more than round-off could explain: {unmet}."
        raise SolverError(f"{failure}{cause if unmet else ''}") from None
    except diagnosis.Ray as proof:
        along = listing(program.variable_names[k] for k in proof.variables)
        message = f"{program.objective_name} improves without end along {along}."
        raise UnboundedError(message) from None


def optimum_at(program: Program, theta: Array, point: Points, method: str) -> Optimum:
    """Factorise the KKT system at a checked `point`, which is in the model's units."""
    member = _Member(program, theta)
    unit = member.scaling
    kkt = factorise(member.scaled, point.side)
    return member.optimum(point.x / unit.variable, point.y / unit.multiplier, kkt, method)


def refine_to_roundoff(optimum: Optimum, solver: Solver) -> Optimum:
    """Refine an optimum to round-off, if it was checked against typical sizes only."""
    if optimum.checked_point is not None:
        return optimum
    unit = optimum.scaling
    start = Points(optimum.x / unit.variable, optimum.y / unit.multiplier, optimum.kkt.side)
    with time_limit(solver.time_limit):
        refined = _Member(optimum.program, optimum.theta).refined(solver, start)
    return replace(refined, solver=optimum.solver, failures=optimum.failures)


def report_fallback(solver: str, failures: Sequence[str], depth: int = 3) -> None:
    """Warn that `solver` gave the result after these `failures`, if there are any."""
    if failures:
        message = f"Fell back to {solver} after {'; '.join(dict.fromkeys(failures))}."
        warnings.warn(message, FallbackWarning, stacklevel=depth)


class _Member:
    """A program at one θ: its QP, that QP scaled for the solvers, and what has failed on it."""

    def __init__(self, program: Program, theta: Array, is_absent: Mask | None = None) -> None:
        self.program = program
        self.theta = theta
        self.atoms = program.parameters.atoms(theta)
        self.qp = program.at(self.atoms)
        if is_absent is not None:
            self.qp = without_blocks(self.qp, is_absent)
        self.scaling = choose_scaling(self.qp, program.magnitudes)
        self.scaled = self.scaling.apply(self.qp)
        self.failures: list[str] = []

    def polished(self, solver: Solver) -> Optimum | None:
        """Try each method in turn, until the polish makes one's answer pass the check."""
        for count, method in enumerate(methods(solver, self.scaled)):
            try:
                point = polish(self.scaled, *answer(method, self.scaled))
                if point is None:
                    raise NoAnswer("its answer fails the KKT check")
            except NoAnswer as reason:
                self.failures.append(f"{method.name}: {reason}")
            else:
                kkt = factorise(self.scaled, point.side)
                return self.optimum(point.x, point.y, kkt, method.name)
            if count == 0:
                diagnosis.raise_if_unsolvable(self.scaled)
        return None

    def refined(self, solver: Solver, start: Points | None = None) -> Optimum:
        objective = None
        if self.program.written is not None:
            objective = WrittenObjective(self.program.written, self.atoms, self.scaling)
        origin = DataScales(one=1 / self.scaling.variable)
        search = Refinement(self.scaled, solver, origin, objective, failures=self.failures)
        checked_point = search.solve(start)
        optimum = self.optimum(
            checked_point.x,
            checked_point.y,
            checked_point.kkt,
            search.method or "conjugate gradients",
        )
        return replace(optimum, checked_point=checked_point)

    def optimum(self, x: Array, y: Array, kkt: KKT, method: str) -> Optimum:
        """Return the optimum at a scaled point."""
        return Optimum(
            program=self.program,
            theta=self.theta,
            atoms=self.atoms,
            qp=self.qp,
            scaling=self.scaling,
            kkt=kkt,
            x=x * self.scaling.variable,
            y=y * self.scaling.multiplier,
            solver=method,
            failures=tuple(dict.fromkeys(self.failures)),
        )
