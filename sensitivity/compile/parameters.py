"""The vector θ of a model's parameters, and the atoms φ(θ) that its coefficients are made of.

Every coefficient is a weighted sum of atoms: the number 1, the parameters themselves, and any
nonlinear expressions of them.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr

from sensitivity.compile.formula import Formula
from sensitivity.errors import ModelError
from sensitivity.sparse import Array, Index

ONE = 0
"""The atom that is the number 1."""

Combination = dict[int, float]

UNUSED_ADVICE = (
    "Pyomo takes a Param's number, and keeps no link, where it initialises another Param or is put "
    "in value(). Use a pyo.Expression for what is to follow from it."
)


class UnknownParameter(ModelError):
    """An expression holds a parameter that is declared outside the model."""

    def __init__(self, leaf: Any) -> None:
        super().__init__(f"{leaf.name} is used by the model, but is no part of it.")


class Parameters:
    """The mutable Params and fixed variables of a model, in a fixed order.

    Those among the `constants` are left out, and count as the numbers that they are now.
    """

    def __init__(self, components: Sequence[Any], constants: Sequence[Any] = ()) -> None:
        self._constants = set(map(id, constants))
        self.components = [each for each in components if id(each) not in self._constants]
        self.position = {id(component): k for k, component in enumerate(self.components)}
        self._nonlinear: list[Formula | _ProductAtom] = []
        self._products: dict[tuple[int, ...], int] = {}
        self._used_atoms: set[int] = set()

    def __len__(self) -> int:
        return len(self.components)

    @property
    def atom_count(self) -> int:
        return 1 + len(self) + len(self._nonlinear)

    @cached_property
    def names(self) -> list[str]:
        return [component.name for component in self.components]

    def positions(self, components: Iterable[Any]) -> Index:
        return np.array([self.position[id(component)] for component in components], dtype=np.intp)

    def current(self) -> Array:
        """θ as it stands in the model; NaN where a parameter has no value."""
        return np.array([_value_of(component) for component in self.components], dtype=float)

    def atoms(self, theta: Array) -> Array:
        """φ(θ)."""
        return np.concatenate([[1.0], theta, [atom.value(theta) for atom in self._nonlinear]])

    def atoms_of_each(self, thetas: Array) -> Array:
        """φ(θ) for each row of `thetas`."""
        atoms = np.tile(self.atoms(thetas[0]), (len(thetas), 1))
        atoms[:, 1 : 1 + len(self)] = thetas
        if len(thetas) == 1:
            return atoms
        for k, atom in enumerate(self._nonlinear, start=1 + len(self)):
            if isinstance(atom, _ProductAtom):
                with np.errstate(invalid="ignore", over="ignore"):
                    atoms[:, k] = thetas[:, atom.inputs[0]] * thetas[:, atom.inputs[1]]
            elif (thetas[:, atom.inputs] != thetas[0, atom.inputs]).any():
                atoms[:, k] = [atom.value(theta) for theta in thetas]
        return atoms

    def jvp(self, theta: Array, direction: Array) -> Array:
        """How fast φ changes along `direction`: NaN for an atom that has no such derivative."""
        slopes = np.zeros(len(self._nonlinear))
        for k, atom in enumerate(self._nonlinear):
            rates = direction[atom.inputs]
            if rates.any():
                slopes[k] = _slopes(atom, theta, rates[:, None])[0]
        return np.concatenate([[0.0], direction, slopes])

    def vjp(self, theta: Array, weights: Array) -> Array:
        """(∂φ/∂θ)ᵀ · weights. At a corner of an atom, the derivative is that for a rise."""
        gradient = weights[1 : 1 + len(self)].copy()
        nonlinear = weights[1 + len(self) :]
        for k in np.flatnonzero(nonlinear):
            atom = self._nonlinear[k]
            slopes = _slopes(atom, theta, np.eye(len(atom.inputs)))
            np.add.at(gradient, atom.inputs, nonlinear[k] * slopes)  # A square has one input twice.
        return gradient

    def jvp_each(self, thetas: Array, direction: Array) -> tuple[Array, Array]:
        """`jvp` along and against `direction`, with a row for each θ unless they cannot differ."""
        ahead = np.zeros(self.atom_count)
        ahead[1 : 1 + len(self)] = direction
        moving = [k for k, atom in enumerate(self._nonlinear) if direction[atom.inputs].any()]
        if moving:
            ahead = np.tile(ahead, (len(thetas), 1))
        back = -ahead
        for k in moving:
            atom = self._nonlinear[k]
            both_ways = np.outer(direction[atom.inputs], [1, -1])
            slopes = _slopes_of_each(atom, thetas, both_ways)
            ahead[:, 1 + len(self) + k] = slopes[:, 0]
            back[:, 1 + len(self) + k] = slopes[:, 1]
        return ahead, back

    def vjp_each(self, thetas: Array, weights: Array) -> Array:
        """Return `vjp` for each row of the θs and of the weights."""
        gradients = weights[:, 1 : 1 + len(self)].copy()
        nonlinear = weights[:, 1 + len(self) :]
        for k in np.flatnonzero(nonlinear.any(axis=0)):
            atom = self._nonlinear[k]
            members = np.flatnonzero(nonlinear[:, k])
            slopes = _slopes_of_each(atom, thetas[members], np.eye(len(atom.inputs)))
            np.add.at(
                gradients,
                (members[:, None], np.array(atom.inputs)),
                nonlinear[members, k, None] * slopes,
            )
        return gradients

    def corners(self, theta: Array, direction: Array) -> list[str]:
        """The text of each atom whose derivatives along and against `direction` differ."""
        found = []
        for atom in self._nonlinear:
            rates = direction[atom.inputs]
            if isinstance(atom, Formula) and rates.any():
                ahead, back = _slopes(atom, theta, np.column_stack([rates, -rates]))
                if ahead != -back:
                    found.append(atom.text)
        return found

    def inputs(self, atom: int) -> list[int]:
        """The positions in θ that an atom depends on."""
        if atom > len(self):
            return self._nonlinear[atom - len(self) - 1].inputs
        return [] if atom == ONE else [atom - 1]

    def unused(self, chosen: Iterable[int], also_used: Iterable[Any] = ()) -> list[str]:
        """The names of the components of which nothing that was compiled uses a `chosen` entry.

        If only one entry of such a component is chosen, it is named itself. The entries in
        `also_used` count as used.
        """
        used = {k for atom in self._used_atoms for k in self.inputs(atom)}
        used |= {self.position[id(entry)] for entry in also_used if id(entry) in self.position}
        by_component = defaultdict(list)
        for k in chosen:
            by_component[id(self.components[k].parent_component())].append(k)
        names = []
        for places in by_component.values():
            if used.isdisjoint(places):
                entry = self.components[places[0]]
                names.append(entry.name if len(places) == 1 else entry.parent_component().name)
        return names

    def require_finite(self, atoms: Array, used: Index) -> None:
        """Refuse the parameters that make any of the `used` atoms NaN or infinite."""
        bad = {k for atom in used[~np.isfinite(atoms[used])] for k in self.inputs(atom)}
        names = ", ".join(self.components[k].name for k in sorted(bad)[:5])
        if names:
            raise ModelError(f"These parameters need a finite value: {names}.")

    def expand(self, summands: Sequence[Any]) -> Combination:
        """Write a sum of expressions without free variables as {atom: weight}."""
        combination: Combination = defaultdict(float)
        # No recursion: Pyomo nests a sum of n parameters n levels deep.
        pending = [(summand, 1.0) for summand in reversed(summands)]
        while pending:
            pending += self._add(*pending.pop(), combination)[::-1]
        self._used_atoms.update(combination)
        return combination

    def _add(self, node: Any, weight: float, into: Combination) -> list[tuple[Any, float]]:
        """Add an atom, or else return the weighted parts of `node` that are still to be added."""
        if type(node) in (int, float):
            into[ONE] += weight * node
        elif id(node) in self.position:
            into[1 + self.position[id(node)]] += weight
        elif id(node) in self._constants or _is_number(node):
            into[ONE] += weight * pyo.value(node)
        elif not node.is_expression_type():
            raise UnknownParameter(node)
        elif node.is_named_expression_type():
            return [(node.expr, weight)]
        elif isinstance(node, expr.SumExpression):
            return [(term, weight) for term in node.args]
        elif scaled := _scaled(node):
            factor, rest = scaled
            return [(rest, weight * factor)]
        elif isinstance(node, expr.ProductExpression) and any(map(_scaled, node.args)):
            # Without their numbers, the factors may be two plain parameters, which is far faster.
            (a, left), (b, right) = (_scaled(arg) or (1.0, arg) for arg in node.args)
            return [(left * right, weight * a * b)]
        elif isinstance(node, expr.DivisionExpression) and _is_number(node.args[1]):
            return [(node.args[0], weight / pyo.value(node.args[1]))]
        else:
            atom, factor = self._nonlinear_atom(node)
            into[atom] += weight * factor
        return []

    def _nonlinear_atom(self, node: Any) -> tuple[int, float]:
        """Return (atom, factor) of a product. A model may hold the same one thousands of times."""
        factors = [self.position[id(arg)] for arg in node.args if id(arg) in self.position]
        if all(id(arg) in self._constants for arg in node.args):
            return ONE, float(pyo.value(node))
        if isinstance(node, expr.ProductExpression) and len(factors) == 2:
            if tuple(factors) not in self._products:
                self._nonlinear.append(_ProductAtom(factors))
                self._products[tuple(factors)] = len(self) + len(self._nonlinear)
            return self._products[tuple(factors)], 1.0
        formula = Formula(node, self._position_of)
        if not formula.inputs:  # such as max(0, 0), from a domain together with bounds
            return ONE, float(pyo.value(node))
        self._nonlinear.append(formula)
        return len(self) + len(self._nonlinear), 1.0

    def _position_of(self, leaf: Any) -> int | None:
        """Return the position in θ of a leaf, or None if it is a number."""
        if id(leaf) in self.position or id(leaf) in self._constants or _is_number(leaf):
            return self.position.get(id(leaf))
        raise UnknownParameter(leaf)


def _value_of(component: Any) -> float:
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
    """True for literals, immutable Params and units, and for Expressions that hold just one."""
    if not hasattr(node, "is_expression_type"):
        return True
    if node.is_named_expression_type():
        return _is_number(node.expr)
    return bool(node.is_constant()) or not (
        node.is_expression_type() or node.is_variable_type() or node.is_parameter_type()
    )


class _ProductAtom(NamedTuple):
    """p1*p2, the common case, which needs no `Formula`."""

    inputs: list[int]

    def value(self, theta: Array) -> float:
        return float(theta[self.inputs[0]]) * float(theta[self.inputs[1]])

    def jvp(self, theta: Array, directions: Array) -> Array:
        return theta[self.inputs[::-1]] @ directions


def _slopes(atom: Formula | _ProductAtom, theta: Array, directions: Array) -> Array:
    """Return an atom's derivatives along some directions; NaN if infinite, as of a root at 0.

    An infinite limit stays infinite, and so has the derivative 0.
    """
    if not np.isfinite(theta[atom.inputs]).all() and np.isinf(atom.value(theta)):
        return np.zeros(directions.shape[1])
    slopes = atom.jvp(theta, directions)
    return np.where(np.isinf(slopes), np.nan, slopes)


def _slopes_of_each(atom: Formula | _ProductAtom, thetas: Array, directions: Array) -> Array:
    """Return an atom's derivatives along some directions, with a row for each θ."""
    if isinstance(atom, _ProductAtom) and np.isfinite(thetas[:, atom.inputs]).all():
        return thetas[:, atom.inputs[::-1]] @ directions
    return np.array([_slopes(atom, theta, directions) for theta in thetas])
