"""The chain rule for one batch, whatever the layer: features → map → layer → loss, and back."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from sensitivity.sparse import Array
from training.policy.maps import Map


class Differentiable(Protocol):
    """A layer: `sensitivity.Layer` for any Pyomo model, or `OPFLayer` for the robust OPF."""

    def vjp(self, *inputs: Any) -> tuple[tuple[Array, ...], Callable[..., tuple[Array, ...]]]:
        """The outputs, and the pullback from weights on them to the gradient of the inputs."""


def batch_gradient(
    map_: Map,
    features: Array,
    layer: Differentiable,
    others: Sequence[Any],
    loss: Callable[[tuple[Array, ...]], tuple[Array, Sequence[Any]]],
    clip: float | None = None,
    max_gradient: float = np.inf,
) -> tuple[Array, Array]:
    """Each member's loss, and the gradient of their mean with respect to the map's weights.

    The map gives the layer's first input. A member whose loss is NaN is left out.
    """
    outputs, pullback = layer.vjp(map_(features), *others)
    losses, on_outputs = loss(outputs)
    on_predictions = _clipped(pullback(*on_outputs)[0], clip, max_gradient)
    count = max(int(np.isfinite(losses).sum()), 1)
    return losses, map_.gradient(features, on_predictions) / count


def _clipped(gradients: Array, factor: float | None, limit: float) -> Array:
    """Shorten each row to `limit`, and to `factor` times the median length of those not 0."""
    length = np.linalg.norm(gradients, axis=1, keepdims=True)
    moving = length[length > 1e-9 * length.max()]
    if factor is not None and len(moving):
        limit = min(limit, factor * float(np.median(moving)))
    return gradients if limit == np.inf else gradients * limit / np.maximum(length, limit)
