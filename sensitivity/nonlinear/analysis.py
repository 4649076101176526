"""The analysis of a local optimum. Where theory cannot vouch for a derivative, fresh solves do."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sensitivity.analyse import differences
from sensitivity.analyse.analysis import Analysis
from sensitivity.analyse.kinks import BothSides, Piece
from sensitivity.errors import InfeasibleError, SolverError
from sensitivity.nonlinear.conditions import descent_direction, faults, is_feasible_direction
from sensitivity.nonlinear.newton import LocalOptimum
from sensitivity.solve.optimum import Optimum
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array, Mask, Triplets

TOLERANCE = 1e-4
"""A derivative is confirmed if finite differences agree with it to this share."""


class LocalAnalysis(Analysis):
    """The derivatives at a local optimum. `solve` finds that at another θ, starting from this one.

    `descent` is a scaled direction in which the Lagrangian curves downwards, if there is one. If
    there are `faults`, a derivative is NaN unless finite differences confirm it.
    """

    is_local = True
    optimum: LocalOptimum

    def __init__(
        self,
        optimum: LocalOptimum,
        solver: Solver,
        solve: Callable[[Array], Optimum],
        curved: Triplets,
    ) -> None:
        super().__init__(optimum, solver)
        self._solve = solve
        self.descent = descent_direction(self.structure)
        self.faults = [*faults(self.structure, curved, optimum.unsettled, self.descent)]

    @property
    def is_saddle(self) -> bool:
        """Whether it is certain that cheaper points lie next to this one."""
        if self.descent is None or len(self.faults) > 1:  # Other faults make the Hessian unsure.
            return False
        return is_feasible_direction(self.structure, self.descent)

    def solved_at(self, theta: Array) -> Optimum:
        try:
            return self._solve(theta)
        except SolverError as error:  # Beside a degenerate optimum, there may be none to find.
            raise InfeasibleError(str(error)) from None

    def along(self, direction: Array) -> BothSides:
        sides = super().along(direction)
        if self._is_trusted:
            return sides
        right = _ConfirmedPiece(self.structure, self.solver, direction, self)
        left = _ConfirmedPiece(self.structure, self.solver, -direction, self)
        return replace(sides, right=right, left=left)

    def nonsmooth(self, columns: Iterable[int]) -> list[int]:
        return super().nonsmooth(columns) if self._is_trusted else list(columns)

    def kinked_in_value(self, columns: Iterable[int]) -> list[int]:
        """Return the parameters in which the optimal value has a kink, or an unconfirmed slope."""
        columns = list(columns)
        kinked = super().kinked_in_value(columns)
        if self._is_trusted:
            return kinked
        return [k for k in columns if k in kinked or np.isnan(self.sides(k).right.value_derivative)]

    def unconfirmed(self, piece: Piece) -> Mask:
        """Mark the unique slopes of x, y and then the cost that finite differences contradict."""
        optimum = self.optimum
        direction = piece.direction
        unit = optimum.scaling
        moved = np.flatnonzero(direction).tolist()
        step = min((self.unit(k) / abs(direction[k]) for k in moved), default=1.0)

        def scaled(found: Optimum) -> Array:
            parts = found.x / unit.variable, found.y / unit.multiplier, found.value() / unit.cost
            return np.hstack(parts)

        def after(length: float) -> Array:
            return scaled(self.solved_at(optimum.theta + length * direction))

        here = scaled(optimum)
        size = 1 + np.abs(here)
        found = differences.one_sided(after, here, size, step, TOLERANCE)
        derivative = piece.derivative
        slopes = np.hstack([derivative.dx, derivative.dy, piece.value_derivative / unit.cost])
        agrees = differences.error(slopes, found, size, step) <= TOLERANCE
        is_nonunique = np.hstack([*self.structure.nonunique, False])
        return ~(agrees & np.isfinite(slopes)) & ~is_nonunique

    @cached_property
    def _is_trusted(self) -> bool:
        """Whether theory, or else a test along one random direction, vouches for all slopes."""
        if not self.faults:
            return True
        sizes = [self.unit(k) for k in range(len(self.optimum.theta))]
        mix = np.random.default_rng(0).uniform(0.5, 1, len(sizes)) * sizes
        piece = Piece(self.structure, self.solver, mix)
        return piece.is_smooth and not self.unconfirmed(piece).any()


@dataclass(frozen=True, eq=False)
class _ConfirmedPiece(Piece):
    """A piece with NaN in place of each slope that fresh solves do not confirm."""

    analysis: LocalAnalysis

    @cached_property
    def derivative(self) -> Any:
        plain = self._plain.derivative
        n = len(plain.dx)
        dx = np.where(self._unconfirmed[:n], np.nan, plain.dx)
        dy = np.where(self._unconfirmed[n:-1], np.nan, plain.dy)
        return plain._replace(dx=dx, dy=dy)

    @cached_property
    def value_derivative(self) -> float:
        return np.nan if self._unconfirmed[-1] else self._plain.value_derivative

    @cached_property
    def _plain(self) -> Piece:
        return Piece(self.structure, self.solver, self.direction)

    @cached_property
    def _unconfirmed(self) -> Mask:
        return self.analysis.unconfirmed(self._plain)
