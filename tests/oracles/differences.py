"""Judge a derivative by finite differences."""

import numpy as np


def verdict(analytic, function, point, step):
    """Return "match", "kink" where only a one-sided slope matches, or "wrong".

    Kinks lie close together on RTS, so a miss is tried again at a tenth of the step.
    """
    first = _verdict_at(analytic, function, point, step)
    if first == "match":
        return first
    second = _verdict_at(analytic, function, point, step / 10)
    return first if second == "wrong" else second


def _verdict_at(analytic, function, point, step):
    here = function(point)
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    right = np.array([function(point + move) - here for move in moves]) / step
    left = np.array([here - function(point - move) for move in moves]) / step
    central = (left + right) / 2
    tolerance = 1e-4 * max(np.abs(central).max(), 1)

    def matches(slopes):
        error = np.abs(slopes - analytic.reshape(slopes.shape))
        return error.reshape(len(moves), -1).max(axis=1) <= tolerance

    if matches(central).all():
        return "match"
    if (matches(central) | matches(left) | matches(right)).all():
        return "kink"
    return "wrong"
