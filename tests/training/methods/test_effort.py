"""The default number of workers."""

import pytest

from cases.runs.runner import solves_of
from sensitivity import Solver
from tests.support import study
from training import Settings
from training.methods.effort import default_count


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
    solves = solves_of(study(name), method, Settings(), None)
    assert default_count(study(name).system, Solver(solver), solves) == count
