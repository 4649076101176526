"""Starts from which a solver can leave a saddle point, a maximum or an inflection.

A solver stays at any point where the slopes vanish. In a symmetric model, the default start of 0
often is such a point, or leads straight to one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sensitivity.analyse.structure import Structure
from sensitivity.nonlinear.newton import LocalOptimum
from sensitivity.solve.solvers.method import Options
from sensitivity.sparse import Array, largest

STEPS = (0.01, -0.01, 0.3, -0.3)
"""How far from the point each start lies, as a share of the variables' sizes."""

SCATTER = 0.1
"""The share of a step that is random. It breaks all symmetries at once, and not one at a time."""

_STAY_NEAR = {
    "mu_init": 1e-6,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "first_hessian_perturbation": 2e-4,
}
"""With its usual barrier, IPOPT would first return to the middle of the bounds. Its usual
perturbations are powers of ten, which cancel a curvature of −1 and so make a huge step."""


class Restart(NamedTuple):
    """A start, and the settings that IPOPT needs there."""

    x: Array
    settings: Options


def scattered(x: Array) -> Array:
    """A point near x that has none of its symmetries."""
    return x + SCATTER * _sizes(x) * _random(len(x))


def restarts(
    optimum: LocalOptimum, structure: Structure, descent: Array | None
) -> Iterator[Restart]:
    """Starts along a scaled direction of `descent`, or else along those that have no curvature."""
    n = len(optimum.x)
    if descent is None:
        direction = _random(n) * (structure.nonunique.variables | optimum.unsettled[:n])
        sizes = _sizes(optimum.x)
        settings: Options = _STAY_NEAR
    else:
        direction = descent / largest(descent)
        sizes = optimum.scaling.variable
        curvature = direction @ (structure.qp.P @ direction) * optimum.scaling.cost
        settings = _STAY_NEAR | _magnified(abs(float(curvature)))
    if direction.any():
        for step in STEPS:
            move = step * sizes * (direction + SCATTER * _random(n))
            yield Restart(optimum.x + move, settings)


def is_better(found: LocalOptimum, old: LocalOptimum, has_descent: bool) -> bool:
    """Whether a restart has led to another point, at a cost that is lower beyond round-off."""
    saving = old.cost - found.cost
    if saving <= 10 * (old.value_roundoff() + found.value_roundoff()):
        return False
    # At a flat minimum, as that of x⁴, a restart ends at the same point with other last digits.
    distance = largest((found.x - old.x) / _sizes(old.x))
    return has_descent or (distance > STEPS[0] and saving > 1e-12 * old.scaling.cost)


def _sizes(x: Array) -> Array:
    return np.maximum(np.abs(x), 1)


def _magnified(curvature: float) -> dict[str, float]:
    """IPOPT takes a shallow slope for none, so it gets the objective times a power of ten."""
    if not 0 < curvature < 1:
        return {}
    return {"obj_scaling_factor": float(10 ** -np.floor(np.log10(curvature)))}


def _random(count: int) -> Array:
    """Numbers between ½ and 1 with either sign, the same at each call."""
    rng = np.random.default_rng(0)
    return rng.uniform(0.5, 1, count) * rng.choice([-1, 1], count)
