"""Fit a map to conditional quantiles. No OPF is solved, and no cost is looked at."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from sensitivity.sparse import Array
from training.data.history import History
from training.policy.policy import Policy, physical_range
from training.sampling.conditional import thinned
from training.sampling.samplers import Sampler

ROWS = 1000
RIDGE = 1e-3


def conditional_quantiles(sampler: Sampler, history: History, levels: Array) -> Array:
    """rows × levels × resources."""
    rng = np.random.default_rng(0)
    samples = np.array([sampler(history, row, rng) for row in range(len(history))])
    return np.quantile(samples, levels, axis=1).swapaxes(0, 1)


def fit_quantiles(
    policy: Policy, history: History, sampler: Sampler, level: float, unit_mw: Array
) -> Policy:
    """Move the policy's bounds, by least squares, to the `level` and 1 − `level` quantiles."""
    history = thinned(history, ROWS)
    z, start = policy.features(history, policy.demand_shares), policy.map.weights
    quantiles = conditional_quantiles(sampler, history, np.array([level, 1 - level]))
    low, high = (limit[:, None, :] for limit in physical_range(policy, history.forecast_mw))
    target, at_low, at_high = (
        table.reshape(len(z), -1)
        for table in (quantiles.clip(low, high) / unit_mw, quantiles <= low, quantiles >= high)
    )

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


def quantile_score(sampler: Sampler, history: History, level: float) -> Array:
    """Each row's pinball loss in MW at both tails, for each resource and for their sum."""
    rng, levels = np.random.default_rng(0), np.array([[level], [1 - level]])
    samples = np.array([sampler(history, row, rng) for row in range(len(history))])
    samples, actual = (
        np.concatenate([errors, errors.sum(axis=2, keepdims=True)], axis=2)
        for errors in (samples, history.errors_mw[:, None, :])
    )
    miss = actual - np.quantile(samples, levels[:, 0], axis=1).swapaxes(0, 1)
    return np.maximum(levels * miss, (levels - 1) * miss).sum(axis=(1, 2))
