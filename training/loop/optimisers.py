"""Optimisers. What they remember goes in `state`, a dict of numbers and arrays, to be saved."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sensitivity.sparse import Array


class Optimiser(Protocol):
    def step(self, state: dict[str, Any], gradient: Array, loss: float, progress: float) -> Array:
        """The change of the weights. `progress` runs from 0 towards 1; `state` starts empty."""


@dataclass(frozen=True)
class SGD:
    """v ← momentum·v + g,  w ← w − rate·v.

    With a `patience`, the rate falls tenfold after more epochs than that with no better loss.
    """

    rate: float
    momentum: float = 0.0
    patience: int | None = None

    def step(self, state: dict[str, Any], gradient: Array, loss: float, progress: float) -> Array:
        state["velocity"] = self.momentum * np.asarray(state.get("velocity", 0.0)) + gradient
        rate = state.setdefault("rate", self.rate)
        if loss < state.get("best", np.inf):
            state["best"], state["waited"] = loss, 0
        else:
            state["waited"] += 1
        if self.patience is not None and state["waited"] > self.patience:
            state["rate"], state["waited"] = rate / 10, 0
        return -rate * state["velocity"]


@dataclass(frozen=True)
class Adam:
    """Kingma and Ba's Adam, with a rate that falls to 0 along a cosine."""

    rate: float = 0.05
    first_decay: float = 0.9
    second_decay: float = 0.99

    def step(self, state: dict[str, Any], gradient: Array, loss: float, progress: float) -> Array:
        count = state["count"] = state.get("count", 0) + 1
        moments = []
        for key, decay, value in (
            ("first", self.first_decay, gradient),
            ("second", self.second_decay, gradient**2),
        ):
            state[key] = decay * np.asarray(state.get(key, 0.0)) + (1 - decay) * value
            moments.append(state[key] / (1 - decay**count))
        # The floor keeps a gradient that is only rounding noise from moving its weight.
        size = np.sqrt(moments[1]) + 1e-7 * abs(loss) + 1e-12
        return -self.rate * (1 + np.cos(np.pi * progress)) / 2 * moments[0] / size


@dataclass(frozen=True)
class SteadyAdam(Adam):
    """Adam at a constant rate, for a caller who changes that rate itself."""

    def step(self, state: dict[str, Any], gradient: Array, loss: float, progress: float) -> Array:
        return super().step(state, gradient, loss, 0.0)
