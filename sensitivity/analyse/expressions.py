"""A model's named Expressions e(x, θ), whose derivative is ∂e/∂x · dx + ∂e/∂θ · dθ."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.expr.visitor import replace_expressions

from sensitivity.compile.formula import Formula
from sensitivity.compile.model_parts import leaves
from sensitivity.compile.parameters import UNUSED_ADVICE, Parameters
from sensitivity.errors import ModelError, listing
from sensitivity.solve.optimum import Optimum
from sensitivity.sparse import Array, total
from sensitivity.threads import parameters_in, variables_in

Named = list[tuple[Any, Any]]
"""Each Expression with the formula that it had in a solve, since it may be given another."""


def named_expressions(model: Any) -> Named:
    return [(each, each.expr) for each in model.component_data_objects(pyo.Expression)]


def report_unused(parameters: Parameters, columns: Sequence[int], named: Named, depth: int) -> None:
    """Warn of those among the `columns` of θ that neither the problem nor an Expression uses."""
    if not parameters.unused(columns):
        return
    formulas = [formula for _, formula in named if formula is not None]
    used = [leaf for formula in formulas for leaf in leaves(formula)]
    names = parameters.unused(columns, also_used=used)
    if names:
        message = (
            f"Nothing in the model uses {listing(names)}, so the solution does not move with it."
        )
        warnings.warn(f"{message} {UNUSED_ADVICE}", UserWarning, stacklevel=depth + 1)


def partials(name: str, formula: Any, optimum: Optimum) -> tuple[Array, Array]:
    """Return (∂e/∂x, ∂e/∂θ) at the optimum. Pyomo takes them on a copy, to spare the model."""
    if formula is None:
        raise ModelError(f"Expression {name} has no formula.")
    point = np.concatenate([optimum.x, optimum.theta])
    components = [*optimum.program.variables, *optimum.program.parameters.components]
    place = {id(component): k for k, component in enumerate(components)}
    inputs = [*variables_in(formula), *parameters_in(formula)]
    for each in inputs:
        if id(each) not in place:
            raise ModelError(f"Expression {name} has {each.name}, which the problem does not use.")
    places = [place[id(each)] for each in inputs]
    gradient = np.zeros(len(point))
    copies = pyo.Var(places, initialize={k: float(point[k]) for k in places})
    copies.construct()
    if places:
        copy = replace_expressions(formula, {id(each): copies[place[id(each)]] for each in inputs})
        try:
            gradient[places] = differentiate(copy, wrt_list=[copies[k] for k in places])
        except DifferentiationException:  # Pyomo has no rule for some functions, such as tanh.
            gradient = _two_sided_gradient(
                Formula(formula, lambda leaf: place.get(id(leaf))), point
            )
        except (ArithmeticError, ValueError, TypeError) as error:
            raise ModelError(f"Expression {name} has no derivative here: {error}") from None
        if not np.isfinite(gradient).all():
            raise ModelError(f"Expression {name} has no derivative here.")
    return gradient[: len(optimum.x)], gradient[len(optimum.x) :]


def _two_sided_gradient(formula: Formula, point: Array) -> Array:
    """Return a formula's gradient, with NaN where its two one-sided derivatives differ."""
    axes = np.eye(len(formula.inputs))
    right = formula.jvp(point, axes)
    left = -formula.jvp(point, -axes)
    return total(np.array(formula.inputs), np.where(right == left, right, np.nan), len(point))
