"""`Layer` as a PyTorch module. It needs the extra `torch`, which nothing else imports."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError("sensitivity.torch needs PyTorch: pip install 'pomodel[torch]'") from error

from sensitivity import layer
from sensitivity.solve.solvers import Solver

__all__ = ["Layer"]


class Layer(torch.nn.Module):
    """`sensitivity.Layer` for tensors, through which autograd carries first derivatives.

    Solves run on the CPU in double precision. Outputs have the dtype and the device of the inputs.

    Args:
        model: A Pyomo `ConcreteModel` with one active objective.
        inputs: Mutable Params.
        outputs: Vars, Expressions, the Objective, or Constraints for their duals.
        solver: A solver's name, or a `Solver` with options.
        regularization: A weight π that adds π Σx² to the cost.
    """

    def __init__(
        self,
        model: Any,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        *,
        solver: str | Solver = "auto",
        regularization: float = 0.0,
    ) -> None:
        super().__init__()
        self._layer = layer.Layer(
            model, inputs, outputs, solver=solver, regularization=regularization
        )

    def forward(self, *values: Any) -> tuple[torch.Tensor, ...]:
        """A tuple of the outputs, for these `values` of the inputs, which may be arrays too."""
        return _Solve.apply(self._layer, *values)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solve: layer.Layer, *values: Any) -> tuple[torch.Tensor, ...]:
        ctx.kinds = [(v.device, v.dtype) if torch.is_tensor(v) else None for v in values]
        floats = [v for v in values if torch.is_tensor(v) and v.is_floating_point()]
        floats = floats or [torch.zeros((), dtype=torch.float64)]
        dtype = reduce(torch.promote_types, (v.dtype for v in floats))
        device = next((v.device for v in floats if v.device.type != "cpu"), floats[0].device)
        outputs, ctx.pullback = solve.vjp(*map(_as_array, values))
        return tuple(torch.tensor(output, dtype=dtype, device=device) for output in outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *weights: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        gradients = ctx.pullback(*map(_as_array, weights))
        found: list[torch.Tensor | None] = [None]
        for gradient, kind, is_needed in zip(
            gradients, ctx.kinds, ctx.needs_input_grad[1:], strict=True
        ):
            found.append(
                torch.tensor(gradient, device=kind[0], dtype=kind[1]) if is_needed else None
            )
        return tuple(found)


def _as_array(value: Any) -> Any:
    return value.detach().cpu().double().numpy() if torch.is_tensor(value) else value
