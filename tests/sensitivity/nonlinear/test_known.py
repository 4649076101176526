"""Known problems: each derivative matches finite differences, or is flagged."""

import re
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest

from sensitivity import KinkWarning, Problem, RegularityWarning, SolverError
from tests.oracles.random_qp import random_qp
from tests.sensitivity.analyse.test_random_qps import KINDS
from tests.sensitivity.nonlinear.known import KNOWN, model_of

REGULAR = [name for name, known in KNOWN.items() if known.flag is None]
KINKED = [name for name, known in KNOWN.items() if (known.flag or "").startswith("kink")]
IRREGULAR = [name for name in KNOWN if name not in REGULAR + KINKED]


def figures(solution):
    return np.concatenate([solution.variables, solution.duals, [solution.objective]])


def derivatives(solution, side="right"):
    parts = solution.jacobian, solution.dual_jacobian, solution.objective_gradient
    return np.vstack([part(side=side) for part in parts])


def differences(problem, step):
    """Of second order and on one side, written without the package's own checker."""
    columns = []
    for parameter in (problem.model.p, problem.model.q):
        values = []
        for share in (0, 0.5, 1):
            parameter.set_value(1 + share * step)
            values.append(figures(problem.solve(load=False)))
        parameter.set_value(1)
        columns.append((4 * values[1] - values[2] - 3 * values[0]) / step)
    return np.column_stack(columns)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", REGULAR)
def test_the_optimum_is_the_known_one_and_its_derivatives_match_differences(name):
    problem = Problem(KNOWN[name].model(), "ipopt")
    solution = problem.solve()
    assert solution.objective == pytest.approx(KNOWN[name].optimum, rel=1e-7, abs=1e-9)
    assert solution.residuals.max() < 1e-13
    assert derivatives(solution) == pytest.approx(differences(problem, 1e-5), rel=1e-5, abs=1e-6)


@pytest.mark.filterwarnings("ignore::sensitivity.NotUniqueWarning")
@pytest.mark.filterwarnings("error::sensitivity.RegularityWarning")
@pytest.mark.parametrize("name", KINKED)
def test_a_kink_has_the_right_derivative_on_each_side(name):
    solution = Problem(KNOWN[name].model(), "ipopt").solve()
    assert solution.objective == pytest.approx(KNOWN[name].optimum, abs=1e-12)
    with pytest.warns(KinkWarning, match=KNOWN[name].flag):
        right, left = (solution.jacobian(side=side) for side in ("right", "left"))
    assert not np.allclose(right, left)
    assert solution.check(tolerance=1e-5).agrees.all()


@pytest.mark.parametrize("name", IRREGULAR)
def test_a_failed_condition_is_named(name):
    known = KNOWN[name]
    problem = Problem(known.model(), "ipopt")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = problem.solve()
        except SolverError as error:
            assert name in ("hs13", "gradient_that_vanishes")  # These have no multipliers.
            assert re.search(known.flag, str(error))
            return
    assert caught[0].category is RegularityWarning
    assert re.search(known.flag, str(caught[0].message))
    assert solution.objective == pytest.approx(known.optimum, abs=1e-3)
    assert repr(solution).startswith("Stationary value")
    calls = solution.jacobian, solution.dual_jacobian, solution.objective_gradient, solution.adjoint
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RegularityWarning)
        for call in (*calls, lambda: solution.forward({"p": 1})):
            with pytest.raises((RegularityWarning, SolverError), match=known.flag):
                call()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "by_p", "by_q"),
    [
        ("fourth_power", [np.nan, 0], [0, 0]),  # x is the cube root of (1 − p)/4.
        ("discs_that_touch_inside", [-1, 0, 0], [0, 0, 0]),
        ("one_disc_twice", [0, 0, 0], [0, 0, 0]),
    ],
)
def test_where_a_condition_fails_a_derivative_is_right_or_nan(name, by_p, by_q):
    model = KNOWN[name].model()
    solution = Problem(model, "ipopt").solve(load=False)
    found = np.vstack([solution.jacobian(), solution.objective_gradient()])
    is_given = np.isfinite(found)
    assert found[is_given] == pytest.approx(np.column_stack([by_p, by_q])[is_given], abs=1e-4)
    assert solution.adjoint({"x[1]": 1}).tolist() == pytest.approx(found[0], nan_ok=True)


@pytest.mark.filterwarnings("ignore")
def test_a_derivative_that_differences_confirm_is_kept():
    solution = Problem(KNOWN["more_equations_than_variables"].model(), "ipopt").solve()
    assert solution.jacobian(wrt="p").p.tolist() == pytest.approx([0.5, 0.5])


def in_other_units(known, start, seed):
    rng = np.random.default_rng(seed)
    units, price = 10 ** rng.uniform(-3, 3, len(start)), 10 ** rng.uniform(-2, 4)

    def formulas(p, q, *x):
        cost, *constraints = known.formulas(p, q, *(np.array(x) * units))
        return price * cost, *constraints

    pairs = known.bounds if isinstance(known.bounds, list) else [known.bounds] * len(units)
    bounds = [
        tuple(None if end is None else end / unit for end in pair)
        for pair, unit in zip(pairs, units, strict=True)
    ]
    return model_of(formulas, list(start / units), bounds), units


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["hs7", "hs27", "hs39", "hs43", "hs71", "hs80", "hs106"])
def test_units_do_not_change_the_derivatives(name):
    plain = Problem(KNOWN[name].model(), "ipopt").solve()
    model, units = in_other_units(KNOWN[name], plain.variables.to_numpy(), seed=0)
    found = Problem(model, "ipopt").solve().jacobian().to_numpy() * units[:, None]
    assert found == pytest.approx(plain.jacobian().to_numpy(), rel=1e-7, abs=1e-8)


@pytest.mark.filterwarnings("error")
def test_a_dense_constraint_counts_in_the_second_order_condition():
    def formulas(p, q, *x):
        return sum(pyo.cosh(each) for each in x[1:]) - p * x[0] ** 2, sum(x) == 0

    model = model_of(formulas, [0] * 201)
    model.p = 0.002  # Along the constraint, the curvature is 1/200 − 2p.
    assert Problem(model, "ipopt").solve().objective == pytest.approx(200)
    model.p = 0.003
    assert Problem(model, "ipopt").solve().objective < 199


@pytest.mark.filterwarnings(
    "ignore::sensitivity.KinkWarning", "ignore::sensitivity.NotUniqueWarning"
)
@pytest.mark.filterwarnings("error::sensitivity.RegularityWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_a_qp_has_the_same_derivatives_by_the_nonlinear_path(kind, seed):
    model, planted = random_qp(seed, **KINDS[kind])
    usual = Problem(model).solve(load=False)
    model.never_tight = pyo.Constraint(expr=pyo.sin(model.x[0] / planted[0]) <= 2)
    found = Problem(model, "ipopt").solve()
    assert found.is_local and not usual.is_local
    unique = list(usual.duals.index[usual.constraints.unique])
    for side in ("right", "left"):
        for method, of in (("jacobian", None), ("dual_jacobian", unique)):
            ours, theirs = (getattr(s, method)(of, side=side).to_numpy() for s in (found, usual))
            size = np.nanmax(np.abs(theirs), axis=1, keepdims=True, initial=1e-6)
            assert ours / size == pytest.approx(theirs / size, abs=1e-7, nan_ok=True)
    assert list(found.kinks().index) == list(usual.kinks().index)


@pytest.mark.parametrize("seed", [18, 33, 72, 90, 123, 141])
@pytest.mark.parametrize("kind", ["duplicated", "all"])
def test_a_repeated_equation_does_not_lead_ipopt_astray(kind, seed):
    model, planted = random_qp(seed, **KINDS[kind])
    model.never_tight = pyo.Constraint(expr=pyo.sin(model.x[0] / planted[0]) <= 2)
    found = Problem(model, "ipopt").solve().variables
    assert found.tolist() == pytest.approx(planted, rel=1e-6)
