"""Maps from features to the numbers that describe a set."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from sensitivity.core import Array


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
        hidden_layer = rng.standard_normal((inputs, hidden)) / np.sqrt(inputs)
        output_layer = np.vstack([linear.weights, np.zeros((hidden, outputs))])
        return cls(np.append(hidden_layer, output_layer), hidden)

    def __call__(self, z: Array) -> Array:
        """A row of outputs for each row of the features `z`."""
        hidden_layer, output_layer = _layers(self, z.shape[1])
        units = np.tanh(hidden_layer(z))
        return output_layer(np.hstack([z, units / np.sqrt(self.hidden)]))

    def gradient(self, z: Array, grad_outputs: Array) -> Array:
        """The gradient of Σ `grad_outputs` · outputs at `z`, with respect to the weights."""
        hidden_layer, output_layer = _layers(self, z.shape[1])
        units = np.tanh(hidden_layer(z))
        norm = np.sqrt(self.hidden)
        grad_units = grad_outputs @ output_layer.weights[-self.hidden :].T / norm
        grad_hidden_layer = hidden_layer.gradient(z, grad_units * (1 - units**2))
        grad_output_layer = output_layer.gradient(np.hstack([z, units / norm]), grad_outputs)
        return np.append(grad_hidden_layer, grad_output_layer)


def with_outputs(
    map_: LinearMap | MLP, features: int, kept: int, constants: Array
) -> LinearMap | MLP:
    """Return a map of so many `features` with its first `kept` outputs, and then constant ones."""
    if isinstance(map_, LinearMap):
        added = LinearMap.constant(constants, features)
        return LinearMap(np.hstack([map_.weights[:, :kept], added.weights]))
    hidden_layer, output_layer = _layers(map_, features)
    new_output_layer = with_outputs(output_layer, features + map_.hidden, kept, constants)
    return MLP(np.append(hidden_layer.weights, new_output_layer.weights), map_.hidden)


def _layers(mlp: MLP, features: int) -> tuple[LinearMap, LinearMap]:
    """Return the hidden layer (b, W) and the output layer (m, M, V)."""
    inputs = 1 + features
    hidden_weights, output_weights = np.split(mlp.weights, [inputs * mlp.hidden])
    hidden_layer = LinearMap(hidden_weights.reshape(inputs, -1))
    output_layer = LinearMap(output_weights.reshape(inputs + mlp.hidden, -1))
    return hidden_layer, output_layer
