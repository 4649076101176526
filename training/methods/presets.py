"""Starting policies and recipes for the paper's methods, under both presets."""

from dataclasses import replace

import numpy as np

from pomodel.network.ptdf import BASE_MVA
from training.data.features import context_names, uncentred
from training.data.history import demand_shares
from training.loop.losses import CVaR
from training.loop.optimisers import SGD, Adam
from training.loop.trainer import Recipe
from training.methods.task import Task
from training.policy.maps import LinearMap
from training.policy.policy import Policy
from training.policy.shapes import CenterAndWidth, ClippedBox
from training.recourse import Levels
from training.samplers.samplers import ClippedErrors, Sampler


def fixed_box(task: Task, level: float) -> Policy:
    """One box between two percentiles of the errors, not clipped to the physical range."""
    lower, upper = task.percentiles(Levels(level, level))
    outputs = np.concatenate([upper + lower, upper - lower]) / 2
    shape = CenterAndWidth(np.ones(len(lower)))
    return task.policy(task.features([]), LinearMap.constant(outputs), shape)


def default_preset(task: Task, sampler: Sampler) -> tuple[Policy, Recipe]:
    """Standardised features, bounds in standard deviations and within range, and Adam."""
    features = task.features([] if task.method == "single" else context_names(task.history))
    outputs = (task.percentiles(task.levels) / task.scales.unit_mw).ravel()
    start = LinearMap.constant(outputs, len(features.names))
    optimiser = Adam(0.1 / np.sqrt(1 + len(features.names)))
    loss, sampler = task.loss, ClippedErrors(sampler, task.scales.capacity_mw)
    policy = task.policy(features, start, ClippedBox(task.scales.unit_mw))
    return policy, task.recipe(loss, sampler, optimiser)


def paper_preset(task: Task, sampler: Sampler) -> tuple[Policy, Recipe]:
    """The settings behind the paper's figures. It works in per-unit, with costs divided by 100."""
    single, count = task.method == "single", len(task.scales.capacity_mw)
    names = [] if single else context_names(task.history, most_buses=np.inf)
    features = uncentred(names, task.history, demand_shares(task.opf.system), BASE_MVA)
    outputs = np.concatenate([np.zeros(count), task.scales.unit_mw / 2 / BASE_MVA])
    shape = CenterAndWidth(np.full(count, BASE_MVA))
    policy = task.policy(features, LinearMap.constant(outputs, len(names)), shape)
    optimiser = SGD((5e-6 if single else 1e-6) / BASE_MVA, momentum=0.3, patience=5)
    if not isinstance(task.loss, CVaR):
        penalised = replace(task.loss, penalised=True)
        return policy, task.recipe(penalised, sampler, optimiser, max_gradient=_ceiling(task, 0))
    rate, momentum = (1e-5, 0.5) if single else (1e-6, 0.0)
    multiplier = 500.0
    loss = CVaR(
        risk=task.settings.risk,
        multiplier=multiplier,
        multiplier_step=0.1 / BASE_MVA,
        threshold_step=rate / (1 - momentum) * multiplier * BASE_MVA,
        all_rows=True,
        penalised=True,
    )
    optimiser, ceiling = SGD(rate / BASE_MVA, momentum), _ceiling(task, multiplier / loss.risk)
    return policy, task.recipe(loss, sampler, optimiser, max_gradient=ceiling)


def _ceiling(task: Task, price: float) -> float:
    """Twice the highest price, per p.u. The paper has no such limit.

    Its start, with every centre at 0, makes all resources tie on a large grid. Exact gradients are
    huge there, and one plain SGD step along them throws the set out of all range.
    """
    prices = task.opf.system.prices
    kinds = map(prices.of_exceedance, ("up", "down", "line"))
    return 2 * BASE_MVA * max(price, prices.shortfall, *kinds)
