"""Shapes turn a map's outputs into uncertainty sets, and carry gradients back.

Ours work on the last axis of their arrays, so the same code serves one period and a batch.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy.special import expit

from pomodel import (
    Box,
    Budget,
    Deployment,
    Ellipsoid,
    InputError,
    Requirement,
    TransformedBox,
    UncertaintySet,
)
from pomodel.checks import LARGEST
from pomodel.set_batch import Sets
from sensitivity.core import Array, Mask

Range = tuple[Array, Array]
"""The errors that can physically happen: from −forecast to capacity − forecast."""

Fields = Mapping[str, Array]
"""The fields of a set by name, or the gradient with respect to each."""

_UNLIMITED: Range = (np.array(-np.inf), np.array(np.inf))


class Shape(Protocol):
    """The protocol of a shape, which turns a map's outputs into an uncertainty set.

    Write yours as a frozen dataclass whose fields are numbers or arrays.

    Attributes:
        set_type: The class of set that the OPF must be built for.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    set_type: ClassVar[type[Any]]

    def __call__(self, outputs: Array, physical: Range) -> UncertaintySet:
        """The set of one context.

        Args:
            outputs: The map's outputs for that context.
            physical: The least and the largest error that each resource can have there, in MW.
        """

    def gradient(self, outputs: Array, physical: Range, grad: Mapping[str, Array]) -> Array:
        """Turn a gradient with respect to the set's fields into one for the outputs.

        Args:
            outputs: The map's outputs for one context.
            physical: The least and the largest error that each resource can have there, in MW.
            grad: The derivative of the loss with respect to each field of the set, by name.
        """


def sets_from(shape: Shape, outputs: Array, physical: Range) -> Sets:
    """Return the set of each period. All arrays have a first axis by period."""
    _check_finite(outputs, "The map's outputs")
    if isinstance(shape, BuiltInShape) and _takes_batches(shape):
        fields = shape.fields(outputs, physical)
        for name, values in fields.items():
            _check_finite(values, f"The sets' {name}", LARGEST)
        return Sets.of_fields(shape.kind, fields, len(outputs))
    ranges = zip(*physical, strict=True)
    sets = list(map(shape, outputs, ranges))
    unnamed_resources = [""] * physical[0].shape[1]
    return Sets.of(sets, shape.set_type, unnamed_resources)


def gradient_of_outputs(shape: Shape, outputs: Array, physical: Range, grad: Fields) -> Array:
    """Carry a gradient by the sets' fields back to the outputs, with a first axis by period."""
    if _takes_batches(shape):
        return shape.gradient(outputs, physical, grad)
    gradient = np.zeros(outputs.shape)
    for period, own_range in enumerate(zip(*physical, strict=True)):
        own_grad = {name: values[period] for name, values in grad.items()}
        gradient[period] = shape.gradient(outputs[period], own_range, own_grad)
    return gradient


def _takes_batches(shape: Shape) -> bool:
    """A user's shape takes one period at a time, even if it is a subclass of ours."""
    return type(shape).__module__ == __name__


def _check_finite(values: Array, what: str, limit: float = np.inf) -> None:
    is_finite = np.isfinite(values) & (np.abs(values) <= limit)
    if not is_finite.all():
        raise InputError(
            f"{what} must be finite numbers of a usual size, but one is {values[~is_finite][0]:g}. "
            "If training led there, give the optimiser a smaller rate."
        )


class BuiltInShape:
    """A shape that states the `fields` of its sets, for one period or for a batch."""

    set_type: ClassVar[type[Any]] = Box

    @property
    def kind(self) -> type[Any]:
        """The class of its sets, which may be a subclass of `set_type`."""
        return self.set_type

    def __call__(self, outputs: Array, physical: Range) -> UncertaintySet:
        return self.kind(**self.fields(outputs, physical))

    def fields(self, outputs: Array, physical: Range) -> dict[str, Array]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class CenterAndWidth(BuiltInShape):
    """The paper's box: outputs are (μ, σ) in `unit_mw`, and only σ ≥ 0 is enforced."""

    unit_mw: Array

    def fields(self, outputs: Array, physical: Range) -> dict[str, Array]:
        center, half_width = _halves(outputs) * self.unit_mw
        return {"center_mw": center, "half_width_mw": np.maximum(half_width, 0)}

    def gradient(self, outputs: Array, physical: Range, grad: Fields) -> Array:
        _, half_width = _halves(outputs) * self.unit_mw
        grad_half_width = grad["half_width_mw"] * (half_width > 0)
        return _joined(grad["center_mw"] * self.unit_mw, grad_half_width * self.unit_mw)

    def in_mw(self, weights: Array) -> dict[str, Array]:
        """Return a linear map's weights for the centres and for the half-widths, in MW."""
        center, half_width = _halves(weights) * self.unit_mw
        return {"center_mw": center, "half_width_mw": half_width}


@dataclass(frozen=True, eq=False)
class ClippedBox(BuiltInShape):
    """Outputs are the lower and upper bounds in `unit_mw`, kept within the physical range.

    Before clipping, each interval is stretched about its middle by `inflation`. Bounds that
    cross meet in that middle.
    """

    unit_mw: Array
    inflation: float = 1.0

    def fields(self, outputs: Array, physical: Range) -> dict[str, Array]:
        lower, upper = np.clip(self._bounds(outputs), *physical)
        return {"center_mw": (lower + upper) / 2, "half_width_mw": (upper - lower) / 2}

    def gradient(self, outputs: Array, physical: Range, grad: Fields) -> Array:
        lower, upper = self._bounds(outputs)
        grad_lower = _is_inside(lower, physical) * (grad["center_mw"] - grad["half_width_mw"]) / 2
        grad_upper = _is_inside(upper, physical) * (grad["center_mw"] + grad["half_width_mw"]) / 2
        grad_bounds = _stretched(grad_lower, grad_upper, np.where(upper > lower, self.inflation, 0))
        return _joined(*(grad_bounds * self.unit_mw))

    def in_mw(self, weights: Array) -> dict[str, Array]:
        """Return a linear map's weights for the inflated bounds of the error, in MW."""
        lower, upper = self._bounds_before_inflation(weights)
        lower, upper = _stretched(lower, upper, self.inflation)
        return {"lower_error_mw": lower, "upper_error_mw": upper}

    def _bounds(self, outputs: Array) -> Array:
        lower, upper = self._bounds_before_inflation(outputs)
        return _stretched(lower, upper, np.where(upper > lower, self.inflation, 0))

    def _bounds_before_inflation(self, outputs: Array) -> Array:
        return _halves(outputs[..., : 2 * len(self.unit_mw)]) * self.unit_mw


@dataclass(frozen=True, eq=False)
class ClippedBudget(ClippedBox):
    """Two more outputs set the budgets below and above, between 1 and the number of resources.

    The anchor is the point of the intervals that is nearest to no error at all.
    """

    set_type: ClassVar[type[Any]] = Budget

    def fields(self, outputs: Array, physical: Range) -> dict[str, Array]:
        box = super().fields(outputs, physical)
        lower = box["center_mw"] - box["half_width_mw"]
        upper = box["center_mw"] + box["half_width_mw"]
        budgets = 1 + (len(self.unit_mw) - 1) * expit(2 * outputs[..., -2:])
        below, above = budgets.T
        anchor = np.clip(0, lower, upper)
        return box | {"anchor_mw": anchor, "budget_below": below, "budget_above": above}

    def gradient(self, outputs: Array, physical: Range, grad: Fields) -> Array:
        box = super().fields(outputs, physical)
        # An anchor that is not 0 lies on a face of the box, and moves with it.
        grad_face = grad["anchor_mw"] * (np.abs(box["center_mw"]) > box["half_width_mw"])
        grad_box = {
            "center_mw": grad["center_mw"] + grad_face,
            "half_width_mw": grad["half_width_mw"] - grad_face * np.sign(box["center_mw"]),
        }
        share = expit(2 * outputs[..., -2:])
        derivative = 2 * (len(self.unit_mw) - 1) * share * (1 - share)
        grad_budgets = np.stack([grad["budget_below"], grad["budget_above"]], axis=-1)
        return _joined(super().gradient(outputs, physical, grad_box), derivative * grad_budgets)


@dataclass(frozen=True, eq=False)
class ClippedTransform(ClippedBox):
    """The outputs after the bounds are the mixing matrix.

    Each of its rows is scaled to a 1-norm of 1, so that the set spans exactly the intervals.
    """

    set_type: ClassVar[type[Any]] = TransformedBox
    power: ClassVar[int] = 1

    def fields(self, outputs: Array, physical: Range) -> dict[str, Array]:
        mixing, _ = self._mixing_and_norms(outputs)
        return super().fields(outputs, physical) | {"mixing": mixing}

    def gradient(self, outputs: Array, physical: Range, grad: Fields) -> Array:
        mixing, norms = self._mixing_and_norms(outputs)
        along_row = (grad["mixing"] * mixing).sum(axis=-1, keepdims=True)
        norm_derivative = np.sign(mixing) * np.abs(mixing) ** (self.power - 1)
        grad_matrix = (grad["mixing"] - along_row * norm_derivative) / norms
        flat = grad_matrix.reshape(*outputs.shape[:-1], len(self.unit_mw) ** 2)
        return _joined(super().gradient(outputs, physical, grad), flat)

    def _mixing_and_norms(self, outputs: Array) -> tuple[Array, Array]:
        count = len(self.unit_mw)
        matrix = outputs[..., 2 * count :].reshape(*outputs.shape[:-1], count, count)
        norms = np.linalg.norm(matrix, self.power, axis=-1, keepdims=True) + 1e-12
        return matrix / norms, norms


@dataclass(frozen=True, eq=False)
class ClippedEllipsoid(ClippedTransform):
    """An ellipsoid that spans the intervals: each row of the mixing matrix has a 2-norm of 1."""

    set_type: ClassVar[type[Any]] = Ellipsoid
    power: ClassVar[int] = 2


@dataclass(frozen=True, eq=False)
class WholeEllipsoid(ClippedEllipsoid):
    """An ellipsoid that ignores the physical range, as normal errors do."""

    def fields(self, outputs: Array, physical: Range) -> dict[str, Array]:
        return super().fields(outputs, _UNLIMITED)

    def gradient(self, outputs: Array, physical: Range, grad: Fields) -> Array:
        return super().gradient(outputs, _UNLIMITED, grad)


@dataclass(frozen=True, eq=False)
class ClippedDeployment(ClippedBox):
    """Outputs are the errors of the upward scenario, and then those of the downward one."""

    set_type: ClassVar[type[Any]] = Deployment

    def fields(self, outputs: Array, physical: Range) -> dict[str, Array]:
        upward, downward = np.clip(self._bounds(outputs), *physical)
        return {"upward_mw": upward, "downward_mw": downward}

    def gradient(self, outputs: Array, physical: Range, grad: Fields) -> Array:
        upward, downward = self._bounds(outputs)
        grad_upward = _is_inside(upward, physical) * grad["upward_mw"]
        grad_downward = _is_inside(downward, physical) * grad["downward_mw"]
        grad_bounds = _stretched(grad_upward, grad_downward, self.inflation)
        return _joined(*(grad_bounds * self.unit_mw))

    def in_mw(self, weights: Array) -> dict[str, Array]:
        upward, downward = self._bounds(weights)
        return {"upward_error_mw": upward, "downward_error_mw": downward}

    def _bounds(self, outputs: Array) -> Array:
        """The scenarios may cross, since a load rises in the one in which a farm falls."""
        upward, downward = _halves(outputs) * self.unit_mw
        return _stretched(upward, downward, self.inflation)


@dataclass(frozen=True, eq=False)
class SharedRequirement(BuiltInShape):
    """Two outputs, in `unit_mw`: the reserve that the system requires up, and down.

    Each is shared among the resources by the room that they have to err in that direction, which
    also limits it. `sign` is −1 for a load, whose rise needs up reserve, and +1 for others.
    """

    unit_mw: float
    sign: Array

    @property
    def kind(self) -> type[Any]:
        return Requirement

    def fields(self, outputs: Array, physical: Range) -> dict[str, Array]:
        shares, limit_mw = self.shares_and_limit(physical)
        required_mw = np.clip(outputs * self.unit_mw, 0, limit_mw)
        up, down = np.moveaxis(required_mw[..., None] * shares, -2, 0)
        return {"center_mw": self.sign * (down - up) / 2, "half_width_mw": (down + up) / 2}

    def gradient(self, outputs: Array, physical: Range, grad: Fields) -> Array:
        shares, limit_mw = self.shares_and_limit(physical)
        grad_up = (grad["half_width_mw"] - self.sign * grad["center_mw"]) / 2
        grad_down = (grad["half_width_mw"] + self.sign * grad["center_mw"]) / 2
        grad_required = (np.stack([grad_up, grad_down], axis=-2) * shares).sum(axis=-1)
        is_inside = (outputs > 0) & (outputs * self.unit_mw < limit_mw)
        return is_inside * self.unit_mw * grad_required

    def shares_and_limit(self, physical: Range) -> tuple[Array, Array]:
        """Return the shares, as (up, down) × resources, and the limit of each requirement in MW."""
        room = self._room(physical)
        total = room.sum(axis=-1)
        return room / np.maximum(total, 1e-9)[..., None], total

    def _room(self, physical: Range) -> Array:
        """Return how far each resource's supply can fall and rise."""
        lowest, highest = physical
        fall = np.where(self.sign > 0, -lowest, highest)
        rise = np.where(self.sign > 0, highest, -lowest)
        return np.stack([fall, rise], axis=-2)


@dataclass(frozen=True, eq=False)
class StatedRequirement(SharedRequirement):
    """A user's rule is held in full, even where the resources cannot err by so much."""

    def shares_and_limit(self, physical: Range) -> tuple[Array, Array]:
        room = self._room(physical) + 1e-6
        return room / room.sum(axis=-1, keepdims=True), np.array(np.inf)


def _halves(outputs: Array) -> Array:
    """Split the last axis in two, and stack the halves along a new first axis."""
    return np.array(np.split(outputs, 2, axis=-1))


def _stretched(lower: Array, upper: Array, factor: Array | float) -> Array:
    """Stretch intervals about their middles. This map is symmetric, so it is its own transpose."""
    middle = (lower + upper) / 2
    half_width = factor * (upper - lower) / 2
    return np.array([middle - half_width, middle + half_width])


def _is_inside(errors: Array, physical: Range) -> Mask:
    lowest, highest = physical
    return (errors > lowest) & (errors < highest)


def _joined(*groups: Array) -> Array:
    return np.concatenate(groups, axis=-1)
