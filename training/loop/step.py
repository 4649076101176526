"""One step of gradient descent on a map, whatever its outputs are used for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pomodel import InputError
from sensitivity.core import Array, Index
from training.loop.optimisers import Optimiser
from training.policy.maps import Map

Objective = Callable[[Array, Index, np.random.Generator], tuple[Array, Array]]
"""From a map's outputs for some rows to each row's loss, and the gradient by those outputs.

A row that has no loss gets NaN, and a gradient of 0.
"""


@dataclass(frozen=True, kw_only=True, eq=False)
class GradientDescent:
    """The settings of a training, as `Recipe` describes them.

    `features` has a row for each sample. A batch is drawn from `groups` of rows that stay together.
    """

    features: Array
    groups: Sequence[Index] | Index
    optimiser: Optimiser
    epochs: int
    batch_size: int
    seed: int
    anchor: Array | float = 0.0
    decay: float = 0.0
    clip: float | None = None
    max_gradient: float = np.inf

    def step(
        self, map: Map, objective: Objective, state: dict[str, Any], done: int
    ) -> tuple[Map, float]:
        """Return the map after one more epoch than are `done`, and the mean loss of its batch.

        `state` is the optimiser's. If no row has a loss, the map stays as it is.
        """
        rng = np.random.default_rng([self.seed, done])
        rows = self._draw_batch(rng)
        features = self.features[rows]
        losses, on_outputs = objective(map(features), rows, rng)
        losses = losses[~np.isnan(losses)]
        if not len(losses):
            return map, np.nan
        gradient = map.gradient(features, self._clipped(on_outputs)) / len(losses)
        if not np.isfinite(gradient).all():
            raise InputError(
                f"In epoch {done + 1}, the layer has no finite gradient at the map's outputs. "
                "Start from a map whose outputs lie inside their range, and not at its edge."
            )
        loss = float(losses.mean())
        progress = done / self.epochs
        change = self.optimiser.step(state, gradient, loss, progress)
        to_anchor = self.decay * (1 - progress) * (self.anchor - map.weights)
        return replace(map, weights=map.weights + (change + to_anchor)), loss

    def _draw_batch(self, rng: np.random.Generator) -> Index:
        count = len(self.groups)
        drawn = rng.choice(count, self.batch_size, replace=self.batch_size > count)
        return np.concatenate([self.groups[group] for group in drawn])

    def _clipped(self, gradients: Array) -> Array:
        """Shorten each row to `max_gradient`, and to `clip` times the median of those not 0."""
        length = np.linalg.norm(gradients, axis=1, keepdims=True)
        moving = length[length > 1e-9 * length.max()]
        limit = self.max_gradient
        if self.clip is not None and len(moving):
            limit = min(limit, self.clip * float(np.median(moving)))
        return gradients if limit == np.inf else gradients * limit / np.maximum(length, limit)
