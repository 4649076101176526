"""The way in: a Pyomo model, compiled once and solved many times."""

from typing import Any

from sensitivity.analyse.analysis import Analysis
from sensitivity.compile.compiler import Compiler
from sensitivity.compile.fingerprint import Fingerprint
from sensitivity.solution import Solution
from sensitivity.solve.checked import report_fallback, solve_checked
from sensitivity.solve.solvers import Solver, as_solver


class Problem:
    """A Pyomo LP or convex QP. Its mutable Params and fixed variables are the parameters.

    A new parameter value changes only numbers. If the model's structure changes, the next solve
    compiles it again.
    """

    def __init__(self, model: Any, solver: str | Solver = "highs") -> None:
        self.model, self.solver = model, as_solver(solver)
        self._compile()

    def solve(self, *, load: bool = True) -> Solution:
        """Solve at the model's current parameters; with `load`, write x* into its variables."""
        if not self._fingerprint.matches():
            self._compile()
        optimum = solve_checked(self._program, self._program.parameters.current(), self.solver)
        report_fallback(optimum.solver, optimum.failures)
        if load:
            for variable, value in zip(self._program.variables, optimum.x.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
        return Solution(Analysis(optimum, self.solver), self._sign)

    def _compile(self) -> None:
        compiler = Compiler(self.model)
        self._program, self._sign = compiler.program(), compiler.sign
        self._fingerprint = Fingerprint(self.model)
