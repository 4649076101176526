"""Piecewise-linear energy costs."""

from typing import Any

import numpy as np

from pomodel.errors import InputError
from sensitivity.core import Array

ROUNDING = 1e-4
"""The share by which rounding a curve's points to a few digits can change a cost or a price."""


def segments(points: Array) -> tuple[Array, Array]:
    """Return the slopes ($/MWh) and intercepts ($/h) whose maximum is the curve."""
    power, cost = points.T
    slopes = np.diff(cost) / np.diff(power)
    return slopes, cost[:-1] - slopes * power[:-1]


def curve_cost(points: Array, power: Any) -> Any:
    """Return the cost in $/h. The first and the last segment extend beyond the points."""
    slopes, intercepts = segments(points)
    return (np.multiply.outer(power, slopes) + intercepts).max(axis=-1)


def convex_curve(owner: str, curve: Any) -> Array:
    """Return a curve as rows of (MW, $/h) without repeated points, if it is convex."""
    what = f"The cost curve of {owner}"
    try:
        points = np.array(curve, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
        raise InputError(f"{what} needs at least two points (MW, $/h).")
    if not (np.abs(points) < 1e15).all():
        raise InputError(f"{what} has a point that is not a finite number.")
    is_new = np.diff(points, axis=0, prepend=np.nan).any(axis=1)
    points = points[is_new]
    if len(points) < 2:
        raise InputError(f"{what} repeats one point, so it has no price. Give two that differ.")
    if (np.diff(points[:, 0]) < 1e-9).any():
        raise InputError(f"{what} must list its points by rising MW.")
    if not _is_convex(points):
        slopes = segments(points)[0]
        k = int(np.argmin(np.diff(slopes)))
        raise InputError(
            f"{what} is not convex: its price falls from {slopes[k]:g} to {slopes[k + 1]:g} $/MWh "
            f"at {points[k + 1, 0]:g} MW. Give prices that rise with output."
        )
    return points


def _is_convex(points: Array) -> bool:
    """Whether no segment, extended, passes above a point by more than rounding explains."""
    power, cost = points.T
    slopes, intercepts = segments(points)
    # A large constant cost must not hide a real fall in price, such as one of 5 %.
    falls = -np.diff(slopes) > 0.05 * np.abs(slopes[:-1])
    tolerance = ROUNDING / 100 if falls.any() else ROUNDING
    for k, (slope, intercept) in enumerate(zip(slopes, intercepts, strict=True)):
        excess = slope * power + intercept - cost
        # Only the point and the segment's ends count, or one costly point would excuse all others.
        size = np.maximum(np.abs(cost), np.abs(cost[k : k + 2]).max())
        if (excess > tolerance * size + 1e-9).any():
            return False
    return True


def straight_line(owner: str, points: Array, low: float, high: float) -> tuple[float, float]:
    """Return the slope and intercept of a curve that has one price from `low` to `high` MW."""
    if low == high:
        return 0.0, curve_cost(points, low)
    kinks = points[1:-1, 0]
    first = np.searchsorted(kinks, low, side="right")
    last = np.searchsorted(kinks, high, side="left")
    slopes = segments(points)[0][first : last + 1]
    if np.ptp(slopes) > ROUNDING * np.abs(slopes).max() + 1e-9:
        raise InputError(
            f"The cost curve of {owner} has prices from {slopes.min():g} to {slopes.max():g} "
            "$/MWh, but only one can be modelled. Give a linear or a quadratic cost, or a "
            "parallel line for each price."
        )
    slope, intercept = segments(points[[first, last + 1]])
    return float(slope[0]), float(intercept[0])
