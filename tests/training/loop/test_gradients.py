import pytest

from tests.oracles.gradients import check, check_redispatch


@pytest.mark.parametrize(("name", "points"), [("case5", 25), ("rts", 5)])
@pytest.mark.slow
def test_solution_and_losses_match_central_differences(name, points):
    for what, counts in (check(name, points) | check_redispatch(name, points // 2)).items():
        assert counts["wrong"] == 0, what
        assert counts["match"] >= counts.total() - 1, what
