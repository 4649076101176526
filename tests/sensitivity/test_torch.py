"""Whatever autograd asks of a layer, it gets the right value or an error."""

import pyomo.environ as pyo
import pytest
from pytest import approx

pytestmark = pytest.mark.slow


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def inverse(torch):
    """x = 1/c."""
    from sensitivity.torch import Layer

    m = pyo.ConcreteModel()
    m.c = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.c * m.x**2 - 2 * m.x)
    layer = Layer(m, [m.c], [m.x])
    return lambda c: layer(c)[0]


def test_first_derivatives_in_reverse_mode_are_right(torch, inverse):
    c = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(inverse(c), c, create_graph=True)[0].item() == approx(-0.25)
    assert torch.autograd.functional.jacobian(inverse, c).item() == approx(-0.25)
    assert torch.autograd.grad(inverse([c, 2 * c, 3]).sum(), c)[0].item() == approx(-0.375)


def test_all_others_are_refused(torch, inverse):
    c = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    one = torch.ones_like(c)
    functional = torch.autograd.functional

    def gradient(loss):
        return torch.autograd.grad(loss, c, create_graph=True)[0]

    def forward_mode(as_input):
        with torch.autograd.forward_ad.dual_level():
            return inverse(as_input(torch.autograd.forward_ad.make_dual(c.detach(), one)))

    for ask in (
        lambda: functional.hessian(inverse, c),
        lambda: functional.hvp(inverse, c, one),
        lambda: functional.jvp(inverse, c, one),
        lambda: gradient(inverse(c) + c**2).backward(),
        lambda: gradient(c - 0.1 * gradient(inverse(c) ** 2)),
        lambda: forward_mode(lambda dual: dual),
        lambda: forward_mode(lambda dual: [dual, dual]),
    ):
        with pytest.raises(RuntimeError, match="only a first derivative in reverse mode"):
            ask()
    for transform in (torch.func.grad, torch.func.jacrev, torch.func.jacfwd, torch.func.hessian):
        with pytest.raises(RuntimeError, match="functorch"):
            transform(inverse)(c)
