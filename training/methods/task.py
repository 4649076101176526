"""One method to be fitted, and the scales that its data suggest."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pomodel import RobustOPF
from pomodel.grid.resources import capacities
from pomodel.grid.system import layout_of
from sensitivity.sparse import Array
from training.data.features import Features, standardised
from training.data.history import History, demand_shares
from training.loop.losses import CVaR, ExceedanceCost, Loss
from training.loop.optimisers import Optimiser
from training.loop.redispatch_loss import SCENARIOS, RedispatchCost
from training.loop.trainer import Recipe, Training, train
from training.methods.quantiles import Levels
from training.policy.maps import Map
from training.policy.policy import Policy
from training.policy.shapes import Shape
from training.policy.trained_on import trained_on
from training.sampling.samplers import Sampler
from training.scoring.outcomes import Scoring
from training.scoring.repeated import Scored, Screens, score_sets
from training.settings import Settings
from training.workers import Workers

BATCH_SIZE = 20

LARGE = 10_000
"""With more pairs of a provider and a resource than this, the default batch is half as large."""


@dataclass(frozen=True, eq=False)
class Task:
    method: str
    opf: RobustOPF
    history: History
    settings: Settings
    workers: Workers | None = None
    after_epoch: Callable[[Training], None] | None = None
    announce: Callable[[str], None] = lambda step: None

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

    def score(
        self, policy: Policy, history: History, *samples: Any, starts: Screens | None = None
    ) -> Scored:
        """Outcomes against each sample of errors, where None stands for the real ones."""
        scoring = Scoring(self.opf.recourse, scenarios=SCENARIOS)
        sets = policy.sets(history)
        return score_sets(self.opf, sets, history, samples, starts, scoring, self.workers)

    @property
    def batch_size(self) -> int:
        is_large = len(self.opf.model.participation) > LARGE
        return self.settings.batch_size or (BATCH_SIZE // 2 if is_large else BATCH_SIZE)

    def affordable(self, contexts: int) -> int:
        """A sample's size. Small batches are asked for where solves are slow, so it shrinks too."""
        return min(contexts, contexts * self.batch_size // BATCH_SIZE)

    @cached_property
    def sign(self) -> Array:
        return layout_of(self.opf.system).sign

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
    def levels(self) -> Levels:
        """The shares of errors to leave outside the bounds, as a first guess.

        A newsvendor widens until reserve price = the price of an uncovered MW × that share. In a
        redispatch, a surplus is only spilled, so far less of it is worth covering.
        """
        prices, risk = self.opf.system.prices, self.settings.risk
        short, surplus = prices.of_exceedance("up"), prices.of_exceedance("down")
        if self.opf.recourse == "affine":
            share = self._newsvendor(max(short, surplus))
            level = risk / 4 if self.settings.objective == "chance" else share
            return Levels(level, level)
        if (self.sign > 0).any():  # Spilling also wastes the fuel that the wind would have saved.
            surplus = min(surplus, prices.curtailment + self.reserve_price / 2)
        lower = self._newsvendor(short)
        if self.settings.objective == "chance":
            lower = min(lower, risk / 2)
        return Levels(lower, self._newsvendor(surplus))

    def _newsvendor(self, price: float) -> float:
        return float(np.clip(self.reserve_price / max(price, 1e-9), 0.002, 0.4))

    def percentiles(self, levels: Levels) -> Array:
        """The rows (lower, upper) of the bounds that leave these shares of all errors outside."""
        return levels.bounds(self.history.errors_mw, self.sign)

    def features(self, names: list[str]) -> Features:
        return standardised(names, self.history, demand_shares(self.opf.system))

    def policy(self, features: Features, map: Map, shape: Shape, **details: Any) -> Policy:
        chosen = {"objective": self.settings.objective, "preset": self.settings.preset}
        if outages := self.opf.system.outages:
            details["outages"] = len(outages)
        details["trained_on"] = trained_on(self.opf.system, self.history)
        return Policy(
            method=self.method,
            resources=tuple(self.opf.system.resources),
            demand_shares=demand_shares(self.opf.system),
            covariates=tuple(name for name in self.history.covariates if name in features.names),
            features=features,
            map=map,
            shape=shape,
            regularization=self.opf.regularization,
            recourse=self.opf.recourse,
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
            batch_size=self.batch_size,
            seed=self.settings.seed,
            **more,
        )

    def default_loss(self, risk: float) -> Loss:
        if self.opf.recourse == "redispatch":
            return RedispatchCost(risk=risk if self.settings.objective == "chance" else None)
        if self.settings.objective == "cost":
            return ExceedanceCost()
        return CVaR(
            risk=risk,
            multiplier=3 * self.reserve_price,
            multiplier_step=0.05,
            threshold_step=0.002 * float(self.unit_mw.mean()),
            track_rate=True,
        )
