"""Problems, layers and solutions give the same answers from several threads as from one."""

import copy
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from sensitivity import Layer, Problem
from tests.oracles.random_qp import random_qp
from tests.sensitivity.nonlinear.known import KNOWN, model_of

pytestmark = pytest.mark.filterwarnings("error::sensitivity.FallbackWarning")


@pytest.fixture(autouse=True)
def frequent_switches():
    """Python then changes threads within the shortest steps."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def in_threads(function, arguments):
    with ThreadPoolExecutor(4) as threads:
        return list(threads.map(function, arguments))


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_threads_share_a_layer(solver):
    """The optimum of (x − p)² + k·x⁴ has p = x + 2k·x³."""
    weight = float(solver == "ipopt")

    def formulas(p, q, a):
        return [(a - p) ** 2 + (a**4 if weight else 0)]

    model = model_of(formulas, [1], (0, 5))
    layer = Layer(model, [model.p], [model.x], solver=solver)
    optima = np.linspace(0.5, 2, 32).reshape(4, 8)

    def solved(x):
        (found,), pullback = layer.vjp(x + 2 * weight * x**3)
        return found.ravel(), pullback(np.ones_like(found))[0]

    for x, (found, slope) in zip(optima, in_threads(solved, optima), strict=True):
        assert found == approx(x)
        assert slope == approx(1 / (1 + 6 * weight * x**2))


def test_threads_compile_and_solve_models_of_their_own():
    def jacobian(job):
        model, solver = job
        return Problem(model, solver).solve(load=False).jacobian().to_numpy()

    jobs = [(KNOWN[name].model(), "ipopt") for name in ("hs71", "hs43", "hs80", "hs106")]
    for solver in ("highs", "piqp", "pounce"):
        jobs += [(random_qp(seed)[0], solver) for seed in range(2)]
    for found, job in zip(in_threads(jacobian, jobs), jobs, strict=True):
        assert found == approx(jacobian(job), abs=1e-9)


def test_threads_tell_fixed_variables_from_free_ones_while_they_compile():
    def formulas(p, q, free, fixed):
        fixed.fix(1)
        return free, free >= pyo.sqrt(sum(fixed * fixed for _ in range(900)))

    models = [model_of(formulas, [0, 0]) for _ in range(8)]
    assert in_threads(lambda model: Problem(model).solve().objective, models) == approx([30] * 8)


def test_threads_share_a_problem_and_a_solution():
    problem = Problem(KNOWN["hs71"].model(), "ipopt")
    costs = in_threads(lambda _: problem.solve().objective, range(8))
    assert costs == approx([KNOWN["hs71"].optimum] * 8)
    solution = problem.solve()
    gradients = in_threads(lambda _: solution.adjoint({"x[2]": 1}).to_numpy(), range(40))
    assert np.array(gradients) == approx(np.tile(solution.jacobian("x[2]"), (40, 1)))


def test_a_problem_can_still_be_copied():
    model, planted = random_qp(1)
    twin = copy.deepcopy(Problem(model))
    assert twin.solve().variables.tolist() == approx(planted.tolist())
