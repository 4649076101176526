"""A compiled model: the map from parameters to a QP, and its transpose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from sensitivity.compile.parameters import ONE, Parameters
from sensitivity.compile.terms import CONSTANT, Quadratic, Terms
from sensitivity.compile.written import Written
from sensitivity.errors import ModelError, NotConvexQP
from sensitivity.qp import QP
from sensitivity.sparse import Array, Index, Mask, Sides, Triplets, total

LOWER, UPPER = 0, 1
OBJECTIVE = "objective"


@dataclass(frozen=True, eq=False)
class Fragment:
    """One compiled block. Its own variables are numbered after those of the main model."""

    variables: list[Any]
    constraints: list[Any]
    matrix: Terms  # (row, variable), with the terms of one entry together
    row_bounds: Terms  # (row, LOWER or UPPER)
    variable_bounds: Terms  # (variable, LOWER or UPPER)
    functions: dict[str, Terms]  # (variable, variable)
    magnitudes: Array | None


class Program:
    """The main model, which is the first fragment, joined with any further ones.

    If its objective is also given as `written`, the values and slopes of that come from there.
    """

    def __init__(self, fragments: Sequence[Fragment], parameters: Parameters, name: str) -> None:
        self.parameters, self.objective_name = parameters, name
        self.variables = [v for fragment in fragments for v in fragment.variables]
        self.constraints = [c for fragment in fragments for c in fragment.constraints]
        self.m, self.n = len(self.constraints), len(self.variables)
        self._sizes = np.array([(len(f.constraints), len(f.variables)) for f in fragments]).T
        self.matrix, self.bounds, self.functions = self._join(fragments)
        self.written: Written | None = None
        sizes = [f.magnitudes for f in fragments if f.magnitudes is not None]
        self.magnitudes = np.concatenate(sizes) if sizes else None

        cost = self.functions[OBJECTIVE].terms
        self.linear = cost.where((cost.i != CONSTANT) & (cost.j == CONSTANT))
        half = cost.where(cost.j != CONSTANT)
        self._separable = bool((half.i == half.j).all())
        self.hessian = (
            Terms(half.i, half.j, half.atom, 2 * half.weight)
            if self._separable
            else Terms.join([half, Terms(half.j, half.i, half.atom, half.weight)])
        )
        first = np.diff(self.matrix.i * self.n + self.matrix.j, prepend=-1) != 0
        self._entry = np.cumsum(first) - 1
        self._pattern = self.matrix.i[first], self.matrix.j[first]
        self._bound_slot = self.bounds.j * (self.m + self.n) + self.bounds.i

    def _join(self, fragments: Sequence[Fragment]) -> tuple[Terms, Terms, dict[str, Quadratic]]:
        shared, start = len(fragments[0].variables), 0
        matrix, bounds = [], []
        functions: dict[str, list[Terms]] = {}
        for fragment, top in zip(fragments, self._sizes[0].cumsum() - self._sizes[0], strict=True):
            own = np.arange(start, start + len(fragment.variables))
            column = np.concatenate([np.arange(shared if start else 0), own, [CONSTANT]])
            a, rows, cols = fragment.matrix, fragment.row_bounds, fragment.variable_bounds
            matrix.append(Terms(a.i + top, column[a.j], a.atom, a.weight))
            bounds.append(Terms(rows.i + top, rows.j, rows.atom, rows.weight))
            bounds.append(Terms(self.m + column[cols.i], cols.j, cols.atom, cols.weight))
            for name, f in fragment.functions.items():
                moved = Terms(column[f.i], column[f.j], f.atom, f.weight)
                functions.setdefault(name, []).append(moved)
            start += len(own)
        joined = {name: Quadratic(Terms.join(parts)) for name, parts in functions.items()}
        return Terms.join(matrix), Terms.join(bounds), joined

    def function(self, name: str) -> Quadratic | Written:
        if name == OBJECTIVE and self.written is not None:
            return self.written
        return self.functions[name]

    def members(self, extras: Mask) -> Mask:
        """Which of the m + n constraints belong to the main model or to these further fragments."""
        kept = np.append(True, extras)
        return np.concatenate([kept.repeat(sizes) for sizes in self._sizes])

    @cached_property
    def is_main(self) -> Mask:
        """Which of the m + n constraints belong to the main model."""
        return self.members(np.zeros(self._sizes.shape[1] - 1, dtype=bool))

    def rows(self, constraints: Mapping[Any, Any]) -> dict[Any, int]:
        """The row of each of these Pyomo constraints that is in the program, by its key."""
        key = {id(constraint): name for name, constraint in constraints.items()}
        return {key[id(c)]: row for row, c in enumerate(self.constraints) if id(c) in key}

    @cached_property
    def variable_names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @cached_property
    def constraint_names(self) -> list[str]:
        """The m rows, then the n variable bounds."""
        rows = [constraint.name for constraint in self.constraints]
        return rows + [f"{name}.bounds" for name in self.variable_names]

    def at(self, atoms: Array) -> QP:
        """The QP for the given φ(θ); refuses one that is not finite or not convex."""
        qp = self._evaluate(atoms, self.bounds.values(atoms))
        finite = np.isfinite(qp.A.value.sum() + qp.q.sum() + qp.P.value.sum())
        if not (finite and (qp.lower < np.inf).all() and (qp.upper > -np.inf).all()):
            tables = (self.matrix, self.linear, self.hessian, self.bounds)
            self.parameters.require_finite(atoms, np.concatenate([each.atom for each in tables]))
            raise ModelError(self._not_finite())
        self._check_convex(qp.P)
        return qp

    def at_each(self, atoms: Array) -> QP:
        """The QPs for the rows of `atoms`, unchecked. An array that may differ has a row each."""
        varies = (atoms != atoms[0]).any(axis=0)
        P, A = (
            t.values(atoms if varies[t.atom].any() else atoms[0])
            for t in (self.hessian, self.matrix)
        )
        return self._assemble(P, self.linear.values(atoms), A, self.bounds.values(atoms))

    def stacked(self, first: QP, atoms: Array) -> QP | None:
        """`first`, the QP of atoms[0], with a row of bounds for each row of `atoms`.

        None if the QPs differ in more than their bounds.
        """
        varies = (atoms != atoms[0]).any(axis=0)
        if any(varies[terms.atom].any() for terms in (self.matrix, self.linear, self.hessian)):
            return None
        moving = varies[self.bounds.atom]
        terms, size = self.bounds.where(moving), self.m + self.n
        slopes = Triplets(
            self._bound_slot[moving], terms.atom, terms.weight, (2 * size, len(varies))
        )
        slopes = slopes.select(np.arange(2 * size), np.flatnonzero(varies))
        change = slopes @ (atoms[:, varies] - atoms[0, varies])
        lower, upper = first.lower + change[:, :size], first.upper + change[:, size:]
        return replace(first, lower=lower, upper=upper)

    def tangent(self, atom_change: Array) -> QP:
        """The derivative of the QP's data along a change of φ, or along each row of them."""
        bounds = np.where(np.isinf(self.bounds.weight), 0, self.bounds.weight)
        return self._evaluate(atom_change, bounds * atom_change.take(self.bounds.atom, axis=-1))

    def tangent_terms(self, atom_change: Array) -> QP:
        """`tangent` with the absolute value of every term, which sets the size of its round-off."""
        bounds = np.where(np.isinf(self.bounds.weight), 0, self.bounds.weight)
        P, q, A = (np.abs(t.values(atom_change)) for t in (self.hessian, self.linear, self.matrix))
        return self._assemble(P, q, A, np.abs(bounds * atom_change[self.bounds.atom]))

    def pull(self, side: Sides, x: Array, y: Array, v: Array, w: Array, atom_count: int) -> Array:
        """∇φ (a · x* + b · y*), where (v, w) solves the KKT system for (a, b).

        The arrays may have a row for each of many solutions.
        """
        A, P, q = self._moving
        return (
            self.pull_bounds(side, w, atom_count)
            - A.pull(y[..., A.i] * v[..., A.j] + w[..., A.i] * x[..., A.j], atom_count)
            - P.pull(v[..., P.i] * x[..., P.j], atom_count)
            - q.pull(v[..., q.i], atom_count)
        )

    def pull_bounds(self, side: Sides, weights: Array, atom_count: int) -> Array:
        """∇φ (weights · b), where b holds the bounds that `side` marks as active."""
        bounds = self._finite_bounds
        is_active = side[..., bounds.i] == np.where(bounds.j == LOWER, -1, 1)
        return bounds.pull(np.where(is_active, weights[..., bounds.i], 0), atom_count)

    @cached_property
    def _moving(self) -> list[Terms]:
        """The terms of A, P and q that have a parameter."""
        return [
            terms.where(terms.atom != ONE) for terms in (self.matrix, self.hessian, self.linear)
        ]

    @cached_property
    def _finite_bounds(self) -> Terms:
        return self.bounds.where(np.isfinite(self.bounds.weight))

    def _evaluate(self, atoms: Array, bounds: Array) -> QP:
        P, q, A = self.hessian.values(atoms), self.linear.values(atoms), self.matrix.values(atoms)
        return self._assemble(P, q, A, bounds)

    def _assemble(self, P: Array, q: Array, A: Array, bounds: Array) -> QP:
        """From the value of each term."""
        m, n = self.m, self.n
        entries = total(self._entry, A, len(self._pattern[0]))
        ends = total(self._bound_slot, bounds, 2 * (m + n))
        lower, upper = ends[..., : m + n], ends[..., m + n :]
        return QP(
            Triplets(self.hessian.i, self.hessian.j, P, (n, n)),
            total(self.linear.i, q, n),
            Triplets(*self._pattern, entries, (m, n)),
            lower,
            upper,
        )

    def _not_finite(self) -> str:
        rows = [*self.matrix.i[~np.isfinite(self.matrix.weight)]]
        rows += [*self.bounds.i[np.isnan(self.bounds.weight)]]
        place = self.constraint_names[rows[0]] if rows else self.objective_name
        return f"{place} holds a number that is NaN or infinite."

    def _check_convex(self, P: Triplets) -> None:
        if self._separable:
            culprits = (total(P.row, P.value, self.n) < 0).nonzero()[0]
        else:
            culprits = concave_variables(P)
        if len(culprits):
            names = ", ".join(self.variable_names[k] for k in culprits[:5])
            raise NotConvexQP(
                f"Objective {self.objective_name} is not convex (or, if maximised, not concave) "
                f"in {names}."
            )


def concave_variables(P: Triplets) -> Index:
    """The variables that carry a direction of negative curvature, if there is one."""
    matrix = P.tocsc()
    size = np.sqrt(np.abs(matrix.diagonal()))
    size[size == 0] = 1
    matrix = P.scaled(1 / size, 1 / size).tocsc()
    dominant = 2 * matrix.diagonal() >= abs(matrix) @ np.ones(len(size)) - 1e-12
    group = connected_components(matrix, directed=False)[1]
    for label in np.unique(group[~dominant]):
        members = (group == label).nonzero()[0]
        curvature, directions = np.linalg.eigh(matrix[members][:, members].toarray())
        if curvature[0] < -1e-10 * np.abs(curvature).max():
            return members[np.abs(directions[:, 0]) > 1e-6]
    return np.zeros(0, dtype=np.intp)
