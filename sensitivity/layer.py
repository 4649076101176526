"""A Pyomo model as a function from some of its Params to its solution, with a pullback."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sensitivity.compile.compiler import Compiler, compile_model
from sensitivity.compile.ports import Inputs, Outputs
from sensitivity.errors import (
    ModelError,
    NotConvexQP,
    NotUniqueWarning,
    ZeroGradientWarning,
    listing,
)
from sensitivity.solve.batches import Batches, Optima
from sensitivity.solve.solvers import Solver, as_solver, require_nonlinear
from sensitivity.sparse import Array

Pullback = Callable[..., tuple[Array, ...]]


class Layer:
    """A Pyomo model as a function that can be differentiated, for a batch at a time.

    Each input and output is an array with one axis for an indexed component, in Pyomo's order, and
    none for a scalar. Any input may have a batch axis in front, and then all outputs have one. The
    other inputs are shared by the batch, and their gradients are summed.

    Every solution passes the KKT check. At a kink, the gradient is that with every tight constraint
    held, and there is no warning: `Problem` analyses kinks. Nor is there one where large terms
    cancel in a quadratic output or its slope, so measure each variable from near its solution.

    The pullback gives a `NotUniqueWarning` for an output that is not unique, and a
    `ZeroGradientWarning` for the solution of an LP by its costs. A member whose costs span more
    than seven powers of ten is solved by itself, which is slower.

    With `solver="ipopt"`, the model and its outputs may be nonlinear. Each member then starts from
    the variables' values, ends at a local optimum, and gets all the checks and warnings of
    `Problem`. At a kink, its gradient is that for a rise. Such a solve does not depend on earlier
    calls, and takes far longer than that of a QP.

    Args:
        model: A Pyomo `ConcreteModel` with one active objective. It is not changed. Params that are
            no inputs count with the values that they have at each call.
        inputs: Mutable Params. A list of them in place of one is one input, with all their entries.
        outputs: Vars, Expressions, the Objective, or Constraints, which stand for their duals. An
            Expression must be linear or quadratic, unless the solver is for nonlinear models.
        solver: A solver's name, or a `Solver` with options. It gets only the members that no
            earlier solution leads to.
        regularization: A weight π that adds π Σx² to the cost, over all variables. With it, the
            solution of an LP moves with its prices. The Objective as an output leaves it out.

    Attributes:
        model: The model itself, and no copy.
        solver: The `Solver` in use.

    Raises:
        ModelError: The solver cannot take the model, or an input or output does not belong to it.

    Examples:
        ```python
        layer = Layer(model, inputs=[model.cap], outputs=[model.x, model.limit])
        x, dual = layer([1.0, 2.0, 5.0])  # a batch of three
        (x, dual), pullback = layer.vjp([1.0, 2.0, 5.0])
        print(pullback(2 * x, None))  # the gradient of Σx²
        ```
    """

    def __init__(
        self,
        model: Any,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        *,
        solver: str | Solver = "auto",
        regularization: float = 0.0,
    ) -> None:
        if not (isinstance(regularization, int | float) and 0 <= regularization < np.inf):
            raise ModelError(f"regularization must be a number from 0 up, not {regularization!r}.")
        self.model, self.solver = model, as_solver(solver)
        self._given, self._regularization = (inputs, outputs), regularization
        self._compile()

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled data refer to components by identity, so a copy compiles again."""
        make = partial(Layer, solver=self.solver, regularization=self._regularization)
        return make, (self.model, *self._given)

    def __call__(self, *values: Any) -> tuple[Array, ...]:
        """A tuple of the outputs, for these `values` of the inputs."""
        return self.vjp(*values)[0]

    def vjp(self, *values: Any) -> tuple[tuple[Array, ...], Pullback]:
        """The outputs, and a function that carries a gradient from them back to the inputs.

        Args:
            *values: An array for each input.

        Returns:
            The tuple of outputs, and `pullback`. That takes an array of weights in the shape of
            each output, or None for zeros. It returns the gradient of Σ weight · output, as a tuple
            with an array in the shape of each input.

        Raises:
            ModelError: An input has a wrong shape or a NaN.
            InfeasibleError: A member has no feasible point. The message names it.
            UnboundedError: A member's objective improves without end.
        """
        if not self._fingerprint.matches():
            self._compile()
        thetas, is_batched = self._inputs.thetas(values)
        keys = np.nan_to_num(thetas[:, self._inputs.positions], posinf=0, neginf=0)
        try:
            optima = self._batches.solve(thetas, keys, self.solver)
        except NotConvexQP as reason:  # Whether an objective is convex may depend on the inputs.
            self._compile_nonlinear(reason)
            optima = self._batches.solve(thetas, keys, self.solver)
        inputs, outputs = self._inputs, self._outputs
        found = outputs.values(optima.x, optima.y, optima.atoms, any(is_batched))
        return found, partial(_pullback, inputs, outputs, optima, is_batched)

    def _compile(self) -> None:
        try:
            compiler = self._with_ports(Compiler)
        except NotConvexQP as reason:
            self._compile_nonlinear(reason)
            return
        extras = []
        if self._regularization:
            block, squares = pyo.ConcreteModel(), (x**2 for x in compiler.base.variables)
            weight = compiler.sign * self._regularization
            block.regularization = pyo.Expression(expr=weight * pyo.quicksum(squares))
            extras.append(compiler.compile(block, block.regularization))
        self._batches: Any = Batches(compiler.program(extras))

    def _compile_nonlinear(self, reason: NotConvexQP) -> None:
        require_nonlinear(self.solver, reason)
        from sensitivity.nonlinear.batches import LocalBatches
        from sensitivity.nonlinear.solving import LocalSolver, NonlinearCompiler

        local = LocalSolver(self._with_ports(NonlinearCompiler), self._regularization)
        self._batches = LocalBatches(local, self._inputs.positions)

    def _with_ports(self, kind: type[Compiler]) -> Any:
        """Compile the model, its inputs and its outputs, and return the compiler."""
        inputs = Inputs(self._given[0])
        compiler, fingerprint = compile_model(self.model, kind)
        inputs.place_in(compiler.parameters)
        self._outputs = Outputs(self._given[1], compiler, self._regularization)
        self._inputs, self._fingerprint = inputs, fingerprint
        return compiler


def _pullback(
    inputs: Inputs, outputs: Outputs, optima: Optima, is_batched: list[bool], *weights: Any
) -> tuple[Array, ...]:
    on_x, on_y, on_atoms, on_cost = outputs.pull(weights, optima.x, optima.atoms, any(is_batched))
    gradient, is_unique = optima.adjoint(on_x, on_y, on_atoms, on_cost)
    if not is_unique.all():
        where = f" in member {listing(np.flatnonzero(~is_unique))}" if any(is_batched) else ""
        warnings.warn(
            f"An output is not unique{where}, so neither is its gradient. Layer(..., "
            "regularization=1e-3) or the like makes the variables unique.",
            NotUniqueWarning,
            stacklevel=2,
        )
    is_of_x_alone = on_x.any() and not (on_y.any() or on_atoms[:, 1:].any())
    if optima.is_linear and is_of_x_alone and (names := inputs.only_in_costs(optima.program)):
        warnings.warn(
            f"The gradient with respect to {listing(names)} is 0 throughout: the solution of a "
            "linear program does not move with its costs until it jumps. Give the Layer a "
            "regularization above 0 to get one that can be learned from.",
            ZeroGradientWarning,
            stacklevel=2,
        )
    return inputs.gradients(gradient, is_batched)
