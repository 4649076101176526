"""What a nonlinear model may hold, how it is refused, and its layer."""

import copy
import math
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression

from sensitivity import (
    FallbackWarning,
    InfeasibleError,
    KinkWarning,
    Layer,
    ModelError,
    NotUniqueWarning,
    Problem,
    RegularityWarning,
    Solver,
    SolverError,
    SolverUnavailableError,
    UnboundedError,
)
from tests.sensitivity.nonlinear.known import KNOWN, model_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def consumer():
    """max a·log x + (1 − a)·log y within a budget, which gives x = a·budget/price."""
    m = pyo.ConcreteModel()
    m.a, m.budget, m.price = (pyo.Param(initialize=v, mutable=True) for v in (0.25, 8, 2))
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.spending = pyo.Constraint(expr=m.price * m.x + m.y <= m.budget)
    m.utility = pyo.Objective(
        expr=m.a * pyo.log(m.x) + (1 - m.a) * pyo.log(m.y), sense=pyo.maximize
    )
    m.ratio = pyo.Expression(expr=pyo.sqrt(m.price * m.x / m.y))
    return m


@pytest.mark.parametrize("solver", ["ipopt", "pounce"])
def test_a_textbook_solution_with_all_its_derivatives(solver):
    solution = Problem(consumer(), solver).solve()
    assert (solution.solver, solution.is_local) == (solver, True)
    assert repr(solution).startswith("Locally optimal value")
    assert solution.variables.tolist() == pytest.approx([1, 6], rel=1e-13)
    assert solution.duals["spending"] == pytest.approx(1 / 8)
    expected = np.array([[4, 0.125, -0.5], [-8, 0.75, 0]])
    assert solution.jacobian().to_numpy() == pytest.approx(expected)
    assert solution.dual_jacobian("spending").iloc[0].tolist() == pytest.approx([0, -1 / 64, 0])
    assert solution.objective_gradient().tolist() == pytest.approx([-math.log(6), 1 / 8, -1 / 8])
    assert solution.adjoint({"x": 1, "y": 2}).tolist() == pytest.approx([1, 2] @ expected)
    assert solution.forward({"a": 1}).variables.tolist() == pytest.approx([4, -8])
    assert solution.kkt.hessian.to_numpy() == pytest.approx(np.diag([0.25, 0.75 / 36]))
    assert not solution.ranges().exact.any()
    assert solution.check().agrees.all()


@pytest.mark.parametrize(
    "name",
    ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos",
     "atan", "asinh", "acosh", "atanh"],
)  # fmt: skip
def test_each_function_is_pyomos(name):
    at = 1.5 if name == "acosh" else 0.5
    function = getattr(pyo, name)
    model = model_of(lambda p, q, a, b: (0, a == at * p, b == function(a)), [at, 0])
    model.same = pyo.Expression(expr=function(model.x[1]))
    solution = Problem(model, "ipopt").solve()
    slope = at * (function(at + 1e-6) - function(at - 1e-6)) / 2e-6
    assert solution.variables["x[2]"] == pytest.approx(function(at), rel=1e-13)
    assert solution.jacobian(["x[2]", "same"], "p").p.tolist() == pytest.approx(
        [slope] * 2, rel=1e-8
    )


def test_parameters_may_stand_anywhere():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(
        range(6), initialize=dict(enumerate([2.5, -1.5, 0.5, 3, 1, math.inf])), mutable=True
    )
    m.x, m.fixed = pyo.Var(initialize=1, bounds=(None, m.p[5])), pyo.Var(domain=pyo.Integers)
    m.fixed.fix(2)
    m.part = pyo.Block()
    m.part.y = pyo.Var(bounds=(pyo.exp(m.p[2]), None))
    m.inner = pyo.Expression(expr=m.x ** m.p[0] / abs(m.fixed))
    chosen = pyo.Expr_if(m.p[4] >= 0, m.part.y**3, pyo.log(-m.part.y))
    m.part.limit = pyo.Constraint(expr=(None, m.inner + chosen, m.p[3] ** 2))
    m.cost = pyo.Objective(expr=m.part.y * m.inner - abs(m.p[1]) * 9 * m.p[3] ** m.x)
    solution = Problem(m, "ipopt").solve()
    assert solution.objective == pytest.approx(pyo.value(m.cost), rel=1e-14)
    assert solution.check(["p[0]", "p[1]", "p[2]", "p[3]", "p[4]", "fixed"], 1e-5).agrees.all()
    assert (solution.objective_gradient().drop(["p[4]", "p[5]"]) != 0).all()


def test_a_corner_in_a_parameter_has_one_sided_derivatives():
    model = model_of(lambda p, q, a: [pyo.exp(a) - (1 + abs(p - 1)) * a], [1])
    solution = Problem(model, "ipopt").solve()
    with pytest.warns(KinkWarning, match="abs"):
        slopes = [solution.jacobian(wrt="p", side=side).iloc[0, 0] for side in ("left", "right")]
    assert slopes == pytest.approx([-1, 1])


def test_a_deep_expression_that_reuses_its_parts():
    def formulas(p, q, a):
        state = a
        for _ in range(12):
            state = state + 0.1 * pyo.sin(state)
        for _ in range(2000):
            state = 1 / state
        return [(state - p) ** 2]

    model = model_of(formulas, [0.5])
    assert Problem(model, "ipopt").solve().objective == pytest.approx(0, abs=1e-20)


def test_a_qp_that_ceases_to_be_convex_is_solved_locally():
    model = model_of(lambda p, q, a: [p * a**2 - q * a], [0.9], (-1, 1))
    problem, layer = Problem(model, "ipopt"), Layer(model, [model.p], [model.x], solver="ipopt")
    assert layer([1, -1])[0].ravel() == pytest.approx([0.5, 1])
    assert not problem.solve().is_local
    model.p = -1
    assert problem.solve().objective == pytest.approx(-2)
    with pytest.raises(ModelError, match=r'not convex.*solver="ipopt"'):
        Problem(model).solve()


def test_the_start_chooses_the_optimum_and_a_change_of_the_model_is_noticed():
    model = model_of(lambda p, q, a: [(a**2 - p) ** 2], [-3])
    problem = Problem(model, "ipopt")
    assert problem.solve().variables.tolist() == pytest.approx([-1])
    model.x[1] = 3
    assert problem.solve(load=False).variables.tolist() == pytest.approx([1])
    assert model.x[1].value == 3
    model.c.add(model.x[1] ** 3 >= 8)
    assert problem.solve().variables.tolist() == pytest.approx([2])


def test_a_repeated_solve_equals_a_fresh_one_however_far_the_parameters_move():
    model = consumer()
    problem = Problem(model, "ipopt")
    for budget in (8, 8.1, 8e5, 1e-3):
        model.budget = budget
        assert problem.solve().variables.tolist() == pytest.approx([budget / 8, 0.75 * budget])
    model.budget = -1
    with pytest.raises((InfeasibleError, SolverError), match="spending"):
        problem.solve()


def external(a):
    model = a.model()
    model.f = pyo.ExternalFunction(math.exp)
    return model.f(a)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (abs, "takes abs"),
        (pyo.ceil, "takes ceil"),
        (lambda a: MaxExpression([a, 0]), "takes max"),
        (lambda a: MinExpression([a, 0]), "takes min"),
        (lambda a: pyo.Expr_if(a >= 0, a, 0), "has an Expr_if"),
        (lambda a: pyo.Expr_if(a, a, 0), "has an Expr_if"),
        (external, "calls an external function"),
    ],
)
def test_what_is_not_smooth_is_refused_by_name(term, cause):
    with pytest.raises(ModelError, match=rf"Constraint c\[1\] {cause}"):
        Problem(model_of(lambda p, q, a: (a**2, 2 * term(a) <= 1), [1]), "ipopt")
    with pytest.raises(ModelError, match=f"Objective cost {cause}"):
        Problem(model_of(lambda p, q, a: [term(a)], [1]), "ipopt")


@pytest.mark.parametrize(
    ("formulas", "start", "error", "message"),
    [
        (lambda p, q, a: (a**2, pyo.log(a) >= p), -1, ModelError, r"outside the domain of c\[1\]"),
        (lambda p, q, a: [a - pyo.sqrt(a)], None, ModelError, "outside the domain of cost"),
        (lambda p, q, a: (a, a**2 + p <= 0), 1, InfeasibleError, r"c\[1\].*another start"),
        (lambda p, q, a: (a, (2 * p, a**3, q)), 1, InfeasibleError, r"exceeds .* c\[1\]"),
        (lambda p, q, a: [-(a**3)], 1, UnboundedError, r"along x\[1\]"),
    ],
)
def test_a_failure_names_its_cause(formulas, start, error, message):
    with pytest.raises(error, match=message):
        Problem(model_of(formulas, [start]), "ipopt").solve()


def test_an_optimum_at_the_tip_of_a_cone_is_not_called_unbounded():
    model = model_of(lambda p, q, a, b: [pyo.sqrt(a**2 + b**2) + 0.1 * p * a], [1, 1])
    with pytest.raises((SolverError, RegularityWarning)):
        Problem(model, "ipopt").solve()


def test_other_bad_input(monkeypatch):
    model = consumer()
    for solver in ("highs", "piqp", "auto"):
        with pytest.raises(ModelError, match=r'utility is neither.*use solver="ipopt"'):
            Problem(model, solver)
    with pytest.raises(ModelError, match='use solver="ipopt"'):
        Layer(model, [model.a], [model.x])
    with pytest.raises(SolverUnavailableError, match="no_such_option"):
        Problem(model, Solver("ipopt", {"no_such_option": 1})).solve()
    model.price = math.nan
    with pytest.raises(ModelError, match="need a finite value: price"):
        Problem(model, "ipopt").solve()
    model.x.domain = pyo.Integers
    with pytest.raises(ModelError, match="x is not continuous"):
        Problem(model, "ipopt")
    monkeypatch.setattr("sensitivity.solve.solvers.find_spec", lambda name: None)
    with pytest.raises(SolverUnavailableError, match=r"pomodel\[ipopt\]"):
        Problem(model, "pounce")


def test_a_refused_edit_that_is_undone_leaves_the_problem_as_it_was():
    model = consumer()
    problem, domain = Problem(model, "ipopt"), model.x.domain
    model.x.domain = pyo.Integers
    with pytest.raises(ModelError, match="x is not continuous"):
        problem.solve()
    model.x.domain = domain
    assert problem.solve().variables.tolist() == pytest.approx([1, 6])


def test_a_solver_that_stops_early_is_not_trusted():
    with pytest.raises(SolverError, match="Maximum_Iterations_Exceeded"):
        Problem(KNOWN["hs38"].model(), Solver("ipopt", {"max_iter": 2})).solve()
    with pytest.warns(FallbackWarning, match="to ipopt after pounce"):
        solution = Problem(KNOWN["hs38"].model(), Solver("pounce", {"max_iter": 2})).solve()
    assert solution.variables.tolist() == pytest.approx([1] * 4)


def test_casadi_is_imported_only_for_a_nonlinear_model():
    code = "import sys, cases.cli, sensitivity; assert 'casadi' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("regularization", [0, 0.01])
@pytest.mark.parametrize("solver", ["ipopt", "pounce"])
def test_a_layers_gradient_matches_differences(solver, regularization):
    m = consumer()
    outputs = [m.x, m.ratio, m.spending, m.utility]
    layer = Layer(m, [m.a, m.price], outputs, solver=solver, regularization=regularization)
    a, weights = np.array([0.25, 0.6]), np.random.default_rng(0).normal(size=(4, 2))
    found, pullback = layer.vjp(a, 2.0)
    if not regularization:
        assert found[0] == pytest.approx(4 * a)
        assert found[1] == pytest.approx(np.sqrt(a / (1 - a)))

    def slope(on_a, on_price):
        up, down = (np.array(layer(a + h * on_a, 2 + h * on_price)) for h in (1e-5, -1e-5))
        return (weights * (up - down)).sum(axis=0) / 2e-5

    by_a, by_price = pullback(*weights)
    assert by_a == pytest.approx(slope(1, 0), rel=1e-6)
    assert by_price == pytest.approx(slope(0, 1).sum(), rel=1e-6)
    assert m.x.value is None
    assert copy.deepcopy(layer)(a, 2.0)[0] == pytest.approx(found[0])


def test_a_layer_names_the_member_that_is_at_fault():
    model = KNOWN["weakly_active_bound"].model()
    _, pullback = Layer(model, [model.p], [model.x], solver="ipopt").vjp([2, 1])
    with pytest.warns(KinkWarning, match=r"Member 1 .* right-hand .*x\[1\].bounds"):
        assert pullback(np.ones((2, 1)))[0] == pytest.approx([0.5, 1])

    model = model_of(lambda p, q, a: [a**4 + p * a**2], [0])
    with pytest.warns(RegularityWarning, match="Member 1 .*no curvature"):
        Layer(model, [model.p], [model.x], solver="ipopt")([1, 0])

    model = model_of(lambda p, q, a, b, c: (pyo.exp(a) - a, b + c == p), [0, 0, 0])
    _, pullback = Layer(model, [model.p], [model.x], solver="ipopt").vjp(1)
    with pytest.warns(NotUniqueWarning):
        pullback([0, 1, 0])


def test_a_linear_model_may_have_a_nonlinear_output():
    model = model_of(lambda p, q, a: (a, a >= p), [0])
    model.out = pyo.Expression(expr=pyo.exp(model.p * model.x[1]))
    (out,), pullback = Layer(model, [model.p], [model.out], solver="ipopt").vjp(1.5)
    assert [out, pullback(1)[0]] == pytest.approx([math.exp(2.25), 3 * math.exp(2.25)])
