"""The way in: a Pyomo model, compiled once and solved many times."""

from typing import Any

from sensitivity.analyse.analysis import Analysis
from sensitivity.analyse.expressions import named_expressions, report_unused
from sensitivity.analyse.labels import Labels
from sensitivity.analyse.written_out import conditions
from sensitivity.compile.compiler import compile_model
from sensitivity.compile.model_parts import active_objective
from sensitivity.compile.program import Program
from sensitivity.errors import ModelError, NotConvexQP, listing
from sensitivity.solution import Solution
from sensitivity.solve.batch import solve_batch
from sensitivity.solve.optima import Need
from sensitivity.solve.solvers import Solver, as_solver, require_nonlinear
from sensitivity.solve.warm_start import WarmStart
from sensitivity.sparse import Array
from sensitivity.sweep import Sweep, sweep_values
from sensitivity.threads import Lock


class Problem:
    """A Pyomo model. Its mutable Params and fixed variables are the parameters.

    Any solver takes an LP or a convex QP. With `solver="ipopt"` the model may be nonlinear, if it
    is smooth. A solve then starts from the variables' values, and finds a local optimum.

    A new parameter value changes only numbers. If the model's structure changes, the next solve
    compiles it again.

    Parameters may stand in costs, coefficients and bounds, also inside expressions such as `p1*p2`,
    `exp(p)`, `abs(p)` or `Expr_if`. One that serves as a bound may be infinite. Blocks, ranged and
    deactivated constraints and maximisation all work, and unused variables are left out.

    Args:
        model: A Pyomo `ConcreteModel`, or one block of it, with one active objective. A block may
            use parameters from outside it.
        solver: A solver's name, or a `Solver` with options and a time limit.

    Attributes:
        model: The model itself, and no copy. Set its Params between solves.
        solver: The `Solver` that each solve tries first.

    Raises:
        ModelError: The model is of `pyomo.kernel`, has an integer variable or a function that is
            not smooth, or is nonlinear and the solver is not for such models.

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
        self.model = model
        self.solver = as_solver(solver)
        self._lock = Lock()
        self._start = WarmStart()
        self._compile()

    def solve(self, *, load: bool = True) -> Solution:
        """Solve at the model's current parameters, and check the KKT conditions of the result.

        The solver's own status is not trusted. Each condition must hold to 1e-13 of the size of its
        own terms, so that neither the units nor a limit that is not reached affect the verdict.
        Where fewer than six digits may be right, a `ConditioningWarning` names the cause.

        Args:
            load: Whether to write the solution into the model's variables too.

        Raises:
            ModelError: The solver needs a convex objective, or the start is outside the domain of
                a function.
            InfeasibleError: No point satisfies all constraints. In an LP or a QP, those that it
                names conflict by more than 1e-11 of their terms, and about 1e-9 of your units.
            UnboundedError: The objective improves without end, along the variables that it names.
            SolverError: No method gave a point that passes the check.
            TimeLimitError: The solver's `time_limit` is used up.
        """
        with self._lock:
            analysis = self._analysis(self._current().parameters.current())
            analysis.report()
            if load:
                self._start = WarmStart(x=analysis.optimum.x, y=analysis.optimum.y)
                values = analysis.optimum.x.tolist()
                for variable, value in zip(self._program.variables, values, strict=True):
                    variable.set_value(value, skip_validation=True)
            return Solution(analysis, self._sign, named_expressions(self.model))

    def sweep(self, parameter: Any, values: Any) -> Sweep:
        """Solve at many values of one parameter, and locate the kinks between them.

        The model is not changed. A nonlinear one starts each time from its variables' values.

        Args:
            parameter: A mutable Param, an entry of one or a fixed variable, or its name.
            values: The values that it takes, such as `np.linspace(0, 5, 51)`.

        Examples:
            ```python
            sweep = Problem(model).sweep(model.cap, [0, 2, 4])
            print(sweep.variables, sweep.kinks)
            sweep.plot()
            ```
        """
        with self._lock:
            return self._sweep(parameter, values)

    def conditions(self) -> str:
        """The model's KKT conditions, written out with its names. It need not be solved first.

        The multipliers y are those of `Solution.kkt`. When a model minimises, its duals are −y.
        """
        with self._lock:
            return conditions(self._current(), active_objective(self.model))

    def _sweep(self, parameter: Any, values: Any) -> Sweep:
        parameters = self._current().parameters
        places = Labels(parameters.names, "parameter").select(parameter)
        if len(places) != 1:
            chosen = listing(parameters.names[k] for k in places) or "none"
            raise ModelError(f"A sweep moves one parameter, but got {chosen}.")
        report_unused(parameters, places, named_expressions(self.model), depth=3)

        def solve(value: float) -> Analysis:
            theta = parameters.current()
            theta[places] = value
            return self._analysis(theta)

        return Sweep(solve, parameters.names[places[0]], sweep_values(values), self._sign)

    def _current(self) -> Program:
        if not self._fingerprint.matches():
            self._compile()
        return self._program

    def _analysis(self, theta: Array) -> Analysis:
        """Solve a batch of one, to round-off."""
        try:
            optima = solve_batch(
                self._program, theta[None], self.solver, [self._start], Need.ANALYSIS
            )
        except NotConvexQP as reason:  # Whether an objective is convex may depend on θ.
            self._compile_nonlinear(reason)
            return self._analysis(theta)
        optimum = optima.optimum()
        return optimum.analysis or Analysis(optimum, self.solver)

    def _compile(self) -> None:
        """A model that is refused leaves all as it was, since the user may undo the edit."""
        try:
            compiler, self._fingerprint = compile_model(self.model)
        except NotConvexQP as reason:
            self._compile_nonlinear(reason)
            return
        self._program = compiler.program()
        self._program.written = compiler.written()
        self._sign = compiler.sign

    def _compile_nonlinear(self, reason: NotConvexQP) -> None:
        require_nonlinear(self.solver, reason)
        from sensitivity.nonlinear.solving import NonlinearCompiler, local_program  # needs casadi

        compiler, self._fingerprint = compile_model(self.model, NonlinearCompiler)
        self._program = local_program(compiler)
        self._sign = compiler.sign
        self._start = WarmStart()
