"""One-sided differences of fresh solves, found without a look at the derivative they check."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sensitivity.errors import InfeasibleError, ModelError, UnboundedError
from sensitivity.sparse import Array, Mask

STEPS = (1e-4, 1e-2, 1e-6, 1e-8, 1.0)
_ROUNDOFF = 1e-15


class Difference(NamedTuple):
    """For each figure: its slope, the round-off in that, and its change when the step is halved."""

    slope: Array
    noise: Array
    drift: Array

    @property
    def diverges(self) -> Mask:
        """True at a jump, and where the problem has no solution on that side."""
        return np.isnan(self.slope) | (self.drift > 0.1 * np.abs(self.slope) + self.noise)


def one_sided(
    values: Callable[[float], Array], here: Array, size: Array, unit: float, tolerance: float
) -> Difference:
    """The slopes of `values(step)` at 0, towards the side that the sign of `unit` gives.

    No one step suits all: a large one may cross a kink and a small one drowns in round-off. Each
    figure takes the first step at which it agrees with half that step, or else its steadiest one.
    """
    best = np.array([np.nan * here, 0 * here, np.full(len(here), np.inf)])
    is_settled = np.zeros(len(here), dtype=bool)
    for step in unit * np.array(STEPS):
        try:
            far, near = ((values(h) - here) / h for h in (step, step / 2))
        except (InfeasibleError, UnboundedError, ModelError):
            if abs(step) <= 1e-6 * abs(unit):
                break  # A still smaller step would pass for round-off.
            continue
        found = np.array([2 * near - far, 10 * _ROUNDOFF * size / abs(step), np.abs(far - near)])
        is_better = ~is_settled & (found[1] + found[2] < best[1] + best[2])
        best[:, is_better] = found[:, is_better]
        is_settled = best[1] + best[2] <= tolerance * scale(best[0], size, unit)
        if is_settled.all():
            break
    return Difference(*best)


def error(analytic: Array, found: Difference, size: Array, unit: float) -> Array:
    """The relative disagreement beyond round-off. NaN agrees with differences that diverge."""
    missed = np.maximum(np.abs(found.slope - analytic) - found.noise, 0)
    relative = missed / scale(analytic, size, unit)
    unknown = np.where(np.isnan(analytic) & found.diverges, 0, np.inf)
    return np.where(np.isnan(relative), unknown, relative)


def scale(slope: Array, size: Array, unit: float) -> Array:
    """A slope near 0 is measured against a hundredth of size / unit, or of 1 if that is less."""
    return np.maximum(np.abs(slope), 1e-2 * np.minimum(size / abs(unit), 1) + 1e-300)
