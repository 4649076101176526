"""One member's share of the optimum of a joined program, in that member's own numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numpy as np

from sensitivity.compile.joined import Joined
from sensitivity.solve.optimum import Optimum
from sensitivity.sparse import Array


@dataclass(slots=True, kw_only=True)
class Part(Optimum):
    """Its `qp`, `scaling` and `kkt` are those of the `whole`, in which it is this `member`.

    Its gradients are by its own θ, and the other members adapt. Those of the objective and of its
    terms are for the whole, divided by this member's weight.
    """

    whole: Optimum
    member: int
    gradients: Callable[[str | None], list[Array]]

    def value_gradient(self) -> Array:
        return self.gradients(None)[self.member]

    def function_gradient(self, function: str) -> Array:
        return self.gradients(function)[self.member]

    def total_gradient(self, slope: Array, atom_slope: Array) -> Array:
        return total_gradients([self], [(slope, atom_slope)])[0]


def parts_of(whole: Optimum, count: int) -> list[Part]:
    """Those of the first members."""
    program = joined_program(whole)
    places = program.parameters.thetas

    @cache
    def gradients(function: str | None) -> list[Array]:
        found = whole.value_gradient() if function is None else whole.function_gradient(function)
        return [found[own] / part.weight for own, part in zip(places, program.parts, strict=True)]

    parts = []
    for k, member in enumerate(program.parts[:count]):
        theta = whole.theta[places[k]]
        own: dict[str, Any] = {each.name: getattr(whole, each.name) for each in fields(Optimum)}
        own |= {
            "program": member.program,
            "theta": theta,
            "atoms": member.program.parameters.atoms(theta),
            "x": whole.x[program.columns[k]],
            "y": whole.y[program.positions(k)] / member.weight,
        }
        parts.append(Part(**own, whole=whole, member=k, gradients=gradients))
    return parts


def total_gradients(parts: Sequence[Part], slopes: Sequence[tuple[Array, Array]]) -> list[Array]:
    """The gradient of a sum of functions by the θ of each part, from one adjoint solve.

    Each function is one of its own part, and is given by its (∂f/∂x, ∂f/∂φ).
    """
    whole = parts[0].whole
    program, slope = joined_program(whole), np.zeros(len(whole.x))
    for part, (on_x, _) in zip(parts, slopes, strict=True):
        slope[program.columns[part.member]] += on_x
    through_x, places = whole.adjoint(slope), program.parameters.thetas
    return [
        part.program.parameters.pull(part.theta, on_atoms) + through_x[places[part.member]]
        for part, (_, on_atoms) in zip(parts, slopes, strict=True)
    ]


def joined_program(whole: Optimum) -> Joined:
    assert isinstance(whole.program, Joined)
    return whole.program
