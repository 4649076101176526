"""A Pyomo model as a function from some of its Params to its solution, with a pullback."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sensitivity.analyse.batch_gradient import batch_gradients
from sensitivity.analyse.member_gradient import Gradients
from sensitivity.analyse.precision import has_imprecise_value
from sensitivity.compile.compiler import Compiler, compile_model
from sensitivity.compile.inputs import Batch, Inputs
from sensitivity.compile.outputs import Outputs
from sensitivity.compile.program import Program
from sensitivity.errors import (
    ConditioningWarning,
    KinkWarning,
    ModelError,
    NotConvexQP,
    NotUniqueWarning,
    ZeroGradientWarning,
    listing,
)
from sensitivity.solve.batch import solve_alone, solve_batch
from sensitivity.solve.conditioning import warn_if_ill_conditioned
from sensitivity.solve.optima import Optima, member_prefix
from sensitivity.solve.scaling import Scaling
from sensitivity.solve.single import report_fallback
from sensitivity.solve.solvers import Solver, as_solver, require_nonlinear
from sensitivity.solve.warm_start import MIN_CAPACITY, WarmStarts
from sensitivity.sparse import Array
from sensitivity.threads import Lock

Pullback = Callable[..., tuple[Any, ...]]


class Layer:
    """A Pyomo model as a function that can be differentiated, for a batch at a time.

    Each input and output is an array with one axis for an indexed component, in Pyomo's order, and
    none for a scalar. Any input may have a batch axis in front, and then all outputs have one. The
    other inputs are shared by the batch, and their gradients are summed.

    A Series or a DataFrame is read by its labels, which are Pyomo's indices or names. Its rows are
    the batch, unless the component has two indices and they stand for the first. The rows of
    several inputs are matched by label, in the order of the first.

    Every solution passes the KKT check, and every gradient is that of `Problem`. At a kink, it is
    the derivative for a rise of each entry, or for a fall where a rise has none, with a
    `KinkWarning`. The pullback also gives a `NotUniqueWarning` for an output that is not unique,
    and a `ZeroGradientWarning` for the solution of an LP by its costs. A member at a kink takes
    longer, and so does one that is badly conditioned.

    With `solver="ipopt"`, the model and its outputs may be nonlinear. Each member then starts from
    the variables' values, and ends at a local optimum. Such a solve does not depend on earlier
    calls, and takes far longer than that of a QP.

    Args:
        model: A Pyomo `ConcreteModel` with one active objective. It is not changed. Params that are
            no inputs count with the values that they have at each call.
        inputs: Mutable Params or fixed Vars, as components, entries, slices or names. A list of
            them in place of one is one input, with all their entries.
        outputs: Vars, Expressions, the Objective, or Constraints, which stand for their duals, in
            the same forms. An Expression must be linear or quadratic, unless the solver is for
            nonlinear models. An entry of a Var that the model does not use is as near to 0 as its
            bounds allow, and a deactivated entry of a Constraint has the dual 0.
        solver: A solver's name, or a `Solver` with options. It gets only the members that no
            earlier solution leads to.
        regularization: A weight π that adds π Σx² to the cost, over all variables. With it, the
            solution of an LP moves with its prices. The Objective as an output leaves it out.

    Attributes:
        model: The model itself, and no copy.
        solver: The `Solver` in use.

    Raises:
        ModelError: The solver cannot take the model, an input or output does not belong to it,
            or nothing uses an input.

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
        self.model = model
        self.solver = as_solver(solver)
        self._given = inputs, outputs
        self._regularization = regularization
        self._lock = Lock()
        self._warm_starts = WarmStarts()
        self._scaling: Scaling | None = None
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
            *values: An array, Series or DataFrame for each input.

        Returns:
            The tuple of outputs, and `pullback`. That takes an array of weights in the shape of
            each output, or None for zeros. It returns the gradient of Σ weight · output, as a tuple
            with an array in the shape of each input, which has that input's labels if it had any.
            `pullback(..., wrt=[0])` gives only that by the first input, and None for the others.

        Raises:
            ModelError: An input has a wrong shape, wrong labels or a NaN.
            InfeasibleError: A member has no feasible point. The message names it.
            UnboundedError: A member's objective improves without end.
        """
        with self._lock:
            if not self._fingerprint.matches():
                self._compile()
            batch = self._inputs.batch(values)
            try:
                optima = self._solve(batch.thetas)
            except NotConvexQP as reason:  # Convexity may depend on the inputs.
                self._compile_nonlinear(reason)
                optima = self._solve(batch.thetas)
            found = self._outputs.values(optima.x, optima.y, optima.atoms, batch)
            parts = self._lock, self.solver, self._inputs, self._outputs
            return found, partial(_pullback, *parts, batch, optima)

    def _solve(self, thetas: Array) -> Optima:
        """Solve each member from the most similar earlier one, and give the warnings of a solve."""
        inputs = np.nan_to_num(thetas[:, self._inputs.positions], posinf=0, neginf=0)
        keys = np.column_stack([np.zeros(len(thetas)), inputs])
        starts = self._warm_starts.near(keys, standardise=True)
        optima = solve_batch(self._program, thetas, self.solver, starts, scaling=self._scaling)
        optima.raise_first_error()
        if not self._program.is_nonlinear:  # A warm start could lead to another local optimum.
            self._scaling = optima.scaled.scaling
            if self._outputs.has_objective:
                imprecise = np.flatnonzero(has_imprecise_value(optima))
                solve_alone(optima, np.setdiff1d(imprecise, list(optima.singles)), self.solver)
                optima.raise_first_error()
            if optima.scaled.condensed is None:
                self._remember(keys, optima)
        for member, optimum in optima.singles.items():
            if optimum.analysis is None:
                report_fallback(optimum.solver, optimum.failures)
                warn_if_ill_conditioned(optimum)
            else:
                optimum.analysis.report(member_prefix(member, len(optima)))
        return optima

    def _remember(self, keys: Array, optima: Optima) -> None:
        members = range(min(len(optima), MIN_CAPACITY))
        starts = [optima.warm_start(member, (), with_point=True) for member in members]
        self._warm_starts = self._warm_starts.with_added(keys[: len(starts)], starts)

    def _use(self, program: Program) -> None:
        self._program = program
        self._warm_starts = WarmStarts()
        self._scaling = None

    def _compile(self) -> None:
        try:
            compiler = self._with_ports(Compiler)
        except NotConvexQP as reason:
            self._compile_nonlinear(reason)
            return
        extras = []
        regularization = 0
        if self._regularization:
            squares = pyo.quicksum(x**2 for x in compiler.base.variables)
            regularization = compiler.sign * self._regularization * squares
            block = pyo.ConcreteModel()
            block.regularization = pyo.Expression(expr=regularization)
            extras.append(compiler.compile(block, block.regularization))
        program = compiler.program(extras)
        program.written = compiler.written(regularization)
        self._use(program)

    def _compile_nonlinear(self, reason: NotConvexQP) -> None:
        require_nonlinear(self.solver, reason)
        from sensitivity.nonlinear.solving import NonlinearCompiler, local_program  # needs casadi

        self._use(local_program(self._with_ports(NonlinearCompiler), self._regularization))

    def _with_ports(self, kind: type[Compiler]) -> Any:
        """Compile the model, its inputs and its outputs, and return the compiler."""
        inputs = Inputs(self.model, self._given[0])
        compiler, fingerprint = compile_model(self.model, kind)
        inputs.place_in(compiler.parameters)
        outputs = Outputs(self.model, self._given[1], compiler, self._regularization)
        inputs.refuse_unused()
        self._inputs = inputs
        self._outputs = outputs
        self._fingerprint = fingerprint
        return compiler


def _pullback(
    lock: Lock,
    solver: Solver,
    inputs: Inputs,
    outputs: Outputs,
    batch: Batch,
    optima: Optima,
    *given: Any,
    wrt: Sequence[int] | None = None,
) -> tuple[Any, ...]:
    chosen = range(len(inputs)) if wrt is None else wrt
    columns = inputs.columns(chosen)
    weights = outputs.weights(given, batch)
    with lock:
        gradients = batch_gradients(optima, solver, outputs, weights, columns)
        _report_zero_gradient(inputs, chosen, outputs, optima, weights)
    _report(gradients, inputs)
    found = inputs.gradients(gradients.by_theta, batch)
    return tuple(gradient if k in chosen else None for k, gradient in enumerate(found))


def _report(gradients: Gradients, inputs: Inputs) -> None:
    """One warning of each kind, about the first member that it concerns."""
    count = len(gradients.by_theta)
    for outcome in dict.fromkeys(kink.outcome for kink in gradients.kinks):
        kinks = sorted(kink for kink in gradients.kinks if kink.outcome == outcome)
        member = kinks[0].member
        names = inputs.parameters.names
        listed = listing((kink.text(names) for kink in kinks if kink.member == member), 3)
        _warn(f"{member_prefix(member, count)}At a kink, {outcome}: {listed}.", KinkWarning)
    if gradients.not_unique:
        where = f" in member {gradients.not_unique[0]}, and perhaps in later ones" * (count > 1)
        _warn(
            f"An output is not unique{where}, so neither is its gradient. Layer(..., "
            "regularization=1e-3) or the like makes the variables unique.",
            NotUniqueWarning,
        )
    if gradients.imprecise:
        member, column = gradients.imprecise[0]
        _warn(
            f"{member_prefix(member, count)}Large terms cancel in the slope by "
            f"{inputs.parameters.names[column]}, so few digits are right.",
            ConditioningWarning,
        )


def _report_zero_gradient(
    inputs: Inputs, chosen: Sequence[int], outputs: Outputs, optima: Optima, weights: Array
) -> None:
    if optima.program.is_nonlinear or optima.scaled.qp.P.value.any():
        return
    partials = outputs.partials(weights, optima.x, optima.atoms)
    others = partials.y, partials.atoms[:, 1:], partials.value
    is_of_x_alone = partials.x.any() and not any(each.any() for each in others)
    names = inputs.only_in_costs(optima.program, chosen) if is_of_x_alone else []
    if names:
        _warn(
            f"The gradient with respect to {listing(names)} is 0 throughout: the solution of a "
            "linear program does not move with its costs until it jumps. Give the Layer a "
            "regularization above 0 to get one that can be learned from.",
            ZeroGradientWarning,
        )


def _warn(message: str, category: type[Warning]) -> None:
    warnings.warn(message, category, stacklevel=4)
