"""One method to be fitted, with all that it may draw on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pomodel import RobustOPF
from pomodel.engine.memory import Memory
from pomodel.network.resources import capacities
from pomodel.network.system import layout_of
from sensitivity.sparse import Array
from training.data.derived import sources_of
from training.data.features import Features, standardised
from training.data.history import History, demand_shares
from training.loop.losses import Loss
from training.loop.optimisers import Optimiser
from training.loop.redispatch_loss import SCENARIOS
from training.loop.trainer import Recipe, Training, each_epoch
from training.policy.maps import Map
from training.policy.policy import Policy
from training.policy.shapes import Shape
from training.policy.trained_on import trained_on
from training.recourse import RECOURSE, Levels, Recourse, Scales
from training.samplers.samplers import Sampler
from training.scoring.evaluation import score_sets
from training.settings import Settings
from training.workers import Workers

OPFBuilder = Callable[[type], RobustOPF]

EPOCHS = 100
"""The default for each kind of set that is trained."""

BATCH_SIZE, SMALL_BATCH_SIZE = 20, 10
"""The small one is for slow solves. Under the affine recourse it can lose a third of the saving."""

LARGE = 10_000
"""With more pairs of a provider and a resource than this, solves count as slow."""

FEWEST_HORIZONS = 4
"""A batch of horizons has about 96 periods, but at least so many horizons."""

SCENARIOS_IN_A_HORIZON = 20
BATCH_SIZE_ON_AC, SCENARIOS_ON_AC = 8, 12
"""Each plan and each of its errors is a nonlinear solve there."""


@dataclass(frozen=True, eq=False)
class Task:
    """`opfs` builds the OPF for other kinds of set, and `resume` is an unfinished run of this task.

    Tasks with the same history and settings may have one `shared`, which saves only time. Only our
    own OPF `may_deploy`, since a user's additions may count on shares.
    """

    method: str
    opf: RobustOPF
    history: History
    settings: Settings
    workers: Workers | None = None
    after_epoch: Callable[[Training], None] = lambda run: None
    announce: Callable[[str], None] = lambda step: None
    opfs: OPFBuilder | None = None
    truth: Sampler | None = None
    resume: Training | None = None
    shared: dict[Any, Any] = field(default_factory=dict)
    may_deploy: bool = False

    def for_set(self, set_type: type) -> "Task":
        return self if self.opfs is None else replace(self, opf=self.opfs(set_type))

    def on(self, history: History) -> "Task":
        return replace(self, history=history, shared={})

    def epochs(self, run: Training, recipe: Recipe, until: int) -> Iterator[None]:
        return each_epoch(self.opf, run, self.history, recipe, until, self.workers)

    def score(
        self, policy: Policy, history: History, *samples: Any, memory: Memory | None = None
    ) -> list[pd.DataFrame]:
        """Outcomes against each sample of errors, where None stands for the real ones.

        Any commitment is relaxed, as it is in a gradient step.
        """
        opf, sets = self.for_set(policy.shape.set_type).opf, policy.sets(history)
        real_time = self.recourse.real_time._replace(scenarios=self.scenarios)
        return score_sets(opf, sets, history, samples, real_time, self.workers, None, memory, True)

    @property
    def scenarios(self) -> int:
        """How many errors of a period are redispatched. A horizon has many periods to average."""
        if self.opf.system.ac:
            return SCENARIOS_ON_AC
        return SCENARIOS if self.horizon == 1 else SCENARIOS_IN_A_HORIZON

    @property
    def horizon(self) -> int:
        return self.opf.system.horizon_length

    @property
    def recourse(self) -> Recourse:
        return RECOURSE[self.opf.recourse]

    @property
    def risk(self) -> float | None:
        return self.settings.risk if self.settings.objective == "chance" else None

    @property
    def is_large(self) -> bool:
        return len(self.opf.model.participation) > LARGE

    @property
    def batch_size(self) -> int:
        if self.settings.batch_size:
            return self.settings.batch_size
        if self.opf.system.ac:
            return BATCH_SIZE_ON_AC
        if self.horizon > 1:
            return int(np.clip(96 // self.horizon, FEWEST_HORIZONS, SMALL_BATCH_SIZE))
        is_slow = self.recourse.real_time.redispatch or self.is_large
        return SMALL_BATCH_SIZE if is_slow and self.settings.preset != "paper" else BATCH_SIZE

    def affordable(self, contexts: int) -> int:
        """A sample's size. Small batches are for slow solves, so it shrinks with them."""
        return min(contexts, contexts * self.batch_size // BATCH_SIZE)

    @cached_property
    def scales(self) -> Scales:
        system = self.opf.system
        capacity = capacities(system.resources)
        unit = np.maximum(self.history.errors_mw.std(axis=0), 1e-4 * capacity)
        offers = pd.Series(self.opf.model.reserve_price.extract_values(), dtype=float)
        price = float(offers[offers > 0].quantile(0.25)) if (offers > 0).any() else 1.0
        sign = layout_of(system).sign
        return Scales(sign, capacity, unit, price, system.prices, bool(system.quick_start))

    @property
    def levels(self) -> Levels:
        """The shares of errors to leave outside the bounds, as a first guess."""
        return self.recourse.first_levels(self.scales, self.risk)

    @property
    def loss(self) -> Loss:
        return self.recourse.loss(self.scales, self.risk, self.scenarios)

    def percentiles(self, levels: Levels) -> Array:
        """The rows (lower, upper) of the bounds that leave these shares of all errors outside."""
        return levels.bounds(self.history.errors_mw, self.scales.sign)

    def features(self, names: list[str]) -> Features:
        return standardised(names, self.history, demand_shares(self.opf.system))

    def policy(self, features: Features, map: Map, shape: Shape) -> Policy:
        details = {name: getattr(self.settings, name) for name in ("objective", "preset", "seed")}
        if outages := self.opf.system.outages:
            details["outages"] = len(outages)
        details["trained_on"] = trained_on(self.opf.system, self.history)
        used = {*features.names, *sources_of(features.names, ["sin", "cos"])}
        return Policy(
            method=self.method,
            resources=tuple(self.opf.system.resources),
            demand_shares=demand_shares(self.opf.system),
            covariates=tuple(name for name in self.history.covariates if name in used),
            features=features,
            map=map,
            shape=shape,
            regularization=self.opf.regularization,
            recourse=self.opf.recourse,
            details=details,
        )

    def recipe(
        self, loss: Loss, sampler: Sampler, optimiser: Optimiser, epochs: int = EPOCHS, **more: Any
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
