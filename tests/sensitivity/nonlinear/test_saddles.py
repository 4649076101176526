"""A solve goes on from a saddle point, a maximum or an inflection, to a local optimum."""

import numpy as np
import pytest
from pyomo.environ import cos
from pytest import approx

from sensitivity import FallbackWarning, Layer, Problem, SolverError, UnboundedError
from tests.sensitivity.nonlinear.known import FREE, POSITIVE, model_of

pytestmark = pytest.mark.filterwarnings("error")

BOX = (-1, 1)
STUCK = {
    "double well": (lambda p, q, a: [(a**2 - p) ** 2], [None], (-5, 5), 0),
    "many wells": (lambda p, q, *x: [sum((a**2 - p) ** 2 for a in x)], [None] * 40, FREE, 0),
    "concave": (lambda p, q, a: [-1e-3 * p * a**2], [None], BOX, -1e-3),
    "bilinear": (lambda p, q, a, b: [p * a * b], [None] * 2, BOX, -1),
    "trilinear": (lambda p, q, a, b, c: [p * a * b * c], [None] * 3, BOX, -1),
    "inflection": (lambda p, q, a: [p * a**3 + a**4], [1], FREE, -27 / 256),
    "flat maximum": (lambda p, q, a: [a**6 - p * a**4], [None], FREE, -4 / 27),
    "simplex": (lambda p, q, *x: [-sum(a * a for a in x), sum(x) == p], [None] * 5, POSITIVE, -1),
    "eigenvector": (lambda p, q, a, b: [3 * a * a + b * b, a * a + b * b == p], [1, 0], FREE, 1),
    "centre of a circle": (lambda p, q, a, b: [b, a * a + b * b == p], [None] * 2, FREE, -1),
    "hyperbola": (lambda p, q, a, b: [a * a + b * b, a * b == -p], [None] * 2, FREE, 2),
}


@pytest.mark.parametrize("name", STUCK)
def test_a_start_without_slope_leads_to_the_minimum(name):
    formulas, start, bounds, least = STUCK[name]
    solution = Problem(model_of(formulas, start, bounds), "ipopt").solve()
    assert solution.objective == approx(least, abs=1e-12)


@pytest.mark.parametrize("depth", [1, 1e-5, 1e-11])
def test_a_shallow_saddle_is_left_for_the_nearest_minimum(depth):
    model = model_of(lambda p, q, a, b, c: (a**2 + c**2 + depth * cos(b), a == p * c), [0, 0, 0])
    assert Problem(model, "ipopt").solve().variables.abs().tolist() == approx([0, np.pi, 0])


def test_each_member_of_a_layer_gets_a_minimum_and_its_slope():
    model = model_of(lambda p, q, a: [(a**2 - p) ** 2], [None])
    (x,), pullback = Layer(model, [model.p], [model.x], solver="ipopt").vjp([-1, 1, 4])
    assert np.abs(x).ravel() == approx([0, 1, 2])
    assert pullback(np.sign(x))[0] == approx([0, 0.5, 0.25])


def test_ipopt_takes_over_from_a_solver_that_ends_at_a_saddle():
    model = model_of(lambda p, q, a: [a**6 - p * a**4], [0])
    with pytest.warns(FallbackWarning, match="pounce: it ended at a saddle point"):
        assert Problem(model, "pounce").solve().objective == approx(-4 / 27)


def test_a_saddle_with_no_minimum_below_it_is_unbounded():
    with pytest.raises(UnboundedError, match=r"x\[2\]"):
        Problem(model_of(lambda p, q, a, b: [a * a - p * b * b], [1, 0]), "ipopt").solve()


def test_a_saddle_that_cannot_be_left_is_refused(monkeypatch):
    monkeypatch.setattr("sensitivity.nonlinear.saddles.STEPS", ())
    with pytest.raises(SolverError, match=r"saddle point.*x\[1\].*another start"):
        Problem(model_of(lambda p, q, a: [(a**2 - p) ** 2], [0]), "ipopt").solve()
