"""Starting policies and recipes for the paper's methods, under both presets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pomodel import RobustOPF
from pomodel.ptdf import BASE_MVA
from sensitivity.sparse import Array
from training.features import Features, context_names, per_unit, standardised
from training.history import History, demand_shares
from training.losses import CVaR, ExceedanceCost, Loss
from training.maps import LinearMap, Map
from training.optimisers import SGD, Adam, Optimiser
from training.policy import Policy
from training.samplers import Physical, Sampler
from training.settings import Settings
from training.shapes import CenterAndWidth, ClippedBox, Shape
from training.trainer import Recipe


@dataclass(frozen=True, eq=False)
class Task:
    """One method to be fitted, and the scales that its data suggest."""

    method: str
    opf: RobustOPF
    history: History
    settings: Settings

    @property
    def capacity_mw(self) -> Array:
        return self.opf.system._capacity

    @property
    def unit_mw(self) -> Array:
        """Each resource's standard deviation of error, kept above 0."""
        return np.maximum(self.history.errors_mw.std(axis=0), 1e-4 * self.capacity_mw)

    @property
    def reserve_price(self) -> float:
        """What a MW of reserve costs from one of the cheaper generators."""
        system = self.opf.system
        offers = system.reserve_prices.iloc[system._providers]
        return float(offers[offers > 0].quantile(0.25)) if (offers > 0).any() else 1.0

    @property
    def level(self) -> float:
        """The share of errors to leave outside each bound, as a first guess.

        A newsvendor widens until reserve price = exceedance price × that share.
        """
        if self.settings.objective == "chance":
            return self.settings.risk / 4
        prices = self.opf.system.prices
        exceedance = max(prices.of_exceedance("up"), prices.of_exceedance("down"), 1e-9)
        return float(np.clip(self.reserve_price / exceedance, 0.002, 0.4))

    def percentiles(self, level: float) -> Array:
        """The rows (lower, upper) of the errors' `level` and 1 − `level` quantiles."""
        return np.quantile(self.history.errors_mw, [level, 1 - level], axis=0)

    def features(self, names: list[str]) -> Features:
        return standardised(names, self.history, demand_shares(self.opf.system))

    def policy(self, features: Features, map: Map, shape: Shape, **details: Any) -> Policy:
        chosen = {"objective": self.settings.objective, "preset": self.settings.preset}
        return Policy(
            method=self.method,
            resources=tuple(self.opf.system.resources),
            demand_shares=demand_shares(self.opf.system),
            covariates=tuple(name for name in self.history.covariates if name in features.names),
            features=features,
            map=map,
            shape=shape,
            regularization=self.opf.regularization,
            details=chosen | {"seed": self.settings.seed} | details,
        )

    def recipe(self, loss: Loss, sampler: Sampler, optimiser: Optimiser, epochs: int) -> Recipe:
        return Recipe(
            loss=loss,
            sampler=sampler,
            optimiser=optimiser,
            epochs=epochs if self.settings.epochs is None else self.settings.epochs,
            batch_size=self.settings.batch_size or 20,
            seed=self.settings.seed,
        )

    def default_loss(self, risk: float) -> Loss:
        if self.settings.objective == "cost":
            return ExceedanceCost()
        return CVaR(
            risk=risk,
            multiplier=3 * self.reserve_price,
            multiplier_step=0.05,
            threshold_step=0.002 * float(self.unit_mw.mean()),
            track_rate=True,
        )


def fixed_box(task: Task, level: float) -> Policy:
    """One box between two percentiles of the errors, not clipped to the physical range."""
    lower, upper = task.percentiles(level)
    outputs = np.concatenate([upper + lower, upper - lower]) / 2
    shape = CenterAndWidth(np.ones(len(lower)))
    return task.policy(task.features([]), LinearMap.constant(outputs), shape)


def default_preset(task: Task, sampler: Sampler) -> tuple[Policy, Recipe]:
    """Standardised features, bounds in standard deviations and within range, and Adam."""
    features = task.features([] if task.method == "single" else context_names(task.history))
    outputs = (task.percentiles(task.level) / task.unit_mw).ravel()
    start = LinearMap.constant(outputs, len(features.names))
    optimiser = Adam(0.1 / np.sqrt(1 + len(features.names)))
    loss, sampler = task.default_loss(task.settings.risk), Physical(sampler, task.capacity_mw)
    policy = task.policy(features, start, ClippedBox(task.unit_mw))
    return policy, task.recipe(loss, sampler, optimiser, 100)


def paper_preset(task: Task, sampler: Sampler) -> tuple[Policy, Recipe]:
    """The settings behind the paper's figures. It works in per-unit, with costs divided by 100."""
    single, count = task.method == "single", len(task.capacity_mw)
    names = [] if single else context_names(task.history, most_buses=np.inf)
    features = per_unit(names, task.history, demand_shares(task.opf.system))
    outputs = np.concatenate([np.zeros(count), task.unit_mw / 2 / BASE_MVA])
    shape = CenterAndWidth(np.full(count, BASE_MVA))
    policy = task.policy(features, LinearMap.constant(outputs, len(names)), shape)
    if task.settings.objective == "cost":
        optimiser = SGD((5e-6 if single else 1e-6) / BASE_MVA, momentum=0.3, patience=5)
        return policy, task.recipe(ExceedanceCost(penalised=True), sampler, optimiser, 100)
    rate, momentum, multiplier = (1e-5, 0.5, 500.0) if single else (1e-6, 0.0, 500.0)
    loss = CVaR(
        risk=task.settings.risk,
        multiplier=multiplier,
        multiplier_step=0.1 / BASE_MVA,
        threshold_step=rate / (1 - momentum) * multiplier * BASE_MVA,
        all_rows=True,
        penalised=True,
    )
    return policy, task.recipe(loss, sampler, SGD(rate / BASE_MVA, momentum), 100)
