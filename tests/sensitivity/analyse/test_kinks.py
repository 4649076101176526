"""One-sided derivatives with closed forms, and a check that can fail."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from sensitivity import KinkWarning, Problem
from sensitivity.analyse.kinks import Piece

pytestmark = pytest.mark.filterwarnings("ignore::sensitivity.NotUniqueWarning")


def tie(penalty, p=0.0):
    model = pyo.ConcreteModel()
    model.p = pyo.Param(initialize=p, mutable=True)
    model.x = x = pyo.Var(range(3), bounds=(0, None))
    model.need = pyo.Constraint(expr=x[0] + x[1] >= 10)
    model.room = pyo.Constraint(expr=x[0] + x[1] + x[2] <= 20)
    model.cost = pyo.Objective(expr=(1 + model.p) * (x[0] + penalty * x[2]) + x[1])
    return model


@pytest.mark.parametrize("penalty", [1e6, 1e12])
def test_a_large_price_hides_no_tie(penalty):
    solution = Problem(tie(penalty)).solve()
    with pytest.warns(KinkWarning):
        slopes = [solution.objective_gradient(side=side).item() for side in ("left", "right")]
    assert slopes == approx([10, 0])
    assert solution.kinks().loc["p"].tolist()[1:] == approx([10, 0])
    row = solution.check().loc["p", "objective"]
    assert row.agrees
    assert [row.finite_difference_left, row.finite_difference] == approx([10, 0], abs=1e-6)


def test_check_notices_a_kink_that_the_analysis_misses(monkeypatch):
    monkeypatch.setattr(Piece, "breaks_a_tie", False)
    monkeypatch.setattr(Piece, "is_smooth", True)
    row = Problem(tie(1e6)).solve().check().loc["p", "objective"]
    assert not row.kink
    assert not row.agrees


def test_a_kink_just_beside_the_point_is_flagged_on_its_side():
    model = tie(1e6)
    model.cost.expr -= 1e-9 * model.x[0]
    solution = Problem(model).solve()
    with pytest.warns(KinkWarning, match=r"near a kink.*p \(x\[1\].bounds, after 1e-09"):
        assert solution.objective_gradient().item() == approx(10)
    with pytest.raises(pytest.fail.Exception), pytest.warns(KinkWarning):
        solution.objective_gradient(side="left")


def test_a_weight_of_zero_on_a_square_has_one_side():
    model = tie(1)
    model.cost.set_value(model.x[0] + model.x[1] + model.p * (model.x[0] - 14) ** 2 + model.x[2])
    solution = Problem(model).solve()
    with pytest.warns(KinkWarning):
        slopes = [solution.objective_gradient(side=side).item() for side in ("left", "right")]
    assert slopes == approx([np.nan, 16], nan_ok=True)


def test_a_derivative_that_rests_on_a_free_choice_is_nan():
    model = pyo.ConcreteModel()
    model.p = pyo.Param(initialize=0.0, mutable=True)
    model.any, model.copy = pyo.Var(bounds=(0, 1)), pyo.Var()
    model.link = pyo.Constraint(expr=model.copy == model.p * model.any)
    model.cost = pyo.Objective(expr=0 * model.any)
    with pytest.warns(KinkWarning, match="not unique"):
        assert Problem(model).solve().jacobian("copy").isna().all(axis=None)


def test_ranges_see_a_small_price_beside_a_large_one():
    ranges = Problem(tie(1e12, p=0.5)).solve().ranges()
    assert ranges.loc["p", ["lower", "upper"]].tolist() == approx([0, np.inf], abs=1e-9)
