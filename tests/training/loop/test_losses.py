"""Losses against their definitions."""

from dataclasses import replace

import numpy as np
import pytest

from pomodel import RobustOPF
from tests.support import REFERENCE, reference_point
from training import (
    CVaR,
    ExceedanceCost,
)


@pytest.fixture(scope="module")
def dispatch():
    system, context, box = reference_point(REFERENCE[0])
    return RobustOPF(system).solve(context, box)


def test_losses_equal_their_definitions(dispatch):
    errors = np.random.default_rng(0).normal(0, 15, (400, 2))
    excess = dispatch.exposure.excess(errors)
    expected = dispatch.scheduled_cost + 2000 * excess.clip(0).sum(axis=1).mean()
    assert ExceedanceCost()(dispatch, errors).value == pytest.approx(expected)
    worst = np.sort(excess.max(axis=1))
    loss = CVaR(
        risk=0.05, multiplier=1, multiplier_step=0, threshold_step=0, threshold_mw=worst[-21]
    )
    assert loss(dispatch, errors).statistics["cvar_mw"] == pytest.approx(worst[-20:].mean())


def test_idle_generators_do_not_pin_cvar_at_zero(dispatch):
    loss = CVaR(risk=0.1, multiplier=1, multiplier_step=0, threshold_step=0, threshold_mw=-1e-3)
    calm = np.zeros((5, 2))
    assert loss(dispatch, calm).statistics["cvar_mw"] < 0
    assert replace(loss, all_rows=True)(dispatch, calm).statistics["cvar_mw"] > 0


def test_multiplier_follows_cvar_and_stays_positive():
    loss = CVaR(risk=0.1, multiplier=5, multiplier_step=2, threshold_step=0.5)
    moved = loss.updated({"cvar_mw": 3, "tail_share": 0.3})
    assert (moved.multiplier, moved.threshold_mw) == pytest.approx((11, 1))
    assert loss.updated({"cvar_mw": -30, "tail_share": 0}).multiplier == 0
