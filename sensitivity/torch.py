"""`Layer` as a PyTorch module. It needs the extra `torch`, which nothing else imports."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NoReturn

try:
    import torch
except ImportError as error:
    raise ImportError("sensitivity.torch needs PyTorch: pip install 'pomodel[torch]'") from error

from sensitivity import layer
from sensitivity.solve.solvers import Solver

__all__ = ["Layer"]

_REVERSE_MODE_ONLY = (
    "A Layer has only a first derivative in reverse mode, so its gradient cannot be differentiated "
    "again, and jvp is not available. Use backward(), torch.autograd.grad or "
    "torch.autograd.functional.jacobian, and differences of those for second derivatives."
)


class Layer(torch.nn.Module):
    """`sensitivity.Layer` for tensors, through which autograd carries first derivatives.

    Solves run on the CPU in double precision. Outputs have the dtype and the device of the inputs.

    It has only the first derivative in reverse mode, as `backward` and `torch.autograd.grad` take
    it. Second derivatives, `jvp`, forward mode and `torch.func` raise a `RuntimeError`.

    Args:
        model: A Pyomo `ConcreteModel` with one active objective.
        inputs: Mutable Params or fixed Vars.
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
        return _Solve.apply(self._layer, *map(_stack_tensors, values))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solve: layer.Layer, *values: Any) -> tuple[torch.Tensor, ...]:
        floats = [v for v in values if torch.is_tensor(v) and v.is_floating_point()]
        floats = floats or [torch.zeros((), dtype=torch.float64)]
        dtype = reduce(torch.promote_types, (v.dtype for v in floats))
        device = next((v.device for v in floats if v.device.type != "cpu"), floats[0].device)
        outputs, ctx.pullback = solve.vjp(*map(_as_array, values))
        ctx.values = values
        return tuple(torch.tensor(output, dtype=dtype, device=device) for output in outputs)

    @staticmethod
    def backward(ctx: Any, *weights: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        needed = [k for k, is_needed in enumerate(ctx.needs_input_grad[1:]) if is_needed]
        return None, *_VJP.apply(ctx.pullback, needed, len(weights), *weights, *ctx.values)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise RuntimeError(_REVERSE_MODE_ONLY)


class _VJP(torch.autograd.Function):
    """The gradient by the `needed` inputs, as a function of the weights and then of the inputs.

    Autograd takes a gradient that has no link to the inputs for a constant, whose derivative is 0.
    So every way back from this one ends in an error.
    """

    @staticmethod
    def forward(
        ctx: Any, pullback: layer.Pullback, needed: list[int], weight_count: int, *arguments: Any
    ) -> tuple[torch.Tensor | None, ...]:
        gradients = pullback(*map(_as_array, arguments[:weight_count]), wrt=needed)
        return tuple(
            None if gradient is None else value.new_tensor(gradient)
            for gradient, value in zip(gradients, arguments[weight_count:], strict=True)
        )

    @staticmethod
    def backward(ctx: Any, *weights: Any) -> NoReturn:
        raise RuntimeError(_REVERSE_MODE_ONLY)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise RuntimeError(_REVERSE_MODE_ONLY)


def _stack_tensors(value: Any) -> Any:
    """Turn a list that holds tensors into one tensor, since autograd does not look into lists."""
    if not isinstance(value, list | tuple):
        return value
    items = [_stack_tensors(item) for item in value]
    tensors = [item for item in items if torch.is_tensor(item)]
    if not tensors:
        return value
    device = tensors[0].device
    dtype = reduce(torch.promote_types, (each.dtype for each in tensors), torch.float32)
    return torch.stack([torch.as_tensor(item, dtype=dtype, device=device) for item in items])


def _as_array(value: Any) -> Any:
    return value.detach().cpu().double().numpy() if torch.is_tensor(value) else value
