import numpy as np
import pytest

from cases.studies.sources import locate
from pomodel import RobustOPF, System, read_network
from sensitivity import FallbackWarning, Problem, Solver, SolverError, SolverUnavailableError
from sensitivity.qp import QP, residuals
from sensitivity.solve.solvers import duals, highs
from sensitivity.sparse import Triplets, diagonal
from tests.benchmarks.solvers import SOLVERS, disagreement, policy_disagreement
from tests.random_qp import random_qp


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_solvers_agree_with_highs(solver):
    assert disagreement("case5", solver, 6).max() < 1e-6
    assert disagreement("rts", solver, 1).max() < 1e-6
    assert policy_disagreement(solver, 3) < 1e-6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sign", [0, 1, -1])
def test_duals_of_any_sign_or_none_are_recovered(sign, monkeypatch):
    monkeypatch.setattr(
        "sensitivity.solve.solvers.factory.multipliers",
        lambda qp, x, y: duals.multipliers(qp, x, sign * y),
    )
    model, _ = random_qp(1)
    theirs, ours = (Problem(model, solver).solve() for solver in ("pounce", "highs"))
    assert theirs.duals.tolist() == pytest.approx(ours.duals.tolist())


@pytest.mark.filterwarnings("error::sensitivity.FallbackWarning")
def test_quadratic_costs_need_no_fallback():
    system = System(read_network(locate("matpower:case118")))
    assert RobustOPF(system, regularization=0).solve().solver == "highs (hipo)"


def test_a_fallback_is_reported():
    model, planted = random_qp(1)
    with pytest.warns(FallbackWarning, match="Fell back to highs .* after appsi_highs"):
        solution = Problem(model, "appsi_highs").solve()  # It takes no quadratic objective.
    assert solution.variables.tolist() == pytest.approx(planted.tolist())


def test_a_wrong_answer_is_never_passed_on(monkeypatch):
    model, planted = random_qp(2)
    monkeypatch.setattr(highs, "_run", lambda _, qp: (np.full(qp.n, 9.0), np.ones(qp.m + qp.n)))
    assert Problem(model).solve().variables.tolist() == pytest.approx(planted.tolist())
    monkeypatch.setattr("sensitivity.solve.refine.rounds.polish", lambda *_, steps: None)
    with pytest.raises(SolverError, match="fails the KKT check"):
        Problem(model).solve()


@pytest.mark.parametrize("name", ["highs", "piqp", "ipopt"])
def test_options_reach_the_solver(name):
    with pytest.raises(SolverUnavailableError, match="no_such_option"):
        Problem(random_qp(1)[0], Solver(name, {"no_such_option": 1})).solve()


@pytest.mark.parametrize(
    ("name", "advice"), [("mosek", "pip install mosek"), ("higs", "mean 'highs'")]
)
def test_a_missing_solver_says_what_to_do(name, advice):
    with pytest.raises(SolverUnavailableError, match=advice):
        Solver(name)


def test_huge_multipliers_that_cancel_prove_nothing():
    # min x² with x ≤ 1 and −x ≤ −1, where rounding swallows the gradient 2x.
    A = Triplets(np.array([0, 1]), np.array([0, 0]), np.array([1.0, -1.0]), (2, 1))
    qp = QP(
        diagonal(np.array([2.0])), np.zeros(1), A, np.full(3, -np.inf), np.array([1, -1, np.inf])
    )
    assert residuals(qp, np.ones(1), np.array([0, 2.0, 0])).acceptable
    assert not residuals(qp, np.ones(1), np.array([1e17, 1e17, 0])).acceptable
