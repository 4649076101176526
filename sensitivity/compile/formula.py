"""A nonlinear expression of parameters, such as exp(p) or max(p, 0), with one-sided derivatives.

Pyomo's own `differentiate` has no rule for a function with a corner, and fails as a whole.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr

from sensitivity.errors import ModelError
from sensitivity.sparse import Array


class _DualNumber(NamedTuple):
    """A value with its derivative along each of several directions, which is NaN at a jump."""

    value: Any
    tangent: Array


_Rule = Callable[..., _DualNumber]


class Formula:
    """A copy of the expression as a list of steps, so that the model is never changed.

    `position` gives a leaf's place in θ, or None for a number. `inputs` has the places it needs.
    """

    def __init__(self, node: Any, position: Callable[[Any], int | None]) -> None:
        self.text = str(node)
        self.inputs: list[int] = []
        # Each step is a rule with the steps that it reads, the place of an input, or a number.
        self._steps: list[tuple[_Rule, list[int]] | int | float] = []
        done: dict[int, int] = {}
        pending = [node]
        while pending:  # No recursion: Pyomo nests a sum of n parameters n levels deep.
            top = pending[-1]
            arguments = top.args if _is_operation(top) else ()
            missing = [argument for argument in arguments if id(argument) not in done]
            if missing:
                pending += missing
                continue
            pending.pop()
            if id(top) not in done:
                done[id(top)] = len(self._steps)
                operands = [done[id(argument)] for argument in arguments]
                self._steps.append(self._step(top, operands, position))

    def value(self, theta: Array) -> float:
        value = self._evaluate(theta, np.zeros((len(self.inputs), 0))).value
        given = theta[self.inputs]
        if not np.isfinite(value) and np.isfinite(given).all():
            at = ", ".join(f"{number:g}" for number in given)
            raise ModelError(f"{self.text} has no value at these parameters: {at}.")
        return float(value)

    def jvp(self, theta: Array, directions: Array) -> Array:
        """Return the derivative along each column of `directions`, whose rows are the inputs."""
        return self._evaluate(theta, directions).tangent

    def _step(self, node: Any, arguments: list[int], position: Callable[[Any], int | None]) -> Any:
        if _is_operation(node):
            return _rule(node), arguments
        place = position(node)
        if place is None:
            return float(pyo.value(node))
        self.inputs.append(place)
        return len(self.inputs) - 1

    def _evaluate(self, theta: Array, directions: Array) -> _DualNumber:
        """Run the steps on dual numbers, which is forward-mode differentiation."""
        results: list[_DualNumber] = []
        with np.errstate(all="ignore"):  # The branch of an Expr_if that is not taken may fail.
            for step in self._steps:
                if isinstance(step, tuple):
                    rule, operands = step
                    results.append(rule(*(results[k] for k in operands)))
                elif isinstance(step, int):
                    results.append(_DualNumber(theta[self.inputs[step]], directions[step]))
                else:
                    results.append(_DualNumber(np.float64(step), np.zeros(directions.shape[1])))
        return results[-1]


def _is_operation(node: Any) -> bool:
    return hasattr(node, "is_expression_type") and node.is_expression_type()


def _rule(node: Any) -> _Rule:
    """Return the function that carries out a Pyomo operation on dual numbers."""
    if node.is_named_expression_type():
        return _sum
    if isinstance(node, expr.UnaryFunctionExpression):
        name = node.getname()
        if name in SMOOTH:
            return partial(_smooth, name)
        if name in ("ceil", "floor"):
            return partial(_rounding, name)
    if isinstance(node, expr.InequalityExpression):
        return partial(_comparison, operator.lt if node.strict else operator.le)
    if isinstance(node, expr.RangedExpression):
        below, above = (operator.lt if strict else operator.le for strict in node.strict)
        return partial(_between, below, above)
    for kind, rule in _RULES:
        if isinstance(node, kind):
            return rule
    return partial(_external, node)


def _chain(factor: Any, tangent: Array) -> Array:
    """Return factor · tangent, with 0 for a tangent of 0 even if the factor is infinite."""
    return np.where(tangent == 0, 0.0, factor * tangent)


def _sum(*terms: _DualNumber) -> _DualNumber:
    return _DualNumber(sum(t.value for t in terms), np.sum([t.tangent for t in terms], axis=0))


def _negation(a: _DualNumber) -> _DualNumber:
    return _DualNumber(-a.value, -a.tangent)


def _product(a: _DualNumber, b: _DualNumber) -> _DualNumber:
    return _DualNumber(a.value * b.value, _chain(b.value, a.tangent) + _chain(a.value, b.tangent))


def _quotient(a: _DualNumber, b: _DualNumber) -> _DualNumber:
    value = a.value / b.value
    return _DualNumber(value, _chain(1 / b.value, a.tangent) - _chain(value / b.value, b.tangent))


def _power(a: _DualNumber, b: _DualNumber) -> _DualNumber:
    value = a.value**b.value
    by_base = b.value * a.value ** (b.value - 1) if b.value else 0
    by_exponent = value * np.log(a.value) if value else 0
    through_base = _chain(by_base, a.tangent)
    if a.value == 0 and b.value % 1:  # A negative base has no fractional power.
        through_base[a.tangent < 0] = np.nan
    return _DualNumber(value, through_base + _chain(by_exponent, b.tangent))


def _smooth(name: str, a: _DualNumber) -> _DualNumber:
    function, derivative = SMOOTH[name]
    return _DualNumber(function(a.value), _chain(derivative(a.value), a.tangent))


def _maximum(*options: _DualNumber) -> _DualNumber:
    value = np.max([option.value for option in options])
    tangents = [option.tangent for option in options if not option.value < value]
    return _DualNumber(value, reduce(np.maximum, tangents))


def _minimum(*options: _DualNumber) -> _DualNumber:
    return _negation(_maximum(*map(_negation, options)))


def _absolute(a: _DualNumber) -> _DualNumber:
    return _maximum(a, _negation(a))


def _rounding(name: str, a: _DualNumber) -> _DualNumber:
    """Apply ceil or floor, which jump as the argument leaves an integer on one side."""
    if name == "ceil":
        value = np.ceil(a.value)
        leaves = a.tangent > 0
    else:
        value = np.floor(a.value)
        leaves = a.tangent < 0
    jumps = leaves & (value == a.value)
    return _DualNumber(value, np.where(jumps | np.isnan(a.tangent), np.nan, 0))


def _comparison(holds: Callable[[Any, Any], Any], a: _DualNumber, b: _DualNumber) -> _DualNumber:
    """Return 1 or 0, with a tangent of NaN along the directions in which that changes at once."""
    value = holds(a.value, b.value)
    flips = (a.value == b.value) & (holds(a.tangent, b.tangent) != value)
    return _DualNumber(
        np.float64(value), np.where(flips | np.isnan(a.tangent + b.tangent), np.nan, 0)
    )


def _between(
    below: Any, above: Any, low: _DualNumber, a: _DualNumber, high: _DualNumber
) -> _DualNumber:
    return _product(_comparison(below, low, a), _comparison(above, a, high))


def _if_then_else(condition: _DualNumber, then: _DualNumber, otherwise: _DualNumber) -> _DualNumber:
    now, other = (then, otherwise) if condition.value else (otherwise, then)
    after_a_flip = other.tangent if other.value == now.value else np.nan
    return _DualNumber(now.value, np.where(condition.tangent == 0, now.tangent, after_a_flip))


def _external(node: Any, *arguments: _DualNumber) -> _DualNumber:
    """Evaluate an external function, whose derivative is NaN wherever an argument moves."""
    value = node.create_node_with_local_data(tuple(float(a.value) for a in arguments))()
    moves = np.any([argument.tangent != 0 for argument in arguments], axis=0)
    return _DualNumber(np.float64(value), np.where(moves, np.nan, 0))


SMOOTH: dict[str, Sequence[Callable[[Any], Any]]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, lambda v: 1 / v),
    "log10": (np.log10, lambda v: 1 / (v * np.log(10))),
    "sqrt": (np.sqrt, lambda v: 0.5 / np.sqrt(v)),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda v: -np.sin(v)),
    "tan": (np.tan, lambda v: 1 / np.cos(v) ** 2),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
    "tanh": (np.tanh, lambda v: 1 / np.cosh(v) ** 2),
    "asin": (np.arcsin, lambda v: 1 / np.sqrt(1 - v**2)),
    "acos": (np.arccos, lambda v: -1 / np.sqrt(1 - v**2)),
    "atan": (np.arctan, lambda v: 1 / (1 + v**2)),
    "asinh": (np.arcsinh, lambda v: 1 / np.sqrt(v**2 + 1)),
    "acosh": (np.arccosh, lambda v: 1 / np.sqrt(v**2 - 1)),
    "atanh": (np.arctanh, lambda v: 1 / (1 - v**2)),
}
"""Each of Pyomo's smooth functions, with its derivative. casadi has them under the same names."""

_RULES: Sequence[tuple[type, _Rule]] = (
    (expr.SumExpression, _sum),
    (expr.NegationExpression, _negation),
    (expr.ProductExpression, _product),
    (expr.DivisionExpression, _quotient),
    (expr.PowExpression, _power),
    (expr.AbsExpression, _absolute),
    (expr.MaxExpression, _maximum),
    (expr.MinExpression, _minimum),
    (expr.Expr_ifExpression, _if_then_else),
    (expr.EqualityExpression, partial(_comparison, operator.eq)),
    (expr.NotEqualExpression, partial(_comparison, operator.ne)),
)
