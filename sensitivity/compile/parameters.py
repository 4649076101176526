"""The vector θ of a model's parameters, and the atoms φ(θ) that its coefficients are made of.

Every coefficient is a weighted sum of atoms: the number 1, the parameters themselves, and any
nonlinear expressions of them. Only the last kind needs Pyomo after compiling.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

from sensitivity.errors import ModelError
from sensitivity.sparse import Array, Index

ONE = 0
"""The atom that is the number 1."""

Combination = dict[int, float]


class Parameters:
    """The mutable Params and fixed variables of a model, in a fixed order."""

    def __init__(self, components: Sequence[Any]) -> None:
        self.components = list(components)
        self.position = {id(component): k for k, component in enumerate(self.components)}
        self._nonlinear: list[_NonlinearAtom | _ProductAtom] = []
        self._products: dict[tuple[int, ...], int] = {}

    def __len__(self) -> int:
        return len(self.components)

    @cached_property
    def names(self) -> list[str]:
        return [component.name for component in self.components]

    def positions(self, components: Iterable[Any]) -> Index:
        return np.array([self.position[id(component)] for component in components], dtype=np.intp)

    def current(self) -> Array:
        """θ as it stands in the model; NaN where a parameter has no value."""
        return np.array([value_of(component) for component in self.components], dtype=float)

    def atoms(self, theta: Array) -> Array:
        """φ(θ)."""
        return np.concatenate([[1.0], theta, [atom.value(theta) for atom in self._nonlinear]])

    def atoms_of_each(self, thetas: Array) -> Array:
        """φ(θ) for each row of `thetas`."""
        atoms = np.tile(self.atoms(thetas[0]), (len(thetas), 1))
        atoms[:, 1 : 1 + len(self)] = thetas
        for k, atom in enumerate(self._nonlinear, start=1 + len(self)):
            if (thetas[:, atom.inputs] != thetas[0, atom.inputs]).any():
                atoms[:, k] = [atom.value(theta) for theta in thetas]
        return atoms

    def push(self, theta: Array, direction: Array) -> Array:
        """(∂φ/∂θ) · direction."""
        slopes = [atom.gradient(theta) @ direction[atom.inputs] for atom in self._nonlinear]
        return np.concatenate([[0.0], direction, slopes])

    def pull(self, theta: Array, weights: Array) -> Array:
        """(∂φ/∂θ)ᵀ · weights."""
        gradient = weights[1 : 1 + len(self)].copy()
        for atom, weight in zip(self._nonlinear, weights[1 + len(self) :], strict=False):
            gradient[atom.inputs] += weight * atom.gradient(theta)
        return gradient

    def inputs(self, atom: int) -> list[int]:
        """The positions in θ that an atom depends on."""
        if atom > len(self):
            return self._nonlinear[atom - len(self) - 1].inputs
        return [] if atom == ONE else [atom - 1]

    def expand(self, summands: Sequence[Any]) -> Combination:
        """Write a sum of expressions without free variables as {atom: weight}."""
        combination: Combination = defaultdict(float)
        # No recursion: Pyomo nests a sum of n parameters n levels deep.
        pending = [(summand, 1.0) for summand in reversed(summands)]
        while pending:
            pending += self._add(*pending.pop(), combination)[::-1]
        return combination

    def _add(self, node: Any, weight: float, into: Combination) -> list[tuple[Any, float]]:
        """Add an atom, or else return the weighted parts of `node` that are still to be added."""
        if type(node) in (int, float):
            into[ONE] += weight * node
        elif id(node) in self.position:
            into[1 + self.position[id(node)]] += weight
        elif _is_number(node):
            into[ONE] += weight * pyo.value(node)
        elif node.is_named_expression_type():
            return [(node.expr, weight)]
        elif isinstance(node, expr.SumExpression):
            return [(term, weight) for term in node.args]
        elif scaled := _scaled(node):
            return [(scaled[1], weight * scaled[0])]
        elif isinstance(node, expr.ProductExpression) and any(map(_scaled, node.args)):
            # Without their numbers, the factors may be two plain parameters, which is far faster.
            (a, left), (b, right) = (_scaled(arg) or (1.0, arg) for arg in node.args)
            return [(left * right, weight * a * b)]
        elif isinstance(node, expr.DivisionExpression) and _is_number(node.args[1]):
            return [(node.args[0], weight / pyo.value(node.args[1]))]
        else:
            into[self._nonlinear_atom(node)] += weight
        return []

    def _nonlinear_atom(self, node: Any) -> int:
        """A model may hold the same product of two parameters thousands of times."""
        factors = [self.position[id(arg)] for arg in node.args if id(arg) in self.position]
        if not (isinstance(node, expr.ProductExpression) and len(set(factors)) == 2):
            self._nonlinear.append(_NonlinearAtom(node, self.position))
            return len(self) + len(self._nonlinear)
        if tuple(factors) not in self._products:
            self._nonlinear.append(_ProductAtom(factors))
            self._products[tuple(factors)] = len(self) + len(self._nonlinear)
        return self._products[tuple(factors)]


def members(param: Any) -> list[Any]:
    """The entries of a mutable Param, in the order that they have in θ."""
    indices = param.index_set() if param.index_set().isfinite() else param
    return [param[index] for index in indices]


def value_of(component: Any) -> float:
    value = component(exception=False)
    return value if isinstance(value, int | float | np.number) else np.nan  # type: ignore[return-value]


def _scaled(node: Any) -> tuple[float, Any] | None:
    """(number, rest) for a node that is a number times something."""
    if isinstance(node, expr.NegationExpression):
        return -1.0, node.args[0]
    if isinstance(node, expr.ProductExpression) and any(map(_is_number, node.args)):
        factor, rest = node.args if _is_number(node.args[0]) else node.args[::-1]
        return pyo.value(factor), rest
    return None


def _is_number(node: Any) -> bool:
    """True for literals, immutable Params and units: leaves that are no parameter."""
    if not hasattr(node, "is_expression_type"):
        return True
    return bool(node.is_constant()) or not (
        node.is_expression_type() or node.is_variable_type() or node.is_parameter_type()
    )


class _ProductAtom(NamedTuple):
    """p1*p2, the common case, which needs no Pyomo."""

    inputs: list[int]

    def value(self, theta: Array) -> float:
        return theta[self.inputs[0]] * theta[self.inputs[1]]

    def gradient(self, theta: Array) -> Array:
        return theta[self.inputs[::-1]]


class _NonlinearAtom:
    """An expression such as exp(p), copied onto stand-ins so that the model is never changed."""

    def __init__(self, node: Any, position: dict[int, int]) -> None:
        self.text = str(node)
        leaves = [*expr.identify_mutable_parameters(node), *expr.identify_variables(node)]
        leaves = [leaf for leaf in leaves if id(leaf) in position]
        self.inputs = [position[id(leaf)] for leaf in leaves]
        self._variable = pyo.Var(range(len(leaves)))
        self._variable.construct()
        self._stand_ins = list(self._variable.values())
        swaps = {id(leaf): var for leaf, var in zip(leaves, self._stand_ins, strict=True)}
        self._expression = expr.replace_expressions(node, swaps)

    def value(self, theta: Array) -> float:
        self._load(theta)
        try:
            return float(self._expression())
        except (ArithmeticError, ValueError, TypeError) as error:
            raise ModelError(f"{self.text} has no value at these parameters: {error}") from None

    def gradient(self, theta: Array) -> Array:
        self._load(theta)
        try:
            slopes = differentiate(
                self._expression, wrt_list=self._stand_ins, mode=Modes.reverse_numeric
            )
            return np.array(slopes, dtype=float)
        except (ArithmeticError, ValueError, TypeError, DifferentiationException) as error:
            raise ModelError(f"{self.text} has no derivative here: {error}") from None

    def _load(self, theta: Array) -> None:
        for stand_in, k in zip(self._stand_ins, self.inputs, strict=True):
            stand_in.set_value(float(theta[k]))
