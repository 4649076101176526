"""At a kink, a layer gives the derivative of a side that exists, as known or by differences."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from sensitivity import ConditioningWarning, KinkWarning, Layer, NotUniqueWarning
from tests.oracles.nasty import layer_verdict

pytestmark = pytest.mark.filterwarnings("error")


def budgeted(most):
    """A Bertsimas–Sim robust QP. The budget multiplies z, which is not unique at budget 0."""
    m = pyo.ConcreteModel()
    m.budget = pyo.Param(mutable=True)
    m.x = pyo.Var([0, 1], bounds=(0, None))
    m.p = pyo.Var([0, 1], bounds=(0, None))
    m.z = pyo.Var(bounds=(0, most))
    m.protection = pyo.Constraint([0, 1], rule=lambda m, j: m.z + m.p[j] >= 0.5 * m.x[j])
    m.room = pyo.Constraint(expr=sum(m.x.values()) + m.budget * m.z + sum(m.p.values()) <= 3)
    m.cost = pyo.Objective(expr=(m.x[0] - 4) ** 2 + (m.x[1] - 3) ** 2)
    return m


@pytest.mark.parametrize("most", [None, 1000])
def test_a_budget_of_zero_has_the_slope_of_a_rise(most):
    m = budgeted(most)
    _, pullback = Layer(m, [m.budget], [m.x, m.cost]).vjp(0.0)
    with pytest.warns(KinkWarning, match="right-hand derivatives: budget"):
        assert pullback([1, 0], None)[0] == approx(-1)
    with pytest.warns(KinkWarning):
        assert pullback(None, 1)[0] == approx(4)


def clipped(as_bounds):
    """x is the point of [least, most] that is nearest to the target."""
    m = pyo.ConcreteModel()
    m.least = pyo.Param(initialize=0, mutable=True)
    m.most = pyo.Param(initialize=0, mutable=True)
    m.target = pyo.Param(initialize=0, mutable=True)
    m.x = pyo.Var(bounds=(m.least, m.most) if as_bounds else None)
    if not as_bounds:
        m.floor = pyo.Constraint(expr=m.x >= m.least)
        m.cap = pyo.Constraint(expr=m.x <= m.most)
    m.cost = pyo.Objective(expr=(m.x - m.target) ** 2)
    return m


@pytest.mark.parametrize("as_bounds", [True, False])
def test_limits_that_meet_have_the_slope_of_the_side_on_which_they_part(as_bounds):
    m = clipped(as_bounds)
    _, pullback = Layer(m, [m.least, m.most, m.target], [m.x]).vjp([0] * 3, [0, 0, 1], [2, -2, 2])
    with pytest.warns(KinkWarning, match="right-hand derivatives: most"):
        assert pullback(np.ones(3), wrt=[1])[1] == approx([1, 0, 1])
    with pytest.warns(KinkWarning, match="left-hand derivatives: least"):
        assert pullback(np.ones(3), wrt=[0])[0] == approx([0, 1, 0])
    on_least, on_most, on_target = pullback(np.ones(3), wrt=[2])
    assert (on_least, on_most, on_target) == (None, None, approx([0, 0, 0]))


def test_each_input_gets_its_own_rise_at_a_weakly_active_constraint():
    m = clipped(as_bounds=False)
    _, pullback = Layer(m, [m.most, m.target], [m.x]).vjp([1, 1], [1, 0.5])
    with pytest.warns(KinkWarning, match="Member 0"):
        assert np.array(pullback([1, 1])) == approx(np.array([[0, 0], [0, 1]]))  # x = min(both)


def solar_day(curvature):
    """Solar output, gas and a battery meet the demand of six periods."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(0, 5)
    m.forecast = pyo.Param(m.T, mutable=True)
    m.solar = pyo.Var(m.T, bounds=(0, None))
    m.gas = pyo.Var(m.T, bounds=(0, None))
    m.charge = pyo.Var(m.T, bounds=(-1, 1))
    m.cap = pyo.Constraint(m.T, rule=lambda m, t: m.solar[t] <= m.forecast[t])
    m.balance = pyo.Constraint(m.T, rule=lambda m, t: m.solar[t] + m.gas[t] - m.charge[t] == 5)
    m.cycle = pyo.Constraint(expr=sum(m.charge.values()) == 0.3)
    m.cost = pyo.Objective(expr=sum((9 + t + curvature * m.gas[t]) * m.gas[t] for t in m.T))
    return m


@pytest.mark.parametrize("curvature", [0, 1])
def test_a_batch_of_days_with_nights_matches_forward_differences(curvature):
    m = solar_day(curvature)
    layer = Layer(m, [m.forecast], [m.gas, m.balance, m.cost])
    rng = np.random.default_rng(0)
    forecast = rng.uniform(1, 3, (4, 6)) * [0, 0, 1, 1, 1, 0]
    weights = [rng.normal(size=(4, 6)), rng.normal(size=(4, 6)), rng.normal(size=4)]

    def weighted(values):
        outputs = zip(weights, layer(values), strict=True)
        return sum((weight * output).reshape(4, -1).sum(axis=1) for weight, output in outputs)

    rises = [(weighted(forecast + 1e-6 * axis) - weighted(forecast)) / 1e-6 for axis in np.eye(6)]
    with pytest.warns(KinkWarning, match=r"forecast\[0\], forecast\[1\], forecast\[5\]"):
        (gradient,) = layer.vjp(forecast)[1](*weights)
    assert gradient == approx(np.transpose(rises), abs=1e-4)


def two_sources():
    m = pyo.ConcreteModel()
    m.price = pyo.Param([0, 1], initialize=1, mutable=True)
    m.demand = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var([0, 1], bounds=(0, None))
    m.balance = pyo.Constraint(expr=m.x[0] + m.x[1] == m.demand)
    m.paid = pyo.Expression(expr=m.price[0] * m.x[0] + m.price[1] * m.x[1])
    m.cost = pyo.Objective(expr=m.paid)
    return m


def test_at_a_tie_the_cost_does_not_rise_with_either_price():
    m = two_sources()
    _, pullback = Layer(m, [m.price], [m.cost, m.paid]).vjp([1, 1])
    for weights in ((1, None), (None, 1)):
        with pytest.warns(KinkWarning, match="right-hand"):
            assert pullback(*weights)[0] == approx([0, 0])


def test_a_tie_is_noticed_at_a_vertex_but_not_in_a_sum_that_is_unique():
    m = two_sources()
    _, pullback = Layer(m, [m.demand], [m.x], solver="highs").vjp(2)
    assert pullback([1, 1])[0] == approx(1)
    with pytest.warns(NotUniqueWarning):
        pullback([1, 0])


def test_inputs_that_can_only_move_together_keep_the_slope_of_that_move():
    m = two_sources()
    m.supply = pyo.Param(mutable=True)
    m.delivered = pyo.Constraint(expr=m.x[0] + m.x[1] == m.supply)
    m.price[1] = 2
    _, pullback = Layer(m, [m.demand, m.supply], [m.x]).vjp(1, 1)
    with pytest.warns(KinkWarning, match="cannot move alone"):
        assert sum(pullback([1, 0])) == approx(1)


def test_a_corner_of_a_formula_has_a_side_and_an_infinite_slope_has_none():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(mutable=True)
    m.q = pyo.Param(mutable=True)
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - abs(m.p) - pyo.sqrt(m.q)) ** 2)
    _, pullback = Layer(m, [m.p, m.q], [m.x]).vjp([0, -1], [4, 0])
    with pytest.warns(KinkWarning) as caught:
        on_p, on_q = pullback([1, 1])
    assert (on_p, on_q) == (approx([1, -1]), approx([0.25, np.nan], nan_ok=True))
    assert "Member 1 of the batch: At a kink, where these have no deriv" in str(caught[1].message)


@pytest.mark.parametrize("origin", [1e4, 1e8])
def test_outputs_far_from_the_origin_keep_their_digits(origin):
    m = clipped(as_bounds=True)
    m.miss = pyo.Expression(expr=(m.x - m.target) ** 2)
    layer = Layer(m, [m.most, m.target], [m.cost, m.miss])
    outputs, pullback = layer.vjp(origin, origin + 0.5)
    assert outputs == approx((0.25, 0.25))
    assert pullback(1, None) == approx((-1, 1))
    assert pullback(None, 1) == approx((-1, 1))


@pytest.mark.parametrize(
    "seed", [10268, 10484, 11480, 11502, 12056, 12132, 13312, 13644, 14180, 14406, 14452, 14908]
)
def test_penalties_and_far_origins_give_no_silent_wrong_slope(seed):
    assert layer_verdict(seed) in ("right", "warned")


@pytest.mark.parametrize("weight", [1e-6, 1e-12, 1e-15])
def test_a_faint_square_beside_a_strong_one_still_counts(weight):
    m = clipped(as_bounds=True)
    m.other = pyo.Var()
    m.cost.expr = (m.x - m.other - 1) ** 2 + weight * (m.x - m.target) ** 2
    with warnings.catch_warnings(action="ignore", category=ConditioningWarning):
        assert Layer(m, [m.most, m.target], [m.x])(100, 3)[0] == approx(3)
