"""The way through a nonlinear solve: a start, a solver, Newton steps, and the conditions."""

from collections.abc import Callable
from contextlib import suppress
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
from sensitivity.solve.solvers.ipopt import WARM_START, Ipopt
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
        self._made: dict[bool, tuple[Solver, Ipopt]] = {}

    def analysis(self, theta: Array, solver: Solver, loaded: Optimum | None = None) -> Analysis:
        """It starts from the variables' values. If those are `loaded`'s, so do the multipliers."""
        x = np.array([variable.value or 0.0 for variable in self.program.frame.variables])
        y = loaded.y if loaded is not None and np.array_equal(loaded.x, x) else None
        with time_limit(solver.time_limit):
            optimum = self._optimum(solver, x, y, theta)
            again = partial(self._optimum, solver, optimum.x, optimum.y)
            analysis = LocalAnalysis(optimum, solver, again)
            analysis.faults = [*faults(analysis.structure, self.program.curved, optimum.unsettled)]
        return analysis

    def _optimum(self, solver: Solver, x: Array, y: Array | None, theta: Array) -> LocalOptimum:
        instance = search.Instance.of(self.program, theta)
        if y is not None and solver.name == "ipopt":
            ipopt = self._ipopt(solver, is_warm=True)
            point = search.Point(*ipopt.solve(instance.bounds, x, y, instance.atoms))
            if point.status == "Solve_Succeeded":
                with suppress(NoAnswer):
                    return polished(instance, point, "ipopt")
        return self._from_scratch(solver, instance, search.usable_start(instance, x))

    def _from_scratch(self, solver: Solver, instance: search.Instance, x: Array) -> LocalOptimum:
        failures = []
        for name in dict.fromkeys([solver.name, "ipopt"]):
            try:
                if name == "ipopt":
                    point = search.by_ipopt(self._ipopt(solver, is_warm=False), instance, x)
                else:
                    point = search.by_pyomo(solver, instance, x)
                optimum = polished(instance, point, name)
            except NoAnswer as reason:
                failures.append(f"{name}: {reason}")
                seconds_left()
            else:
                optimum.failures = tuple(failures)
                return optimum
        reasons = "; ".join(failures)
        raise SolverError(f"No local optimum was found ({reasons}). Try another start, or bounds.")

    def _ipopt(self, solver: Solver, is_warm: bool) -> Ipopt:
        """It takes long to set up, and its options are fixed then."""
        if is_warm not in self._made or self._made[is_warm][0] is not solver:
            options = dict(WARM_START) if is_warm else {}
            options |= solver.options if solver.name == "ipopt" else {}
            ipopt = Ipopt(self.program.nlp, self.program.derivatives, options, solver.time_limit)
            self._made[is_warm] = solver, ipopt
        return self._made[is_warm][1]
