"""The OPF's gradient where a unit has no capacity or a set no width, against differences."""

import numpy as np
import pytest
from pytest import approx

from pomodel import Box, RobustOPF
from tests.oracles.days import points, ring
from tests.support import study
from training import ExceedanceCost

ERRORS = np.random.default_rng(0).normal(0, 15, (20, 2))
STEP = 1e-6


@pytest.mark.parametrize("half_width", [[10, 20], [10, 0], [0, 0]])
@pytest.mark.parametrize("changes", [{}, {"pmax_G1": 0}])
def test_the_gradient_by_the_set_is_that_for_a_rise(changes, half_width):
    system = study("case5").system
    opf = RobustOPF(system)
    context = system.context(700, [60, 90], changes=changes)
    loss = ExceedanceCost()
    fields = np.array([[-3.0, 2.0], half_width])
    dispatch = opf.solve(context, Box(*fields))
    score = loss(dispatch, ERRORS)
    gradient = dispatch.set_gradient(score.grad_a, score.grad_b)
    moved = fields + STEP * np.eye(4).reshape(4, 2, 2)
    rises = [loss(opf.solve(context, Box(*each)), ERRORS).value - score.value for each in moved]
    found = np.append(gradient["center_mw"], gradient["half_width_mw"])
    assert found == approx(np.array(rises) / STEP, rel=1e-3, abs=0.1)


def test_so_is_that_of_a_period_within_a_horizon():
    system = ring(0, count=3)
    opf = RobustOPF(system)
    contexts, boxes = points(system, 0)

    def period_at(width):
        box = Box(boxes[1].center_mw, [10, width])
        return opf.solve_horizon(contexts, [boxes[0], box, boxes[2]]).periods[1]

    period = period_at(0)
    exposure = period.exposure
    gradient = period.set_gradient(0 * exposure.a, 0 * exposure.b)["half_width_mw"][1]
    assert gradient == approx((period_at(1e-4).scheduled_cost - period.scheduled_cost) / 1e-4, 1e-3)
