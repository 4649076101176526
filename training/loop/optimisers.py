"""Optimisers. What they remember goes in `state`, a dict of numbers and arrays, to be saved."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sensitivity.core import Array


class Optimiser(Protocol):
    def step(self, state: dict[str, Any], gradient: Array, loss: float, progress: float) -> Array:
        """The change of the weights. `progress` runs from 0 towards 1; `state` starts empty."""


@dataclass(frozen=True)
class SGD:
    """Gradient descent with momentum:  v ← momentum·v + g,  w ← w − rate·v.

    Attributes:
        rate: The change of a weight for each unit of its gradient.
        momentum: The share of the last step's velocity v that is kept.
        patience: The rate falls tenfold after more epochs than this with no better loss. With None,
            it never falls.
    """

    rate: float
    momentum: float = 0.0
    patience: int | None = None

    def step(self, state: dict[str, Any], gradient: Array, loss: float, progress: float) -> Array:
        """The change of the weights in one epoch.

        Args:
            state: What the optimiser remembers. It starts empty, and is changed in place.
            gradient: The gradient g of the batch's loss with respect to the weights.
            loss: The batch's loss in $/h, which `patience` watches.
            progress: The share of the epochs that are done. This optimiser does not use it.
        """
        state["velocity"] = self.momentum * np.asarray(state.get("velocity", 0.0)) + gradient
        rate = state.setdefault("rate", self.rate)
        if loss < state.get("best", np.inf):
            state["best"] = loss
            state["waited"] = 0
        else:
            state["waited"] += 1
        if self.patience is not None and state["waited"] > self.patience:
            state["rate"] = rate / 10
            state["waited"] = 0
        return -rate * state["velocity"]


@dataclass(frozen=True)
class Adam:
    """Kingma and Ba's Adam, with a rate that falls to 0 along a cosine.

    Attributes:
        rate: The rate in the first epoch, which is about how far each weight then moves.
        first_decay: β₁, the share of the running mean of the gradient that each step keeps.
        second_decay: β₂, the same for the running mean of its square.
    """

    rate: float = 0.05
    first_decay: float = 0.9
    second_decay: float = 0.99

    def step(self, state: dict[str, Any], gradient: Array, loss: float, progress: float) -> Array:
        """The change of the weights in one epoch.

        Args:
            state: What the optimiser remembers. It starts empty, and is changed in place.
            gradient: The gradient of the batch's loss with respect to the weights.
            loss: The batch's loss in $/h, whose size tells a gradient from rounding noise.
            progress: The share of the epochs that are done, from 0 towards 1.
        """
        state["count"] = state.get("count", 0) + 1
        mean = _update_moment(state, "first", gradient, self.first_decay)
        mean_square = _update_moment(state, "second", gradient**2, self.second_decay)
        # The floor keeps a gradient that is only rounding noise from moving its weight.
        size = np.sqrt(mean_square) + 1e-7 * abs(loss) + 1e-12
        rate = self.rate * (1 + np.cos(np.pi * progress)) / 2
        return -rate * mean / size


@dataclass(frozen=True)
class SteadyAdam(Adam):
    """Adam at a constant rate, for a caller who changes that rate itself."""

    def step(self, state: dict[str, Any], gradient: Array, loss: float, progress: float) -> Array:
        return super().step(state, gradient, loss, 0.0)


def _update_moment(state: dict[str, Any], key: str, value: Array, decay: float) -> Array:
    """Update a running mean in the state, and return it without the bias of its start at 0."""
    state[key] = decay * np.asarray(state.get(key, 0.0)) + (1 - decay) * value
    return state[key] / (1 - decay ** state["count"])
