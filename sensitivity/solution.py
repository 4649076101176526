"""A solution under its Pyomo names, with its derivatives."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from sensitivity.analyse import display
from sensitivity.analyse.analysis import Analysis, CheckedQuantities, weighted_sum
from sensitivity.analyse.expressions import Named, partials, report_unused
from sensitivity.analyse.kkt_view import KKTView
from sensitivity.analyse.labels import Labels
from sensitivity.clock import time_limit
from sensitivity.errors import (
    ConditioningWarning,
    KinkWarning,
    NotUniqueWarning,
    SolverError,
    listing,
)
from sensitivity.sparse import Array
from sensitivity.threads import Lock

_NO_PARAMETERS = (
    "The model has no parameter to differentiate by. Pyomo replaces a plain Param by its number, "
    "so declare it with pyo.Param(..., mutable=True)."
)


class Derivative(NamedTuple):
    """How the solution changes along one direction of the parameters."""

    variables: pd.Series
    duals: pd.Series
    objective: float


Method = TypeVar("Method", bound=Callable[..., Any])


def _timed(method: Method) -> Method:
    """Run a method under the solution's lock and the solver's time limit.

    A `SolverError` first names any conditions of regularity that fail.
    """

    @wraps(method)
    def call(solution: "Solution", *arguments: Any, **named: Any) -> Any:
        try:
            with solution._lock, time_limit(solution._analysis.solver.time_limit):
                return method(solution, *arguments, **named)
        except SolverError as error:
            error.args = (" ".join([*solution._analysis.faults, str(error)]),)
            raise

    return cast(Method, call)


class Solution:
    """The result of `Problem.solve`: a point that passed the KKT check, with its derivatives.

    It does not change when the model does. A dual is the change of the optimal value per unit of
    the constraint's bound, as in Pyomo. The bounds of a variable x are the constraint `x.bounds`.

    The arguments `of` and `wrt` take a Pyomo component, a name, a slice such as `model.block[:].x`,
    or a list of those. An indexed component stands for all its members.

    At a kink, the derivatives for a rise and for a fall of a parameter differ. They are then
    one-sided and come with a `KinkWarning`. They are NaN if, on that side, the solution jumps,
    ceases to exist or to be unique, or has an infinite slope. They may also be NaN if the parameter
    multiplies a variable or dual that is not unique.

    A derivative by a Param that nothing in the model uses is 0, and comes with a warning.

    A slack or a multiplier under 3e-14 of its terms counts as 0, so a kink as near as that is at
    the point. One within 1e-7 of the parameter's size gets a warning too, from the Jacobians,
    `adjoint` and `objective_gradient`. `forward` and `kinks` leave it out, and `ranges` shows it.

    Examples:
        ```python
        solution = Problem(model).solve()
        print(solution.variables, solution.duals)
        print(solution.jacobian(of=model.x, wrt="cap"))
        assert solution.check().agrees.all()
        ```
    """

    def __init__(self, analysis: Analysis, sign: float = 1.0, named: Named | None = None) -> None:
        program = analysis.optimum.program
        self._analysis = analysis
        self._optimum = analysis.optimum
        self._structure = analysis.structure
        self._sign = sign
        self._named = named or []
        self._variables = Labels(program.variable_names, "variable")
        self._constraints = Labels(program.constraint_names, "constraint")
        self._parameters = Labels(program.parameters.names, "parameter")
        self._has_dual = analysis.optimum.has_dual
        self._lock = Lock()

    @property
    def objective(self) -> float:
        """The optimal value, from the objective as it is written, with no square multiplied out."""
        return self._sign * self._optimum.value()

    @property
    def is_local(self) -> bool:
        """True for a nonlinear model, in which another start may lead to a better optimum."""
        return self._analysis.is_local

    @property
    def variables(self) -> pd.Series:
        """The value of each variable, by its Pyomo name. Fixed and unused ones are left out."""
        return pd.Series(self._optimum.x + 0.0, self._variables.index, name="value")

    @property
    def duals(self) -> pd.Series:
        """The dual of each constraint, and of the bounds of each variable that has any."""
        return self._as_duals(self._optimum.y)

    @property
    def parameters(self) -> pd.Series:
        """The value that each mutable Param and fixed variable had in this solve."""
        return pd.Series(self._optimum.theta, self._parameters.index, name="value", copy=True)

    @property
    def solver(self) -> str:
        """The method that gave the result."""
        return self._optimum.solver

    @property
    def fallbacks(self) -> tuple[str, ...]:
        """Each method that failed first, and why."""
        return self._optimum.failures

    @property
    def residuals(self) -> pd.Series:
        """The worst violation of each KKT condition, as a share of the size of its terms.

        The entries are `feasibility`, `stationarity` and `complementarity`.
        """
        return pd.Series(self._structure.point.residuals._asdict(), name="residual")

    @cached_property
    def kkt(self) -> KKTView:
        """The KKT matrix [[P, Cᵀ], [C, 0]] of the Hessian P and the active constraints C.

        Its `matrix`, `hessian` and `active_rows` are dense tables. For a large model, `sparse` is
        the matrix in the order of `labels`. `right_hand_side` has a column for each parameter.
        `condition` estimates the condition number, and `plot(ax)` draws the sparsity pattern. In a
        nonlinear model, P is the Hessian of the Lagrangian, and C the constraints' Jacobian.
        """
        return KKTView(self._structure)

    @property
    @_timed
    def constraints(self) -> pd.DataFrame:
        """A row for each constraint.

        The columns are its `slack`, its `multiplier` (the dual), its `state` ("inactive", "active",
        "weakly active" or "redundant"), and whether the dual is `unique`.
        """
        structure = self._structure
        slack = self._optimum.qp.slack(self._optimum.x)
        columns = {
            "slack": np.where(structure.active, 0, slack),
            "multiplier": 0.0 - self._sign * self._optimum.y,
            "state": structure.states,
            "unique": ~structure.nonunique.multipliers,
        }
        return pd.DataFrame(columns, self._constraints.index)[self._has_dual]

    @property
    @_timed
    def nonunique_variables(self) -> list[str]:
        """The variables that can take other values at the same optimum."""
        return list(self._variables.index[self._structure.nonunique.variables])

    @_timed
    def jacobian(self, of: Any = None, wrt: Any = None, side: str = "right") -> pd.DataFrame:
        """∂variable/∂parameter, with a row for each variable and a column for each parameter.

        Args:
            of: Variables, or named Expressions of them; None means all variables.
            wrt: The parameters; None means all.
            side: At a kink, "right" gives the derivative for a rise and "left" that for a fall.
        """
        rows = self._outputs.select(of)
        columns = self._parameters.select(wrt)
        count = len(self._optimum.x)
        by_expression = {k: self._partials(k) for k in rows if k >= count}
        used = [k for on_x, _ in by_expression.values() for k in on_x.nonzero()[0].tolist()]
        self._warn_not_unique(variables=dict.fromkeys(k for k in rows + used if k < count))
        self._warn_unused(columns)
        pieces = self._analysis.pieces(columns, side)
        self._warn_of_kinks(columns, self._analysis.kinked(columns), side)
        table = []
        for column, (sign, piece) in zip(columns, pieces, strict=True):
            dx = sign * piece.derivatives[0]
            derivatives = np.append(dx, np.zeros(len(self._named)))
            for k, (on_x, on_theta) in by_expression.items():
                derivatives[k] = weighted_sum(on_x, dx) + on_theta[column]
            table.append(derivatives[rows])
        return self._table(table, self._outputs.index[rows], columns)

    @_timed
    def dual_jacobian(self, of: Any = None, wrt: Any = None, side: str = "right") -> pd.DataFrame:
        """∂dual/∂parameter, with a row for each constraint and a column for each parameter.

        Args:
            of: The constraints; None means all.
            wrt: The parameters; None means all.
            side: At a kink, "right" gives the derivative for a rise and "left" that for a fall.
        """
        rows = [k for k in self._constraints.select(of) if self._has_dual[k]]
        columns = self._parameters.select(wrt)
        self._warn_not_unique(duals=rows)
        self._warn_unused(columns)
        pieces = self._analysis.pieces(columns, side)
        self._warn_of_kinks(columns, self._analysis.kinked(columns), side)
        table = [-self._sign * sign * piece.derivatives[1][rows] for sign, piece in pieces]
        return self._table(table, self._constraints.index[rows], columns)

    @_timed
    def objective_gradient(self, wrt: Any = None, side: str = "right") -> pd.Series:
        """∂(optimal value)/∂parameter. It warns only of kinks in that value itself.

        Args:
            wrt: The parameters; None means all.
            side: At a kink, "right" gives the derivative for a rise and "left" that for a fall.
        """
        columns = self._parameters.select(wrt)
        self._warn_unused(columns)
        kinked = self._analysis.kinked_in_value(columns)
        gradient = self._optimum.value_gradient_without_noise()
        pieces = self._analysis.pieces(kinked, side)
        gradient[kinked] = [sign * piece.value_derivative for sign, piece in pieces]
        self._warn_of_kinks(columns, kinked, side)
        index = self._parameters.index[columns]
        lost = self._optimum.is_lost(gradient, self._optimum.value_gradient_roundoff())
        if lost[columns].any():
            names = listing(index[lost[columns]])
            _warn(
                f"Large terms cancel in the slope by {names}, so few digits are right.",
                ConditioningWarning,
            )
        return pd.Series(self._sign * gradient[columns] + 0.0, index, name="gradient")

    @_timed
    def forward(self, direction: Any) -> Derivative:
        """The derivative of the solution as the parameters move in one direction.

        Args:
            direction: A dict or Series from parameter names to their rates of change, or a list of
                (component, rate) pairs. A parameter that is left out stays as it is. An indexed one
                takes one number for all its members, or a dict, Series or DataFrame by index.

        Returns:
            A named tuple with the rates of change of the `variables`, the `duals` and the
            `objective`.
        """
        rates = self._parameters.vector(direction)
        self._warn_unused(np.flatnonzero(rates).tolist())
        sides = self._analysis.along(rates)
        self._analysis.report_faults(3)
        if sides.is_kink:
            cause = self._analysis.cause(sides)
            _warn(
                f"This direction starts at a kink ({cause}); the derivative is one-sided.",
                KinkWarning,
            )
        self._warn_not_unique(variables=self._variables.select(None))
        dx, dy = sides.right.derivatives
        variables = pd.Series(dx + 0.0, self._variables.index)
        return Derivative(variables, self._as_duals(dy), self._sign * sides.right.value_derivative)

    @_timed
    def adjoint(self, variables: Any = None, duals: Any = None) -> pd.Series:
        """The gradient of Σ weight · variable + Σ weight · dual, from one solve.

        Args:
            variables: The weights of variables or named Expressions, in any form that `forward`
                takes. One that is left out has the weight 0.
            duals: The weights of duals, by constraint, in the same way.

        Returns:
            The derivative with respect to each parameter. At a kink, it is that for a rise.

        Examples:
            ```python
            solution.adjoint({"x": 2})  # the gradient of 2x
            ```
        """
        weights = self._outputs.vector(variables)
        count = len(self._optimum.x)
        on_x = weights[:count]
        on_theta = np.zeros(len(self._optimum.theta))
        for k in (count + weights[count:].nonzero()[0]).tolist():
            by_x, by_theta = self._partials(k)
            on_x = on_x + weights[k] * by_x
            on_theta = on_theta + weights[k] * by_theta
        on_y = -self._sign * self._constraints.vector(duals)
        self._warn_not_unique(on_x.nonzero()[0], on_y.nonzero()[0])
        columns = range(len(on_theta))
        self._warn_unused(columns)
        gradient = self._analysis.adjoint(on_x, on_y, columns)
        self._warn_of_kinks(columns, self._analysis.kinked(columns), "right")
        return pd.Series(gradient + on_theta, self._parameters.index, name="gradient")

    @_timed
    def kinks(self, wrt: Any = None) -> pd.DataFrame:
        """The parameters that sit at a kink.

        Args:
            wrt: The parameters to look at; None means all.

        Returns:
            A row for each, with the `constraints` that make the kink, and the slopes of the optimal
            value for a fall (`objective_left`) and for a rise (`objective_right`).
        """
        columns = self._parameters.select(wrt)
        return self._analysis.kink_table(
            columns,
            self._parameters.index[columns],
            lambda piece: self._sign * piece.value_derivative,
        )

    @_timed
    def ranges(self, wrt: Any = None) -> pd.DataFrame:
        """How far each parameter can move by itself before the set of active constraints changes.

        Args:
            wrt: The parameters; None means all.

        Returns:
            A row for each parameter, with its `value`, the ends `lower` and `upper` of its range,
            and the constraints that change there, `lower_ended_by` and `upper_ended_by`. Where
            `exact` is false, the solution is not linear in the parameter, and the range is a
            first-order estimate.
        """
        columns = self._parameters.select(wrt)
        return pd.DataFrame([*map(self._analysis.range, columns)], self._parameters.index[columns])

    @_timed
    def check(self, wrt: Any = None, tolerance: float = 1e-4) -> pd.DataFrame:
        """Compare the derivatives of all that is unique with finite differences of fresh solves.

        Args:
            wrt: The parameters; None means all. Each takes several solves.
            tolerance: The largest relative error that counts as agreement.

        Returns:
            A row for each parameter and quantity (the objective, a variable or a dual). `analytic`
            and `finite_difference` are the slopes for a rise, and `analytic_left` and
            `finite_difference_left` those for a fall. `error` is the larger relative error of the
            two sides, `agrees` says whether it is within the tolerance, and `kink` whether the
            parameter is at a kink.
        """
        nonunique = self._structure.nonunique
        has_unique_dual = ~nonunique.multipliers & self._has_dual
        kept = np.concatenate([[True], ~nonunique.variables, has_unique_dual])
        names = [
            "objective",
            *self._variables.index,
            *(f"dual of {n}" for n in self._constraints.index),
        ]

        def joined(value: float, x: Array, y: Array) -> Array:
            return np.concatenate([[self._sign * value], x, -self._sign * y])[kept]

        def values(theta: Array) -> Array:
            optimum = self._analysis.solved_at(theta)
            return joined(optimum.value(), optimum.x, optimum.y)

        optimum = self._optimum
        sizes = self._structure.point.sizes
        x_size = sizes.primal_scale[optimum.qp.m :] * optimum.scaling.variable
        y_size = (sizes.multipliers + 1e-16) * optimum.scaling.multiplier
        value_size = 1e16 * optimum.value_roundoff()
        quantities = CheckedQuantities(
            labels=pd.Index(names, name="quantity")[kept],
            values=values,
            derivatives=lambda piece: joined(piece.value_derivative, *piece.derivatives),
            size=np.abs(joined(value_size, x_size, y_size)),
            unit=self._analysis.unit,
        )
        columns = self._parameters.select(wrt)
        self._warn_unused(columns)
        labels = self._parameters.index[columns]
        return self._analysis.check_table(columns, labels, quantities, tolerance)

    def __repr__(self) -> str:
        return display.as_text(*self._overview())

    def _repr_html_(self) -> str:
        return display.as_html(*self._overview())

    @_timed
    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        if self._analysis.faults:
            kind = "Stationary"
        elif self.is_local:
            kind = "Locally optimal"
        else:
            kind = "Optimal"
        lines = [
            f"{kind} value {self.objective:z,.8g}, by {self.solver}.",
            f"{self.kkt}; largest residual {self.residuals.max():.0e}.",
            *(f"Fallback after {failure}." for failure in self.fallbacks),
            *self._analysis.faults,
        ]
        if self.nonunique_variables:
            lines.append(f"Not unique: {listing(self.nonunique_variables)}.")
        return lines, [self.variables.to_frame(), self.constraints]

    @cached_property
    def _outputs(self) -> Labels:
        """The variables, and then the named Expressions."""
        names = [expression.name for expression, _ in self._named]
        return Labels(self._optimum.program.variable_names, "variable", names)

    def _partials(self, output: int) -> tuple[Array, Array]:
        _, formula = self._named[output - len(self._optimum.x)]
        return partials(self._outputs.index[output], formula, self._optimum)

    def _warn_of_kinks(self, columns: Iterable[int], kinked: list[int], side: str) -> None:
        if not len(self._optimum.theta):
            _warn(_NO_PARAMETERS, UserWarning, 5)
        self._analysis.report_faults(4)
        for message in self._analysis.kink_messages(columns, kinked, side):
            _warn(message, KinkWarning, 5)

    def _warn_unused(self, columns: Sequence[int]) -> None:
        report_unused(self._optimum.program.parameters, columns, self._named, depth=4)

    def _warn_not_unique(self, variables: Iterable[int] = (), duals: Iterable[int] = ()) -> None:
        names = []
        for k in variables:
            if self._structure.nonunique.variables[k]:
                names.append(self._variables.index[k])
        for k in duals:
            if self._structure.nonunique.multipliers[k]:
                names.append(f"the dual of {self._constraints.index[k]}")
        if names:
            message = f"Not unique, and so neither is its derivative: {listing(names)}."
            _warn(message, NotUniqueWarning, 5)

    def _as_duals(self, y: Array) -> pd.Series:
        return pd.Series(0.0 - self._sign * y, self._constraints.index, name="dual")[self._has_dual]

    def _table(self, columns: list[Array], index: pd.Index, wrt: list[int]) -> pd.DataFrame:
        values = np.reshape(columns, (len(wrt), len(index))).T + 0.0
        return pd.DataFrame(values, index, self._parameters.index[wrt])


def _warn(message: str, category: type[Warning], depth: int = 4) -> None:
    warnings.warn(message, category, stacklevel=depth)
