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


class _Moving(NamedTuple):
    """A value, and how fast it changes along each of several directions. A jump has NaN."""

    value: Any
    slope: Array


_Rule = Callable[..., _Moving]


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
            if missing := [argument for argument in arguments if id(argument) not in done]:
                pending += missing
            elif id(pending.pop()) not in done:
                done[id(top)] = len(self._steps)
                self._steps.append(self._step(top, [done[id(a)] for a in arguments], position))

    def value(self, theta: Array) -> float:
        value = self._evaluate(theta, np.zeros((len(self.inputs), 0))).value
        given = theta[self.inputs]
        if not np.isfinite(value) and np.isfinite(given).all():
            at = ", ".join(f"{number:g}" for number in given)
            raise ModelError(f"{self.text} has no value at these parameters: {at}.")
        return float(value)

    def slopes(self, theta: Array, directions: Array) -> Array:
        """The derivative along each column of `directions`, which has a row for each input."""
        return self._evaluate(theta, directions).slope

    def _step(self, node: Any, arguments: list[int], position: Callable[[Any], int | None]) -> Any:
        if _is_operation(node):
            return _rule(node), arguments
        if (place := position(node)) is None:
            return float(pyo.value(node))
        self.inputs.append(place)
        return len(self.inputs) - 1

    def _evaluate(self, theta: Array, directions: Array) -> _Moving:
        results: list[_Moving] = []
        with np.errstate(all="ignore"):  # The branch of an Expr_if that is not taken may fail.
            for step in self._steps:
                if isinstance(step, tuple):
                    results.append(step[0](*(results[k] for k in step[1])))
                elif isinstance(step, int):
                    results.append(_Moving(theta[self.inputs[step]], directions[step]))
                else:
                    results.append(_Moving(np.float64(step), np.zeros(directions.shape[1])))
        return results[-1]


def _is_operation(node: Any) -> bool:
    return hasattr(node, "is_expression_type") and node.is_expression_type()


def _rule(node: Any) -> _Rule:
    if node.is_named_expression_type():
        return _sum
    if isinstance(node, expr.UnaryFunctionExpression):
        name = node.getname()
        if name in SMOOTH:
            return partial(_smooth, name)
        if name in ("ceil", "floor"):
            return partial(_rounded, name)
    if isinstance(node, expr.InequalityExpression):
        return partial(_compared, operator.lt if node.strict else operator.le)
    if isinstance(node, expr.RangedExpression):
        below, above = (operator.lt if strict else operator.le for strict in node.strict)
        return partial(_between, below, above)
    for kind, rule in _RULES:
        if isinstance(node, kind):
            return rule
    return partial(_opaque, node)


def _times(factor: Any, slope: Array) -> Array:
    """What does not move adds nothing, even if its factor is infinite."""
    return np.where(slope == 0, 0.0, factor * slope)


def _sum(*terms: _Moving) -> _Moving:
    return _Moving(sum(t.value for t in terms), np.sum([t.slope for t in terms], axis=0))


def _negated(a: _Moving) -> _Moving:
    return _Moving(-a.value, -a.slope)


def _product(a: _Moving, b: _Moving) -> _Moving:
    return _Moving(a.value * b.value, _times(b.value, a.slope) + _times(a.value, b.slope))


def _quotient(a: _Moving, b: _Moving) -> _Moving:
    value = a.value / b.value
    return _Moving(value, _times(1 / b.value, a.slope) - _times(value / b.value, b.slope))


def _power(a: _Moving, b: _Moving) -> _Moving:
    value = a.value**b.value
    by_base = _times(b.value * a.value ** (b.value - 1) if b.value else 0, a.slope)
    if a.value == 0 and b.value % 1:
        by_base[a.slope < 0] = np.nan
    return _Moving(value, by_base + _times(value * np.log(a.value) if value else 0, b.slope))


def _smooth(name: str, a: _Moving) -> _Moving:
    function, derivative = SMOOTH[name]
    return _Moving(function(a.value), _times(derivative(a.value), a.slope))


def _largest(*options: _Moving) -> _Moving:
    value = np.max([option.value for option in options])
    slopes = [option.slope for option in options if not option.value < value]
    return _Moving(value, reduce(np.maximum, slopes))


def _smallest(*options: _Moving) -> _Moving:
    return _negated(_largest(*map(_negated, options)))


def _absolute(a: _Moving) -> _Moving:
    return _largest(a, _negated(a))


def _rounded(name: str, a: _Moving) -> _Moving:
    value = getattr(np, name)(a.value)
    leaves = a.slope > 0 if name == "ceil" else a.slope < 0
    return _Moving(value, np.where((leaves & (value == a.value)) | np.isnan(a.slope), np.nan, 0))


def _compared(holds: Callable[[Any, Any], Any], a: _Moving, b: _Moving) -> _Moving:
    """1 or 0. The slope is NaN along the directions in which that changes at once."""
    value = holds(a.value, b.value)
    flips = (a.value == b.value) & (holds(a.slope, b.slope) != value)
    return _Moving(np.float64(value), np.where(flips | np.isnan(a.slope + b.slope), np.nan, 0))


def _between(below: Any, above: Any, low: _Moving, a: _Moving, high: _Moving) -> _Moving:
    return _product(_compared(below, low, a), _compared(above, a, high))


def _chosen(condition: _Moving, then: _Moving, otherwise: _Moving) -> _Moving:
    now, other = (then, otherwise) if condition.value else (otherwise, then)
    after_a_flip = other.slope if other.value == now.value else np.nan
    return _Moving(now.value, np.where(condition.slope == 0, now.slope, after_a_flip))


def _opaque(node: Any, *arguments: _Moving) -> _Moving:
    """An external function has a value, but no derivative that we know of."""
    value = node.create_node_with_local_data(tuple(float(a.value) for a in arguments))()
    moves = np.any([argument.slope != 0 for argument in arguments], axis=0)
    return _Moving(np.float64(value), np.where(moves, np.nan, 0))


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
    (expr.NegationExpression, _negated),
    (expr.ProductExpression, _product),
    (expr.DivisionExpression, _quotient),
    (expr.PowExpression, _power),
    (expr.AbsExpression, _absolute),
    (expr.MaxExpression, _largest),
    (expr.MinExpression, _smallest),
    (expr.Expr_ifExpression, _chosen),
    (expr.EqualityExpression, partial(_compared, operator.eq)),
    (expr.NotEqualExpression, partial(_compared, operator.ne)),
)
