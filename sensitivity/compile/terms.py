"""Sparse data as functions of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sensitivity.compile.parameters import ONE
from sensitivity.sparse import Array, Index, Mask, Triplets, total

CONSTANT = -1
"""Stands for the number 1 in place of a variable."""


@dataclass(slots=True)
class Terms:
    """Term k adds `weight[k] · φ[atom[k]]` to the entry `(i[k], j[k])` of some table."""

    i: Index
    j: Index
    atom: Index
    weight: Array

    @classmethod
    def of(cls, terms: Sequence[tuple[int, int, int, float]]) -> "Terms":
        table = np.array(terms, dtype=float).reshape(-1, 4).T
        i, j, atom = np.ascontiguousarray(table[:3], dtype=np.intp)
        return cls(i, j, atom, table[3].copy())

    @classmethod
    def join(cls, parts: Sequence["Terms"]) -> "Terms":
        return cls(
            np.concatenate([part.i for part in parts]),
            np.concatenate([part.j for part in parts]),
            np.concatenate([part.atom for part in parts]),
            np.concatenate([part.weight for part in parts]),
        )

    def where(self, keep: Mask) -> "Terms":
        return Terms(self.i[keep], self.j[keep], self.atom[keep], self.weight[keep])

    def values(self, atoms: Array) -> Array:
        return self.weight * atoms.take(self.atom, axis=-1)

    def vjp(self, slopes: Array, atom_count: int) -> Array:
        """The gradient with respect to φ of Σₖ slopes[k] · values[k]."""
        return total(self.atom, self.weight * slopes, atom_count)


@dataclass(slots=True)
class Quadratic:
    """f(x, φ) = Σₖ values[k] · x[i[k]] · x[j[k]], where x[CONSTANT] = 1."""

    terms: Terms

    def value(self, x: Array, atoms: Array) -> float:
        x = np.append(x, 1.0)
        return float(self.terms.values(atoms) @ (x[self.terms.i] * x[self.terms.j]))

    def roundoff(self, x: Array, atoms: Array) -> Any:
        """How far round-off in the terms can move the value, for one x or for each row of x."""
        return 1e-16 * np.abs(self.terms.values(atoms) * self._monomials(x)).sum(axis=-1)

    def values(self, x: Array, atoms: Array) -> Array:
        """Return the value for each row of x and of the atoms."""
        x = _extended(x, 1.0)
        return (self.terms.values(atoms) * x[:, self.terms.i] * x[:, self.terms.j]).sum(axis=1)

    def gradient(self, x: Array, atoms: Array) -> Array:
        """∂f/∂x, for one x or for each row of x."""
        terms = self.terms
        x = _extended(x, 1.0)
        values = terms.values(atoms)
        by_first = total(terms.i + 1, values * x.take(terms.j, axis=-1), x.shape[-1])
        by_second = total(terms.j + 1, values * x.take(terms.i, axis=-1), x.shape[-1])
        return (by_first + by_second)[..., 1:]

    def atom_gradient(self, x: Array, atoms: Array) -> Array:
        """∂f/∂φ, for one x or for each row of x."""
        return self.terms.vjp(self._monomials(x), atoms.shape[-1])

    def _monomials(self, x: Array) -> Array:
        x = _extended(x, 1.0)
        return x.take(self.terms.i, axis=-1) * x.take(self.terms.j, axis=-1)


@dataclass
class Affine:
    """`size` expressions that are linear in x. Term k adds `values[k] · x[j[k]]` to number i[k]."""

    terms: Terms
    size: int

    def values(self, x: Array, atoms: Array) -> Array:
        """Return the expressions at one x, or for each row of x and of the atoms."""
        if x.ndim == 1 or len(x) == 1:
            return self._sum(_extended(x, 1.0), atoms)
        plain, others = self._split
        values = plain @ x[:, : plain.shape[1]]
        if len(others.i):
            products = others.values(atoms)
            has_variable = np.flatnonzero(others.j != CONSTANT)
            products[:, has_variable] *= x[:, others.j[has_variable]]
            values = values + total(others.i, products, self.size)
        return values

    @cached_property
    def _split(self) -> tuple[Triplets, Terms]:
        """The matrix of the terms that are a number times a variable, and the other terms."""
        is_plain = (self.terms.atom == ONE) & (self.terms.j != CONSTANT)
        plain = self.terms.where(is_plain)
        shape = self.size, int(plain.j.max(initial=-1)) + 1
        return Triplets(plain.i, plain.j, plain.weight, shape), self.terms.where(~is_plain)

    def sizes(self, x: Array, atoms: Array) -> Array:
        """The sum of the absolute values of each expression's terms."""
        terms = self.terms.values(atoms) * _extended(x, 1.0).take(self.terms.j, axis=-1)
        return total(self.terms.i, np.abs(terms), self.size)

    def change(self, x: Array, atoms: Array, dx: Array, atom_change: Array) -> Array:
        """The derivative of `values` along (dx, atom_change)."""
        return self._sum(np.append(dx, 0.0), atoms) + self.values(x, atom_change)

    def vjp(self, weights: Array, x: Array, atoms: Array) -> tuple[Array, Array]:
        """(∂/∂x, ∂/∂φ) of weights · values, for one x or for each row of all three."""
        terms = self.terms
        weights = weights.take(terms.i, axis=-1)
        x = _extended(x, 1.0)
        on_x = total(terms.j + 1, weights * terms.values(atoms), x.shape[-1])[..., 1:]
        return on_x, terms.vjp(weights * x.take(terms.j, axis=-1), atoms.shape[-1])

    def _sum(self, x: Array, atoms: Array) -> Array:
        return total(
            self.terms.i, self.terms.values(atoms) * x.take(self.terms.j, axis=-1), self.size
        )


@dataclass(slots=True)
class Quadratics:
    """`size` functions as in `Quadratic`, for rows of x and φ. Term k is one of `rows[k]`."""

    terms: Terms
    rows: Index
    size: int

    def values(self, x: Array, atoms: Array) -> Array:
        x = _extended(x, 1.0)
        terms = self.terms
        return total(self.rows, terms.values(atoms) * x[:, terms.i] * x[:, terms.j], self.size)

    def vjp(self, weights: Array, x: Array, atoms: Array) -> tuple[Array, Array]:
        """(∂/∂x, ∂/∂φ) of weights · values."""
        x = _extended(x, 1.0)
        terms = self.terms
        weights = weights[:, self.rows]
        first = x[:, terms.i]
        second = x[:, terms.j]
        slopes = weights * terms.values(atoms)
        size = x.shape[1]
        on_x = total(terms.i + 1, slopes * second, size) + total(terms.j + 1, slopes * first, size)
        return on_x[:, 1:], terms.vjp(weights * first * second, atoms.shape[1])


def _extended(x: Array, constant: float) -> Array:
    """x with one more entry at its end, where the index CONSTANT finds it."""
    return np.concatenate([x, np.full((*x.shape[:-1], 1), constant)], axis=-1)
