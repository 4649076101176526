"""The default number of workers."""

from unittest.mock import Mock

import pytest

from cases.run import count_solves
from pomodel.planning.separate import solve_separately
from sensitivity import Solver
from tests.support import study
from training import Settings, Workers, fit
from training.methods.effort import default_count
from training.methods.registry import solves_to_fit


@pytest.mark.parametrize(
    ("name", "method", "solver", "count"),
    [
        ("rts", "prescribed", "auto", 3),
        ("rts", "prescribed", "highs", 3),
        ("case5", None, "auto", 3),
        ("case5", "percentile", "auto", 1),
        ("rts", "prescribed", "pounce", 1),
    ],
)
def test_only_a_long_run_with_our_solvers_takes_the_cores(monkeypatch, name, method, solver, count):
    monkeypatch.setattr("loky.cpu_count", lambda: 3)
    solves = count_solves(study(name), method, Settings(), None)
    assert default_count(study(name).system, Solver(solver), solves) == count


def test_the_estimate_is_within_a_factor_of_two_of_the_solves_made(monkeypatch):
    solve = Mock(wraps=solve_separately)
    monkeypatch.setattr("pomodel.plan.solve_separately", solve)
    case, settings = study("case5"), Settings(epochs=50, batch_size=2)
    with Workers(1) as workers:
        fit("single", case.system, case.train, settings, workers=workers)
    periods = sum(len(call.args[2]) for call in solve.call_args_list)
    assert 0.5 <= periods / solves_to_fit(["single"], settings) <= 2
