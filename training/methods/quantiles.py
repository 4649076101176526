"""Quantiles of the errors, and maps that are fitted to them. No OPF is solved here."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from sensitivity.core import Array, Mask
from training.data.history import History
from training.methods.recourse import Levels
from training.policy.policy import Policy
from training.samplers.samplers import Sampler, sample_by_resource

FITTED_ROWS = 1000
"""A map is fitted to at most this many periods."""

RIDGE = 1e-3
_ROWS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Quantiles of the error in supply, which is `sign` times a resource's error.

    `by_share` has an array for each probability. Its last axis has each resource, and then their
    total. Conditional quantiles have an axis by period before that.
    """

    by_share: Mapping[float, Array]
    sign: Array

    def tails(self, levels: Levels) -> Array:
        """Return the quantile that leaves out the lower level, and that for the upper one."""
        return np.array([self.by_share[levels.lower], self.by_share[1 - levels.upper]])

    def bounds(self, levels: Levels) -> Array:
        """Return the lower and the upper bound of each resource's error."""
        supply = self.tails(levels)[..., :-1]
        return np.where(self.sign > 0, supply, -supply[::-1])

    def requirements(self, levels: Levels) -> Array:
        """Return the up and the down reserve that the total error needs."""
        fall, rise = self.tails(levels)[..., -1:]
        return np.array([-fall, rise])

    def scenarios(self, levels: Levels) -> Array:
        """Return the upward and the downward errors whose totals are the total's quantiles.

        Each resource goes the same share of the way from its median to its own quantile.
        """
        tails = self.tails(levels)
        median = self.by_share[0.5][..., :-1]
        way = np.abs(tails[..., :-1] - median) + 1e-9
        missing = tails[..., -1:] - median.sum(axis=-1, keepdims=True)
        return self.sign * (median + missing * way / way.sum(axis=-1, keepdims=True))


def pooled_quantiles(errors: Array, levels: Iterable[float], sign: Array) -> Quantiles:
    """Return the median of errors (periods × resources), and both tails at each of `levels`."""
    shares = _shares(levels)
    values = _supply_quantiles(errors.T, shares, sign)
    return Quantiles(dict(zip(shares, values, strict=True)), sign)


def conditional_quantiles(
    sampler: Sampler, history: History, levels: Iterable[float], sign: Array
) -> Quantiles:
    """Return the median of a sampler's errors in each period, and both tails at each level."""
    shares = _shares(levels)
    rng = np.random.default_rng(0)
    chunks = []
    for start in range(0, len(history), _ROWS_AT_ONCE):
        rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(history)))
        errors = sample_by_resource(sampler, history, rows, rng)
        chunks.append(_supply_quantiles(errors, shares, sign))
    return Quantiles(dict(zip(shares, np.concatenate(chunks, axis=1), strict=True)), sign)


def _shares(levels: Iterable[float]) -> list[float]:
    return sorted({share for level in (*levels, 0.5) for share in (level, 1 - level)})


def _supply_quantiles(errors: Array, shares: list[float], sign: Array) -> Array:
    """Turn … × resources × samples into shares × … × (resources, total).

    This interpolates as `np.quantile` does, but one sort is several times as fast as its partition.
    """
    supply = errors * sign[:, None]
    supply = np.concatenate([supply, supply.sum(axis=-2, keepdims=True)], axis=-2)
    supply.sort()
    position = np.array(shares) * (supply.shape[-1] - 1)
    below = supply[..., np.floor(position).astype(int)]
    above = supply[..., np.ceil(position).astype(int)]
    return np.moveaxis(below + (above - below) * (position % 1), -1, 0)


def pinball_loss(quantiles: Quantiles, errors: Array, levels: Levels) -> Array:
    """Return each period's loss in MW at both tails, summed over the resources and their total.

    A rarer tail counts for more, as its errors do in the cost that made it rare.
    """
    supply = errors * quantiles.sign
    miss = np.column_stack([supply, supply.sum(axis=1)]) - quantiles.tails(levels)
    shares = np.array([levels.lower, 1 - levels.upper])[:, None, None]
    by_tail = np.maximum(shares * miss, (shares - 1) * miss).sum(axis=2)
    return min(levels) / np.array(levels) @ by_tail


def fit_map(
    policy: Policy,
    z: Array,
    target: Array,
    at_minimum: Mask | bool = False,
    at_maximum: Mask | bool = False,
) -> Policy:
    """Fit the map's first outputs at the features `z` to a target, by least squares.

    Where the target is at a limit, any output beyond it will do, since the shape clips it.
    """
    start = policy.map.weights
    fitted = target.shape[1]

    def loss_and_gradient(weights: Array) -> tuple[float, Array]:
        map_ = replace(policy.map, weights=weights.reshape(start.shape))
        outputs = map_(z)
        miss = outputs[:, :fitted] - target
        miss[(at_minimum & (miss < 0)) | (at_maximum & (miss > 0))] = 0
        grad_outputs = np.zeros(outputs.shape)
        grad_outputs[:, :fitted] = miss
        drift = weights - start.ravel()
        loss = ((miss**2).sum() / len(z) + RIDGE * drift @ drift) / 2
        return loss, map_.gradient(z, grad_outputs).ravel() / len(z) + RIDGE * drift

    result = minimize(
        loss_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 100}
    )
    return policy.with_weights(result.x.reshape(start.shape))
