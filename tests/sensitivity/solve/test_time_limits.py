"""The clock changes no result. A time limit that the user sets ends in an error that names it."""

from itertools import count
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest

from pomodel import Box, RobustOPF
from sensitivity import FallbackWarning, Layer, Problem, Solver, TimeLimitError, clock
from sensitivity.solve import solvers
from tests.oracles.random_qp import random_qp
from tests.sensitivity.nonlinear.known import KNOWN
from tests.support import opfs_of, study
from training import evaluate, fit


@pytest.fixture
def slow_down(monkeypatch):
    """After a call of this, each look at the clock takes 400 s."""
    slow = SimpleNamespace(monotonic=count(0, 400).__next__)
    return lambda: monkeypatch.setattr(clock, "time", slow)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["auto", "highs", "piqp", "ipopt", "pounce"])
def test_by_default_a_slow_machine_gives_the_same_solution(solver, slow_down):
    model, planted = random_qp(1)
    slow_down()
    solution = Problem(model, solver).solve()
    assert solution.variables.tolist() == pytest.approx(planted.tolist())
    assert solution.check().agrees.all()


def test_by_default_a_slow_machine_gives_the_same_dispatch(slow_down):
    system = study("case5").system
    usual = opfs_of(system)(Box).solve()
    slow_down()
    assert RobustOPF(system).solve().objective == usual.objective


def test_the_time_limit_covers_polish_and_analysis(slow_down):
    problem = Problem(random_qp(1, weak=True)[0], Solver(time_limit=1000))
    solution = problem.solve()
    slow_down()
    for call in (problem.solve, solution.jacobian, solution.check):
        with pytest.raises(TimeLimitError, match="time limit of 1000 s.*--time-limit"):
            call()


def test_a_time_limit_is_no_gap_in_a_sweep_and_no_member_of_a_layer(slow_down):
    model = KNOWN["hs71"].model()
    solver = Solver("ipopt", time_limit=1000)
    slow_down()
    with pytest.raises(TimeLimitError, match="1000 s"):
        Problem(model, solver).sweep(model.p, [1, 1.1])
    with pytest.raises(TimeLimitError, match="1000 s"):
        Layer(model, [model.p], [model.x], solver=solver)([1, 1.1])


def test_a_time_limit_is_no_failed_period_of_an_evaluation(slow_down):
    case = study("case5")
    policy = fit("full", RobustOPF(case.system), case.train).policy
    opf = RobustOPF(case.system, solver=Solver("auto", time_limit=100))
    slow_down()
    with pytest.raises(TimeLimitError, match="100 s"):
        evaluate(opf, policy, case.test)


@pytest.mark.parametrize(
    "solver", [Solver("highs", {"time_limit": 0.0}), Solver("ipopt", {"max_wall_time": 1e-12})]
)
def test_a_time_limit_among_the_options_leads_to_no_fallback(solver):
    with pytest.raises(TimeLimitError, match="among the solver's options"):
        Problem(random_qp(1)[0], solver).solve()


@pytest.mark.parametrize(
    ("name", "option"),
    [("gurobi_direct", "TimeLimit"), ("gurobi_persistent", "TimeLimit"), ("cplex", "timelimit")],
)
def test_only_a_limit_that_is_set_reaches_a_solver_of_pyomo(name, option, monkeypatch):
    calls = []

    def solve(model, options, timelimit=None):
        calls.append((options, timelimit))
        raise RuntimeError("no licence")

    unlicensed = SimpleNamespace(available=lambda **_: True, solve=solve)
    monkeypatch.setattr(type(pyo.SolverFactory), "__call__", lambda *_: unlicensed)
    monkeypatch.setattr(solvers, "_methods_of", solvers._methods_of.__wrapped__)
    monkeypatch.setattr(solvers.factory, "interface", solvers.factory.interface.__wrapped__)
    for solver in (Solver(name), Solver(name, time_limit=5e5)):
        with pytest.warns(FallbackWarning, match="no licence"):
            Problem(random_qp(1)[0], solver).solve()
    assert calls[0] == ({}, None)
    options, timelimit = calls[-1]
    assert 0 < options[option] <= timelimit <= 5e5
