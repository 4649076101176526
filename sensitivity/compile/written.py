"""Functions as their author wrote them, with the products of sums not multiplied out.

At x = 1e8, the terms of x² − 2px + p² lose every digit of a small (x − p)².
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sensitivity.compile.terms import Affine, Quadratic, Quadratics
from sensitivity.sparse import Array, Index, total


class Factors(NamedTuple):
    """Product k is weights[k] · left[k] · right[k]. The weights depend on φ alone."""

    weights: Affine
    left: Affine
    right: Affine

    def products(self, x: Array, atoms: Array) -> Array:
        weights, left, right = (factor.values(x, atoms) for factor in self)
        return weights * left * right

    def vjp(self, on_products: Array | float, x: Array, atoms: Array) -> tuple[Array, Array]:
        """Return (∂/∂x, ∂/∂φ) of on_products · products, by the product rule."""
        weights, left, right = (factor.values(x, atoms) for factor in self)
        cofactors = left * right, weights * right, weights * left
        parts = [
            factor.vjp(on_products * cofactor, x, atoms)
            for factor, cofactor in zip(self, cofactors, strict=True)
        ]
        on_x, on_atoms = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        return on_x, on_atoms


@dataclass(frozen=True)
class Written:
    """f(x, φ) = the sum of the products, plus the `rest`."""

    factors: Factors
    rest: Quadratic

    def value(self, x: Array, atoms: Array) -> float:
        weights, left, right = (factor.values(x, atoms) for factor in self.factors)
        return float((weights * left) @ right + self.rest.value(x, atoms))

    def values(self, x: Array, atoms: Array) -> Array:
        """Return the value for each row of x and of the atoms."""
        return self.factors.products(x, atoms).sum(axis=1) + self.rest.values(x, atoms)

    def gradient(self, x: Array, atoms: Array) -> Array:
        """∂f/∂x."""
        return self.factors.vjp(1.0, x, atoms)[0] + self.rest.gradient(x, atoms)

    def atom_gradient(self, x: Array, atoms: Array) -> Array:
        """∂f/∂φ, for one x or for each row of x."""
        return self.factors.vjp(1.0, x, atoms)[1] + self.rest.atom_gradient(x, atoms)

    def hessian_times(self, dx: Array, atoms: Array) -> Array:
        """Return P dx, where P is the Hessian of f by x."""
        weights, left, right = self.factors
        zero = np.zeros(len(dx))
        no_atom_change = np.zeros(len(atoms))
        product = self.rest.gradient(dx, atoms) - self.rest.gradient(zero, atoms)
        for one, other in ((left, right), (right, left)):
            change = weights.values(zero, atoms) * other.change(zero, atoms, dx, no_atom_change)
            product += one.vjp(change, zero, atoms)[0]
        return product

    def curvatures(self, units: Array, atoms: Array) -> Array:
        """How much each product and each square adds to the Hessian, for each row of the atoms.

        Every variable is measured in its entry of `units`.
        """
        units = np.append(units, 0)  # The constant of a factor adds nothing.
        weights, left, right = self.factors
        products = np.abs(weights.values(np.zeros((len(atoms), len(units) - 1)), atoms))
        for factor in (left, right):
            coefficients = np.abs(factor.terms.values(atoms)) * units[factor.terms.j]
            products = products * total(factor.terms.i, coefficients, factor.size)
        squares = self.rest.terms.where(self.rest.terms.i == self.rest.terms.j)
        return np.hstack([products, np.abs(squares.values(atoms)) * units[squares.i] ** 2])

    def roundoff(self, x: Array, atoms: Array) -> Any:
        """How far round-off in the terms can move the value, for one x or for each row of x."""
        weights, left, right = (np.abs(factor.values(x, atoms)) for factor in self.factors)
        on_left, on_right = (1e-16 * side.sizes(x, atoms) for side in self.factors[1:])
        products = weights * (on_left * right + left * on_right + on_left * on_right)
        return products.sum(axis=-1) + self.rest.roundoff(x, atoms)


@dataclass(frozen=True)
class WrittenFunctions:
    """Several functions, for rows of x and φ. Product k is added to `rest` number `rows[k]`."""

    factors: Factors
    rows: Index
    rest: Quadratics

    def values(self, x: Array, atoms: Array) -> Array:
        products = total(self.rows, self.factors.products(x, atoms), self.rest.size)
        return products + self.rest.values(x, atoms)

    def vjp(self, weights: Array, x: Array, atoms: Array) -> tuple[Array, Array]:
        """(∂/∂x, ∂/∂φ) of weights · values."""
        on_x, on_atoms = self.factors.vjp(weights[:, self.rows], x, atoms)
        rest_on_x, rest_on_atoms = self.rest.vjp(weights, x, atoms)
        return on_x + rest_on_x, on_atoms + rest_on_atoms
