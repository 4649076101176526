"""One method to be fitted, and the scales that its data suggest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pomodel import RobustOPF
from pomodel.grid.resources import capacities
from sensitivity.sparse import Array
from training.data.features import Features, standardised
from training.data.history import History, demand_shares
from training.loop.losses import CVaR, ExceedanceCost, Loss
from training.loop.optimisers import Optimiser
from training.loop.trainer import Recipe, Training, train
from training.policy.maps import Map
from training.policy.policy import Policy
from training.policy.shapes import Shape
from training.sampling.samplers import Sampler
from training.scoring.evaluation import evaluate
from training.settings import Settings
from training.workers import Workers


@dataclass(frozen=True, eq=False)
class Task:
    method: str
    opf: RobustOPF
    history: History
    settings: Settings
    workers: Workers | None = None
    after_epoch: Callable[[Training], None] | None = None

    def train(self, start: Policy | Training, recipe: Recipe, until: int | None = None) -> Training:
        return train(
            self.opf,
            start,
            self.history,
            recipe,
            until=until,
            workers=self.workers,
            after_epoch=self.after_epoch,
        )

    def score(self, policy: Policy, history: History, errors: Any = None) -> pd.DataFrame:
        """The outcomes of the contexts that have a dispatch."""
        table = evaluate(self.opf, policy, history, errors, workers=self.workers)
        return table[table.status == "solved"]

    @property
    def capacity_mw(self) -> Array:
        return capacities(self.opf.system.resources)

    @cached_property
    def unit_mw(self) -> Array:
        """Each resource's standard deviation of error, kept above 0."""
        return np.maximum(self.history.errors_mw.std(axis=0), 1e-4 * self.capacity_mw)

    @property
    def reserve_price(self) -> float:
        """What a MW of reserve costs from one of the cheaper generators."""
        offers = pd.Series(self.opf.model.reserve_price.extract_values(), dtype=float)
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

    def recipe(
        self, loss: Loss, sampler: Sampler, optimiser: Optimiser, epochs: int, **more: Any
    ) -> Recipe:
        return Recipe(
            loss=loss,
            sampler=sampler,
            optimiser=optimiser,
            epochs=epochs if self.settings.epochs is None else self.settings.epochs,
            batch_size=self.settings.batch_size or 20,
            seed=self.settings.seed,
            **more,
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
