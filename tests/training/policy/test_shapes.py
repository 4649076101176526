"""Shapes keep their sets physical."""

import numpy as np
import pytest

from pomodel import InputError
from pomodel.sets import parameters
from training.policy import shapes
from training.policy.shapes import ClippedBox, ClippedDeployment, StatedRequirement

UNIT, SIGN = np.array([2.0, 3.0]), np.array([1, -1])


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


@pytest.mark.parametrize(
    ("kind", "arguments", "size"),
    [
        (shapes.CenterAndWidth, [10.0], 4),
        (shapes.ClippedBox, [UNIT, 1.2], 4),
        (shapes.ClippedBudget, [UNIT, 1.2], 6),
        (shapes.ClippedTransform, [UNIT], 8),
        (shapes.WholeEllipsoid, [UNIT], 8),
        (shapes.ClippedDeployment, [UNIT, 1.2], 4),
        (shapes.SharedRequirement, [4.0, SIGN], 2),
        (shapes.StatedRequirement, [4.0, SIGN], 2),
    ],
)
def test_a_batch_equals_its_periods_and_has_the_gradient_of_its_sets(kind, arguments, size):
    class OnePeriodAtATime(kind):
        def gradient(self, outputs, physical, grad):
            assert outputs.ndim == 1
            return super().gradient(outputs, physical, grad)

    rng = np.random.default_rng(0)
    outputs, step = rng.normal(size=(2, 30, size))
    physical = -rng.uniform(0, 4, (30, 2)), rng.uniform(0, 4, (30, 2))
    sets = shapes.sets_from(kind(*arguments), outputs, physical)
    grad = {name: rng.normal(size=values.shape) for name, values in sets.fields.items()}
    for shape in (kind(*arguments), OnePeriodAtATime(*arguments)):
        moved = shapes.sets_from(shape, outputs + 1e-7 * step, physical)
        assert type(moved.at(0)) is type(shape(outputs[0], (physical[0][0], physical[1][0])))
        change = sum((grad[k] * (moved.fields[k] - sets.fields[k])).sum() for k in grad) / 1e-7
        gradient = shapes.gradient_of_outputs(shape, outputs, physical, grad)
        assert (gradient * step).sum() == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize("output", [np.nan, np.inf, 1e12])
def test_outputs_that_have_diverged_are_refused(output):
    physical = np.full((1, 2), -10.0), np.full((1, 2), 10.0)
    with pytest.raises(InputError, match="must be finite"):
        shapes.sets_from(shapes.CenterAndWidth(UNIT), np.array([[0, 0, 1, output]]), physical)
