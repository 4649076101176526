"""Shapes turn a map's outputs into an uncertainty set, and carry gradients back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from pomodel import Box, UncertaintySet
from sensitivity.sparse import Array

Range = tuple[Array, Array]
"""The errors that can physically happen: from −u to capacity − u."""


class Shape(Protocol):
    """A frozen dataclass whose fields are numbers or arrays."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    set_type: ClassVar[type[Any]]

    def __call__(self, outputs: Array, physical: Range) -> UncertaintySet: ...

    def gradient(self, outputs: Array, physical: Range, grad: Mapping[str, Array]) -> Array:
        """Turn a gradient with respect to the set's fields into one for the outputs."""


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
