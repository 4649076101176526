"""A user's own map: one that follows the protocol `Map`, or a PyTorch module."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np

from pomodel import InputError
from sensitivity.sparse import Array
from training.policy.maps import Map

MapFactory = Callable[[int, int], Any]
"""Makes a map for so many features and outputs, as `torch.nn.Linear` does."""


@dataclass(frozen=True, eq=False)
class ModuleMap:
    """A module's trainable parameters are the `weights`, and its other tensors are `fixed`.

    It works through the module's own methods, so torch is never imported here.
    """

    weights: Array
    fixed: Array
    module: Any

    def __call__(self, z: Array) -> Array:
        return self._outputs(z).detach().numpy()

    def gradient(self, z: Array, grad_outputs: Array) -> Array:
        self.module.zero_grad()
        outputs = self._outputs(z)
        outputs.backward(outputs.new_tensor(grad_outputs))
        return _flat([0 * p if p.grad is None else p.grad for p in _tensors(self.module)[0]])

    def _outputs(self, z: Array) -> Any:
        trained, others = _tensors(self.module)
        for tensors, values in ((trained, self.weights), (others, self.fixed)):
            pieces = np.split(values, np.cumsum([tensor.numel() for tensor in tensors], dtype=int))
            for tensor, piece in zip(tensors, pieces, strict=False):
                tensor.detach().copy_(tensor.new_tensor(piece).reshape(tensor.shape))
        return self.module(trained[0].new_tensor(z))


def as_map(given: Any) -> Map:
    """A module is copied, to run on the CPU in double precision and without dropout."""
    if hasattr(given, "parameters") and hasattr(given, "zero_grad"):
        module = copy.deepcopy(given).cpu().double().eval()
        trained, others = _tensors(module)
        if not trained:
            raise InputError("The module has no parameter to train.")
        return ModuleMap(_flat(trained), _flat(others), module)
    parts = all(hasattr(given, name) for name in ("weights", "gradient", "__call__"))
    if isinstance(given, type) or not (is_dataclass(given) and parts):
        raise InputError(
            "A map must be a torch module, or a dataclass with weights, __call__ and gradient as "
            f"in training.Map, but is a {type(given).__name__}."
        )
    return given  # type: ignore[return-value]


def own_map(factory: MapFactory, features: int, outputs: int) -> Map:
    map_ = as_map(factory(features, outputs))
    shape = np.shape(map_(np.zeros((2, features))))
    if shape != (2, outputs):
        raise InputError(
            f"The map for {features} features and {outputs} outputs gave the shape {shape} for 2 "
            f"contexts, and not {(2, outputs)}."
        )
    return map_


def _tensors(module: Any) -> tuple[list[Any], list[Any]]:
    trained = [p for p in module.parameters() if p.requires_grad]
    return trained, [*(p for p in module.parameters() if not p.requires_grad), *module.buffers()]


def _flat(tensors: list[Any]) -> Array:
    return np.concatenate([np.zeros(0), *(tensor.detach().numpy() for tensor in tensors)], None)
