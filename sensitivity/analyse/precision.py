"""Find the members of a batch whose optimal value, or its gradient, round-off may spoil."""

import numpy as np

from sensitivity.compile.program import OBJECTIVE
from sensitivity.solve.optima import Optima
from sensitivity.solve.scaling import low_quantile
from sensitivity.sparse import Array, Mask

_LARGEST_SHARE = 1e-8
"""A figure whose round-off is more than this share of it needs a closer look."""


def has_imprecise_value(optima: Optima) -> Mask:
    """Return whether each member's optimal value is a small difference of large terms."""
    qp = optima.scaled.qp
    unit = optima.scaled.scaling
    x, y, _ = optima.scaled_points
    misses = 1e-16 * abs(qp).activity(np.abs(x))
    misses += np.where(y != 0, np.abs(qp.bound(y) - qp.activity(x)), 0)
    in_constraints = unit.cost * (np.abs(y) * misses).sum(axis=1)
    roundoff = optima.program.function(OBJECTIVE).roundoff(optima.x, optima.atoms) + in_constraints
    return roundoff > _LARGEST_SHARE * np.maximum(np.abs(optima.values()), _low_price(optima))


def has_imprecise_gradient(optima: Optima, gradients: Array) -> Mask:
    """Mark the entries of the optimal values' `gradients` that round-off in y · dA x spoils."""
    A = optima.program.matrix
    terms = np.abs(optima.y[:, A.i] * optima.x[:, A.j]) * np.sign(A.weight)
    on_atoms = A.vjp(terms, optima.atoms.shape[1])
    roundoff = 1e-16 * np.abs(optima.program.parameters.vjp_each(optima.thetas, on_atoms))
    return roundoff > _LARGEST_SHARE * np.maximum(np.abs(gradients), _low_price(optima))


def _low_price(optima: Optima) -> float:
    """Return what the objective's figures are measured against where they are near 0."""
    unit = optima.scaled.scaling
    prices = optima.scaled.qp.q * unit.cost / unit.variable
    return min(low_quantile(prices) or 1, 1)
