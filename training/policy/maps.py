"""Maps from features to the numbers that describe a set."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from sensitivity.sparse import Array


class Map(Protocol):
    """The protocol of a map from features to the outputs that a `Shape` turns into a set.

    Write yours as a frozen dataclass with the field `weights`, which the trainer replaces.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def weights(self) -> Array:
        """The numbers that are trained, as an array of any shape."""

    def __call__(self, z: Array) -> Array:
        """The outputs, as contexts × outputs.

        Args:
            z: The features, as contexts × features.
        """

    def gradient(self, z: Array, grad_outputs: Array) -> Array:
        """The gradient of Σ grad_outputs · outputs with respect to `weights`, in their shape.

        Args:
            z: The features, as contexts × features.
            grad_outputs: The derivative of the loss with respect to each output of each context.
        """


@dataclass(frozen=True, eq=False)
class LinearMap:
    """The `Map`  outputs = m + Mz.  Without features, it is constant.

    Attributes:
        weights: A column for each output. The first row is m, and each feature has a further row.
    """

    weights: Array

    @classmethod
    def constant(cls, outputs: Array, features: int = 0) -> "LinearMap":
        """A map whose slopes are all 0.

        Args:
            outputs: The outputs m that it gives in every context.
            features: The number of features that it takes, and can learn slopes for.
        """
        return cls(np.vstack([outputs, np.zeros((features, len(outputs)))]))

    def __call__(self, z: Array) -> Array:
        """A row of outputs for each row of the features `z`."""
        return self.weights[0] + z @ self.weights[1:]

    def gradient(self, z: Array, grad_outputs: Array) -> Array:
        """The gradient of Σ `grad_outputs` · outputs at `z`, with respect to the weights."""
        return np.vstack([grad_outputs.sum(axis=0), z.T @ grad_outputs])


@dataclass(frozen=True, eq=False)
class MLP:
    """A linear `Map` plus one hidden layer:  outputs = m + Mz + V tanh(b + Wz) / √hidden.

    Attributes:
        weights: A flat array of (b, W) and then (m, M, V), each with a row for each input.
        hidden: The number of hidden units.
    """

    weights: Array
    hidden: int

    @classmethod
    def around(cls, linear: LinearMap, hidden: int, rng: np.random.Generator) -> "MLP":
        """A map that starts out equal to a linear one, because V is 0.

        Args:
            linear: The map that gives m and M.
            hidden: The number of hidden units.
            rng: The random numbers for b and W.
        """
        inputs, outputs = linear.weights.shape
        first = rng.standard_normal((inputs, hidden)) / np.sqrt(inputs)
        return cls(
            np.concatenate([first, linear.weights, np.zeros((hidden, outputs))], None), hidden
        )

    def __call__(self, z: Array) -> Array:
        """A row of outputs for each row of the features `z`."""
        first, second = _layers(self, z.shape[1])
        return second(np.hstack([z, np.tanh(first(z)) / np.sqrt(self.hidden)]))

    def gradient(self, z: Array, grad_outputs: Array) -> Array:
        """The gradient of Σ `grad_outputs` · outputs at `z`, with respect to the weights."""
        (first, second), size = _layers(self, z.shape[1]), np.sqrt(self.hidden)
        units = np.tanh(first(z))
        grad_units = grad_outputs @ second.weights[-self.hidden :].T * (1 - units**2) / size
        parts = (
            first.gradient(z, grad_units),
            second.gradient(np.hstack([z, units / size]), grad_outputs),
        )
        return np.concatenate(parts, None)


def with_outputs(linear: LinearMap, kept: int, further: Array) -> LinearMap:
    """The map's first `kept` outputs, followed by constant ones."""
    constant = LinearMap.constant(further, len(linear.weights) - 1)
    return LinearMap(np.hstack([linear.weights[:, :kept], constant.weights]))


def mlp_with_outputs(mlp: MLP, features: int, kept: int, further: Array) -> MLP:
    first, last = _layers(mlp, features)
    weights = np.concatenate([first.weights, with_outputs(last, kept, further).weights], None)
    return MLP(weights, mlp.hidden)


def _layers(mlp: MLP, features: int) -> tuple[LinearMap, LinearMap]:
    inputs = 1 + features
    first, last = np.split(mlp.weights, [inputs * mlp.hidden])
    return LinearMap(first.reshape(inputs, -1)), LinearMap(last.reshape(inputs + mlp.hidden, -1))
