"""Several compiled programs as one, coupled by the rows of a further model.

A model of many periods is then compiled once for one period, and not once for each.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sensitivity.compile.parameters import ONE, Parameters
from sensitivity.compile.program import Fragment, Program
from sensitivity.compile.terms import CONSTANT, Terms
from sensitivity.sparse import Array, Index


class Member(NamedTuple):
    """One program of several. Its names get the `prefix`, and its functions the `weight`.

    `aliases` has, for each of its variables, the earlier column that it stands for, or else −1.
    """

    program: Program
    prefix: str
    weight: float = 1.0
    aliases: Index | None = None


class JoinedParameters(Parameters):
    """θ and φ of each member, one after the other. `thetas` and `places` say where they are."""

    def __init__(self, members: Sequence[Member]) -> None:
        self._prefixes = [member.prefix for member in members]
        self._parts = [member.program.parameters for member in members]
        self.components = [each for part in self._parts for each in part.components]
        self.thetas = _slices([len(part) for part in self._parts])
        self.places = _slices([part.atom_count for part in self._parts])

    @cached_property
    def names(self) -> list[str]:
        pairs = zip(self._prefixes, self._parts, strict=True)
        return [prefix + name for prefix, part in pairs for name in part.names]

    def atoms(self, theta: Array) -> Array:
        return self._join_atoms([part.atoms(theta[own]) for part, own, _ in self._each()])

    def atoms_of_each(self, thetas: Array) -> Array:
        return np.array([self.atoms(theta) for theta in thetas])

    def vjp_each(self, thetas: Array, weights: Array) -> Array:
        return np.array([self.vjp(*pair) for pair in zip(thetas, weights, strict=True)])

    def jvp(self, theta: Array, direction: Array) -> Array:
        return self._join_atoms(
            [part.jvp(theta[own], direction[own]) for part, own, _ in self._each()]
        )

    def vjp(self, theta: Array, weights: Array) -> Array:
        gradients = [part.vjp(theta[own], weights[place]) for part, own, place in self._each()]
        return np.concatenate(gradients)

    def corners(self, theta: Array, direction: Array) -> list[str]:
        found = [part.corners(theta[own], direction[own]) for part, own, _ in self._each()]
        return [text for texts in found for text in texts]

    def inputs(self, atom: int) -> list[int]:
        for part, own, place in self._each():
            if atom < place.stop:
                return [own.start + k for k in part.inputs(atom - place.start)]
        raise IndexError(atom)

    def _each(self) -> Iterator[tuple[Parameters, slice, slice]]:
        """Yield each member's parameters, with its slices of θ and of φ."""
        return zip(self._parts, self.thetas, self.places, strict=True)

    def _join_atoms(self, atoms: list[Array]) -> Array:
        """Concatenate the members' φ, without the atoms that other blocks have added since."""
        pairs = zip(atoms, self.places, strict=True)
        return np.concatenate([own[: place.stop - place.start] for own, place in pairs])


class Joined(Program):
    """The program of all members. `columns[k]` and `row_ranges[k]` locate member k in it.

    A block of member k has the key (k, its own key).
    """

    parameters: JoinedParameters

    def __init__(self, members: Sequence[Member]) -> None:
        self.parts = members
        self.row_ranges = _slices([member.program.m for member in members])
        self.columns: list[Index] = []
        self._owned: list[Index] = []
        count = 0
        for member in members:
            if member.aliases is None:
                columns = np.full(member.program.n, -1)
            else:
                columns = member.aliases.copy()
            owned = np.flatnonzero(columns < 0)
            columns[owned] = count + np.arange(len(owned))
            self.columns.append(columns)
            self._owned.append(owned)
            count += len(owned)

        parameters = JoinedParameters(members)
        fragments = [self._renumbered(k, place.start) for k, place in enumerate(parameters.places)]
        super().__init__(
            [_join_fragments(fragments)], parameters, members[0].program.objective_name
        )

        blocks: list[Hashable] = []
        for k, member in enumerate(members):
            own = member.program.block_of
            in_block = own >= 0
            self.block_of[self.member_positions(k)[in_block]] = len(blocks) + own[in_block]
            blocks += [(k, key) for key in member.program.blocks]
        self.blocks = tuple(blocks)

    def has_same_main(self, other: Program) -> bool:
        return isinstance(other, Joined) and all(
            own.program.has_same_main(others.program)
            for own, others in zip(self.parts, other.parts, strict=True)
        )

    @cached_property
    def variable_names(self) -> list[str]:
        pairs = zip(self.parts, self._owned, strict=True)
        return [m.prefix + m.program.variable_names[k] for m, owned in pairs for k in owned]

    @cached_property
    def constraint_names(self) -> list[str]:
        rows = [m.prefix + row.name for m in self.parts for row in m.program.constraints]
        return rows + [f"{name}.bounds" for name in self.variable_names]

    def member_positions(self, member: int) -> Index:
        """Return where a member's rows, and then its variables' bounds, are among all m + n."""
        rows = self.row_ranges[member]
        return np.concatenate([np.arange(rows.start, rows.stop), self.m + self.columns[member]])

    def owner(self, position: int) -> tuple[int, int]:
        """Return the member that one of the m + n constraints is from, and its position there."""
        member, own = self._owners[:, position].tolist()
        return member, own

    @cached_property
    def _owners(self) -> Index:
        owners = np.zeros((2, self.m + self.n), dtype=np.intp)
        for k in reversed(range(len(self.parts))):  # So that an original wins over its alias.
            places = self.member_positions(k)
            owners[0, places] = k
            owners[1, places] = np.arange(len(places))
        return owners

    def _renumbered(self, k: int, first_atom: int) -> Fragment:
        """Number member k as a part of the whole. An alias keeps the bounds of its original."""
        program = self.parts[k].program
        weight = self.parts[k].weight
        owned = self._owned[k]
        column = np.append(self.columns[k], CONSTANT)
        first_row = self.row_ranges[k].start

        def moved(terms: Terms, i: Index, j: Index, factor: float = 1.0) -> Terms:
            atom = np.where(terms.atom == ONE, ONE, terms.atom + first_atom)
            return Terms(i, j, atom, factor * terms.weight)

        A = program.matrix
        row_bounds = program.bounds.where(program.bounds.i < program.m)
        variable_bounds = program.bounds.where(np.isin(program.bounds.i, program.m + owned))
        functions = {name: f.terms for name, f in program.functions.items()}
        return Fragment(
            [program.variables[j] for j in owned.tolist()],
            program.constraints,
            moved(A, A.i + first_row, column[A.j]),
            moved(row_bounds, row_bounds.i + first_row, row_bounds.j),
            moved(variable_bounds, column[variable_bounds.i - program.m], variable_bounds.j),
            {name: moved(f, column[f.i], column[f.j], weight) for name, f in functions.items()},
            None if program.magnitudes is None else program.magnitudes[owned],
        )


def _join_fragments(fragments: Sequence[Fragment]) -> Fragment:
    functions: dict[str, list[Terms]] = {}
    for fragment in fragments:
        for name, terms in fragment.functions.items():
            functions.setdefault(name, []).append(terms)
    sizes = [f.magnitudes for f in fragments if f.magnitudes is not None]
    return Fragment(
        [variable for f in fragments for variable in f.variables],
        [constraint for f in fragments for constraint in f.constraints],
        Terms.join([f.matrix for f in fragments]),
        Terms.join([f.row_bounds for f in fragments]),
        Terms.join([f.variable_bounds for f in fragments]),
        {name: Terms.join(parts) for name, parts in functions.items()},
        np.concatenate(sizes) if sizes else None,
    )


def _slices(sizes: Sequence[int]) -> list[slice]:
    """Return consecutive slices of these sizes."""
    return [slice(start, end) for start, end in pairwise([0, *np.cumsum(sizes).tolist()])]
