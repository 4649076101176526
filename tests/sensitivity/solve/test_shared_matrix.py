"""Many problems pivoted together, against the same ones solved one by one."""

import numpy as np
import pyomo.environ as pyo
import pytest

from sensitivity import InfeasibleError, Solver
from sensitivity.compile.compiler import Compiler
from sensitivity.core import Need, solve_batch
from sensitivity.solve.single import solve_single


def solve_for_values(program, thetas, solver):
    return solve_batch(program, thetas, solver, need=Need.VALUE)


def not_pivoted(optima):
    return len(optima) - optima.methods.count("dual simplex")


def problems(seed, curved, count=20):
    """Boxed variables, a few soft rows and a singleton row. θ moves their bounds."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.t = pyo.Param(range(4), initialize=0, mutable=True)
    m.x = pyo.Var(range(9), bounds=lambda m, j: (0, 2 + m.t[3] * m.t[2] / 9 if j == 0 else j % 4))
    m.slack = pyo.Var(range(3), (1, -1), bounds=(0, None))
    m.rows = pyo.ConstraintList()
    for i, weights in enumerate(rng.normal(size=(3, 9)).round(1).tolist()):
        body = sum(w * m.x[j] for j, w in enumerate(weights)) + m.slack[i, 1] - m.slack[i, -1]
        m.rows.add((m.t[i] - i, body, m.t[i] + i))
    m.rows.add(-2 * m.x[1] >= -1 - m.t[0] / 9)
    squares = rng.uniform(0, 2, 9) * (rng.random(9) < curved)
    costs = zip(rng.integers(-3, 4, 9).tolist(), squares.tolist(), m.x.values(), strict=True)
    m.cost = pyo.Objective(
        expr=sum(c * x + h * x**2 for c, h, x in costs) + 20 * sum(m.slack.values())
    )
    return m, rng.uniform(-3, 3, (count, 4))


@pytest.mark.parametrize("curved", [0, 0.5, 1])
@pytest.mark.slow
def test_values_and_gradients_equal_those_of_single_solves(curved):
    by_solver = 0
    for seed in range(8):
        model, thetas = problems(seed, curved)
        program = Compiler(model).program()
        together = solve_for_values(program, thetas, Solver())
        singles = [solve_single(program, theta, Solver()) for theta in thetas]
        assert together.values() == pytest.approx([each.value() for each in singles], abs=1e-7)
        weights = np.arange(len(thetas), dtype=float)
        gradient = weights @ [each.value_gradient() for each in singles]
        assert weights @ together.value_gradients() == pytest.approx(gradient, abs=1e-5)
        by_solver += not_pivoted(together)
    assert by_solver <= 3


def test_a_wrong_pivot_is_caught_and_solved_again(monkeypatch):
    model, thetas = problems(0, 0, count=300)
    program = Compiler(model).program()
    right = solve_for_values(program, thetas, Solver())

    def wrong(curvature, cost, A, lower, upper):
        return np.ones((len(lower), len(cost))), np.zeros((len(lower), len(A)))

    monkeypatch.setattr("sensitivity.solve.shared_matrix.pivot_together", wrong)
    again = solve_for_values(program, thetas[:20], Solver())
    assert (not_pivoted(right), not_pivoted(again)) == (0, 20)
    assert again.values() == pytest.approx(right.values()[:20])


def test_many_curved_variables_go_to_the_solver(monkeypatch):
    model, thetas = problems(0, 1)
    program = Compiler(model).program()
    pivoted = solve_for_values(program, thetas, Solver())
    monkeypatch.setattr("sensitivity.solve.shared_matrix.MAX_CURVED", 3)
    solved = solve_for_values(program, thetas, Solver())
    assert not_pivoted(pivoted) < not_pivoted(solved) == len(thetas)
    assert solved.values() == pytest.approx(pivoted.values(), abs=1e-7)


def test_moving_costs_go_to_the_solver_and_an_infeasible_member_is_named():
    model, thetas = problems(1, 0, count=4)
    model.cost.expr += model.t[0] * model.x[2]
    program = Compiler(model).program()
    found = solve_for_values(program, thetas, Solver())
    assert not_pivoted(found) == 4
    assert found.values()[3] == pytest.approx(solve_single(program, thetas[3], Solver()).value())
    model, thetas = problems(1, 0, count=4)
    thetas[2, 0] = -50
    with pytest.raises(InfeasibleError, match=r"rows\[4\]"):
        solve_for_values(Compiler(model).program(), thetas, Solver()).raise_first_error()
