"""The way in: a Pyomo model, compiled once and solved many times."""

from typing import Any

from sensitivity.analyse.analysis import Analysis
from sensitivity.analyse.expressions import named_expressions
from sensitivity.compile.compiler import compile_model
from sensitivity.solution import Solution
from sensitivity.solve.checked import report_fallback, solve_checked
from sensitivity.solve.refine.doubts import report_doubts
from sensitivity.solve.solvers import Solver, as_solver


class Problem:
    """A Pyomo LP or convex QP. Its mutable Params and fixed variables are the parameters.

    A new parameter value changes only numbers. If the model's structure changes, the next solve
    compiles it again.

    Args:
        model: A Pyomo `ConcreteModel`, or one block of it, with one active objective.
        solver: A solver's name, or a `Solver` with options and a time limit.

    Attributes:
        model: The model itself, and no copy. Set its Params between solves.
        solver: The `Solver` that each solve tries first.

    Raises:
        ModelError: The model has an integer variable, a nonlinear constraint, or an objective that
            is neither linear nor quadratic.

    Examples:
        ```python
        model = pyo.ConcreteModel()
        model.cap = pyo.Param(initialize=1, mutable=True)
        model.x = pyo.Var()
        model.limit = pyo.Constraint(expr=model.x <= model.cap)
        model.cost = pyo.Objective(expr=(model.x - 3) ** 2)

        problem = Problem(model)
        print(problem.solve().variables["x"])  # 1.0
        model.cap = 2
        print(problem.solve().variables["x"])  # 2.0
        ```
    """

    def __init__(self, model: Any, solver: str | Solver = "highs") -> None:
        self.model, self.solver = model, as_solver(solver)
        self._compile()

    def solve(self, *, load: bool = True) -> Solution:
        """Solve at the model's current parameters, and check the KKT conditions of the result.

        Args:
            load: Whether to write the solution into the model's variables too.

        Raises:
            ModelError: The objective is not convex at these parameters.
            InfeasibleError: No point satisfies all constraints.
            UnboundedError: The objective improves without end.
            SolverError: No method gave a point that passes the check, or the time is up.
        """
        if not self._fingerprint.matches():
            self._compile()
        program = self._program
        optimum = solve_checked(program, program.parameters.current(), self.solver)
        report_fallback(optimum.solver, optimum.failures)
        report_doubts(optimum)
        if load:
            for variable, value in zip(program.variables, optimum.x.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
        return Solution(Analysis(optimum, self.solver), self._sign, named_expressions(self.model))

    def _compile(self) -> None:
        compiler, self._fingerprint = compile_model(self.model)
        self._program, self._sign = compiler.program(), compiler.sign
        self._program.written = compiler.written()
