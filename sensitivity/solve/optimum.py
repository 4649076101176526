"""A checked solution, and its derivatives by the implicit function theorem.

On the active constraints, the solution satisfies  Px + q + Cᵀy = 0  and  Cx = b.
Differentiating both gives

    [P  Cᵀ] [dx]   [−(dP x + dq + dAᵀ y)]
    [C  0 ] [dy] = [  db − dA x         ]

The term dAᵀy is there because parameters may multiply variables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sensitivity.compile.program import OBJECTIVE, Program
from sensitivity.qp import QP
from sensitivity.solve.kkt import KKT
from sensitivity.solve.refine.checked_point import CheckedPoint
from sensitivity.solve.scaling import Scaling, low_quantile
from sensitivity.sparse import Array, Mask


@dataclass(slots=True)
class Optimum:
    """A solution x* and its multipliers y*, in the model's units.

    Attributes:
        atoms: φ(θ), the functions of the parameters in which the QP's data is linear.
        kkt: The factorised KKT system of the scaled problem.
        failures: The methods that were tried before `solver`, and why each failed.
        checked_point: The scaled point to round-off. It is None if the solution was checked
            against typical sizes only.
        analysis: That of a nonlinear model, whose solve has needed it already.
    """

    program: Program
    theta: Array
    atoms: Array
    qp: QP
    scaling: Scaling
    kkt: KKT
    x: Array
    y: Array
    solver: str
    failures: tuple[str, ...]
    checked_point: CheckedPoint | None = None
    analysis: Any = None

    @property
    def has_dual(self) -> Mask:
        """The constraints that a user sees: all rows, and the bounds of variables that have any."""
        has_dual = np.isfinite(self.qp.lower) | np.isfinite(self.qp.upper)
        has_dual[: self.qp.m] = True
        return has_dual

    def value(self, function: str = OBJECTIVE) -> float:
        return self.program.function(function).value(self.x, self.atoms)

    def is_lost(self, values: Any, roundoff: Any) -> Any:
        """Return whether this round-off spoils values of the objective or of its gradient."""
        floor = min(low_quantile(self.qp.q) or 1, 1)  # Near 0, a low price is the measure.
        return roundoff > 1e-7 * np.maximum(np.abs(values), floor)

    def value_roundoff(self) -> float:
        """How far round-off in the objective's terms, and in the rows', can move the value."""
        in_rows = float(np.abs(self.y[: self.qp.m]) @ (abs(self.qp.A) @ np.abs(self.x)))
        return self.program.function(OBJECTIVE).roundoff(self.x, self.atoms) + 1e-16 * in_rows

    def slope(self, function: str = OBJECTIVE) -> Array:
        """∂f/∂x of a compiled function."""
        return self.program.function(function).gradient(self.x, self.atoms)

    def atom_gradient(self, function: str = OBJECTIVE) -> Array:
        """∂f/∂φ of a compiled function, with x kept as it is."""
        return self.program.function(function).atom_gradient(self.x, self.atoms)

    def data_change(self, direction: Array) -> QP:
        """(dP, dq, dA and the change of the bounds) for dθ = direction."""
        return self.program.tangent(self.program.parameters.jvp(self.theta, direction))

    def adjoint(
        self, x_weights: Array, y_weights: Array | None = None, nearest: bool = False
    ) -> Array:
        """∇θ (x_weights · x* + y_weights · y*), from one solve.

        If that sum is not unique, the equations have no solution. `nearest` then takes the
        least-squares one.
        """
        if y_weights is None:
            y_weights = 0 * self.y
        solve = self.kkt.solve if self.checked_point is None else self.kkt.solve_exactly
        if nearest:
            solve = self.kkt.nearest
        v, w = self._solve(x_weights, y_weights, solve)
        gradient = self.program.vjp(self.kkt.side, self.x, self.y, v, w, len(self.atoms))
        return self.program.parameters.vjp(self.theta, gradient)

    def value_gradient(self) -> Array:
        """∇θ of the optimal value: by the envelope theorem, ∂/∂θ of the Lagrangian."""
        return self.program.parameters.vjp(self.theta, self.lagrangian_gradient())

    def value_gradient_without_noise(self) -> Array:
        """∇θ of the optimal value, with 0 for each entry that round-off could explain."""
        gradient = self.value_gradient()
        gradient[np.abs(gradient) <= 10 * self.value_gradient_roundoff()] = 0
        return gradient

    def value_gradient_roundoff(self) -> Array:
        """How far round-off in y · dA x can move each entry of `value_gradient`."""
        A = self.program.matrix
        terms = np.abs(self.y[A.i] * self.x[A.j]) * np.sign(A.weight)
        on_atoms = A.vjp(terms, len(self.atoms))
        return 1e-16 * np.abs(self.program.parameters.vjp(self.theta, on_atoms))

    def lagrangian_gradient(self) -> Array:
        """∂/∂φ of f + y · (Cx − b)."""
        A = self.program.matrix
        on_matrix = A.vjp(self.y[A.i] * self.x[A.j], len(self.atoms))
        return self.atom_gradient() + on_matrix - self._bound_gradient(self.y)

    def function_gradient(self, function: str) -> Array:
        """∇θ f(x*(θ), θ) of a compiled function."""
        directly = self.program.parameters.vjp(self.theta, self.atom_gradient(function))
        return directly + self.adjoint(self.slope(function))

    def adjoint_multipliers_change(self, function: str, direction: Array, dx: Array) -> Array:
        """The derivative of w in  K (v, w) = (∂f/∂x, 0),  for an f without parameters.

        If θ moves along `direction` and x* by `dx`, then  K (dv, dw) = (∇²f dx, 0) − dK (v, w).
        """
        f = self.program.functions[function]
        a = f.gradient(dx, self.atoms) - f.gradient(0 * dx, self.atoms)
        b = np.zeros(len(self.y))
        change = self.data_change(direction)
        if change.P.value.any() or change.A.value.any():
            v, w = self._solve(self.slope(function), b, self.kkt.solve)
            a = a - change.P @ v - change.A.T @ w[: change.m]
            b[: change.m] = -(change.A @ v)
        return self._solve(a, b, self.kkt.solve)[1]

    def bound_gradient(self, weights: Array) -> Array:
        """∇θ (weights · b), where b holds the active bounds."""
        return self.program.parameters.vjp(self.theta, self._bound_gradient(weights))

    def _solve(
        self, a: Array, b: Array, solve: Callable[..., tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Solve  K (dx, dy) = (a, b)  in the model's units, by a `solve` of the scaled system."""
        unit = self.scaling
        dx, dy = solve(a * unit.variable / unit.cost, b / unit.constraint)
        return dx * unit.variable, dy * unit.multiplier

    def _bound_gradient(self, weights: Array) -> Array:
        return self.program.bounds_vjp(self.kkt.side, weights, len(self.atoms))
