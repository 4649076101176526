"""Work side by side, and the default number of workers."""

import threading
import time

import pytest

from cases.runs.runner import solves_of
from sensitivity import Solver
from tests.support import study
from training import Settings
from training.lanes import end_if_abandoned, side_by_side
from training.methods.effort import default_count


def test_results_keep_the_order_of_the_calls():
    second_is_done = threading.Event()
    calls = [lambda: second_is_done.wait(60) and "first", lambda: second_is_done.set() or "second"]
    assert side_by_side(calls, 2) == ["first", "second"]


def test_a_failure_ends_the_other_lanes_and_is_the_error_raised():
    def endless():
        while True:
            end_if_abandoned()
            time.sleep(0.001)

    with pytest.raises(ZeroDivisionError):
        side_by_side([lambda: side_by_side([endless, endless], 2), lambda: 1 / 0], 2)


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
