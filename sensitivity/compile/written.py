"""An objective as its author wrote it, with the products of sums not multiplied out.

At x = 1e8, the terms of x² − 2px + p² lose every digit of a small (x − p)².
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sensitivity.compile.terms import Affine, Quadratic
from sensitivity.sparse import Array


class Factors(NamedTuple):
    """Product k is weights[k] · left[k] · right[k]. The weights depend on φ alone."""

    weights: Affine
    left: Affine
    right: Affine


@dataclass(frozen=True)
class Written:
    """f(x, φ) = the sum of the products, plus the `rest`."""

    factors: Factors
    rest: Quadratic

    def value(self, x: Array, atoms: Array) -> float:
        weights, left, right = (factor.values(x, atoms) for factor in self.factors)
        return float((weights * left) @ right + self.rest.value(x, atoms))

    def gradient(self, x: Array, atoms: Array) -> Array:
        """∂f/∂x."""
        return self._pull(x, atoms)[0] + self.rest.gradient(x, atoms)

    def atom_gradient(self, x: Array, atoms: Array) -> Array:
        """∂f/∂φ."""
        return self._pull(x, atoms)[1] + self.rest.atom_gradient(x, atoms)

    def hessian_times(self, dx: Array, atoms: Array) -> Array:
        """P dx."""
        zero, (weights, left, right) = np.zeros(len(dx)), self.factors
        product = self.rest.gradient(dx, atoms) - self.rest.gradient(zero, atoms)
        still = np.zeros(len(atoms))
        for one, other in ((left, right), (right, left)):
            change = weights.values(zero, atoms) * other.change(zero, atoms, dx, still)
            product += one.pull(change, zero, atoms)[0]
        return product

    def roundoff(self, x: Array, atoms: Array) -> float:
        """How far round-off in the terms can move the value."""
        weights, left, right = (np.abs(factor.values(x, atoms)) for factor in self.factors)
        on_left, on_right = (1e-16 * side.sizes(x, atoms) for side in self.factors[1:])
        products = weights @ (on_left * right + left * on_right + on_left * on_right)
        return float(products + self.rest.roundoff(x, atoms))

    def _pull(self, x: Array, atoms: Array) -> tuple[Array, Array]:
        weights, left, right = (factor.values(x, atoms) for factor in self.factors)
        others = left * right, weights * right, weights * left
        parts = [f.pull(other, x, atoms) for f, other in zip(self.factors, others, strict=True)]
        on_x, on_atoms = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        return on_x, on_atoms
