"""Shapes keep their sets physical."""

import numpy as np

from training.policy.shapes import ClippedBox


def test_clipped_box_stays_physical():
    physical = np.array([-10.0, -10.0]), np.array([50.0, 50.0])
    box = ClippedBox(np.ones(2))(np.array([-99.0, 8.0, 20.0, 2.0]), physical)
    assert (box.center_mw.tolist(), box.half_width_mw.tolist()) == ([5, 5], [15, 0])
