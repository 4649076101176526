"""The loss through both stages, and the weighted sample that it solves."""

from dataclasses import replace

import numpy as np
import pytest

from pomodel import Box, RobustOPF
from tests.oracles.angle_redispatch import operating_cost
from tests.support import study
from training import RedispatchCost
from training.samplers.tails import tail_sample


@pytest.fixture(scope="module")
def dispatch():
    return RobustOPF(study("case5").system, recourse="redispatch").solve(
        None, Box([0, 0], [20, 30])
    )


def test_the_loss_is_the_mean_operating_cost(dispatch):
    errors = np.array([[0, 0], [-45, -30], [30, 60], [-40, 50.0]])
    costs = [operating_cost(dispatch, dispatch.context.forecast_mw + error) for error in errors]
    score = RedispatchCost()(dispatch, errors)
    assert score.value == pytest.approx(np.mean(costs))
    assert score.statistics["exceedance_rate"] == 0.5
    assert RedispatchCost(multiplier=2)(dispatch, errors).value > score.value + 1000


def test_the_sample_keeps_the_worst_errors_and_has_no_bias():
    errors = np.random.default_rng(0).normal(0, 20, (2000, 2))
    sign = np.array([1, -1])

    def shortage(rows):
        return (-rows @ sign - 60).clip(0)

    estimates = []
    for k in range(200):
        kept, weights = tail_sample(errors, sign, 64, np.array([k, 0.0]))
        assert np.sort(kept @ sign)[:4].tolist() == np.sort(errors @ sign)[:4].tolist()
        assert (len(kept), weights.sum()) == pytest.approx((64, 1))
        estimates.append(weights @ shortage(kept))
    exact = shortage(errors).mean()
    assert np.mean(estimates) == pytest.approx(exact, rel=0.02)
    assert np.std(estimates) < 0.1 * shortage(errors).std() / 8  # that of 64 plain draws


def test_the_multiplier_follows_the_rate_and_stays_at_one_or_more():
    loss = RedispatchCost(risk=0.01)
    assert loss.updated({"exceedance_rate": 0.5}).multiplier == pytest.approx(1.1)
    assert loss.updated({"exceedance_rate": 0}).multiplier == 1
    assert replace(loss, multiplier=2).updated({"exceedance_rate": 0}).multiplier < 2
    assert RedispatchCost().updated({"exceedance_rate": 0.5}).multiplier == 1
