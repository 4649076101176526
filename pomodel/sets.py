"""Uncertainty sets. The OPF needs only a set's reach: the largest a·ξ and −a·ξ over it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pyomo.environ as pyo

from pomodel import checks
from pomodel.errors import InputError
from pomodel.norms import least_bound, norm_bound
from sensitivity.sparse import Array

Row = dict[str, Any]
"""A Pyomo expression for each resource."""

SCENARIOS = ("upward", "downward")


class UncertaintySet(Protocol):
    """The protocol of a set of errors ξ = actual − forecast. The OPF needs only its reach.

    Write yours as a frozen dataclass whose fields are numbers, or arrays with one axis or two by
    resource. The model gets a mutable Param for each field, under the field's name.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @classmethod
    def zero(cls, resources: int) -> Self:
        """The set that holds only ξ = 0.

        Args:
            resources: The number of resources.
        """

    def reach(self, a: Array) -> tuple[Array, Array]:
        """The largest a·ξ and the largest −a·ξ over the set, for each row of `a`.

        Args:
            a: The directions, as rows × resources.
        """

    @staticmethod
    def reach_expressions(block: Any, model: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        """Two linear Pyomo expressions whose least values are the reach in one direction.

        Args:
            block: The Pyomo block that takes any variables and constraints that they need.
            model: The model, which has the set's fields as Params.
            a: The direction, as a Pyomo expression for each resource's name.
            sign: +1 or −1 for each entry of `a` if the signs are known, and otherwise None.
        """


def parameters(uncertainty: UncertaintySet) -> dict[str, Array]:
    return {f.name: np.asarray(getattr(uncertainty, f.name)) for f in fields(uncertainty)}


def secures_lines(uncertainty: UncertaintySet) -> bool:
    return not isinstance(uncertainty, Requirement)


def modelled_reach(uncertainty: UncertaintySet, a: Array) -> tuple[Array, Array]:
    """The reach as the model states it, which decides whether a limit binds there."""
    if type(uncertainty) is not Ellipsoid:
        return uncertainty.reach(a)
    center = a @ uncertainty.center_mw
    spread = least_bound((a * uncertainty.half_width_mw) @ uncertainty.mixing)
    return spread + center, spread - center


def intervals(uncertainty: UncertaintySet, resources: int) -> tuple[Array, Array]:
    """The centre and half-width of the smallest box around the set."""
    if isinstance(uncertainty, Box):
        return uncertainty.center_mw, uncertainty.half_width_mw  # without rounding
    above, below = uncertainty.reach(np.eye(resources))
    return (above - below) / 2, (above + below) / 2


def check_fits(uncertainty: UncertaintySet, kind: type, resources: Sequence[str]) -> None:
    if type(uncertainty) is not kind and (type(uncertainty), kind) != (Requirement, Box):
        raise InputError(
            f"This OPF was built for a {kind.__name__}, but got a {type(uncertainty).__name__}. "
            "Choose the kind of set with RobustOPF(..., set_type=...)."
        )
    for name, values in parameters(uncertainty).items():
        if set(values.shape) - {len(resources)}:
            raise InputError(
                f"{name} has length {len(values)}, but the system has {len(resources)} resources."
            )


@dataclass(frozen=True, eq=False)
class Box:
    """An interval for each resource's error: the set of ξ with μ − σ ≤ ξ ≤ μ + σ.

    Its reach is ±a·μ + Σⱼ |aⱼ| σⱼ.

    Attributes:
        center_mw: μ, the middle of each interval, in the order of the system's resources.
        half_width_mw: σ, half the length of each interval.

    Examples:
        ```python
        box = Box(center_mw=[0, -5], half_width_mw=[20, 30])
        print(box.reach(np.array([[1, 1]])))  # The total error is at most 45 and at least −55.
        ```
    """

    center_mw: Array
    half_width_mw: Array

    def __post_init__(self) -> None:
        _check_vectors(self)

    @classmethod
    def zero(cls, resources: int) -> Self:
        """The box that holds only ξ = 0, for this number of `resources`."""
        return cls(np.zeros(resources), np.zeros(resources))

    def reach(self, a: Array) -> tuple[Array, Array]:
        """The largest a·ξ and the largest −a·ξ over the set, for each row of `a`."""
        center, spread = a @ self.center_mw, np.abs(a) @ self.half_width_mw
        return spread + center, spread - center

    @staticmethod
    def reach_expressions(block: Any, model: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        """The reach along `a` in terms of `model`'s Params, as `UncertaintySet` describes.

        Without a `sign`, the absolute values need variables, which go on `block`.
        """
        center, swings = _dot(a, model.center_mw), {j: a[j] * model.half_width_mw[j] for j in a}
        spread = _absolute_sum(block, model, swings) if sign is None else _dot(sign, swings)
        return spread + center, spread - center


@dataclass(frozen=True, eq=False)
class Requirement(Box):
    """A system-wide reserve requirement, bought without regard to lines.

    Generators cover its intervals as they would a box's, so the sums of those are the reserve that
    is required up and down. Lines are limited only at the forecast. An OPF for a `Box` takes it.

    Attributes:
        center_mw: The middle of each resource's part of the requirement, as in `Box`.
        half_width_mw: Half the length of each such interval.
    """


@dataclass(frozen=True, eq=False)
class Budget:
    """The part of a box where not all resources stray from `anchor_mw` at once.

    ξ = anchor + above∘z⁺ − below∘z⁻  with 0 ≤ z ≤ 1, Σz⁺ ≤ `budget_above` and Σz⁻ ≤ `budget_below`,
    where `above` and `below` lead from the anchor to the faces of the box. This is Bertsimas and
    Sim's set with its two sides apart, because errors are skewed: a calm farm can only err upwards.

    Attributes:
        center_mw: The middle of the box, for each resource.
        half_width_mw: Half the width of the box, for each resource.
        anchor_mw: The errors that the resources stray from. It must lie in the box.
        budget_below: How many resources may be at their lower face at once. It need not be whole.
        budget_above: The same for the upper face.

    Examples:
        ```python
        budget = Budget([0, 0], [20, 30], anchor_mw=[0, 0], budget_below=1.5, budget_above=1)
        dispatch = RobustOPF(system, set_type=Budget).solve(system.context(900), budget)
        ```
    """

    center_mw: Array
    half_width_mw: Array
    anchor_mw: Array
    budget_below: float
    budget_above: float

    def __post_init__(self) -> None:
        _check_vectors(self, "anchor_mw")
        if (np.abs(self.anchor_mw - self.center_mw) > self.half_width_mw + 1e-9).any():
            raise InputError("anchor_mw must lie within center_mw ± half_width_mw.")
        for name in ("budget_below", "budget_above"):
            vars(self)[name] = checks.number(getattr(self, name), name, 0)

    @classmethod
    def zero(cls, resources: int) -> Self:
        """The set that holds only ξ = 0, for this number of `resources`."""
        return cls(np.zeros(resources), np.zeros(resources), np.zeros(resources), 1, 1)

    def reach(self, a: Array) -> tuple[Array, Array]:
        """The largest a·ξ and the largest −a·ξ over the set, for each row of `a`."""

        def largest(gains: Array, budget: float) -> Array:
            shares = np.clip(budget - np.arange(a.shape[-1]), 0, 1)
            return -np.sort(-np.maximum(gains, 0), axis=-1) @ shares

        offset = self.center_mw - self.anchor_mw
        above, below = self.half_width_mw + offset, self.half_width_mw - offset
        forward, backward = (
            b @ self.anchor_mw
            + largest(b * above, self.budget_above)
            + largest(-b * below, self.budget_below)
            for b in (a, -a)
        )
        return forward, backward

    @staticmethod
    def reach_expressions(block: Any, model: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        """The reach along `a` in terms of `model`'s Params, as `UncertaintySet` describes.

        By LP duality, the Γ largest gains add up to the least Γλ + Σνⱼ with λ + νⱼ ≥ gainⱼ. The
        variables λ and ν go on `block`, and a `sign` spares those whose gain cannot be positive.
        """
        budget = {"above": model.budget_above, "below": model.budget_below}
        offset = {j: model.center_mw[j] - model.anchor_mw[j] for j in a}
        gains = {
            (way, side, j): way * turn * a[j] * (model.half_width_mw[j] + turn * offset[j])
            for way in (1, -1)
            for side, turn in (("above", 1), ("below", -1))
            for j in a
            if sign is None or way * turn * sign[j] > 0
        }
        groups = list(dict.fromkeys(key[:2] for key in gains))
        block.level = pyo.Var(groups, bounds=(0, None), doc="λ")
        block.swing = pyo.Var(list(gains), bounds=(0, None), doc="ν")

        @block.Constraint(list(gains))
        def swing_bound(_: Any, way: int, side: str, j: str) -> Any:
            return block.level[way, side] + block.swing[way, side, j] >= gains[way, side, j]

        forward, backward = (
            way * _dot(a, model.anchor_mw)
            + sum(budget[side] * block.level[w, side] for w, side in groups if w == way)
            + sum(block.swing[key] for key in gains if key[0] == way)
            for way in (1, -1)
        )
        return forward, backward


@dataclass(frozen=True, eq=False)
class _Mixed:
    """ξ = μ + σ∘(Mz), where z lies in the unit ball of some norm."""

    center_mw: Array
    half_width_mw: Array
    mixing: Array

    def __post_init__(self) -> None:
        _check_vectors(self)
        size = len(self.center_mw)
        rows = [
            checks.vector(row, "A row of mixing")
            for row in (self.mixing if np.iterable(self.mixing) else [])
        ]
        if [len(row) for row in rows] != [size] * size:
            raise InputError(f"mixing must be a {size} by {size} matrix.")
        vars(self)["mixing"] = np.reshape(rows, (size, size))

    @classmethod
    def zero(cls, resources: int) -> Self:
        """The set that holds only ξ = 0, for this number of `resources`."""
        return cls(np.zeros(resources), np.zeros(resources), np.eye(resources))


@dataclass(frozen=True, eq=False)
class TransformedBox(_Mixed):
    """The image of a box: ξ = μ + σ∘(Mz) with |zₖ| ≤ 1, whose reach is ±a·μ + Σₖ |(Mᵀ(σ∘a))ₖ|.

    Attributes:
        center_mw: μ, the middle of the set, for each resource.
        half_width_mw: σ, the scale of each resource's error.
        mixing: M, as resources × resources. The identity gives the box, and other entries tilt it
            along correlated errors.
    """

    def reach(self, a: Array) -> tuple[Array, Array]:
        """The largest a·ξ and the largest −a·ξ over the set, for each row of `a`."""
        center = a @ self.center_mw
        spread = np.abs((a * self.half_width_mw) @ self.mixing).sum(axis=-1)
        return spread + center, spread - center

    @staticmethod
    def reach_expressions(block: Any, model: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        """The reach along `a` in terms of `model`'s Params, as `UncertaintySet` describes.

        The absolute values need variables on `block`, with a `sign` or without.
        """
        center = _dot(a, model.center_mw)
        spread = _absolute_sum(block, model, _mixed(model, a), floor=None if sign is None else 0)
        return spread + center, spread - center


@dataclass(frozen=True, eq=False)
class Ellipsoid(_Mixed):
    """The image of a ball: ξ = μ + σ∘(Mz) with ‖z‖₂ ≤ 1, whose reach is ±a·μ + ‖Mᵀ(σ∘a)‖₂.

    The OPF bounds that norm from above by linear constraints, so any solver takes it. The bound
    exceeds the norm by at most 0.008% for two resources, and by as much again for each doubling.
    So a dispatch covers the exact ellipsoid. Its derivatives are those of a polygon of many sides,
    which makes the ranges of `explain` short.

    Attributes:
        center_mw: μ, the middle of the set, for each resource.
        half_width_mw: σ, the scale of each resource's error.
        mixing: M, as resources × resources. If MMᵀ is the matrix of the errors' correlations, and
            σ is k standard deviations, then each limit is secured against k standard deviations.

    Examples:
        ```python
        ellipsoid = Ellipsoid([0, 0], [30, 40], mixing=np.eye(2))
        print(ellipsoid.reach(np.array([[1, 1]])))  # The total error is within ±50.
        dispatch = RobustOPF(system, set_type=Ellipsoid).solve(system.context(900), ellipsoid)
        ```
    """

    def reach(self, a: Array) -> tuple[Array, Array]:
        """The largest a·ξ and the largest −a·ξ over the set, for each row of `a`."""
        center = a @ self.center_mw
        spread = np.linalg.norm((a * self.half_width_mw) @ self.mixing, axis=-1)
        return spread + center, spread - center

    @staticmethod
    def reach_expressions(block: Any, model: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        """The reach along `a` in terms of `model`'s Params, as `UncertaintySet` describes.

        The norm needs variables on `block`, with a `sign` or without.
        """
        center = _dot(a, model.center_mw)
        spread = norm_bound(block, list(_mixed(model, a).values()))
        return spread + center, spread - center


@dataclass(frozen=True, eq=False)
class Deployment:
    """Two scenarios of the errors, in each of which the reserves must be deliverable.

    Under a redispatch, each scenario has its own moves of generators and farms. Under the affine
    recourse, the same shares serve both, and the set is the triangle that they form with ξ = 0.

    Attributes:
        upward_mw: Each resource's error in the scenario that calls for up reserve.
        downward_mw: Its error in the scenario that calls for down reserve.

    Examples:
        ```python
        opf = RobustOPF(system, set_type=Deployment, recourse="redispatch")
        dispatch = opf.solve(system.context(900), Deployment([-30, -45], [10, 15]))
        ```
    """

    upward_mw: Array
    downward_mw: Array

    def __post_init__(self) -> None:
        for name in ("upward_mw", "downward_mw"):
            vars(self)[name] = checks.vector(getattr(self, name), name)
        if len(self.upward_mw) != len(self.downward_mw):
            raise InputError("upward_mw and downward_mw must have the same length.")

    @property
    def center_mw(self) -> Array:
        """The middle of the smallest box around the set."""
        return intervals(self, len(self.upward_mw))[0]

    @property
    def half_width_mw(self) -> Array:
        """Half the width of that box."""
        return intervals(self, len(self.upward_mw))[1]

    @classmethod
    def zero(cls, resources: int) -> Self:
        """The scenarios without any error, for this number of `resources`."""
        return cls(np.zeros(resources), np.zeros(resources))

    def reach(self, a: Array) -> tuple[Array, Array]:
        """The largest a·ξ and the largest −a·ξ over the set, for each row of `a`."""
        values = a @ np.column_stack([self.upward_mw, self.downward_mw])
        return values.max(axis=-1, initial=0), -values.min(axis=-1, initial=0)

    @staticmethod
    def reach_expressions(block: Any, model: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        """The reach along `a` in terms of `model`'s Params, as `UncertaintySet` describes.

        The larger of two values needs a variable on `block`, with a `sign` or without.
        """
        return extremes(block, [_dot(a, model.upward_mw), _dot(a, model.downward_mw)])


def extremes(block: Any, values: Sequence[Any]) -> tuple[Any, Any]:
    """Two variables that are at least 0: one above all the values, one above their negatives."""
    block.swing = pyo.Var((1, -1), bounds=(0, None), doc="t")

    @block.Constraint(range(len(values)), (1, -1))
    def swing_bound(_: Any, k: int, way: int) -> Any:
        return block.swing[way] >= way * values[k]

    block.swing_bound.auxiliary = True
    return block.swing[1], block.swing[-1]


def _absolute_sum(block: Any, model: Any, terms: Row, floor: Any = None) -> Any:
    """Σⱼ tⱼ with tⱼ ≥ |termⱼ|. A `floor` of 0 adds nothing, but lets screening hold t there."""
    block.swing = pyo.Var(model.resources, bounds=(floor, None), doc="t")

    @block.Constraint(model.resources, (1, -1))
    def swing_bound(_: Any, j: str, sign: int) -> Any:
        return block.swing[j] >= sign * terms[j]

    return sum(block.swing.values())


def _dot(row: Row, other: Any) -> Any:
    return sum(row[j] * other[j] for j in row)


def _mixed(model: Any, a: Row) -> Row:
    """Mᵀ(σ∘a)."""
    return {k: sum(model.half_width_mw[j] * model.mixing[j, k] * a[j] for j in a) for k in a}


def _check_vectors(uncertainty: Any, *others: str) -> None:
    names = ("center_mw", "half_width_mw", *others)
    vectors = {name: checks.vector(getattr(uncertainty, name), name) for name in names}
    size, half_width = len(vectors["center_mw"]), vectors["half_width_mw"]
    for name, vector in vectors.items():
        if len(vector) != size:
            raise InputError(f"center_mw has length {size}, but {name} has {len(vector)}.")
    if half_width.min(initial=0) < 0:
        raise InputError(f"half_width_mw must not be negative, but is {half_width.tolist()}.")
    vars(uncertainty).update(vectors)
