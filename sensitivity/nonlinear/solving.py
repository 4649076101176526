"""The way through a nonlinear solve: a start, a solver, Newton steps, and the conditions."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from sensitivity.analyse.analysis import Analysis
from sensitivity.clock import time_limit
from sensitivity.compile.program import Program
from sensitivity.errors import InfeasibleError, ModelError, SolverError, UnboundedError
from sensitivity.nonlinear import saddles, search
from sensitivity.nonlinear.analysis import LocalAnalysis
from sensitivity.nonlinear.edge import optimum_at_edge
from sensitivity.nonlinear.interior import interior_optimum, is_roughly_optimal
from sensitivity.nonlinear.newton import LocalOptimum, polish_by_newton
from sensitivity.nonlinear.program import NonlinearCompiler, NonlinearProgram
from sensitivity.solve.optima import Need, Optima, naming
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.solvers import Solver
from sensitivity.solve.solvers.ipopt import MONOTONE, REDUNDANT_ROWS, WARM_START, Ipopt, ScaledIpopt
from sensitivity.solve.solvers.method import NoAnswer, Options
from sensitivity.solve.warm_start import WarmStart
from sensitivity.sparse import Array

FEW_STEPS = 60
MAX_SADDLES = 20
NOISE = 1e-10
"""An interior-point method leaves less than this of a variable that belongs at 0."""
_NO_ACTIVE_SET = (
    "The solution passes the KKT check, but it is so nearly degenerate that its active constraints "
    "could not be told from the others. So it cannot be explained."
)


class LocalSolver:
    """Finds checked local optima of one model. If another solver fails, IPOPT takes over."""

    def __init__(self, compiler: NonlinearCompiler, regularization: float = 0.0) -> None:
        self.program = NonlinearProgram(compiler, regularization)
        self.program.frame.local_solver = self
        self._ipopts: dict[str, tuple[Solver, Ipopt]] = {}

    def solve_each(
        self, optima: Optima, solver: Solver, starts: Sequence[WarmStart], need: Need
    ) -> None:
        """Solve each member alone, and enter its solution or its error in `optima`."""
        for member, start in enumerate(starts):
            with naming(member, len(optima)), time_limit(solver.time_limit):
                try:
                    self._solve_member(optima, member, solver, start, need)
                except (InfeasibleError, SolverError, UnboundedError) as error:
                    optima.errors[member] = error.with_traceback(None)

    def _solve_member(
        self, optima: Optima, member: int, solver: Solver, start: WarmStart, need: Need
    ) -> None:
        theta = optima.thetas[member]
        if need is Need.VALUE:
            near = None
            if start.follows and member and member - 1 not in optima.errors:
                near = search.Point(optima.x[member - 1], optima.y[member - 1])
            point, failures = self.point(theta, solver, near)
            optima.x[member] = np.where(np.abs(point.x) < NOISE, 0, point.x)
            optima.y[member] = point.y
            if failures:
                optima.fallbacks[member] = failures
        elif need is Need.GRADIENT and self.program.frame.magnitudes is not None:
            optima.put_single(member, self.optimum(theta, solver))
        else:
            analysis = self.analysis(theta, solver, start)
            analysis.optimum.analysis = analysis
            optima.put_single(member, analysis.optimum)

    def analysis(self, theta: Array, solver: Solver, loaded: WarmStart | None = None) -> Analysis:
        """A local optimum with its conditions. The search goes on from any saddle point."""
        with time_limit(solver.time_limit):
            optimum = self._stationary(theta, solver, loaded)
            analysis = self.analysed(optimum, solver)
            for _ in range(MAX_SADDLES):
                better = self._better_nearby(analysis, solver)
                if better is None:
                    break
                analysis = self.analysed(better, solver)
        if analysis.is_saddle:
            raise SolverError(f"No local optimum was found. {analysis.faults[0]}")
        return analysis

    def optimum(
        self, theta: Array, solver: Solver, loaded: WarmStart | None = None
    ) -> LocalOptimum:
        """Solve from the variables' values. If they are those of `loaded`, use its duals too."""
        x = self._start()
        y = None
        if loaded is not None and loaded.x is not None and np.array_equal(loaded.x, x):
            y = loaded.y
        with time_limit(solver.time_limit):
            return self._optimum(solver, x, y, theta)

    def point(
        self, theta: Array, solver: Solver, near: search.Point | None
    ) -> tuple[search.Point, tuple[str, ...]]:
        """A point that passes the KKT check, and the failures on the way.

        An optimal value and its gradient need no exact active set, so IPOPT's own point often does.
        """
        instance = search.Instance.of(self.program, theta)
        frame = self.program.frame
        if solver.name == "ipopt":
            cold_start = search.Point(self._start(), np.zeros(frame.m + frame.n))
            for start in [cold_start] if near is None else [near, cold_start]:
                ipopt = self._ipopt(solver, WARM_START if start is near else {})
                point = instance.run(ipopt, start.x, start.y)
                if is_roughly_optimal(instance, point):
                    return point, ()
        optimum = self.optimum(theta, solver)
        return search.Point(optimum.x, optimum.y), optimum.failures

    def carried_over(self, old: Optimum) -> LocalOptimum:
        """Extend the optimum of a smaller model, whose further rows do not bind, to this one."""
        frame = self.program.frame
        x = dict(zip(old.program.variable_names, old.x, strict=True))
        y = dict(zip(old.program.constraint_names, old.y, strict=True))
        point = search.Point(
            np.array([x[name] for name in frame.variable_names]),
            np.array([y[name] for name in frame.constraint_names]),
        )
        try:
            return polish_by_newton(search.Instance.of(self.program, old.theta), point, old.solver)
        except NoAnswer:
            raise SolverError(_NO_ACTIVE_SET) from None

    def analysed(self, optimum: LocalOptimum, solver: Solver) -> LocalAnalysis:
        if optimum.checked_point is None:
            raise SolverError(_NO_ACTIVE_SET)
        with time_limit(solver.time_limit):
            again = partial(self._optimum, solver, optimum.x, optimum.y)
            return LocalAnalysis(optimum, solver, again, self.program.curved)

    def _stationary(self, theta: Array, solver: Solver, loaded: WarmStart | None) -> LocalOptimum:
        """Find a KKT point, from a perturbed start if the first one fails.

        A failure may be due to the start alone: at 0, x² + y² = 1 has no slope to follow.
        """
        try:
            return self.optimum(theta, solver, loaded)
        except (InfeasibleError, SolverError):
            with suppress(InfeasibleError, SolverError, ModelError):
                return self._optimum(solver, saddles.scattered(self._start()), None, theta)
            raise

    def _better_nearby(self, analysis: LocalAnalysis, solver: Solver) -> LocalOptimum | None:
        """A cheaper point that IPOPT finds from beside one whose conditions fail."""
        if not analysis.faults:
            return None
        old = analysis.optimum
        instance = search.Instance.of(self.program, old.theta)
        for restart in saddles.restarts(old, analysis.structure, analysis.descent):
            try:
                point = search.by_ipopt(self._ipopt(solver, restart.settings), instance, restart.x)
                found = self._check_point(instance, point, "ipopt")
            except (NoAnswer, InfeasibleError):
                continue
            if saddles.is_better(found, old, analysis.descent is not None):
                found.failures = old.failures
                if old.solver != "ipopt":
                    found.failures += (f"{old.solver}: it ended at a saddle point",)
                return found
        return None

    def _start(self) -> Array:
        return np.array([variable.value or 0.0 for variable in self.program.frame.variables])

    def _optimum(self, solver: Solver, x: Array, y: Array | None, theta: Array) -> LocalOptimum:
        instance = search.Instance.of(self.program, theta)
        if y is not None and solver.name == "ipopt":
            point = instance.run(self._ipopt(solver, WARM_START), x, y)
            if point.status == "Solve_Succeeded":
                with suppress(NoAnswer):
                    return _refine(instance, point, "ipopt")
        return self._from_scratch(solver, instance, search.usable_start(instance, x))

    def _from_scratch(self, solver: Solver, instance: search.Instance, x: Array) -> LocalOptimum:
        """Try the chosen solver and then IPOPT, until the point of one passes the check."""
        tries: list[tuple[str, Options]] = [(solver.name, {})]
        if solver.name != "ipopt":
            tries.append(("ipopt", {}))
        if self.program.frame.magnitudes is not None:
            tries.append(("ipopt", MONOTONE))
        failures = []
        for name, settings in tries:
            try:
                if name == "ipopt":
                    point = search.by_ipopt(self._ipopt(solver, settings), instance, x)
                else:
                    point = search.by_pyomo(solver, instance, x)
                optimum = self._check_point(instance, point, name)
            except NoAnswer as reason:
                failures.append(f"{name}: {reason}")
            else:
                optimum.failures = tuple(failures)
                return optimum
        reasons = "; ".join(failures)
        raise SolverError(f"No local optimum was found ({reasons}). Try another start, or bounds.")

    def _check_point(
        self, instance: search.Instance, point: search.Point, name: str
    ) -> LocalOptimum:
        """Turn a solver's point into a checked optimum, or raise NoAnswer.

        In a model that states its typical sizes, the solver's own point may stand if its active
        set is not found soon.
        """
        if self.program.frame.magnitudes is None:
            return _refine(instance, point, name)
        try:
            return polish_by_newton(instance, point, name, FEW_STEPS)
        except NoAnswer:
            if not is_roughly_optimal(instance, point):
                raise
        return interior_optimum(instance, point, name)

    def _ipopt(self, solver: Solver, settings: Options) -> Ipopt:
        """Return IPOPT with these settings. It is kept, since it takes long to set up."""
        key = str(settings)
        if key not in self._ipopts or self._ipopts[key][0] != solver:
            options = {**settings, **(solver.options if solver.name == "ipopt" else {})}
            parts = self.program.nlp, self.program.derivatives
            sizes = self.program.frame.magnitudes
            if sizes is None:
                ipopt = Ipopt(*parts, REDUNDANT_ROWS | options, solver.time_limit)
            else:
                ipopt = ScaledIpopt(*parts, options, solver.time_limit, sizes)
            self._ipopts[key] = solver, ipopt
        return self._ipopts[key][1]


def local_program(compiler: NonlinearCompiler, regularization: float = 0.0) -> Program:
    """Return the program of a nonlinear model, ready for `solve_batch`."""
    return LocalSolver(compiler, regularization).program.frame


def _refine(instance: search.Instance, point: search.Point, solver: str) -> LocalOptimum:
    """The solver's point to round-off. Raises NoAnswer if it is near no KKT point."""
    return optimum_at_edge(instance, point, solver) or polish_by_newton(instance, point, solver)
