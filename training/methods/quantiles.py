"""Fit a map to conditional quantiles. No OPF is solved, and no cost is looked at."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from sensitivity.sparse import Array, Mask
from training.data.blocks import thinned
from training.data.history import History
from training.policy.policy import Policy, physical_range
from training.policy.shapes import SharedRequirement
from training.recourse import Levels
from training.samplers.samplers import Sampler, sample_by_resource

ROWS = 1000
RIDGE = 1e-3


class Conditional(NamedTuple):
    """Some rows of a history, and a sampler's errors for each: rows × samples × resources."""

    history: History
    errors: Array


def conditional(
    sampler: Sampler, history: History, most: int = ROWS, horizon: int = 1
) -> Conditional:
    """For at `most` so many rows, or whole horizons."""
    history, rng = thinned(history, most, horizon), np.random.default_rng(0)
    errors = sample_by_resource(sampler, history, np.arange(len(history)), rng)
    return Conditional(history, errors.swapaxes(1, 2).copy())


def fit_bounds(policy: Policy, sample: Conditional, quantiles: Array, unit_mw: Array) -> Policy:
    """Move the policy's bounds, by least squares, to two `quantiles` of each context's errors."""
    low, high = physical_range(policy, sample.history.forecast_mw)
    target = np.hstack(quantiles.clip(low, high) / unit_mw)
    at_low, at_high = np.hstack([*(quantiles <= low)]), np.hstack([*(quantiles >= high)])
    return least_squares(policy, sample.history, target, at_low, at_high)


def own_quantiles(errors: Array, levels: Levels, sign: Array) -> Array:
    return levels.bounds(errors, sign)


def scenario_errors(errors: Array, levels: Levels, sign: Array) -> Array:
    """The (upward, downward) errors whose totals are quantiles of the total supply's error.

    Each resource goes the same share of the way from its median to its own quantile. The samples
    are on the last axis but one.
    """
    supply, shares = errors * sign, [levels.lower, 1 - levels.upper]
    median, total = np.median(supply, axis=-2), np.quantile(supply.sum(axis=-1), shares, axis=-1)
    way = np.abs(np.quantile(supply, shares, axis=-2) - median) + 1e-9
    missing = total - median.sum(axis=-1)
    return sign * (median + way * (missing / way.sum(axis=-1))[..., None])


def fit_requirement(policy: Policy, sample: Conditional, levels: Levels) -> Policy:
    """Move a system-wide requirement, by least squares, to the quantiles of the total error."""
    shape = policy.shape
    assert isinstance(shape, SharedRequirement)
    fall, rise = np.quantile(sample.errors @ shape.sign, [levels.lower, 1 - levels.upper], axis=1)
    needed = np.column_stack([-fall, rise])
    _, room = shape.shares_and_limit(physical_range(policy, sample.history.forecast_mw))
    target = needed.clip(0, room) / shape.unit_mw
    return least_squares(policy, sample.history, target, needed <= 0, needed >= room - 1e-9)


def least_squares(
    policy: Policy,
    history: History,
    target: Array,
    at_low: Mask | bool = False,
    at_high: Mask | bool = False,
) -> Policy:
    """Fit the map's first outputs. Where the target is at a limit, any value beyond it will do."""
    z, start = policy.features(history, policy.demand_shares), policy.map.weights

    def loss(weights: Array) -> tuple[float, Array]:
        map_ = replace(policy.map, weights=weights.reshape(start.shape))
        miss = map_(z)
        bounds = miss[:, : target.shape[1]]
        bounds -= target
        bounds[(at_low & (bounds < 0)) | (at_high & (bounds > 0))] = 0  # Clipping mends these.
        miss[:, target.shape[1] :] = 0
        drift = weights - start.ravel()
        value = (miss**2).sum() / len(z) + RIDGE * drift @ drift
        return value / 2, map_.gradient(z, miss).ravel() / len(z) + RIDGE * drift

    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 100})
    return policy.with_weights(found.x.reshape(start.shape))


def quantile_score(sample: Conditional, levels: Levels, sign: Array) -> Array:
    """Each row's pinball loss in MW at both tails, for each resource and for their sum.

    A rarer tail counts for more, as its errors do in the cost that made it rare.
    """
    samples, actual = (
        np.concatenate([errors, errors.sum(axis=2, keepdims=True)], axis=2)
        for errors in (sample.errors * sign, sample.history.errors_mw[:, None, :] * sign)
    )
    shares = np.array([[levels.lower], [1 - levels.upper]])
    miss = actual - np.quantile(samples, shares[:, 0], axis=1).swapaxes(0, 1)
    weights = min(levels) / np.array(levels)[:, None]
    return (weights * np.maximum(shares * miss, (shares - 1) * miss)).sum(axis=(1, 2))
