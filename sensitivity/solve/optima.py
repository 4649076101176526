"""The result of a solve: checked solutions for a batch of θ, and their derivatives.

On the active constraints, a solution satisfies  Px + q + Cᵀy = 0  and  Cx = b.  By the implicit
function theorem, the gradient of a·x* with respect to θ takes one solve of the adjoint system

    [P  Cᵀ] [v]   [a]
    [C  0 ] [w] = [0]        ∇θ (a·x*) = w·(∂b − ∂A x) − v·(∂P x + ∂q + ∂Aᵀ y)
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from itertools import pairwise

import numpy as np

from sensitivity.compile.program import OBJECTIVE, Keys, Program
from sensitivity.errors import SensitivityError
from sensitivity.qp import QP, Points
from sensitivity.solve.batch_kkt import BlockDiagonal, Condensed
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.presolve import without_blocks
from sensitivity.solve.scaling import Scaling, choose_scaling
from sensitivity.solve.single import optimum_at
from sensitivity.solve.warm_start import WarmStart
from sensitivity.sparse import Array, Index, Mask, Sides


class Need(Enum):
    """What a caller needs of a solve. Each of these takes longer than the one before."""

    VALUE = "x, the multipliers, and the optimal value with its gradient"
    GRADIENT = "also the active set, for the gradient of x"
    ANALYSIS = "also a point that is exact to round-off, for kinks and ranges"


class ScaledBatch:
    """The QPs of a batch, in units that suit the solvers.

    The program has the blocks of all members. `is_absent` marks the constraints of the blocks that
    each one lacks, and is None if none lacks any.
    """

    def __init__(
        self, program: Program, atoms: Array, blocks: Sequence[Keys], scaling: Scaling | None = None
    ) -> None:
        qp = program.at_each(atoms)
        self.scaling = scaling or choose_scaling(qp.take(0), program.magnitudes)
        self.qp = self.scaling.apply(qp)
        self.is_absent = program.absent(blocks)
        if self.is_absent is not None:
            self.qp = without_blocks(self.qp, self.is_absent)

    @cached_property
    def condensed(self) -> Condensed | None:
        return Condensed.of(self.qp)


@dataclass(eq=False)
class Optima:
    """The solution of each member, in the model's units. Arrays have a row for each.

    Attributes:
        blocks: The blocks of generated constraints that each member has.
        methods: The name of the method that solved each member.
        fallbacks: For some members, the methods that failed first, each with its reason.
        errors: For each member that has no solution, the reason. Its rows are 0.
        singles: The members that were solved alone, and have a KKT system of their own.
        bases: For some members, the basis at which the simplex method ended.
        savings: For some members, how fast each fixed variable would lower the cost. Those
            members are optimal only as long as these variables stay fixed.
    """

    program: Program
    thetas: Array
    atoms: Array
    blocks: list[Keys]
    x: Array
    y: Array
    side: Sides
    methods: list[str]
    fallbacks: dict[int, tuple[str, ...]] = field(default_factory=dict)
    errors: dict[int, SensitivityError] = field(default_factory=dict)
    singles: dict[int, Optimum] = field(default_factory=dict)
    bases: dict[int, Mask] = field(default_factory=dict)
    savings: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def empty(cls, program: Program, thetas: Array, blocks: Sequence[Keys]) -> "Optima":
        """Return a result that is yet to be filled in."""
        atoms = program.parameters.atoms_of_each(thetas)
        points = Points.zeros(len(thetas), program.m, program.n)
        return cls(program, thetas, atoms, list(blocks), *points, [""] * len(thetas))

    def __len__(self) -> int:
        return len(self.thetas)

    @property
    def points(self) -> Points:
        return Points(self.x, self.y, self.side)

    @property
    def solved(self) -> Index:
        """The members that have a solution."""
        return np.delete(np.arange(len(self)), list(self.errors))

    @cached_property
    def scaled(self) -> ScaledBatch:
        return ScaledBatch(self.program, self.atoms, self.blocks)

    @property
    def scaled_points(self) -> Points:
        unit = self.scaled.scaling
        return Points(self.x / unit.variable, self.y / unit.multiplier, self.side)

    def put_single(self, member: int, optimum: Optimum) -> None:
        """Enter the solution of a member that was solved alone."""
        self.points.put(member, Points(optimum.x, optimum.y, optimum.kkt.side))
        self.methods[member] = optimum.solver
        self.singles[member] = optimum
        if optimum.failures:
            self.fallbacks[member] = optimum.failures

    def raise_first_error(self) -> None:
        """Raise the error of the first member that has no solution, if there is one."""
        if self.errors:
            member = min(self.errors)
            with naming(member, len(self)):
                raise self.errors[member]

    def optimum(self, member: int = 0) -> Optimum:
        """Return one member with its factorised KKT system, for an analysis."""
        if member in self.errors:
            raise self.errors[member]
        if member in self.singles:
            return self.singles[member]
        point = self.points.take(member)
        return optimum_at(self.program, self.thetas[member], point, self.methods[member])

    def values(self, function: str = OBJECTIVE) -> Array:
        """Return each member's value of a compiled function."""
        return self.program.function(function).values(self.x, self.atoms)

    def value_gradients(self) -> Array:
        """Return ∇θ of each optimal value, which by the envelope theorem is the Lagrangian's."""
        on_atoms = self.program.lagrangian_gradients(self.x, self.y, self.atoms)
        return self.program.parameters.vjp_each(self.thetas, on_atoms)

    def vjp(self, on_x: Array) -> Array:
        """Return ∇θ (on_x · x*) for each member, from one adjoint solve for all of them."""
        gradients = np.zeros(self.thetas.shape)
        for member, optimum in self.singles.items():
            gradients[member] = optimum.adjoint(on_x[member])
        members = np.delete(np.arange(len(self)), [*self.singles, *self.errors])
        if len(members):
            unit = self.scaled.scaling
            x, y, side = self.points.take(members)
            qp = self.scaled.qp.take(members)
            solve = BlockDiagonal(qp).factorised(_without_idle_rows(qp, side))
            v, w = solve(on_x[members] * (unit.variable / unit.cost), np.zeros(y.shape))
            on_atoms = self.program.vjp(
                side, x, y, v * unit.variable, w * unit.multiplier, self.atoms.shape[1]
            )
            gradients[members] = self.program.parameters.vjp_each(self.thetas[members], on_atoms)
        return gradients

    def warm_start(self, member: int, blocks: Keys, with_point: bool = False) -> WarmStart:
        """Return a start, with these `blocks`, for a problem that is like this member's."""
        own = self.blocks[member]
        layout = blocks if blocks == own else tuple(key for key in blocks if key in own)
        positions, columns = self.program.positions(layout)
        basis = self.bases[member][positions] if member in self.bases else None
        if not with_point:
            return WarmStart(blocks, layout, basis=basis)
        x = self.x[member, columns]
        y = self.y[member, positions]
        return WarmStart(layout, layout, x, y, self.side[member, positions], basis)

    def in_program(self, program: Program, members: Index) -> "Optima":
        """Return some members' solutions in a program with more blocks, or with fewer."""
        blocks = [self.blocks[k] for k in members]
        moved = Optima.empty(program, self.thetas[members], blocks)
        moved.side[:, program.m :] = -1  # The variables of a block that is absent are fixed.
        moved.put(np.arange(len(members)), self, members)
        return moved

    def put(self, members: Index, other: "Optima", own_members: Index) -> None:
        """Overwrite some members with the `own_members` of another result of the same model."""
        known = set(other.program.blocks)
        shared = tuple(key for key in self.program.blocks if key in known)
        positions, columns = self.program.positions(shared)
        source, source_columns = other.program.positions(shared)
        _copy(self.x, members, columns, other.x, own_members, source_columns)
        _copy(self.y, members, positions, other.y, own_members, source)
        _copy(self.side, members, positions, other.side, own_members, source)
        for member, own in zip(members.tolist(), own_members.tolist(), strict=True):
            self.blocks[member] = other.blocks[own]
            self.methods[member] = other.methods[own]
            self.errors.pop(member, None)
            if own in other.errors:
                self.errors[member] = other.errors[own]
            if own in other.fallbacks:
                self.fallbacks[member] = self.fallbacks.get(member, ()) + other.fallbacks[own]
            if own in other.singles and other.program is self.program and self.program.is_nonlinear:
                self.singles[member] = other.singles[own]
            if own in other.bases:
                self.bases[member] = self.program.slack_basis()
                self.bases[member][positions] = other.bases[own][source]


def _without_idle_rows(qp: QP, side: Sides) -> Sides:
    """Drop the active rows that no free variable enters. A large grid has tens of thousands."""
    has_free_variable = qp.A.rows_entered_by(side[:, qp.m :] == 0)
    return np.hstack([side[:, : qp.m] * has_free_variable, side[:, qp.m :]])


def _copy(
    target: np.ndarray,
    rows: Index,
    columns: Index,
    source: np.ndarray,
    source_rows: Index,
    source_columns: Index,
) -> None:
    """Copy a submatrix. Slices are far faster than `np.ix_`, and the columns come in long runs."""
    is_break = (np.diff(columns) != 1) | (np.diff(source_columns) != 1)
    edges = [0, *(np.flatnonzero(is_break) + 1).tolist(), len(columns)]
    for first, stop in pairwise(edges if len(columns) else ()):
        to = slice(columns[first], columns[stop - 1] + 1)
        taken = slice(source_columns[first], source_columns[stop - 1] + 1)
        target[rows, to] = source[source_rows, taken]


@contextmanager
def naming(member: int, count: int) -> Iterator[None]:
    """Make an error that is raised inside say which member it concerns."""
    try:
        yield
    except SensitivityError as error:
        error.args = (f"{member_prefix(member, count)}{error}",)
        raise


def member_prefix(member: int, count: int) -> str:
    """Return the words that begin a message about one member of a batch."""
    return f"Member {member} of the batch: " if count > 1 else ""
