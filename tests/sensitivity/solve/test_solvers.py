import numpy as np
import pytest

from cases.studies.sources import locate
from pomodel import RobustOPF, System, read_network
from sensitivity import FallbackWarning, Problem, Solver, SolverError, SolverUnavailableError
from sensitivity.qp import QP
from sensitivity.solve import solvers
from sensitivity.solve.check import passes_at_typical_sizes
from sensitivity.solve.solvers import duals, highs, piqp
from sensitivity.sparse import Triplets, diagonal
from tests.oracles.random_qp import random_qp
from tests.oracles.solvers import disagreement, policy_disagreement
from tests.support import IPOPT, study


@pytest.mark.parametrize("solver", [IPOPT, "piqp", "pounce"])
@pytest.mark.slow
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
    assert RobustOPF(system, regularization=0, solver="highs").solve().solver == "highs (hipo)"


def test_the_default_solver_of_an_opf_follows_its_objective():
    system = study("case5").system
    assert RobustOPF(system).solve().solver == "piqp"
    assert RobustOPF(system, regularization=0).solve().solver == "highs (simplex)"
    with pytest.raises(SolverUnavailableError, match="Options belong to one solver"):
        Solver("auto", {"max_iter": 3})


def test_a_fallback_is_reported():
    model, planted = random_qp(1)
    with pytest.warns(FallbackWarning, match="Fell back to highs .* after appsi_highs"):
        solution = Problem(model, "appsi_highs").solve()  # It takes no quadratic objective.
    assert solution.variables.tolist() == pytest.approx(planted.tolist())


def test_a_wrong_answer_is_never_passed_on(monkeypatch):
    model, planted = random_qp(2)
    for interface in (highs, piqp):
        monkeypatch.setattr(
            interface, "_run", lambda _, qp: (np.full(qp.n, 9.0), np.ones(qp.m + qp.n))
        )
    assert Problem(model).solve().variables.tolist() == pytest.approx(planted.tolist())
    monkeypatch.setattr("sensitivity.solve.refine.refinement.polish", lambda *_, steps: None)
    with pytest.raises(SolverError, match="fails the KKT check"):
        Problem(model).solve()


@pytest.mark.parametrize("name", ["highs", "piqp", IPOPT])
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
    assert passes_at_typical_sizes(qp, np.ones(1), np.array([0, 2.0, 0]))
    assert not passes_at_typical_sizes(qp, np.ones(1), np.array([1e17, 1e17, 0]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ipopt", [{"acceptable_tol": 1, "max_iter": 300}]),
        ("piqp", [{"kkt_solver": "sparse_ldlt_cond"}]),
        ("highs", [{"threads": 2}, {"threads": 1}, {}]),
    ],
)
def test_options_as_the_solvers_document_them(name, options, capfd):
    model, planted = random_qp(1)
    for each in options:
        found = Problem(model, Solver(name, each)).solve().variables
        assert found.tolist() == pytest.approx(planted.tolist())
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("name", ["glpk", "cbc"])
def test_a_solver_of_linear_programs_says_that_it_takes_no_qp(name, monkeypatch):
    monkeypatch.setattr(solvers, "_methods_of", solvers._methods_of.__wrapped__)
    monkeypatch.setattr(solvers.factory, "interface", lambda _: None)
    with pytest.raises(SolverUnavailableError, match="solves only linear programs"):
        Solver(name)
    monkeypatch.setattr(solvers.factory, "interface", lambda _: name)
    with pytest.warns(FallbackWarning, match="objective is quadratic.*regularization = 0"):
        Problem(random_qp(1)[0], name).solve()
