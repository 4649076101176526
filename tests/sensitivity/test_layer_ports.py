"""What a layer takes as inputs and outputs, and how it reads their labels."""

import copy

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx

from sensitivity import Layer, ModelError, Problem

pytestmark = pytest.mark.filterwarnings("error")

CROPS = ["wheat", "corn", "beets"]


def scaled_copy(*indices):
    """x = scale · p."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(*indices, initialize=0, mutable=True)
    m.scale = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(*indices)
    m.cost = pyo.Objective(expr=sum((m.x[k] - m.scale * m.p[k]) ** 2 for k in m.x))
    return m


def test_series_are_read_by_label_and_a_gradient_comes_back_with_them():
    m = scaled_copy(CROPS)
    layer = Layer(m, [m.p], [m.x])
    p = pd.Series({"beets": 3.0, "wheat": 1.0, "corn": 2.0})
    (x,), pullback = layer.vjp(p)
    assert x == approx([1, 2, 3])
    (gradient,) = pullback(pd.Series({"x[corn]": 20, "x[beets]": 30, "x[wheat]": 10}))
    pd.testing.assert_series_equal(gradient, 10 * p)
    assert layer([p, 2 * p.sort_index()])[0] == approx(np.array([[1, 2, 3], [2, 4, 6]]))


def test_the_rows_of_inputs_and_weights_are_matched_by_label():
    m = scaled_copy(CROPS)
    p = pd.DataFrame([[3.0, 1, 2], [6, 4, 5]], ["May", "June"], ["beets", "wheat", "corn"])
    scale = pd.Series({"June": 10.0, "May": 1.0})
    (x,), pullback = Layer(m, [m.p, m.scale], [m.x]).vjp(p, scale)
    assert x == approx(np.array([[1, 2, 3], [40, 50, 60]]))
    weights = pd.DataFrame({"corn": [1, 0], "wheat": [0, 1], "beets": 0}, ["June", "May"])
    on_p, on_scale = pullback(weights)
    assert on_p.to_numpy() == approx(np.array([[0, 1, 0], [0, 0, 10]]))
    assert on_scale.to_dict() == approx({"June": 5, "May": 1})


def test_two_indices_may_be_rows_and_columns_or_pairs():
    m = scaled_copy([2, 1], ["b", "a"])
    layer = Layer(m, [m.p], [m.x])
    table = pd.DataFrame([[4, 3], [2, 1]], [1, 2], ["a", "b"], dtype=float)
    (x,), pullback = layer.vjp(table)
    assert x == approx([1, 2, 3, 4])
    pd.testing.assert_frame_equal(pullback([1, 2, 3, 4])[0], table)
    assert layer(table.stack())[0] == approx(x)
    assert layer(table.stack().to_frame().T)[0] == approx(x[None])


@pytest.mark.parametrize(
    ("p", "scale", "cause"),
    [
        (pd.Series([1, 2, 3]), 1, r"input p has labels that name no single entry: 0, .*to_numpy"),
        (pd.Series(1, CROPS[:2]), 1, r"no number for p\[beets\]"),
        (pd.Series(1, [*CROPS, "corn"]), 1, r"several numbers for p\[corn\]"),
        (pd.DataFrame(1, [0, 1], CROPS), pd.Series(1, [1, 2]), "input scale has the rows 1, 2"),
    ],
)
def test_labels_that_do_not_fit_are_named(p, scale, cause):
    m = scaled_copy(CROPS)
    with pytest.raises(ModelError, match=cause):
        Layer(m, [m.p, m.scale], [m.x])(p, scale)


def with_an_unused_rate():
    m = pyo.ConcreteModel()
    m.rate = pyo.Param(initialize=90, mutable=True)
    m.price = pyo.Param(initialize=lambda m: 2.5 * m.rate, mutable=True)
    m.x = pyo.Var(bounds=(4, 10))
    m.cost = pyo.Objective(expr=m.price * m.x)
    return m


def test_a_param_that_nothing_uses_is_named():
    m = with_an_unused_rate()
    solution = Problem(m).solve()
    for ask in (
        solution.objective_gradient,
        solution.jacobian,
        solution.dual_jacobian,
        lambda: solution.check("rate"),
        lambda: solution.forward({"rate": 1}),
        lambda: solution.adjoint({"x": 1}),
        lambda: Problem(m).sweep(m.rate, [1, 2]),
    ):
        with pytest.warns(UserWarning, match="Nothing in the model uses rate, .*pyo.Expression"):
            ask()
    assert solution.objective_gradient("price").item() == approx(4)
    with pytest.raises(ModelError, match="uses the input rate"):
        Layer(m, [m.rate], [m.cost])


def test_a_param_that_only_an_output_uses_is_in_use():
    m = with_an_unused_rate()
    m.bill = pyo.Expression(expr=m.rate * m.x)
    assert Problem(m).solve().jacobian("bill").rate.item() == approx(4)
    assert Layer(m, [m.rate], [m.bill]).vjp(2)[1](1)[0] == approx(4)


def steered():
    """In two steps, x covers a third of the way to the goal. Nothing uses the control at time 0."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.goal = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(m.t)
    m.u = pyo.Var(m.t, bounds=(-5, 5))
    m.speed = DerivativeVar(m.x)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.speed[t] == m.u[t])
    m.x[0].fix(0)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    m.motion[0].deactivate()
    m.cost = pyo.Objective(expr=(m.x[1] - m.goal) ** 2 + m.u[0.5] ** 2 + m.u[1] ** 2)
    return m


def test_a_fixed_start_is_an_input_and_idle_entries_are_no_obstacle():
    m = steered()
    layer = Layer(m, [m.x[0], m.goal], [m.x, m.u, m.speed, m.motion])
    (x, u, speed, dual), pullback = layer.vjp(1, 4)
    assert np.array([x, u, speed]) == approx(np.array([[1, 1.5, 2], [0, 1, 1], [0, 1, 1]]))
    assert dual == approx([0, -2, -2])
    assert pullback([1, 0, 1], None, None, None) == approx((1 + 2 / 3, 1 / 3))
    with pytest.raises(ModelError, match=r"x\[0.5\] is none. A Var counts as one if it is fixed"):
        Layer(m, [m.x], [m.u])


def test_slices_references_and_names_are_taken_as_in_a_problem():
    m = pyo.ConcreteModel()

    @m.Block([0, 1])
    def site(block, _):
        block.cap = pyo.Param(initialize=1, mutable=True)
        block.x = pyo.Var(bounds=(0, block.cap))

    m.cost = pyo.Objective(expr=sum((block.x - 3) ** 2 for block in m.site.values()))
    for caps in (m.site[:].cap, pyo.Reference(m.site[:].cap), ["site[0].cap", "site[1].cap"]):
        layer = Layer(m, [caps], [m.site[:].x, "site[1].x.bounds"])
        (x, dual), pullback = copy.deepcopy(layer).vjp([1, 2])
        assert (x, dual) == (approx([1, 2]), approx(-2))
        assert pullback([1, 0], 1)[0] == approx([1, 2])
