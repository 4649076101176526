"""Piecewise-linear energy costs."""

from typing import Any

import numpy as np

from pomodel.errors import InputError
from sensitivity.sparse import Array


def segments(points: Array) -> tuple[Array, Array]:
    """The slopes ($/MWh) and intercepts ($/h) whose maximum is the curve."""
    power, cost = points.T
    slopes = np.diff(cost) / np.diff(power)
    return slopes, cost[:-1] - slopes * power[:-1]


def curve_cost(points: Array, power: float) -> float:
    """The cost in $/h; the first and the last segment extend beyond the points."""
    slopes, intercepts = segments(points)
    return float((slopes * power + intercepts).max())


def checked_curve(generator: str, curve: Any) -> Array:
    """A convex curve as rows of (MW, $/h)."""
    what = f"The cost curve of generator {generator}"
    try:
        points = np.array(curve, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
        raise InputError(f"{what} needs at least two points (MW, $/h).")
    if not (np.abs(points) < 1e15).all():
        raise InputError(f"{what} has a point that is not a finite number.")
    points = points[np.append(True, np.diff(points, axis=0).any(axis=1))]
    if len(points) < 2 or (np.diff(points[:, 0]) < 1e-9).any():
        raise InputError(f"{what} must list its points by rising MW.")
    excess = max(curve_cost(points, power) - cost for power, cost in points)
    # Points rounded to a few digits can bend a straight curve the wrong way by this much.
    if excess > 1e-4 * np.abs(points[:, 1]).max() + 1e-9:
        slopes = segments(points)[0]
        k = int(np.argmin(np.diff(slopes)))
        raise InputError(
            f"{what} is not convex: its price falls from {slopes[k]:g} to {slopes[k + 1]:g} $/MWh "
            f"at {points[k + 1, 0]:g} MW. Give prices that rise with output."
        )
    return points
