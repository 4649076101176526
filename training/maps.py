"""Maps from features to the numbers that describe a set."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from sensitivity.sparse import Array


class Map(Protocol):
    """A frozen dataclass with an array of `weights`; the trainer replaces that field."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def weights(self) -> Array: ...

    def __call__(self, z: Array) -> Array:
        """A row of outputs for each row of features."""

    def gradient(self, z: Array, grad_outputs: Array) -> Array:
        """The gradient of Σ grad_outputs · outputs with respect to `weights`."""


@dataclass(frozen=True, eq=False)
class LinearMap:
    """outputs = m + Mz. The first row of `weights` is m; without features, the map is constant."""

    weights: Array

    @classmethod
    def constant(cls, outputs: Array, features: int = 0) -> "LinearMap":
        return cls(np.vstack([outputs, np.zeros((features, len(outputs)))]))

    def __call__(self, z: Array) -> Array:
        return self.weights[0] + z @ self.weights[1:]

    def gradient(self, z: Array, grad_outputs: Array) -> Array:
        return np.vstack([grad_outputs.sum(axis=0), z.T @ grad_outputs])
