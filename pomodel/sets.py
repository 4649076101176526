"""Uncertainty sets: each is symmetric about its centre μ, so that

max over ξ in the set of a·ξ  =  a·μ + spread(a),    and spread(−a) = spread(a).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pyomo.environ as pyo

from pomodel import checks
from pomodel.errors import InputError
from sensitivity.sparse import Array


class UncertaintySet(Protocol):
    """A frozen dataclass whose fields are numbers, or arrays with one axis or two by resource.

    The model gets a mutable Param for each field, under the field's name.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def center_mw(self) -> Array: ...

    @classmethod
    def zero(cls, resources: int) -> Self:
        """The set that holds only ξ = 0."""

    def spread(self, a: Array) -> Array:
        """spread(a) for each row of `a`."""

    @staticmethod
    def spread_expression(block: Any, model: Any, a: dict[str, Any], size: Any = None) -> Any:
        """A linear expression whose least value is spread(a); its variables go on `block`.

        `a` maps resources to Pyomo expressions. `size` maps them to |a| where that is linear.
        """


def parameters(uncertainty: UncertaintySet) -> dict[str, Array]:
    return {f.name: np.asarray(getattr(uncertainty, f.name)) for f in fields(uncertainty)}


def check_fits(uncertainty: UncertaintySet, kind: type, resources: Sequence[str]) -> None:
    if type(uncertainty) is not kind:
        given = type(uncertainty).__name__
        raise InputError(
            f"This OPF was built for a {kind.__name__}, but got a {given}. "
            "Choose the kind of set with RobustOPF(..., set_type=...)."
        )
    if len(uncertainty.center_mw) != len(resources):
        raise InputError(
            f"The set has length {len(uncertainty.center_mw)}, but the system has "
            f"{len(resources)} resources."
        )


@dataclass(frozen=True, eq=False)
class _Intervals:
    """A centre μ and a half-width σ ≥ 0 for each resource."""

    center_mw: Array
    half_width_mw: Array

    def __post_init__(self) -> None:
        center = checks.vector(self.center_mw, "center_mw")
        half_width = checks.vector(self.half_width_mw, "half_width_mw")
        if len(center) != len(half_width):
            raise InputError(
                f"center_mw has length {len(center)}, but half_width_mw has {len(half_width)}."
            )
        if half_width.min(initial=0) < 0:
            raise InputError(f"half_width_mw must not be negative, but is {half_width.tolist()}.")
        vars(self).update(center_mw=center, half_width_mw=half_width)


@dataclass(frozen=True, eq=False)
class Box(_Intervals):
    """{ξ : |ξ − μ| ≤ σ}, with spread(a) = Σⱼ |aⱼ| σⱼ."""

    @classmethod
    def zero(cls, resources: int) -> Self:
        return cls(np.zeros(resources), np.zeros(resources))

    def spread(self, a: Array) -> Array:
        return np.abs(a) @ self.half_width_mw

    @staticmethod
    def spread_expression(block: Any, model: Any, a: dict[str, Any], size: Any = None) -> Any:
        if size is not None:
            return sum(size[j] * model.half_width_mw[j] for j in a)
        return _absolute_sum(block, model, {j: a[j] * model.half_width_mw[j] for j in a})


def _absolute_sum(block: Any, model: Any, terms: dict[str, Any]) -> Any:
    """Σⱼ tⱼ with tⱼ ≥ |termⱼ|."""
    block.swing = pyo.Var(model.resources, doc="t: the most that one resource moves it, MW")

    @block.Constraint(model.resources, (1, -1))
    def swing_bound(_: Any, j: str, sign: int) -> Any:
        return block.swing[j] >= sign * terms[j]

    return sum(block.swing.values())
