"""Check a derivative against finite differences of fresh solves."""

from collections.abc import Callable

import numpy as np

from sensitivity.errors import InfeasibleError, ModelError, UnboundedError
from sensitivity.sparse import Array

STEPS = (1e-4, 1e-5, 1e-6, 1e-3, 1e-7)


def compare(
    values: Callable[[float], Array],
    analytic: Array,
    size: Array | float,
    unit: float,
    one_sided: bool,
    tolerance: float,
) -> tuple[Array, Array]:
    """(finite differences, errors) of `values(step)`, at the first step size that agrees.

    No one step suits all: a large one may cross a kink and a small one drowns in rounding.
    An error is relative to the derivative, or to a hundredth of (value or typical `size`) /
    `unit` if that is larger.
    """
    here = values(0.0)
    floor = 1e-2 * np.maximum(np.abs(here), size) / unit
    best = np.full((2, len(here)), np.nan)
    for step in unit * np.array(STEPS):
        try:
            if one_sided:
                numeric = (4 * values(step / 2) - values(step) - 3 * here) / step
            else:
                numeric = (values(step) - values(-step)) / (2 * step)
        except (InfeasibleError, UnboundedError, ModelError):
            continue
        error = np.abs(numeric - analytic) / np.maximum(np.abs(analytic), floor)
        if np.isnan(best).all() or _worst(error) < _worst(best[1]):
            best = np.array([numeric, error])
        if not (best[1] > tolerance).any():
            break
    return best[0], best[1]


def _worst(errors: Array) -> float:
    return float(np.nan_to_num(errors).max(initial=0))
