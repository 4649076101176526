"""The sets of forecast errors that a user gives to the OPF. `sensitivity.sets` has their maths."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from pomodel import checks
from pomodel.errors import InputError
from sensitivity import sets
from sensitivity.core import Array
from sensitivity.sets import Row, SupportFunction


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
    """Return the fields of a set as arrays, by name."""
    return {f.name: np.asarray(getattr(uncertainty, f.name)) for f in fields(uncertainty)}


def secures_lines(uncertainty: UncertaintySet) -> bool:
    """Return whether the lines must carry every error of the set, and not just the forecast."""
    return not isinstance(uncertainty, Requirement)


def intervals(uncertainty: UncertaintySet, resources: int) -> tuple[Array, Array]:
    """The centre and half-width of the smallest box around the set."""
    if isinstance(uncertainty, Box):
        return uncertainty.center_mw, uncertainty.half_width_mw  # without rounding
    above, below = uncertainty.reach(np.eye(resources))
    return (above - below) / 2, (above + below) / 2


def check_fits(uncertainty: UncertaintySet, kind: type, resources: Sequence[str]) -> None:
    """Refuse a set that an OPF for this `kind` of set and these `resources` cannot take."""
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


class BuiltInSet:
    """A set whose support function is one of `sensitivity.sets`."""

    @staticmethod
    def _support_function(fields: Any) -> SupportFunction:
        """Build it from an object with the set's fields: a set, a batch of sets, or a model."""
        raise NotImplementedError

    def reach(self, a: Array) -> tuple[Array, Array]:
        """The support function: the largest a·ξ and the largest −a·ξ, for each row of `a`."""
        return self._support_function(self).support(a)

    @classmethod
    def reach_expressions(cls, block: Any, model: Any, a: Row, sign: Row | None) -> tuple[Any, Any]:
        """The reach along `a` in terms of `model`'s Params, as `UncertaintySet` describes.

        Any variables and constraints go on `block`, and a `sign` may spare some of them.
        """
        return cls._support_function(model).support_expressions(block, a, sign)


def support_function(kind: type[BuiltInSet], fields: Any) -> SupportFunction:
    """Return that of a built-in `kind` of set, for an object that has its `fields`."""
    return kind._support_function(fields)


@dataclass(frozen=True, eq=False)
class Box(BuiltInSet):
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

    @staticmethod
    def _support_function(fields: Any) -> SupportFunction:
        return sets.Box(fields.center_mw, fields.half_width_mw)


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
class Budget(BuiltInSet):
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
            checks.set_frozen(self, **{name: checks.number(getattr(self, name), name, 0)})

    @classmethod
    def zero(cls, resources: int) -> Self:
        """The set that holds only ξ = 0, for this number of `resources`."""
        return cls(np.zeros(resources), np.zeros(resources), np.zeros(resources), 1, 1)

    @staticmethod
    def _support_function(fields: Any) -> SupportFunction:
        return sets.Budget(
            fields.center_mw,
            fields.half_width_mw,
            fields.anchor_mw,
            fields.budget_below,
            fields.budget_above,
        )


@dataclass(frozen=True, eq=False)
class _Mixed(BuiltInSet):
    """ξ = μ + σ∘(Mz), where z lies in the unit ball of some norm."""

    center_mw: Array
    half_width_mw: Array
    mixing: Array

    def __post_init__(self) -> None:
        _check_vectors(self)
        size = len(self.center_mw)
        given = self.mixing if np.iterable(self.mixing) else []
        rows = [checks.vector(row, "A row of mixing") for row in given]
        if [len(row) for row in rows] != [size] * size:
            raise InputError(f"mixing must be a {size} by {size} matrix.")
        checks.set_frozen(self, mixing=np.reshape(rows, (size, size)))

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

    @staticmethod
    def _support_function(fields: Any) -> SupportFunction:
        return sets.TransformedBox(fields.center_mw, fields.half_width_mw, fields.mixing)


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

    @staticmethod
    def _support_function(fields: Any) -> SupportFunction:
        return sets.Ellipsoid(fields.center_mw, fields.half_width_mw, fields.mixing)


@dataclass(frozen=True, eq=False)
class Deployment(BuiltInSet):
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
            checks.set_frozen(self, **{name: checks.vector(getattr(self, name), name)})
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

    @staticmethod
    def _support_function(fields: Any) -> SupportFunction:
        return sets.ConvexHull([fields.upward_mw, fields.downward_mw])


def _check_vectors(uncertainty: Any, *others: str) -> None:
    names = ("center_mw", "half_width_mw", *others)
    vectors = {name: checks.vector(getattr(uncertainty, name), name) for name in names}
    size = len(vectors["center_mw"])
    half_width = vectors["half_width_mw"]
    for name, vector in vectors.items():
        if len(vector) != size:
            raise InputError(f"center_mw has length {size}, but {name} has {len(vector)}.")
    if half_width.min(initial=0) < 0:
        raise InputError(f"half_width_mw must not be negative, but is {half_width.tolist()}.")
    checks.set_frozen(uncertainty, **vectors)
