"""Textbook problems with closed forms, and every kind of model that Problem takes or refuses."""

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from pytest import approx

from sensitivity import (
    InfeasibleError,
    KinkWarning,
    ModelError,
    NotUniqueWarning,
    Problem,
    UnboundedError,
)


def wyndor():
    """Hillier and Lieberman's product mix: max 3x + 5y."""
    model = pyo.ConcreteModel()
    model.hours = pyo.Param([1, 2, 3], initialize={1: 4, 2: 12, 3: 18}, mutable=True)
    model.profit = pyo.Param(initialize=3, mutable=True)
    model.x, model.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    use = {1: model.x, 2: 2 * model.y, 3: 3 * model.x + 2 * model.y}
    model.plant = pyo.Constraint([1, 2, 3], rule=lambda m, k: use[k] <= m.hours[k])
    model.total = pyo.Objective(expr=model.profit * model.x + 5 * model.y, sense=pyo.maximize)
    return model


def clipped(target):
    """x* = min(target, cap)."""
    model = pyo.ConcreteModel()
    model.target = pyo.Param(initialize=target, mutable=True)
    model.cap = pyo.Param(initialize=1, mutable=True)
    model.x = pyo.Var()
    model.limit = pyo.Constraint(expr=model.x <= model.cap)
    model.cost = pyo.Objective(expr=(model.x - model.target) ** 2)
    return model


def test_textbook_lp_with_shadow_prices_and_ranging():
    model = wyndor()
    solution = Problem(model).solve()
    assert (solution.objective, model.x.value, model.y.value) == approx((36, 2, 6))
    assert solution.objective_gradient().tolist() == approx([0, 1.5, 1, 2])
    assert solution.jacobian(model.x, model.hours).iloc[0].tolist() == approx([0, -1 / 3, 1 / 3])
    assert solution.dual_jacobian(model.plant, "profit").profit.tolist() == approx(
        [0, -1 / 3, 1 / 3]
    )
    ranges = solution.ranges()
    assert ranges.lower.tolist() == approx([2, 6, 12, 0], abs=1e-9)
    assert ranges.upper.tolist() == approx([np.inf, 18, 24, 7.5])
    assert ranges.loc["hours[3]", ["lower_ended_by", "upper_ended_by"]].tolist() == [
        "x.bounds",
        "plant[1]",
    ]
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(model)
    assert solution.duals[:3].tolist() == approx([model.dual[c] for c in model.plant.values()])


def test_parameters_in_every_place():
    model = pyo.ConcreteModel()
    model.a, model.b = pyo.Param(initialize=2, mutable=True), pyo.Param(initialize=3, mutable=True)
    model.constant = pyo.Param(initialize=4)
    model.part = pyo.Block(["one"])
    block = model.part["one"]
    block.x = pyo.Var([1, 2], bounds={1: (None, None), 2: (pyo.sqrt(model.b), None)})
    model.fixed, model.unused = pyo.Var(within=pyo.Integers), pyo.Var(within=pyo.Binary)
    model.fixed.fix(5)
    block.band = pyo.Constraint(
        expr=(model.fixed * model.constant, model.a * model.b * block.x[1], 99)
    )
    model.off = pyo.Constraint(expr=block.x[1] ** 3 <= 0)
    model.off.deactivate()
    model.cost = pyo.Objective(expr=block.x[1] ** 2 / model.a + block.x[2])
    solution = Problem(model).solve()
    assert solution.variables.to_dict() == approx(
        {"part[one].x[1]": 20 / 6, "part[one].x[2]": 3**0.5}
    )
    expected = [[-20 / 12, -20 / 18, 4 / 6], [0, 0.5 / 3**0.5, 0]]
    assert solution.jacobian(block, ["a", "b", model.fixed]).to_numpy() == approx(
        np.array(expected)
    )
    assert solution.objective_gradient("a").item() == approx(-3 * 400 / 9 / 16)


def test_a_kink_is_named_with_both_slopes():
    solution = Problem(clipped(1)).solve()
    assert solution.constraints.state["limit"] == "weakly active"
    with pytest.warns(KinkWarning, match=r"target \(limit\)"):
        assert solution.jacobian().iloc[0].tolist() == approx([0, 0], abs=1e-9)
    with pytest.warns(KinkWarning, match="left-hand"):
        assert solution.jacobian(side="left").iloc[0].tolist() == approx([1, 1])
    assert solution.kinks().constraints.tolist() == [["limit"], ["limit"]]
    assert solution.forward({"target": 1, "cap": 1}).variables["x"] == approx(1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("target", "slopes"), [(1 - 1e-6, [1, 0]), (1 + 1e-6, [0, 1])])
def test_near_a_kink_is_no_kink(target, slopes):
    assert Problem(clipped(target)).solve().jacobian().iloc[0].tolist() == approx(slopes)


def test_dependent_constraints_make_a_kink_only_when_they_part():
    model = clipped(3)
    model.twin = pyo.Constraint(expr=2 * model.x <= 2)
    solution = Problem(model).solve()
    assert sorted(solution.constraints.state) == ["active", "redundant"]
    assert not solution.constraints.unique.any()
    assert solution.kinks().loc["cap"].tolist() == [
        ["limit", "twin"],
        approx(-4),
        approx(0, abs=1e-8),
    ]
    with pytest.warns(NotUniqueWarning, match="dual of limit"):
        solution.dual_jacobian(wrt="target")


def test_a_tie_in_an_lp_is_reported_as_a_jump():
    model = wyndor()
    model.profit = 7.5
    solution = Problem(model).solve()
    assert solution.nonunique_variables == ["x", "y"]
    assert solution.kinks("profit").iloc[0].tolist()[1:] == approx([2, 4])
    assert solution.kkt.condition == np.inf


def test_the_edge_of_feasibility_has_one_side():
    model = clipped(3)
    model.floor = pyo.Constraint(expr=model.x >= 1)
    with pytest.warns(KinkWarning):
        slopes = [
            Problem(model).solve().jacobian("x", "cap", s).iloc[0, 0] for s in ("left", "right")
        ]
    assert slopes == approx([np.nan, 1], nan_ok=True)


def test_kkt_matrix_views():
    solution = Problem(clipped(3)).solve()
    assert solution.kkt.matrix.to_dict() == {
        "x": {"x": 2, "limit": 1},
        "limit": {"x": 1, "limit": 0},
    }
    assert 1 <= solution.kkt.condition < 100
    assert solution.residuals.max() < 1e-12
    ax = solution.kkt.plot(Figure().subplots())
    assert sum(len(line.get_xdata()) for line in ax.lines[:2]) == 3
    assert "limit" in repr(solution)
    assert "<th>limit</th>" in solution._repr_html_()


def test_a_changed_structure_is_compiled_again():
    model = wyndor()
    problem = Problem(model)
    first = problem.solve()
    model.plant[2].deactivate()
    assert problem.solve().objective == approx(45)
    model.y.setub(1)
    assert problem.solve().objective == approx(17)
    model.x.fix(1)
    assert problem.solve().objective == approx(8)
    model.x.fix(2)
    assert (problem.solve().objective, first.objective) == approx((11, 36))


def add(model, **components):
    for name, component in components.items():
        model.add_component(name, component)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        (
            lambda m: setattr(m.y, "domain", pyo.Integers),
            ModelError,
            "Variable y is not continuous",
        ),
        (
            lambda m: add(m, bent=pyo.Constraint(expr=m.x * m.y <= 3)),
            ModelError,
            "bent is not linear",
        ),
        (lambda m: m.total.set_value(m.x**2), ModelError, "total is not convex.* in x"),
        (lambda m: m.total.set_value(m.x * m.y), ModelError, "total is not convex.* in x, y"),
        (lambda m: m.total.set_value(pyo.log(m.x)), ModelError, "total is neither"),
        (lambda m: m.total.deactivate(), ModelError, "exactly one active objective"),
        (lambda m: m.profit.set_value(np.nan), ModelError, "finite value: profit"),
        (lambda m: m.total.set_value(m.x / (m.profit - 3)), ModelError, "has no value"),
        (lambda m: m.hours[1].set_value(-1), InfeasibleError, r"plant\[1\], x.bounds"),
        (lambda m: m.plant.deactivate(), UnboundedError, "total improves without end"),
    ],
)
def test_refusals_name_the_component(change, error, cause):
    model = wyndor()
    change(model)
    with pytest.raises(error, match=cause):
        Problem(model).solve()


def test_an_unknown_name_gets_a_hint():
    with pytest.raises(ModelError, match="Did you mean 'profit'"):
        Problem(wyndor()).solve().jacobian(wrt="profits")


def with_expressions():
    m = pyo.ConcreteModel()
    m.p, m.q = pyo.Param(initialize=3, mutable=True), pyo.Var(initialize=2)
    m.q.fix()
    m.x, m.y, m.unused = pyo.Var(), pyo.Var(), pyo.Var()
    m.sum = pyo.Constraint(expr=m.x + m.y == m.p)
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)  # So x = y = p / 2.
    m.e = pyo.Expression(expr=2 * m.x + m.p * m.y)
    m.more = pyo.Expression([1, 2, 3, 4], initialize={1: m.e * m.q, 2: m.x / m.q, 3: 7, 4: m.p})
    m.stray, m.corner = pyo.Expression(expr=m.unused), pyo.Expression(expr=abs(m.q - 2))
    return m


def test_derivatives_of_named_expressions():
    m = with_expressions()
    solution = Problem(m).solve(load=False)
    m.p, m.e.expr = 100, m.x  # The solution is that of the model as it was.
    table = solution.jacobian(of=[m.e, "x", m.more[2], m.more[3], m.more[4]])
    assert list(table.index) == ["e", "x", "more[2]", "more[3]", "more[4]"]
    assert table.p.tolist() == pytest.approx([4, 0.5, 0.25, 0, 1])
    assert table.q.tolist() == pytest.approx([0, 0, -1.5 / 4, 0, 0])
    assert list(solution.jacobian().index) == ["x", "y"]
    m = with_expressions()
    solution = Problem(m).solve()
    assert solution.adjoint({"more[1]": 2, "y": 1}).tolist() == pytest.approx([16.5, 15])
    for name, cause in (("stray", "has unused, which"), ("corner", "has no derivative here")):
        with pytest.raises(ModelError, match=f"Expression {name} {cause}"):
            solution.jacobian(of=name)
