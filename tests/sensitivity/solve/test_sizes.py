"""Models whose numbers differ by many powers of ten."""

from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.linalg import hilbert
from scipy.optimize import linprog

from sensitivity import ConditioningWarning, InfeasibleError, Layer, Problem, UnboundedError
from tests.oracles.nasty import verdict
from tests.support import IPOPT

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("first", range(0, 300, 100))
@pytest.mark.slow
def test_nasty_problems_give_no_silent_wrong_number(first):
    verdicts = Counter(map(verdict, range(first, first + 100)))
    assert verdicts["right"] >= 90


@pytest.mark.parametrize(("big", "demand"), [(1e9, [5, 0.02, 3]), (1e11, [10]), (1e15, [1e-6, 1])])
def test_loose_limits_set_no_scale(big, demand):
    model, places = pyo.ConcreteModel(), range(len(demand))
    model.x = pyo.Var([1, 2], places, domain=pyo.NonNegativeReals)
    model.meet = pyo.Constraint(places, rule=lambda m, j: m.x[1, j] + m.x[2, j] >= demand[j])
    model.cap = pyo.Constraint([1, 2], places, rule=lambda m, i, j: m.x[i, j] <= big)
    model.cost = pyo.Objective(expr=sum(i * model.x[i, j] for i, j in model.x))
    solution = Problem(model).solve()
    assert solution.variables.tolist() == approx([*demand, *np.zeros(len(demand))], rel=1e-14)
    assert solution.objective == approx(sum(demand), rel=1e-14)


def test_a_far_limit_that_binds_is_kept():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 1e15)), pyo.Var(bounds=(0.5, None))
    model.order = pyo.Constraint(expr=model.x >= model.y)
    model.cost = pyo.Objective(expr=model.y - model.x)
    assert Problem(model).solve().variables.tolist() == [1e15, 0.5]
    model.x.setub(None)
    with pytest.raises(UnboundedError, match="along x"):
        Problem(model).solve()


LAGS = np.subtract.outer(range(30), range(30))
FADING = {
    "a Gaussian kernel": np.exp(-(LAGS**2)),
    "a fast decay": np.tril(0.03 ** np.abs(LAGS)),
    "a slow decay": np.tril(0.3 ** np.abs(LAGS)),
}


@pytest.mark.parametrize("weights", FADING.values(), ids=FADING)
def test_vanishing_coefficients_set_no_scale(weights):
    prices, needs = np.random.default_rng(0).uniform(1, 2, (2, 30))
    model = pyo.ConcreteModel()
    model.need = pyo.Param(range(30), initialize=dict(enumerate(needs)), mutable=True)
    model.x = x = pyo.Var(range(30), bounds=(0, 10))
    model.cover = pyo.Constraint(
        range(30), rule=lambda m, i: sum(weights[i, j] * x[j] for j in x) >= m.need[i]
    )
    model.cost = pyo.Objective(expr=sum(prices[j] * x[j] for j in x))
    expected = linprog(prices, -weights, -needs, bounds=(0, 10)).x
    assert Problem(model).solve().variables.tolist() == approx(expected, abs=1e-6)
    (found,) = Layer(model, inputs=[model.need], outputs=[model.x])(needs)
    assert found == approx(expected, abs=1e-6)


@pytest.mark.parametrize("solver", ["auto", IPOPT])
@pytest.mark.parametrize("tiny", [1e-200, 1e-310])
def test_a_coefficient_near_underflow_overflows_nothing(tiny, solver):
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(3), bounds=(0, 10))
    model.first = pyo.Constraint(expr=x[0] + tiny * x[1] >= 3)
    model.second = pyo.Constraint(expr=x[1] + tiny * x[2] >= 2)
    model.third = pyo.Constraint(expr=x[1] + x[2] >= 2.5)
    model.cost = pyo.Objective(expr=x[0] + 2 * x[1] + x[2] + tiny * x[1] ** 2)
    assert Problem(model, solver=solver).solve().variables.tolist() == approx([3, 2, 0.5])


def left_over(room, origin=0):
    model = pyo.ConcreteModel()
    model.x = pyo.Var([1, 2], bounds=(origin, None))
    model.demand = pyo.Constraint(expr=model.x[1] + model.x[2] == 100 + 2 * origin)
    model.left = pyo.Constraint(expr=model.x[1] <= room + origin)
    model.cost = pyo.Objective(expr=model.x[1] + 2 * model.x[2] - 3 * origin)
    return model


def test_round_off_in_a_bound_is_no_conflict():
    model = left_over(0.3 - 0.1 - 0.2)
    assert Problem(model).solve().objective == approx(200)
    model.x[1].setub(0.3 - 0.1 - 0.2)
    assert Problem(model).solve().objective == approx(200)


@pytest.mark.parametrize(("room", "origin"), [(-1e-7, 0), (-1e-3, 1e6)])
def test_a_small_conflict_beyond_round_off_is_proved(room, origin):
    with pytest.raises(InfeasibleError) as error:
        Problem(left_over(room, origin)).solve()
    assert error.value.constraints == ("left", "x[1].bounds")


def test_a_conflict_too_small_to_prove_is_named():
    with pytest.warns(ConditioningWarning, match="left holds only to"):
        assert Problem(left_over(-1e-10)).solve().objective == approx(200)


def test_the_value_is_that_of_the_objective_as_written():
    model = pyo.ConcreteModel()
    model.p = pyo.Param(initialize=1e8 + 0.1, mutable=True)
    model.weight = pyo.Param(initialize=1, mutable=True)
    model.x = pyo.Var(bounds=(None, 1e8 - 0.4))
    model.cost = pyo.Objective(expr=(model.x - model.p) ** 2 * model.weight)
    solution = Problem(model).solve()
    assert solution.objective == pyo.value(model.cost) == approx(0.25)
    assert solution.objective_gradient().tolist() == approx([1, 0.25])


@pytest.mark.parametrize("degree", [2, 3])
def test_a_trend_in_calendar_years_is_right_and_comes_with_a_warning(degree):
    years = np.arange(1995.0, 2025)
    values = np.sin(3 * (years - 1995) / 29)
    model = pyo.ConcreteModel()
    model.b = pyo.Var(range(degree + 1))
    trend = [sum(year**k * model.b[k] for k in model.b) for year in years]
    model.sse = pyo.Objective(expr=sum((a - b) ** 2 for a, b in zip(trend, values, strict=True)))
    with pytest.warns(ConditioningWarning, match=r"can move b\[0\]"):
        solution = Problem(model).solve()
    fit = np.polynomial.Polynomial.fit(years, values, degree)
    assert solution.objective == approx(((fit(years) - values) ** 2).sum(), rel=1e-7)
    assert solution.variables.tolist() == approx(fit.convert().coef.tolist(), rel=1e-5)


def test_a_fit_with_collinear_features_is_not_unique_but_not_doubtful():
    features = np.random.default_rng(0).normal(size=(12, 3))
    model = pyo.ConcreteModel()
    model.b = b = pyo.Var(range(3))
    errors = [u * b[0] + v * b[1] + (0.1 * u + v) * b[2] - w for u, v, w in features]
    model.sse = pyo.Objective(expr=sum(error**2 for error in errors))
    solution = Problem(model).solve()
    assert solution.objective == approx(np.linalg.lstsq(features[:, :2], features[:, 2])[1][0])
    assert len(solution.nonunique_variables) == 3


@pytest.mark.parametrize("size", [9, 12])
@pytest.mark.filterwarnings("ignore::sensitivity.FallbackWarning")
def test_a_nearly_singular_hessian_is_doubted(size):
    model, H = pyo.ConcreteModel(), hilbert(size)
    model.x = x = pyo.Var(range(size))
    terms = (H[i, j] * (x[i] * x[j] / 2 - x[i]) for i in x for j in x)
    model.cost = pyo.Objective(expr=sum(terms))
    with pytest.warns(ConditioningWarning, match="round-off in the data can move"):
        Problem(model).solve()
