"""Work side by side."""

import threading
import time

import pytest

from training.lanes import end_if_abandoned, side_by_side


def test_results_keep_the_order_of_the_calls():
    second_is_done = threading.Event()
    calls = [lambda: second_is_done.wait() and "first", lambda: second_is_done.set() or "second"]
    assert side_by_side(calls, 2) == ["first", "second"]


def test_a_failure_ends_the_other_lanes_and_is_the_error_raised():
    def endless():
        while True:
            end_if_abandoned()
            time.sleep(0.001)

    with pytest.raises(ZeroDivisionError):
        side_by_side([endless, endless, lambda: 1 / 0], 3)
