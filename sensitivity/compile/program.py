"""A compiled model: the map from parameters to a QP, and its transpose."""

from collections.abc import Hashable, Mapping, Sequence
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

LOWER = 0
UPPER = 1
OBJECTIVE = "objective"

Keys = tuple[Hashable, ...]
"""The keys of some blocks of generated constraints."""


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
    model: Any = None

    def owned_by(self, model: Any) -> "Fragment":
        """Keep a Pyomo model alive with this block of it, whose components' names need it."""
        return replace(self, model=model)


class Program:
    """The main model, which is the first fragment, joined with any further ones.

    Attributes:
        blocks: The key of each further fragment, if they are blocks of generated constraints.
        block_of: For each of the m + n constraints, its position among the blocks, or −1.
        written: The objective as it is written, if its values are to come from there.
        local_solver: What solves a nonlinear model. Its program has only the bounds.
    """

    def __init__(
        self, fragments: Sequence[Fragment], parameters: Parameters, name: str, blocks: Keys = ()
    ) -> None:
        self.parameters = parameters
        self.objective_name = name
        self.fragments = fragments
        self.variables = [v for fragment in fragments for v in fragment.variables]
        self.constraints = [c for fragment in fragments for c in fragment.constraints]
        self.m = len(self.constraints)
        self.n = len(self.variables)
        self._sizes = np.array([(len(f.constraints), len(f.variables)) for f in fragments]).T
        self.blocks = blocks
        numbers = np.arange(len(fragments)) - 1 if blocks else np.full(len(fragments), -1)
        self.block_of = np.concatenate([numbers.repeat(sizes) for sizes in self._sizes])
        self._positions: dict[Keys, tuple[Index, Index]] = {}
        self.matrix, self.bounds, self.functions = self._join(fragments)
        self.written: Written | None = None
        self.local_solver: Any = None
        sizes = [f.magnitudes for f in fragments if f.magnitudes is not None]
        self.magnitudes = np.concatenate(sizes) if sizes else None

        cost = self.functions[OBJECTIVE].terms
        self.linear = cost.where((cost.i != CONSTANT) & (cost.j == CONSTANT))
        half = cost.where(cost.j != CONSTANT)
        self._is_separable = bool((half.i == half.j).all())
        if self._is_separable:
            self.hessian = Terms(half.i, half.j, half.atom, 2 * half.weight)
        else:
            self.hessian = Terms.join([half, Terms(half.j, half.i, half.atom, half.weight)])
        self._convex_atoms: Array | None = None
        is_first = np.diff(self.matrix.i * self.n + self.matrix.j, prepend=-1) != 0
        self._entry = np.cumsum(is_first) - 1
        self._pattern = self.matrix.i[is_first], self.matrix.j[is_first]
        self._bound_slot = self.bounds.j * (self.m + self.n) + self.bounds.i

    def _join(self, fragments: Sequence[Fragment]) -> tuple[Terms, Terms, dict[str, Quadratic]]:
        """Number the rows and the variables of all fragments in one sequence."""
        shared = len(fragments[0].variables)
        start = 0
        matrix = []
        bounds = []
        functions: dict[str, list[Terms]] = {}
        for fragment, top in zip(fragments, self._sizes[0].cumsum() - self._sizes[0], strict=True):
            own = np.arange(start, start + len(fragment.variables))
            column = np.concatenate([np.arange(shared if start else 0), own, [CONSTANT]])
            a = fragment.matrix
            rows = fragment.row_bounds
            cols = fragment.variable_bounds
            matrix.append(Terms(a.i + top, column[a.j], a.atom, a.weight))
            bounds.append(Terms(rows.i + top, rows.j, rows.atom, rows.weight))
            bounds.append(Terms(self.m + column[cols.i], cols.j, cols.atom, cols.weight))
            for name, f in fragment.functions.items():
                moved = Terms(column[f.i], column[f.j], f.atom, f.weight)
                functions.setdefault(name, []).append(moved)
            start += len(own)
        joined = {name: Quadratic(Terms.join(parts)) for name, parts in functions.items()}
        return Terms.join(matrix), Terms.join(bounds), joined

    def function(self, name: str) -> Any:
        """Return a compiled function of x and φ, such as the objective."""
        if name == OBJECTIVE and self.written is not None:
            return self.written
        return self.functions[name]

    @property
    def is_nonlinear(self) -> bool:
        return self.local_solver is not None

    def has_same_main(self, other: "Program") -> bool:
        """Return whether the two programs differ in their blocks at most."""
        return self.parameters is other.parameters

    def positions(self, blocks: Keys) -> tuple[Index, Index]:
        """Return the constraints, and the variables, of the main model and then of these blocks."""
        if blocks not in self._positions:
            groups = self._constraints_by_block
            positions = np.concatenate([groups[None], *(groups[key] for key in blocks)])
            self._positions[blocks] = positions, positions[positions >= self.m] - self.m
        return self._positions[blocks]

    def block_columns(self, key: Hashable) -> Index:
        """Return the variables of one block."""
        positions = self._constraints_by_block[key]
        return positions[positions >= self.m] - self.m

    @cached_property
    def _constraints_by_block(self) -> dict[Hashable, Index]:
        """The constraints of each block, with those of the main model under None."""
        counts = np.bincount(self.block_of + 1, minlength=1 + len(self.blocks))
        groups = np.split(self.block_of.argsort(kind="stable"), counts.cumsum()[:-1])
        return dict(zip([None, *self.blocks], groups, strict=True))

    def absent(self, blocks: Sequence[Keys]) -> Mask | None:
        """Mark the constraints that members with these `blocks` lack; None if none lacks any."""
        if all(len(own) == len(self.blocks) for own in set(blocks)):
            return None
        is_absent = np.ones((len(blocks), self.m + self.n), dtype=bool)
        for member, own in enumerate(blocks):
            is_absent[member, self.positions(own)[0]] = False
        return is_absent

    def slack_basis(self) -> Mask:
        """Return the simplex basis that has every row and no variable."""
        return np.repeat([True, False], [self.m, self.n])

    def basis_from(self, blocks: Keys, is_basic: Mask) -> Mask | None:
        """Extend a basis for some `blocks` by the rows of the others. None if it does not fit."""
        if not set(blocks).issubset(self.blocks):
            return None
        positions, _ = self.positions(blocks)
        if len(positions) != len(is_basic):
            return None
        basis = self.slack_basis()
        basis[positions] = is_basic
        return basis

    def component_at(self, position: int) -> Any:
        """Return the Pyomo constraint, or the variable, of one of the m + n constraints."""
        return (
            self.constraints[position] if position < self.m else self.variables[position - self.m]
        )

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
        self._convex_atoms = atoms[self._hessian_atoms]
        return qp

    def doubtful_members(self, atoms: Array) -> Index:
        """Return the members that `at` might refuse: those with a new Hessian, or with NaN."""
        not_finite = atoms[:, ~np.isfinite(atoms).all(axis=0)]
        is_doubtful = np.isnan(not_finite).any(axis=1)
        # An infinite parameter is in order if it opens a bound. Most members are alike in that.
        signs = np.where(np.isinf(not_finite), np.sign(not_finite), 0)
        is_doubtful |= (signs != signs[0]).any(axis=1)
        is_doubtful[0] |= signs[0].any()
        curvature = atoms[:, self._hessian_atoms]
        if self._convex_atoms is None or (curvature[0] != self._convex_atoms).any():
            is_doubtful[0] = True
        is_doubtful |= (curvature != curvature[0]).any(axis=1)
        return is_doubtful.nonzero()[0]

    @cached_property
    def _hessian_atoms(self) -> Index:
        return np.unique(self.hessian.atom)

    def at_each(self, atoms: Array) -> QP:
        """Return the batch of QPs for the rows of `atoms`, unchecked."""
        m = self.m
        n = self.n
        varies = (atoms != atoms[0]).any(axis=0)
        hessian = self.hessian
        P = hessian.values(atoms if varies[hessian.atom].any() else atoms[0])
        q = _sums(self.linear, self.linear.i, n, atoms, varies)
        A = _sums(self.matrix, self._entry, len(self._pattern[0]), atoms, varies)
        ends = _sums(self.bounds, self._bound_slot, 2 * (m + n), atoms, varies)
        ends = np.broadcast_to(ends, (len(atoms), 2 * (m + n)))
        return QP(
            Triplets(hessian.i, hessian.j, P, (n, n)),
            np.broadcast_to(q, (len(atoms), n)),
            Triplets(*self._pattern, A, (m, n)),
            ends[:, : m + n],
            ends[:, m + n :],
        )

    def tangent(self, atom_change: Array) -> QP:
        """The derivative of the QP's data along a change of φ, or along each row of them."""
        bounds = np.where(np.isinf(self.bounds.weight), 0, self.bounds.weight)
        return self._evaluate(atom_change, bounds * atom_change.take(self.bounds.atom, axis=-1))

    def tangent_terms(self, atom_change: Array) -> QP:
        """`tangent` with the absolute value of every term, which sets the size of its round-off."""
        bounds = np.where(np.isinf(self.bounds.weight), 0, self.bounds.weight)
        P, q, A = (np.abs(t.values(atom_change)) for t in (self.hessian, self.linear, self.matrix))
        return self._assemble(P, q, A, np.abs(bounds * atom_change[self.bounds.atom]))

    def vjp(self, side: Sides, x: Array, y: Array, v: Array, w: Array, atom_count: int) -> Array:
        """∇φ (a · x* + b · y*), where (v, w) solves the KKT system for (a, b).

        The arrays may have a row for each of many solutions.
        """
        A, P, q = self.moving_terms
        return (
            self.bounds_vjp(side, w, atom_count)
            - A.vjp(y[..., A.i] * v[..., A.j] + w[..., A.i] * x[..., A.j], atom_count)
            - P.vjp(v[..., P.i] * x[..., P.j], atom_count)
            - q.vjp(v[..., q.i], atom_count)
        )

    def lagrangian_gradients(self, x: Array, y: Array, atoms: Array) -> Array:
        """Return ∂/∂φ of f + y · (Cx − b), for each row of x, y and the atoms."""
        count = atoms.shape[1]
        A = self.moving_terms[0]
        on_objective = self.function(OBJECTIVE).atom_gradient(x, atoms)
        on_matrix = A.vjp(y[:, A.i] * x[:, A.j], count)
        return on_objective + on_matrix - self.bounds_vjp(np.sign(y), y, count)

    def bounds_vjp(self, side: Sides | Array, weights: Array, atom_count: int) -> Array:
        """∇φ (weights · b), where b holds the bounds that `side` marks as active."""
        bounds = self.moving_bounds
        is_active = side[..., bounds.i] == np.where(bounds.j == LOWER, -1, 1)
        return bounds.vjp(np.where(is_active, weights[..., bounds.i], 0), atom_count)

    @cached_property
    def moving_terms(self) -> list[Terms]:
        """The terms of A, P and q that have a parameter."""
        return [
            terms.where(terms.atom != ONE) for terms in (self.matrix, self.hessian, self.linear)
        ]

    @cached_property
    def matrix_parameters(self) -> Index:
        """The positions in θ of the parameters that A, P or q depend on."""
        atoms = np.unique(np.concatenate([terms.atom for terms in self.moving_terms]))
        inputs = [k for atom in atoms.tolist() for k in self.parameters.inputs(atom)]
        return np.unique(np.array(inputs, dtype=np.intp))

    @cached_property
    def moving_bounds(self) -> Terms:
        """The finite terms of the bounds that have a parameter."""
        return self.bounds.where(np.isfinite(self.bounds.weight) & (self.bounds.atom != ONE))

    def _evaluate(self, atoms: Array, bounds: Array) -> QP:
        P = self.hessian.values(atoms)
        q = self.linear.values(atoms)
        A = self.matrix.values(atoms)
        return self._assemble(P, q, A, bounds)

    def _assemble(self, P: Array, q: Array, A: Array, bounds: Array) -> QP:
        """Add up the values of the terms to a QP."""
        m = self.m
        n = self.n
        entries = total(self._entry, A, len(self._pattern[0]))
        ends = total(self._bound_slot, bounds, 2 * (m + n))
        return QP(
            Triplets(self.hessian.i, self.hessian.j, P, (n, n)),
            total(self.linear.i, q, n),
            Triplets(*self._pattern, entries, (m, n)),
            ends[..., : m + n],
            ends[..., m + n :],
        )

    def _not_finite(self) -> str:
        rows = [*self.matrix.i[~np.isfinite(self.matrix.weight)]]
        rows += [*self.bounds.i[np.isnan(self.bounds.weight)]]
        place = self.constraint_names[rows[0]] if rows else self.objective_name
        return f"{place} holds a number that is NaN or infinite."

    def _check_convex(self, P: Triplets) -> None:
        if self._is_separable:
            culprits = (total(P.row, P.value, self.n) < 0).nonzero()[0]
        else:
            culprits = concave_variables(P)
        if len(culprits):
            names = ", ".join(self.variable_names[k] for k in culprits[:5])
            raise NotConvexQP(
                f"Objective {self.objective_name} is not convex (or, if maximised, not concave) "
                f"in {names}."
            )


def _sums(terms: Terms, slots: Index, size: int, atoms: Array, varies: Mask) -> Array:
    """Add up each slot's terms. The result has a row for each member only if an atom `varies`."""
    is_moving = varies[terms.atom]
    if not is_moving.any():
        return total(slots, terms.values(atoms[0]), size)
    shared = total(slots, np.where(is_moving, 0, terms.values(atoms[0])), size)
    moving_slots, own = np.unique(slots[is_moving], return_inverse=True)
    moving = terms.where(is_moving)
    sums = np.tile(shared, (len(atoms), 1))
    sums[:, moving_slots] += total(own, moving.values(atoms), len(moving_slots))
    return sums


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
