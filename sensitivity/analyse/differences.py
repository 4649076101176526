"""One-sided differences of fresh solves, found without a look at the derivative they check."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sensitivity.errors import InfeasibleError, ModelError, UnboundedError
from sensitivity.sparse import Array, Mask

STEPS = (1e-4, 1e-2, 1e-6, 1e-8, 1.0)
_ROUNDOFF = 1e-15


class Difference(NamedTuple):
    """Each quantity's difference quotient, its round-off, and its drift as the step is halved."""

    quotient: Array
    noise: Array
    drift: Array

    @property
    def diverges(self) -> Mask:
        """True at a jump, and where the problem has no solution on that side."""
        return np.isnan(self.quotient) | (self.drift > 0.1 * np.abs(self.quotient) + self.noise)


def one_sided(
    values: Callable[[float], Array], here: Array, size: Array, unit: float, tolerance: float
) -> Difference:
    """Estimate the derivative of `values(step)` at 0, on the side that the sign of `unit` gives.

    No one step suits all: a large one may cross a kink and a small one drowns in round-off. Each
    quantity takes the first step at which it agrees with half that step, or else its steadiest one.
    """
    best = Difference(np.nan * here, 0 * here, np.full(len(here), np.inf))
    is_settled = np.zeros(len(here), dtype=bool)
    for step in unit * np.array(STEPS):
        try:
            far = (values(step) - here) / step
            near = (values(step / 2) - here) / (step / 2)
        except (InfeasibleError, UnboundedError, ModelError):
            if abs(step) <= 1e-6 * abs(unit):
                break  # A still smaller step would pass for round-off.
            continue
        found = Difference(
            quotient=2 * near - far,  # Richardson extrapolation
            noise=10 * _ROUNDOFF * size / abs(step),
            drift=np.abs(far - near),
        )
        is_better = ~is_settled & (found.noise + found.drift < best.noise + best.drift)
        best = Difference(*np.where(is_better, found, best))
        is_settled = best.noise + best.drift <= tolerance * _error_scale(best.quotient, size, unit)
        if is_settled.all():
            break
    return best


def error(analytic: Array, found: Difference, size: Array, unit: float) -> Array:
    """Return the relative error beyond round-off. NaN agrees with differences that diverge."""
    missed = np.maximum(np.abs(found.quotient - analytic) - found.noise, 0)
    relative = missed / _error_scale(analytic, size, unit)
    unknown = np.where(np.isnan(analytic) & found.diverges, 0, np.inf)
    return np.where(np.isnan(relative), unknown, relative)


def _error_scale(quotient: Array, size: Array, unit: float) -> Array:
    """Return |quotient|, but at least a hundredth of size / unit, or of 1 if that is less."""
    return np.maximum(np.abs(quotient), 1e-2 * np.minimum(size / abs(unit), 1) + 1e-300)
