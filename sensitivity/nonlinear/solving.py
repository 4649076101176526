"""The way through a nonlinear solve: a start, a solver, Newton steps, and the conditions."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sensitivity.analyse.analysis import Analysis
from sensitivity.clock import seconds_left, time_limit
from sensitivity.errors import InfeasibleError, SolverError
from sensitivity.nonlinear import search
from sensitivity.nonlinear.conditions import faults
from sensitivity.nonlinear.newton import LocalOptimum, polished
from sensitivity.nonlinear.program import NonlinearCompiler, NonlinearProgram
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.solvers import Solver
from sensitivity.solve.solvers.ipopt import Ipopt
from sensitivity.solve.solvers.method import NoAnswer
from sensitivity.sparse import Array


class LocalAnalysis(Analysis):
    """`solve` gives the optimum at another θ, from a start at this one."""

    is_local = True

    def __init__(self, optimum: Optimum, solver: Solver, solve: Callable[[Array], Optimum]) -> None:
        super().__init__(optimum, solver)
        self._solve = solve

    def solved_at(self, theta: Array) -> Optimum:
        try:
            return self._solve(theta)
        except SolverError as error:  # Beside a degenerate optimum, there may be none to find.
            seconds_left()
            raise InfeasibleError(str(error)) from None


class LocalSolver:
    """Finds checked local optima of one model. If another solver fails, IPOPT takes over."""

    def __init__(self, compiler: NonlinearCompiler, regularization: float = 0.0) -> None:
        self.program = NonlinearProgram(compiler, regularization)
        self._made: tuple[Solver, Ipopt] | None = None

    def analysis(self, theta: Array, solver: Solver) -> Analysis:
        """It starts from the values that the model's variables have now."""
        start = np.array([variable.value or 0.0 for variable in self.program.frame.variables])
        with time_limit(solver.time_limit):
            optimum = self._optimum(solver, start, theta)
            analysis = LocalAnalysis(optimum, solver, partial(self._optimum, solver, optimum.x))
            analysis.faults = [*faults(analysis.structure, self.program.curved, optimum.unsettled)]
        return analysis

    def _optimum(self, solver: Solver, start: Array, theta: Array) -> LocalOptimum:
        instance = search.Instance.of(self.program, theta)
        start, failures = search.usable_start(instance, start), []
        for name in dict.fromkeys([solver.name, "ipopt"]):
            try:
                if name == "ipopt":
                    point = search.by_ipopt(self._ipopt(solver), instance, start)
                else:
                    point = search.by_pyomo(solver, instance, start)
                optimum = polished(instance, point, name)
            except NoAnswer as reason:
                failures.append(f"{name}: {reason}")
                seconds_left()
            else:
                optimum.failures = tuple(failures)
                return optimum
        reasons = "; ".join(failures)
        raise SolverError(f"No local optimum was found ({reasons}). Try another start, or bounds.")

    def _ipopt(self, solver: Solver) -> Ipopt:
        if self._made is None or self._made[0] is not solver:
            options = solver.options if solver.name == "ipopt" else {}
            self._made = solver, Ipopt(self.program.nlp, options, self.program.derivatives)
        return self._made[1]
