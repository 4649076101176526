"""Sweeps, the KKT conditions as text, and the right-hand side of the KKT system."""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest

from sensitivity import InfeasibleError, ModelError, Problem
from tests.oracles.random_qp import random_qp
from tests.sensitivity.nonlinear.known import KNOWN, model_of


def merit_order():
    """Units of 1, 2 and 1 MW at 10, 20 and 30 $/MWh meet the demand p."""

    def formulas(p, q, a, b, c):
        return 10 * a + 20 * b + 30 * c, a + b + c == p

    return model_of(formulas, [0, 0, 0], [(0, 1), (0, 2), (0, 1)])


@pytest.mark.parametrize("values", [[0.5, 3.5, 4.5], [4.5, 3, 2, 1, 0.5]])
def test_a_sweep_finds_each_kink_once_whether_it_lies_on_a_value_or_between(values):
    model = merit_order()
    sweep = Problem(model).sweep("p", values)
    assert sweep.kinks.index.tolist() == pytest.approx([1, 3, 4], abs=2e-6)
    assert sweep.kinks.tolist()[:2] == [[f"x[{k}].bounds", f"x[{k + 1}].bounds"] for k in (1, 2)]
    assert "no solution" in sweep.kinks.iloc[2]
    assert sweep.variables.index.tolist() == values
    assert sweep.variables.loc[0.5].tolist() == [0.5, 0, 0]
    assert (sweep.objective[0.5], sweep.duals.loc[0.5, "c[1]"]) == pytest.approx((5, 10))
    assert sweep.variables.loc[4.5].isna().all()
    assert (model.p.value, model.x[1].value) == (1, 0)


def test_a_sweep_has_the_dual_of_a_constraint_whose_bound_is_infinite():
    model = model_of(lambda p, q, a: ((a - 3) ** 2, a <= p, a <= q), [0])
    model.q = np.inf
    sweep = Problem(model).sweep("p", [4, 0.5])
    assert list(sweep.duals) == list(Problem(model).solve().duals.index) == ["c[1]", "c[2]"]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_nonlinear_sweep_and_its_plot():
    model = KNOWN["weakly_active_bound"].model()
    values = np.linspace(0.3, 3, 6)
    sweep = Problem(model, "ipopt").sweep(model.p, values)
    assert sweep.variables["x[1]"].to_numpy() == pytest.approx(np.log(values.clip(1)))
    assert sweep.duals["x[1].bounds"].to_numpy() == pytest.approx((1 - values).clip(0))
    assert sweep.kinks.index.tolist() == pytest.approx([1], abs=1e-6)
    figure = sweep.plot(of=model.x)
    at, drawn = figure.axes[0].lines[0].get_data()
    assert drawn == pytest.approx(np.log(np.clip(at, 1, None)), abs=1e-9)
    assert len(at) > len(values)
    plt.close(figure)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_sweep_finds_where_a_nonlinear_model_ceases_to_have_a_solution():
    model = model_of(lambda p, q, a: (a, a**2 <= p), [1])
    sweep = Problem(model, "ipopt").sweep("p", [-1, 4])
    assert sweep.objective.tolist() == pytest.approx([np.nan, -2], nan_ok=True)
    assert sweep.kinks.index.tolist() == pytest.approx([0], abs=1e-5)


@pytest.mark.parametrize(
    ("parameter", "values", "error", "message"),
    [
        (["p", "q"], [0, 1], ModelError, "one parameter, but got p, q"),
        ("x", [0, 1], ModelError, "no parameter 'x'"),
        ("p", [1, np.nan], ModelError, "two finite values"),
        ("p", "many", ModelError, "two finite values"),
        ("p", [5, 6], InfeasibleError, "any of these values of p"),
    ],
)
def test_a_bad_sweep_is_refused(parameter, values, error, message):
    with pytest.raises(error, match=message):
        Problem(merit_order()).sweep(parameter, values)


def test_the_conditions_as_text():
    def formulas(p, q, a, b):
        return pyo.log(a) + p * b, a * b >= q, a - b == 1, pyo.tanh(b) <= 1

    model = model_of(formulas, [2, 1], [(0, 3), (None, None)])
    model.cost.sense = pyo.maximize
    assert Problem(model, "ipopt").conditions().splitlines() == [
        "Stationarity",
        "  x[1]:  -1/x[1] + x[2]*y[c[1]] + y[c[2]] + y[x[1].bounds] = 0",
        "  x[2]:  - p + x[1]*y[c[1]] - y[c[2]] + ∂c[3]/∂x[2]*y[c[3]] = 0",
        "Feasibility and complementarity",
        "  x[1]*x[2] >= q,  y[c[1]] <= 0,  and one of the two is tight",
        "  x[1] - x[2] = 1,  y[c[2]] has either sign",
        "  tanh(x[2]) <= 1,  y[c[3]] >= 0,  and one of the two is tight",
        "  0 <= x[1] <= 3,  y[x[1].bounds] < 0 only at the lower end, > 0 only at the upper",
    ]


@pytest.mark.parametrize("model", [random_qp(1)[0], KNOWN["hs71"].model(), KNOWN["hs63"].model()])
def test_the_matrix_and_its_right_hand_side_give_the_jacobians(model):
    solution = Problem(model, "ipopt").solve()
    kkt, n = solution.kkt, len(solution.variables)
    found = np.linalg.solve(kkt.matrix, kkt.right_hand_side)
    assert found[:n] == pytest.approx(solution.jacobian().to_numpy(), abs=1e-10)
    assert -found[n:] == pytest.approx(solution.dual_jacobian(kkt.labels[n:]).to_numpy(), abs=1e-9)


def test_a_model_without_a_mutable_param_gets_a_hint():
    model = pyo.ConcreteModel()
    model.target, model.x = pyo.Param(initialize=3), pyo.Var()
    model.cost = pyo.Objective(expr=(model.x - model.target) ** 2)
    with pytest.warns(UserWarning, match="mutable=True") as caught:
        assert Problem(model).solve().jacobian().shape == (1, 0)
    assert caught[0].filename == __file__
