"""Pyomo as people write it."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo.kernel as pk
import pytest
from pytest import approx

from sensitivity import KinkWarning, ModelError, Problem

pytestmark = pytest.mark.filterwarnings("error")


def at_least(term, z=0.0, **variable):
    """x* = 3 + term(z)."""
    model = pyo.ConcreteModel()
    model.d, model.z = pyo.Param(initialize=3, mutable=True), pyo.Param(initialize=z, mutable=True)
    model.x = pyo.Var(**variable)
    model.need = pyo.Constraint(expr=model.x >= model.d + term(model.z))
    model.cost = pyo.Objective(expr=model.x)
    return model


def test_a_domain_together_with_bounds():
    model = at_least(lambda z: 0, domain=pyo.NonNegativeReals, bounds=(0, 10))
    assert Problem(model).solve().objective_gradient("d").tolist() == [1]
    model.x.setlb(model.z)
    model.z = 5
    assert Problem(model).solve().objective_gradient().tolist() == [0, 1]


TRIGONOMETRIC = [
    f"{a}{name}{h}" for a in ("", "a") for name in ("sin", "cos", "tan") for h in ("", "h")
]


@pytest.mark.parametrize("name", ["exp", "log", "log10", "sqrt", *TRIGONOMETRIC])
def test_smooth_functions_of_a_parameter(name):
    z, function = 1.5 if name == "acosh" else 0.4, getattr(math, name)
    solution = Problem(at_least(lambda z: z**z / (1 + z) * getattr(pyo, name)(z), z)).solve()
    ahead, back = (v**v / (1 + v) * function(v) for v in (z + 1e-6, z - 1e-6))
    assert solution.objective_gradient("z").item() == approx((ahead - back) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("term", "left", "right"),
    [
        (abs, -1, 1),
        (pyo.sqrt, np.nan, np.nan),
        (lambda z: z**1.5, np.nan, 0),
        (pyo.ceil, 0, np.nan),
        (pyo.floor, np.nan, 0),
        (lambda z: pyo.Expr_if(z >= 0, 2 * z, z), 1, 2),
        (lambda z: pyo.Expr_if(z > 0, 1 + pyo.log(z), z), 1, np.nan),
    ],
)
def test_a_corner_affects_only_its_own_parameter(term, left, right):
    solution = Problem(at_least(term)).solve()
    assert solution.objective_gradient("d").item() == solution.jacobian(wrt="d").iloc[0, 0] == 1
    with pytest.warns(KinkWarning, match="z"):
        values = [solution.objective_gradient("z", side).item() for side in ("left", "right")]
        moves = [solution.jacobian("x", "z", side).iloc[0, 0] for side in ("left", "right")]
        gradient = solution.adjoint({"x": 1}).tolist()
    assert [*values, *moves, *gradient] == approx([left, right, left, right, 1, right], nan_ok=True)


@pytest.mark.parametrize(
    ("term", "slope"),
    [(pyo.tanh, 1), (lambda z: pyo.ceil(z + 0.5), 0), (lambda z: pyo.Expr_if(z >= 1, 2, z), 1)],
)
def test_away_from_its_corner_a_function_is_smooth(term, slope):
    assert Problem(at_least(term)).solve().objective_gradient().tolist() == [1, slope]


def test_a_parameter_may_choose_between_expressions():
    model = at_least(lambda z: 0)
    model.cost.set_value(pyo.Expr_if(model.z >= 1, 2 * model.x, 5 * model.x))
    assert Problem(model).solve().objective_gradient().tolist() == [5, 0]


def test_an_infinite_parameter_in_a_product():
    model = at_least(lambda z: 0, z=np.inf)
    model.share = pyo.Param(initialize=0.9, mutable=True)
    model.limit = pyo.Constraint(expr=model.x <= model.share * model.z)
    solution = Problem(model).solve()
    assert solution.objective_gradient().tolist() == [1, 0, 0]
    assert solution.jacobian().loc["x"].tolist() == solution.adjoint({"x": 1}).tolist() == [1, 0, 0]
    assert solution.check().agrees.all()


@pytest.mark.parametrize("default", [pyo.Param.NoValue, 7.0])
def test_a_sparse_param_is_left_as_it_is(default):
    model = pyo.ConcreteModel()
    model.arc = pyo.Param(
        range(3), range(3), initialize={(0, 1): 1.0}, default=default, mutable=True
    )
    model.x = pyo.Var(bounds=(2, 3))
    model.cost = pyo.Objective(expr=model.arc[0, 1] * model.x)
    problem = Problem(model)
    assert problem.solve().objective_gradient()["arc[0,1]"] == 2
    assert list(model.arc.sparse_keys()) == [(0, 1)]
    assert len(problem.solve().parameters) == len(model.arc)
    if default == 7:
        model.arc[2, 2] = 4
        assert problem.solve().parameters[["arc[0,0]", "arc[2,2]"]].tolist() == [7, 4]


def blocks():
    model = pyo.ConcreteModel()
    model.p, model.spare = pyo.Param(initialize=2, mutable=True), pyo.Var(initialize=0)
    model.spare.fix()
    model.b = pyo.Block([1, 2])
    for k, block in model.b.items():
        block.x = pyo.Var()
        block.need = pyo.Constraint(expr=block.x >= k * model.p - model.spare)
    model.b[1].cost = pyo.Objective(expr=model.b[1].x)
    return model


def test_a_block_may_use_parameters_from_outside():
    model = blocks()
    problem = Problem(model.b[1])
    assert problem.solve().objective_gradient().to_dict() == {"p": 1, "spare": -1}
    model.spare.unfix()
    model.spare.setub(0.5)
    assert problem.solve().objective == 1.5


def test_slices_and_references_select_their_members():
    model = blocks()
    model.b[1].cost.expr += model.b[2].x
    model.X, model.P = pyo.Reference(model.b[:].x), pyo.Reference(model.p)
    solution = Problem(model).solve()
    for view in (model.b[:].x, model.X):
        assert solution.jacobian(view, model.P).p.to_dict() == {"b[1].x": 1, "b[2].x": 2}
        assert solution.adjoint([(view, {2: 10, 1: 1})]).p == 21
    assert list(solution.dual_jacobian(model.b[:].need).index) == ["b[1].need", "b[2].need"]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (pk.block, "pyomo.kernel"),
        (lambda: blocks().b, "indexed block"),
        (pyo.AbstractModel, "create_instance"),
        (lambda: None, "concrete Pyomo model"),
    ],
)
def test_what_is_no_concrete_model_is_refused(model, cause):
    with pytest.raises(ModelError, match=cause):
        Problem(model())


def test_labels_are_honoured():
    model = pyo.ConcreteModel()
    model.p = pyo.Param(["west", "east"], initialize=1.0, mutable=True)
    model.q = pyo.Param([1, 2], ["a", "b c"], initialize=0.0, mutable=True)
    model.x = pyo.Var()
    target = model.p["west"] + 10 * model.p["east"] + 100 * model.q[2, "b c"]
    model.cost = pyo.Objective(expr=(model.x - target) ** 2)
    solution = Problem(model).solve()
    table = pd.DataFrame({"b c": [0.1, 7], "a": [5, 5]}, [2, 1])
    for direction in (
        {"p": pd.Series({"east": 1.0, "west": 0.0})},
        {"p": pd.Series({"p[east]": 1.0})},
        [(model.p, {"east": 1})],
        {"p": [0, 1]},
        {"q": table},
        {"q": table.stack()},
    ):
        assert solution.forward(direction).variables["x"] == approx(10)
    with pytest.raises(ModelError, match=r"no parameter 'p\[north\]'"):
        solution.forward({"p": pd.Series({"north": 1.0, "west": 0.0})})
    with pytest.raises(ModelError, match="Give a dict"):
        solution.forward([1, 0])
