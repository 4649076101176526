"""Optimisers on problems with known answers."""

import numpy as np
import pytest

from training import (
    SGD,
    Adam,
)


@pytest.mark.parametrize("optimiser", [SGD(0.1, momentum=0.3), Adam(0.2)])
def test_optimisers_find_the_bottom_of_a_bowl(optimiser):
    w, state, target = np.zeros(2), {}, np.array([1.0, -2.0])
    for k in range(300):
        w = w + optimiser.step(state, 2 * (w - target), ((w - target) ** 2).sum(), k / 300)
    assert w == pytest.approx(target, abs=1e-3)


def test_sgd_slows_after_its_patience():
    optimiser, state = SGD(1.0, patience=5), {}
    steps = [optimiser.step(state, np.ones(1), 7.0, 0)[0] for _ in range(8)]
    assert steps == pytest.approx([-1] * 7 + [-0.1])
