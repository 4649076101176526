"""The gradient of a layer's weighted outputs for one member, by the analysis of `Problem`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sensitivity.analyse.analysis import Analysis, weighted_sum
from sensitivity.analyse.kinks import Piece
from sensitivity.compile.outputs import Outputs, Partials
from sensitivity.sparse import Array

RISE = "so these are right-hand derivatives"
FALL = "and a rise has no derivative, so these are left-hand derivatives"
TOGETHER = (
    "where these cannot move alone, so their gradient holds only as they move together with others"
)
NEITHER = "where these have no derivative on either side, so their gradient is NaN"


class Kink(NamedTuple):
    """A parameter at a kink, by its position in θ. `outcome` says which derivative it was given."""

    member: int
    column: int
    outcome: str
    cause: str = ""

    def text(self, names: Sequence[str]) -> str:
        """Return the parameter's name among `names`, with the cause of the kink if it is known."""
        return names[self.column] + (f" ({self.cause})" if self.cause else "")


@dataclass(eq=False)
class Gradients:
    """A row of ∇θ for each member, with all that the user should be told about them.

    `not_unique` has members whose weighted outputs are not unique. `imprecise` has the (member,
    column) of each derivative that round-off spoils.
    """

    by_theta: Array
    kinks: list[Kink] = field(default_factory=list)
    not_unique: list[int] = field(default_factory=list)
    imprecise: list[tuple[int, int]] = field(default_factory=list)


class MemberGradient:
    """Differentiates Σ weight · output at one optimum. Each entry of the outputs has a weight."""

    def __init__(self, analysis: Analysis, outputs: Outputs, weights: Array) -> None:
        self._analysis = analysis
        self._optimum = analysis.optimum
        self._outputs = outputs
        self._weights = weights
        self._partials = self._partials_at(self._optimum.x)

    @cached_property
    def is_unique(self) -> bool:
        """Whether the weighted outputs are the same at all optimal pairs (x, y)."""
        unit = self._optimum.scaling
        scaled = np.append(self._partials.x * unit.variable, self._partials.y * unit.multiplier)
        if not scaled.any():
            return True
        nulls = (np.append(dx, dy) for dx, dy in self._analysis.structure.null_vectors)
        return all(abs(scaled @ null) <= 1e-6 * (np.abs(scaled) @ np.abs(null)) for null in nulls)

    def write(self, gradients: Gradients, member: int, columns: Sequence[int]) -> None:
        """Put this member's derivatives by the parameters in `columns` into `gradients`."""
        gradient = self._on_active_set(nearest=not self.is_unique)
        for column in self._nonsmooth(columns):
            gradient[column], outcome = self._one_sided(column)
            if outcome and self.is_unique:
                cause = self._analysis.cause(self._analysis.sides(column))
                gradients.kinks.append(Kink(member, column, outcome, cause))
        gradients.by_theta[member, columns] = gradient[columns]
        if not self.is_unique:
            gradients.not_unique.append(member)
        weight = self._partials.value.item()
        if weight:
            roundoff = self._optimum.value_gradient_roundoff()
            is_lost = self._optimum.is_lost(gradient / weight, roundoff)
            gradients.imprecise += [(member, column) for column in columns if is_lost[column]]

    def _partials_at(self, x: Array) -> Partials:
        rows = self._outputs.partials(self._weights[None], x[None], self._optimum.atoms[None])
        return Partials._make(row[0] for row in rows)

    def _on_active_set(self, nearest: bool) -> Array:
        """Return the gradient for which every tight constraint stays tight."""
        optimum = self._optimum
        partials = self._partials
        gradient = optimum.program.parameters.vjp(optimum.theta, partials.atoms)
        if partials.x.any() or partials.y.any():
            gradient += optimum.adjoint(partials.x, partials.y, nearest)
        if partials.value.any():
            gradient += partials.value * optimum.value_gradient_without_noise()
        return gradient

    def _nonsmooth(self, columns: Sequence[int]) -> list[int]:
        """Return the parameters that need one-sided derivatives. The value alone has far fewer."""
        partials = self._partials
        if partials.x.any() or partials.y.any() or partials.atoms.any():
            return self._analysis.nonsmooth(columns)
        return self._analysis.kinked_in_value(columns)

    def _one_sided(self, column: int) -> tuple[float, str]:
        """Return the derivative by one parameter, and its `Kink.outcome`, or "" at no kink."""
        sides = self._analysis.sides(column)
        rise = self._derivative_on(sides.right)
        fall = -self._derivative_on(sides.left)
        if np.isfinite(rise):
            return rise, "" if np.isclose(rise, fall, rtol=1e-9, atol=0) else RISE
        if np.isfinite(fall):
            return fall, FALL
        is_confined = sides.right.change.exists and not (sides.right.exists or sides.left.exists)
        if (is_confined or not self.is_unique) and not self._analysis.faults:
            return self._on_active_set(nearest=True)[column], TOGETHER
        return np.nan, NEITHER

    def _derivative_on(self, piece: Piece) -> float:
        """Return the rate of change of the weighted outputs on a piece, from where it starts."""
        if piece.limit_point is None:
            return np.nan
        unit = self._optimum.scaling
        partials = self._partials
        if piece.jumps.any():
            partials = self._partials_at(piece.limit_point.x * unit.variable)
        derivative = weighted_sum(partials.atoms, piece.change.atoms)
        if partials.x.any() or partials.y.any():
            derivative += weighted_sum(partials.x, piece.derivative.dx * unit.variable)
            derivative += weighted_sum(partials.y, piece.derivative.dy * unit.multiplier)
        if partials.value.any():
            derivative += partials.value.item() * piece.value_derivative
        return derivative
