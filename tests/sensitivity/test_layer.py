"""Layers against single checked solves, finite differences and known solutions."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from pomodel import Box, build_model
from sensitivity import (
    InfeasibleError,
    Layer,
    ModelError,
    NotUniqueWarning,
    Problem,
    UnboundedError,
    ZeroGradientWarning,
)
from sensitivity.qp import Points
from sensitivity.solve.rough import RoughAnswers
from tests.oracles.nasty import layer_verdict
from tests.oracles.random_qp import random_qp
from tests.support import study

pytestmark = pytest.mark.filterwarnings("error")


def shop(sense=pyo.minimize):
    """Buy up to `size` of three goods at their prices, but at most 4 in all. Each is worth 10."""
    m = pyo.ConcreteModel()
    m.price = pyo.Param(["c", "a", "b"], mutable=True)
    m.size, m.worth = pyo.Param(mutable=True), pyo.Param(initialize=10, mutable=True)
    m.x = pyo.Var(["c", "a", "b"], bounds=(0, m.size))
    m.most = pyo.Constraint(expr=sum(m.x.values()) <= 4)
    m.paid = pyo.Expression(expr=sum(m.price[k] * m.x[k] for k in m.x))
    m.cost = pyo.Objective(expr=int(sense) * (m.paid - m.worth * sum(m.x.values())), sense=sense)
    return m


def assert_gradients_match(layer, values, step=1e-6, tolerance=1e-5):
    rng = np.random.default_rng(0)
    outputs, pullback = layer.vjp(*values)
    weights = [rng.normal(size=each.shape) / (1 + np.abs(each)) for each in outputs]
    gradients = pullback(*weights)

    def weighted(k, move):
        moved = [value + move if j == k else value for j, value in enumerate(values)]
        return sum((w * each).sum() for w, each in zip(weights, layer(*moved), strict=True))

    for k, value in enumerate(values):
        assert gradients[k].shape == np.shape(value)
        direction = rng.normal(size=np.shape(value))
        slope = (weighted(k, step * direction) - weighted(k, -step * direction)) / (2 * step)
        assert (gradients[k] * direction).sum() == approx(slope, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("moving", [[1, 1, 0, 0], [1, 1, 1, 1]], ids=["vectors", "matrices"])
@pytest.mark.parametrize("kind", [{}, {"linear": True}, {"decades": 3}], ids=["QP", "LP", "scaled"])
def test_random_problems_match_single_solves_and_finite_differences(kind, moving, seed):
    m, _ = random_qp(seed, **kind)
    layer, rng = Layer(m, [m.t], [m.x, m.row, m.cost]), np.random.default_rng(seed)
    for spread in (1e-3, 0.02 if "linear" in kind else 0.2):  # The second starts from the first.
        t = spread * rng.uniform(-1, 1, (5, 4)) * moving
        x, duals, cost = layer(t)
    m.t.store_values(dict(enumerate(t[-1])))
    alone = Problem(m).solve(load=False)
    assert x[-1] == approx(alone.variables.to_numpy(), rel=1e-7)
    assert duals[-1] == approx(alone.duals.to_numpy(), rel=1e-6)
    assert cost[-1] == approx(alone.objective, rel=1e-8)
    assert_gradients_match(layer, [t])


def test_nasty_problems_give_no_silent_wrong_number():
    assert [layer_verdict(seed) for seed in range(70)].count("right") >= 63


def test_the_degenerate_robust_opf_matches_finite_differences():
    system, rng = study("case5").system, np.random.default_rng(0)
    m = build_model(system, system.context(800), Box([0, 0], [1, 1]), regularization=1e-3)
    layer = Layer(m, [[m.center_mw, m.half_width_mw], m.forecast_mw], [m.reserve_up, m.energy_cost])
    sets = np.hstack([rng.normal(0, 2, (6, 2)), rng.uniform(10, 40, (6, 2))])
    assert_gradients_match(layer, [sets, np.array([70.0, 110])], step=1e-4)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_known_values_duals_and_shared_inputs(sense):
    m = shop(sense)
    layer = Layer(m, [m.price, m.size], [m.x, m.most, m.paid, m.cost])
    (x, dual, paid, cost), pullback = layer.vjp([[1, 2, 3], [6, 12, 5]], 3)
    assert x.tolist() == [[3, 1, 0], [1, 0, 3]]
    assert (int(sense) * dual, paid, int(sense) * cost) == (
        approx([-8, -4]),
        approx([5, 21]),
        approx([-35, -19]),
    )
    on_price, on_size = pullback(None, None, np.ones(2), None)
    assert (on_price, on_size, on_size.shape) == (approx(x), approx(-1 - 1), ())
    assert [each.shape for each in layer([1, 2, 3], 3)] == [(3,), (), (), ()]
    assert m.x["a"].value is None


def test_it_follows_other_params_and_edits_and_survives_a_copy():
    m = shop()
    layer = Layer(m, [m.price, m.size], [m.x])
    _, first_pullback = layer.vjp([1, 2, 3], 3)
    m.worth = 1.5
    assert layer([1, 2, 3], 3)[0].tolist() == [3, 0, 0]
    m.least = pyo.Constraint(expr=m.x["b"] >= 2)
    for each in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert each([1, 2, 3], 3)[0] == approx([2, 0, 2])
    with pytest.warns(ZeroGradientWarning):
        assert first_pullback([0, 1, 0])[1] == approx(-1)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_an_lps_zero_gradient_names_the_regularization_that_mends_it(sense):
    m = shop(sense)
    with pytest.warns(ZeroGradientWarning, match="respect to price is 0 .* regularization"):
        Layer(m, [m.price, m.size], [m.x]).vjp([1, 2, 3], 3)[1]([1, 0, 0])
    layer = Layer(m, [m.price, m.size], [m.x, m.cost], regularization=2)
    (x, cost), pullback = layer.vjp([6, 8, 12], 3)
    assert (x, int(sense) * cost) == (approx([1, 0.5, 0]), approx(-5))  # x = (10 − price) / 2π
    assert pullback([1, 0, 0], None)[0] == approx([-0.25, 0, 0])


def test_an_output_that_is_not_unique_gets_a_warning_and_no_huge_gradient():
    m = shop()
    layer = Layer(m, [m.size, m.price], [m.x, m.paid], solver="piqp")
    _, pullback = layer.vjp(3, [[1, 2, 3], [2, 2, 3]])
    with pytest.warns(NotUniqueWarning, match="in member 1"):
        assert np.abs(pullback([[1, 0, 0]] * 2, np.ones(2))[1]).max() < 10


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (([1, 2], 3), r"input price needs the shape \(3,\), .* but has \(2,\)"),
        (([1, 2, 3], [[3]]), r"input size needs the shape \(\)"),
        ((np.zeros((0, 3)), 3), "input price needs the shape"),
        ((np.ones((2, 3)), [1, 2, 3]), "price has 2, size has 3"),
        (([[1, 2, 3], [1, np.nan, 3]], 3), r"input price is NaN at \[1, 1\]"),
        (([[1, 2, 3], [1, np.inf, 3]], 3), r"Member 1 .* finite value: price\[a\]"),
        (([1, 2, 3], "big"), "input size must be an array of numbers"),
        (([1, 2, 3],), r"one array for each input \(price, size\), not 1"),
    ],
)
def test_bad_values_are_named(values, cause):
    m = shop()
    with pytest.raises(ModelError, match=cause):
        Layer(m, [m.price, m.size], [m.x])(*values)


def test_a_member_without_a_solution_is_named_and_the_layer_goes_on():
    m = shop()
    layer = Layer(m, [m.price, m.size], [m.x])
    with pytest.raises(InfeasibleError, match="Member 2 of the batch: No point") as caught:
        layer([1, 2, 3], [3, 1, -1, 2])
    assert caught.value.constraints
    m.most.deactivate()
    with pytest.raises(UnboundedError, match="Member 1 of the batch"):
        layer([1, 2, 3], [3, np.inf])
    (x,), pullback = layer.vjp([1, 2, 13], 2)
    assert x.tolist() == [2, 2, 0]
    with pytest.raises(ModelError, match=r"weight of x needs the shape \(3,\)"):
        pullback([1, 2])


def test_bad_components_are_named():
    m, other = shop(), shop()
    m.fixed, m.idle = pyo.Param(initialize=1), pyo.Var()
    m.cubic = pyo.Expression(expr=m.x["a"] ** 3)
    for inputs, outputs, cause in (
        ([m.fixed], [m.x], "input must be a mutable Param, and fixed is none"),
        (m.price, [m.x], "inputs must be a list"),
        ([other.price], [m.x], "price is no Param of this model"),
        ([m.price, m.price["a"]], [m.x], r"price\[a\] is among the inputs twice"),
        ([m.price], [m.size], "output must be a Var or"),
        ([m.price], [m.idle], "No active constraint or objective has idle"),
        ([m.price], [m.cubic], "cubic is neither linear nor quadratic"),
        ([m.price], [other.most], "most is no active constraint of this model"),
    ):
        with pytest.raises(ModelError, match=cause):
            Layer(m, inputs, outputs)


def test_no_solver_is_needed_near_an_earlier_solution_and_none_is_trusted(monkeypatch):
    m = shop()
    layer, calls = Layer(m, [m.price, m.size], [m.x]), []
    layer([1, 2, 3], 3)

    def wrong(batch, *_):
        calls.append(len(batch.q))
        points = Points(np.ones((1, 3)), np.zeros((1, 4)), np.zeros((1, 4), np.int8))
        return RoughAnswers(points, {0: "a wrong solver"}, {})

    monkeypatch.setattr("sensitivity.solve.batch.rough_answers", wrong)
    x = layer([[1.1, 2, 3], [1, 2.5, 3], [9, 2, 1]], 3)[0]
    assert (x, calls) == (approx(np.array([[3, 1, 0], [3, 1, 0], [0, 1, 3]])), [1])


def test_inputs_of_quite_another_size_than_the_first_are_solved_as_exactly():
    m = shop()
    layer = Layer(m, [m.price, m.size, m.worth], [m.x])
    for unit in (1, 1e-9, 1e9):
        for price, x in (([1, 2, 3], [3, 1, 0]), ([2, 1, 12], [1, 3, 0])):
            assert layer(unit * np.array(price), 3, unit * 10)[0] == approx(x)
        assert layer([1, 2, 3], 1e-9, 10)[0] / 1e-9 == approx([1, 1, 1])


@pytest.mark.slow
def test_torch_gradcheck_and_dtypes():
    torch = pytest.importorskip("torch")
    from sensitivity.torch import Layer as TorchLayer

    m, _ = random_qp(1)
    t = torch.tensor(np.random.default_rng(0).uniform(-0.1, 0.1, (3, 4)), requires_grad=True)
    assert torch.autograd.gradcheck(TorchLayer(m, [m.t], [m.x, m.row, m.cost]), [t])
    m = shop()
    layer = copy.deepcopy(TorchLayer(m, [m.price, m.size], [m.x, m.paid], regularization=2))
    price = torch.tensor([[6, 8, 12], [1, 7, 3.0]], dtype=torch.float64, requires_grad=True)
    size = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(layer, [price, size])
    for dtype in (torch.float32, torch.bfloat16):
        price = torch.tensor([6, 8, 12], dtype=dtype, requires_grad=True)
        x, _ = layer(price, 3)
        x[0].backward()
        assert (x.dtype, price.grad.dtype, x.device) == (dtype, dtype, price.device)
        assert price.grad.tolist() == approx([-0.25, 0, 0])


@pytest.mark.slow
def test_nothing_else_imports_torch():
    code = "import sys, cases.cli.executing, cases.report; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
