"""A user's own map: one that follows the protocol `Map`, or a PyTorch module."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np

from pomodel import InputError
from sensitivity.core import Array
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
        return self._forward(z).detach().numpy()

    def gradient(self, z: Array, grad_outputs: Array) -> Array:
        self.module.zero_grad()
        outputs = self._forward(z)
        outputs.backward(outputs.new_tensor(grad_outputs))
        parameters = _trained_tensors(self.module)
        return _to_vector([0 * p if p.grad is None else p.grad for p in parameters])

    def _forward(self, z: Array) -> Any:
        parameters = _trained_tensors(self.module)
        _load_vector(parameters, self.weights)
        _load_vector(_fixed_tensors(self.module), self.fixed)
        return self.module(parameters[0].new_tensor(z))


def as_map(given: Any) -> Map:
    """Return a user's map or torch module as a `Map`, and refuse anything else.

    A module is copied, to run on the CPU in double precision and without dropout.
    """
    if hasattr(given, "parameters") and hasattr(given, "zero_grad"):
        module = copy.deepcopy(given).cpu().double().eval()
        parameters = _trained_tensors(module)
        if not parameters:
            raise InputError("The module has no parameter to train.")
        return ModuleMap(_to_vector(parameters), _to_vector(_fixed_tensors(module)), module)
    has_parts = all(hasattr(given, name) for name in ("weights", "gradient", "__call__"))
    if isinstance(given, type) or not (is_dataclass(given) and has_parts):
        raise InputError(
            "A map must be a torch module, or a dataclass with weights, __call__ and gradient as "
            f"in training.Map, but is a {type(given).__name__}."
        )
    return given  # type: ignore[return-value]


def own_map(factory: MapFactory, features: int, outputs: int) -> Map:
    """Make a user's map, and check that it has so many outputs."""
    map_ = as_map(factory(features, outputs))
    shape = np.shape(map_(np.zeros((2, features))))
    if shape != (2, outputs):
        raise InputError(
            f"The map for {features} features and {outputs} outputs gave the shape {shape} for 2 "
            f"contexts, and not {(2, outputs)}."
        )
    return map_


def _trained_tensors(module: Any) -> list[Any]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def _fixed_tensors(module: Any) -> list[Any]:
    frozen = [parameter for parameter in module.parameters() if not parameter.requires_grad]
    return [*frozen, *module.buffers()]


def _to_vector(tensors: list[Any]) -> Array:
    arrays = [tensor.detach().numpy() for tensor in tensors]
    return np.concatenate([np.zeros(0), *arrays], axis=None)


def _load_vector(tensors: list[Any], vector: Array) -> None:
    start = 0
    for tensor in tensors:
        values = vector[start : start + tensor.numel()]
        tensor.detach().copy_(tensor.new_tensor(values).reshape(tensor.shape))
        start += tensor.numel()
