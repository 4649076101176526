"""Optima next to the edge of the domain, against their closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.special import expit, logsumexp, softmax

from sensitivity import KinkWarning, Layer, Problem, SolverError
from tests.sensitivity.nonlinear.known import FREE, POSITIVE, model_of

pytestmark = pytest.mark.filterwarnings("error")


def entropy(shares):
    return -sum(share * pyo.log(share) for share in shares)


def softmax_model(scores, bounds=(0, 1)):
    model = pyo.ConcreteModel()
    model.classes = pyo.RangeSet(0, len(scores) - 1)
    model.score = pyo.Param(model.classes, initialize=dict(enumerate(scores)), mutable=True)
    model.share = pyo.Var(model.classes, bounds=bounds, initialize=1 / len(scores))
    model.whole = pyo.Constraint(expr=sum(model.share.values()) == 1)
    gain = pyo.sum_product(model.score, model.share) + entropy(model.share.values())
    model.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    return model


@pytest.mark.parametrize(
    ("scores", "bounds"),
    [
        ([0, 24, 25], (0, 1)),
        ([0, 24, 25], FREE),
        ([0, 24, 25], (1e-20, 1)),
        ([0, 1, 60], (0, 1)),
        ([0, 999, 1000], POSITIVE),
        (np.random.default_rng(0).normal(0, 30, 12).tolist(), (0, 1)),
    ],
)
def test_a_saturated_softmax_is_right_in_its_smallest_share(scores, bounds):
    solution = Problem(softmax_model(scores, bounds), "ipopt").solve()
    shares = softmax(scores)
    assert solution.variables.to_numpy() == approx(shares, rel=1e-9, abs=2e-150)
    assert solution.objective == approx(logsumexp(scores))
    assert solution.duals["whole"] == approx(logsumexp(scores) - 1)
    assert not solution.duals.drop("whole").any()
    assert solution.jacobian().to_numpy() == approx(np.diag(shares) - np.outer(shares, shares))


def test_a_floor_under_the_shares_binds_at_its_price():
    solution = Problem(softmax_model([0, 59, 60], (1e-12, 1)), "ipopt").solve()
    assert solution.variables.iloc[0] == approx(1e-12, rel=1e-9, abs=0)
    assert solution.duals["share[0].bounds"] == approx(-np.log(1e-12) - logsumexp([59, 60]))


def test_a_layer_gives_the_gradient_of_the_cross_entropy():
    model = softmax_model([0, 0, 0])
    scores = np.array([[0, 24, 25], [0, 1, 60], [1, 2, 3.0]])
    (shares,), pullback = Layer(model, [model.score], [model.share], solver="ipopt").vjp(scores)
    is_true = np.array([1, 0, 0])
    assert pullback(-is_true / shares)[0] == approx(softmax(scores, axis=1) - is_true)


@pytest.mark.parametrize("score", [-100, -25, 25, 100])
def test_a_saturated_sigmoid(score):
    model = model_of(lambda p, q, a: [-entropy([a, 1 - a]) - score * p * a], [0.5], (0, 1))
    solution = Problem(model, "ipopt").solve()
    assert solution.variables.item() == approx(expit(score), rel=1e-12, abs=0)
    assert solution.jacobian(wrt="p").p.item() == approx(score * expit(score) * expit(-score))


def test_a_barrier_and_a_root():
    def formulas(p, q, a, b):
        return [p * a - 1e-12 * pyo.log(a) + p * b - 2e-7 * pyo.sqrt(b)]

    solution = Problem(model_of(formulas, [1, 1], POSITIVE), "ipopt").solve()
    assert solution.variables.tolist() == approx([1e-12, 1e-14], rel=1e-9, abs=0)
    assert solution.jacobian(wrt="p").p.tolist() == approx([-1e-12, -2e-14], rel=1e-9, abs=0)


def test_a_slope_that_stays_finite_does_not_hide_the_price_of_the_bound():
    model = model_of(lambda p, q, a: [p * a - a**2 * pyo.log(a)], [0.1], (0, 0.2))
    with pytest.raises(SolverError, match=r"x\[1\].bounds active"):
        Problem(model, "ipopt").solve()


def test_a_transport_plan_is_that_of_sinkhorns_iteration():
    rng = np.random.default_rng(0)
    costs = rng.uniform(0, 100, (3, 3))
    supply, demand = rng.dirichlet([5] * 3, 2)

    def formulas(p, q, *x):
        plan = np.reshape(np.array(x, dtype=object), (3, 3))
        rows = [plan[i].sum() == supply[i] for i in range(3)]
        columns = [plan[:, j].sum() == demand[j] for j in range(2)]
        return p * (costs * plan).sum() - entropy(x), *rows, *columns

    on_columns = np.zeros(3)
    for _ in range(1000):
        on_rows = np.log(supply) - np.logaddexp.reduce(on_columns - costs, axis=1)
        on_columns = np.log(demand) - np.logaddexp.reduce(on_rows[:, None] - costs, axis=0)
    expected = np.exp(on_rows[:, None] + on_columns - costs).ravel()
    found = Problem(model_of(formulas, [0.1] * 9, POSITIVE), "ipopt").solve().variables
    assert expected.min() < 1e-15
    assert found.to_numpy() == approx(expected, rel=1e-6, abs=0)


def test_a_kink_beside_a_saturated_share_is_found():
    def formulas(p, q, a, b, c):
        return -entropy([a, b, c]) - 60 * b - 60 * p * c, a + b + c == 1, c <= q / 2

    solution = Problem(model_of(formulas, [0.3] * 3, (0, 1)), "ipopt").solve()
    with pytest.warns(KinkWarning, match=r"c\[2\]"):
        slopes = [solution.jacobian("x[3]", "q", side).q.item() for side in ("left", "right")]
    assert slopes == approx([0.5, 0])
