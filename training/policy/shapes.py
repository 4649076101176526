"""Shapes turn a map's outputs into an uncertainty set, and carry gradients back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy.special import expit

from pomodel import Box, Budget, Deployment, Ellipsoid, Requirement, TransformedBox, UncertaintySet
from sensitivity.sparse import Array

Range = tuple[Array, Array]
"""The errors that can physically happen: from −u to capacity − u."""

_UNLIMITED: Range = np.array(-np.inf), np.array(np.inf)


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


@dataclass(frozen=True, eq=False)
class CenterAndWidth:
    """The paper's box: outputs are (μ, σ) in `unit_mw`, and only σ ≥ 0 is enforced."""

    set_type: ClassVar[type[Any]] = Box
    unit_mw: Array

    def __call__(self, outputs: Array, physical: Range) -> Box:
        center, half_width = outputs.reshape(2, -1) * self.unit_mw
        return Box(center, np.maximum(half_width, 0))

    def gradient(self, outputs: Array, physical: Range, grad: Mapping[str, Array]) -> Array:
        is_open = outputs.reshape(2, -1)[1] > 0
        return (
            np.array([grad["center_mw"], grad["half_width_mw"] * is_open]) * self.unit_mw
        ).ravel()

    def in_mw(self, weights: Array) -> tuple[tuple[str, str], Array]:
        return ("center_mw", "half_width_mw"), weights * np.tile(self.unit_mw, 2)


@dataclass(frozen=True, eq=False)
class ClippedBox:
    """Outputs are the lower and upper bounds in `unit_mw`, kept within the physical range.

    Before clipping, each interval is stretched about its middle by `inflation`. Bounds that
    cross meet in that middle.
    """

    set_type: ClassVar[type[Any]] = Box
    unit_mw: Array
    inflation: float = 1.0

    def __call__(self, outputs: Array, physical: Range) -> UncertaintySet:
        return Box(*self.intervals(outputs, physical))

    def in_mw(self, weights: Array) -> tuple[tuple[str, str], Array]:
        """A linear map's weights in terms of the inflated bounds of the error."""
        lower, upper = np.split(weights[:, : 2 * len(self.unit_mw)], 2, axis=1) * self.unit_mw
        middle, reach = (lower + upper) / 2, self.inflation * (upper - lower) / 2
        return ("lower_error_mw", "upper_error_mw"), np.hstack([middle - reach, middle + reach])

    def intervals(self, outputs: Array, physical: Range) -> tuple[Array, Array]:
        """(μ, σ)."""
        lower, upper = np.minimum(np.maximum(self._bounds(outputs), physical[0]), physical[1])
        return (lower + upper) / 2, (upper - lower) / 2

    def gradient(self, outputs: Array, physical: Range, grad: Mapping[str, Array]) -> Array:
        bounds = self._bounds(outputs)
        inside = (bounds > physical[0]) & (bounds < physical[1])
        center, half_width = grad["center_mw"], grad["half_width_mw"]
        lower, upper = inside * [center - half_width, center + half_width] / 2
        middle, reach = lower + upper, self.inflation * (upper - lower) * (bounds[1] > bounds[0])
        return (np.array([middle - reach, middle + reach]) * self.unit_mw / 2).ravel()

    def _bounds(self, outputs: Array) -> Array:
        lower, upper = outputs[: 2 * len(self.unit_mw)].reshape(2, -1) * self.unit_mw
        middle, reach = (lower + upper) / 2, self.inflation * np.maximum(upper - lower, 0) / 2
        return np.array([middle - reach, middle + reach])


@dataclass(frozen=True, eq=False)
class ClippedBudget(ClippedBox):
    """Two more outputs set the budgets below and above, between 1 and the number of resources.

    The anchor is the point of the intervals that is nearest to no error at all.
    """

    set_type: ClassVar[type[Any]] = Budget

    def __call__(self, outputs: Array, physical: Range) -> UncertaintySet:
        center, half_width = self.intervals(outputs, physical)
        anchor = np.clip(0, center - half_width, center + half_width)
        below, above = 1 + (len(center) - 1) * expit(2 * outputs[-2:])
        return Budget(center, half_width, anchor, below, above)

    def gradient(self, outputs: Array, physical: Range, grad: Mapping[str, Array]) -> Array:
        center, half_width = self.intervals(outputs, physical)
        on_face = grad["anchor_mw"] * (np.abs(center) > half_width)
        on_box = {
            "center_mw": grad["center_mw"] + on_face,
            "half_width_mw": grad["half_width_mw"] - on_face * np.sign(center),
        }
        share = expit(2 * outputs[-2:])
        budget_slope = 2 * (len(center) - 1) * share * (1 - share)
        slopes = budget_slope * [grad["budget_below"], grad["budget_above"]]
        return np.append(super().gradient(outputs, physical, on_box), slopes)


@dataclass(frozen=True, eq=False)
class ClippedTransform(ClippedBox):
    """The further outputs are the mixing matrix.

    The absolute values in each of its rows are scaled to add up to 1, so that the set spans
    exactly the intervals.
    """

    set_type: ClassVar[type[Any]] = TransformedBox
    power: ClassVar[int] = 1

    def __call__(self, outputs: Array, physical: Range) -> UncertaintySet:
        return self.set_type(*self.intervals(outputs, physical), self._mixing(outputs)[0])

    def gradient(self, outputs: Array, physical: Range, grad: Mapping[str, Array]) -> Array:
        mixing, norm = self._mixing(outputs)
        along = (grad["mixing"] * mixing).sum(axis=1, keepdims=True)
        norm_slope = np.sign(mixing) * np.abs(mixing) ** (self.power - 1)
        slope = (grad["mixing"] - along * norm_slope) / norm
        return np.append(super().gradient(outputs, physical, grad), slope)

    def _mixing(self, outputs: Array) -> tuple[Array, Array]:
        count = len(self.unit_mw)
        matrix = outputs[2 * count :].reshape(count, count)
        norm = np.linalg.norm(matrix, self.power, axis=1, keepdims=True) + 1e-12
        return matrix / norm, norm


@dataclass(frozen=True, eq=False)
class ClippedEllipsoid(ClippedTransform):
    """It is the squares in each row of the matrix that add up to 1."""

    set_type: ClassVar[type[Any]] = Ellipsoid
    power: ClassVar[int] = 2


@dataclass(frozen=True, eq=False)
class WholeEllipsoid(ClippedEllipsoid):
    """It ignores the physical range, as normal errors do. Clipping would move its centre."""

    def intervals(self, outputs: Array, physical: Range) -> tuple[Array, Array]:
        return super().intervals(outputs, _UNLIMITED)

    def gradient(self, outputs: Array, physical: Range, grad: Mapping[str, Array]) -> Array:
        return super().gradient(outputs, _UNLIMITED, grad)


@dataclass(frozen=True, eq=False)
class ClippedDeployment(ClippedBox):
    """Outputs are the errors of the upward scenario, and then those of the downward one."""

    set_type: ClassVar[type[Any]] = Deployment

    def __call__(self, outputs: Array, physical: Range) -> UncertaintySet:
        return Deployment(*self._bounds(outputs).clip(*physical))

    def in_mw(self, weights: Array) -> tuple[tuple[str, str], Array]:
        return ("upward_error_mw", "downward_error_mw"), super().in_mw(weights)[1]

    def gradient(self, outputs: Array, physical: Range, grad: Mapping[str, Array]) -> Array:
        bounds = self._bounds(outputs)
        inside = (bounds > physical[0]) & (bounds < physical[1])
        return (self._inflated(inside * [grad["upward_mw"], grad["downward_mw"]])).ravel()

    def _bounds(self, outputs: Array) -> Array:
        return self._inflated(outputs.reshape(2, -1))

    def _inflated(self, pair: Array) -> Array:
        """This map is linear and symmetric, so it carries gradients back too."""
        middle, reach = pair.mean(axis=0), self.inflation * (pair[1] - pair[0]) / 2
        return np.array([middle - reach, middle + reach]) * self.unit_mw


@dataclass(frozen=True, eq=False)
class SharedRequirement:
    """Two outputs, in `unit_mw`: the reserve that the system requires up, and down.

    Each is shared among the resources by the room that they have to err in that direction, which
    also limits it. `sign` is −1 for a load, whose rise needs up reserve, and +1 for others.
    """

    set_type: ClassVar[type[Any]] = Box
    unit_mw: float
    sign: Array

    def __call__(self, outputs: Array, physical: Range) -> Requirement:
        room = self.room(physical)
        share = np.clip(outputs * self.unit_mw / np.maximum(room.sum(axis=1), 1e-9), 0, 1)
        up, down = share[:, None] * room
        return Requirement(self.sign * (down - up) / 2, (down + up) / 2)

    def gradient(self, outputs: Array, physical: Range, grad: Mapping[str, Array]) -> Array:
        room = self.room(physical)
        center, half_width = self.sign * grad["center_mw"], grad["half_width_mw"]
        on_parts = np.array([half_width - center, half_width + center]) / 2
        total = room.sum(axis=1)
        inside = (outputs > 0) & (outputs * self.unit_mw < total)
        return inside * self.unit_mw * (on_parts * room).sum(axis=1) / np.maximum(total, 1e-9)

    def room(self, physical: Range) -> Array:
        """How far each resource's supply can fall (the first entry) and rise (the second)."""
        lowest, highest = physical
        return np.where(self.sign > 0, [-lowest, highest], [highest, -lowest])


@dataclass(frozen=True, eq=False)
class StatedRequirement(SharedRequirement):
    """A user's rule is held in full, even where the resources cannot err by so much."""

    def __call__(self, outputs: Array, physical: Range) -> Requirement:
        up, down = np.maximum(outputs * self.unit_mw, 0)[:, None] * self._shares(physical)
        return Requirement(self.sign * (down - up) / 2, (down + up) / 2)

    def gradient(self, outputs: Array, physical: Range, grad: Mapping[str, Array]) -> Array:
        center, half_width = self.sign * grad["center_mw"], grad["half_width_mw"]
        on_parts = np.array([half_width - center, half_width + center]) / 2
        return (outputs > 0) * self.unit_mw * (on_parts * self._shares(physical)).sum(axis=1)

    def _shares(self, physical: Range) -> Array:
        room = self.room(physical) + 1e-6
        return room / room.sum(axis=1, keepdims=True)
