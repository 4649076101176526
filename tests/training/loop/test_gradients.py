import pytest

from tests.benchmarks.gradients import check


@pytest.mark.parametrize(("name", "points"), [("case5", 25), ("rts", 5)])
def test_solution_and_losses_match_central_differences(name, points):
    for what, counts in check(name, points).items():
        assert counts["wrong"] == 0, what
        assert counts["match"] >= points - 1, what
