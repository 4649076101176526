"""Shapes keep their sets physical."""

import numpy as np
import pytest

from pomodel.sets import parameters
from training.policy.shapes import ClippedBox, ClippedDeployment, StatedRequirement


def test_clipped_box_stays_physical():
    physical = np.array([-10.0, -10.0]), np.array([50.0, 50.0])
    box = ClippedBox(np.ones(2))(np.array([-99.0, 8.0, 20.0, 2.0]), physical)
    assert (box.center_mw.tolist(), box.half_width_mw.tolist()) == ([5, 5], [15, 0])


@pytest.mark.parametrize(
    ("shape", "outputs"),
    [
        (ClippedDeployment(np.array([2.0, 3.0]), 1.2), [-9.0, 4.0, 6.0, -1.0]),
        (StatedRequirement(2.0, np.array([1, -1])), [90.0, -1.0]),
    ],
)
def test_gradients_match_finite_differences(shape, outputs):
    physical, rng = (np.array([-10.0, -20.0]), np.array([50.0, 30.0])), np.random.default_rng(0)
    outputs = np.array(outputs)
    weights = {name: rng.normal(size=2) for name in parameters(shape(outputs, physical))}

    def value(x):
        return sum(weights[name] @ v for name, v in parameters(shape(x, physical)).items())

    slopes = [
        (value(outputs + step) - value(outputs)) / 1e-6 for step in 1e-6 * np.eye(len(outputs))
    ]
    assert shape.gradient(outputs, physical, weights) == pytest.approx(slopes, abs=1e-5)
