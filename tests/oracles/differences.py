"""Judge a derivative by finite differences."""

import numpy as np


def verdict(analytic, function, point, step):
    """Kinks lie close together on RTS, so a miss is tried again at a tenth of the step."""
    first = verdict_at(analytic, function, point, step)
    second = first if first == "match" else verdict_at(analytic, function, point, step / 10)
    return first if second == "wrong" else second


def verdict_at(analytic, function, point, step):
    """'match' within 1e-4, 'kink' where only a one-sided slope matches, or else 'wrong'."""
    here = function(point)
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    right = np.array([function(point + move) - here for move in moves]) / step
    left = np.array([here - function(point - move) for move in moves]) / step
    tolerance = 1e-4 * max(np.abs(right + left).max() / 2, 1)
    central, *sides = (
        np.abs(slopes - analytic.reshape(right.shape)).reshape(len(moves), -1).max(axis=1)
        <= tolerance
        for slopes in ((left + right) / 2, left, right)
    )
    if central.all():
        return "match"
    return "kink" if (central | sides[0] | sides[1]).all() else "wrong"
