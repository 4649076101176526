"""A `Method` fits a policy, and its `Task` is all that it may draw on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pomodel import Box, RobustOPF
from pomodel.network.resources import capacities
from pomodel.network.system import layout_of
from sensitivity.core import Array, WarmStarts
from training.data.blocks import stratified_sample
from training.data.derived import sources_of
from training.data.features import Features, standardised
from training.data.history import History, demand_shares
from training.loop.losses import Loss
from training.loop.optimisers import Optimiser
from training.loop.trainer import Recipe, Training, each_epoch
from training.methods.effort import EPOCHS, Effort, effort_for
from training.methods.recourse import RECOURSE, Levels, Recourse, Scales
from training.policy.maps import LinearMap, Map
from training.policy.policy import Policy, checked_history, sets_of
from training.policy.shapes import Shape
from training.policy.trained_on import trained_on
from training.samplers.samplers import Sampler, sample_errors
from training.scoring.evaluation import Scorer, Scores
from training.settings import Settings
from training.workers import Workers, pool_of

OPFBuilder = Callable[[type], RobustOPF]
T = TypeVar("T")


class Sample(NamedTuple):
    """Some periods, with errors (samples × resources) to score each of them against."""

    history: History
    errors: Sequence[Array]


def draw_sample(sampler: Sampler, history: History, contexts: int, horizon: int = 1) -> Sample:
    """Draw errors for at most so many periods, or whole horizons. Each call gives the same."""
    history = stratified_sample(history, contexts, horizon)
    rows = np.arange(len(history))
    return Sample(history, sample_errors(sampler, history, rows, np.random.default_rng(0)))


@dataclass(frozen=True, eq=False)
class Task:
    """The data, the OPF and the settings that a method is fitted with.

    Attributes:
        method: The name that the policy is to have.
        opf: The OPF for the kind of set at hand.
        history: The past periods, already checked.
        settings: The user's choices.
        workers: Where the solves run.
        after_epoch: It is called with the run after each epoch.
        announce: It is called with the name of each step that begins.
        opfs: It builds the OPF for any kind of set; None if the user gave a single OPF.
        truth: A sampler of the true errors.
        resume: An unfinished run of this task.
        shared: Results that other tasks with this history and these settings can use again.
        is_our_opf: Whether we built the OPF. A user's additions may count on shares, or on AC.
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
    shared: dict[Hashable, Any] = field(default_factory=dict)
    is_our_opf: bool = False

    def for_set(self, set_type: type) -> "Task":
        return self if self.opfs is None else replace(self, opf=self.opfs(set_type))

    def with_history(self, history: History) -> "Task":
        return replace(self, history=history, shared={})

    def cached(self, key: Hashable, compute: Callable[["Task"], T]) -> T:
        """Return `compute(task)`, which runs only once among the tasks that share their results."""
        if key not in self.shared:
            self.shared[key] = compute(self)
        return self.shared[key]

    @property
    def recourse(self) -> Recourse:
        return RECOURSE[self.opf.recourse]

    @property
    def risk(self) -> float | None:
        """The target for the rate of exceedance; None if the objective is the cost."""
        return self.settings.risk if self.settings.objective == "chance" else None

    @cached_property
    def effort(self) -> Effort:
        return effort_for(self.opf.system, self.recourse.real_time.redispatch, self.settings)

    @cached_property
    def scales(self) -> Scales:
        system = self.opf.system
        capacity = capacities(system.resources)
        prices = self.opf.model.reserve_price.extract_values().values()
        offers = [price for price in prices if price > 0]
        return Scales(
            sign=layout_of(system).sign,
            capacity_mw=capacity,
            unit_mw=np.maximum(self.history.errors_mw.std(axis=0), 1e-4 * capacity),
            reserve_price=float(np.quantile(offers, 0.25)) if offers else 1.0,
            prices=system.prices,
            has_quick_starts=bool(system.quick_start),
        )

    @property
    def first_levels(self) -> Levels:
        """A first guess of the shares of the errors to leave outside the bounds."""
        return self.recourse.first_levels(self.scales, self.risk)

    @property
    def loss(self) -> Loss:
        return self.recourse.loss(self.scales, self.risk, self.effort.scenarios)

    def features(self, names: list[str]) -> Features:
        return standardised(names, self.history, demand_shares(self.opf.system))

    def policy(self, features: Features, map: Map, shape: Shape) -> Policy:
        """Put a policy together, with a record of what it is made for."""
        system = self.opf.system
        details: dict[str, Any] = {
            "objective": self.settings.objective,
            "preset": self.settings.preset,
            "seed": self.settings.seed,
        }
        if system.outages:
            details["outages"] = len(system.outages)
        details["trained_on"] = trained_on(system, self.history)
        used = {*features.names, *sources_of(features.names, ["sin", "cos"])}
        return Policy(
            method=self.method,
            resources=tuple(system.resources),
            demand_shares=demand_shares(system),
            covariates=tuple(name for name in self.history.covariates if name in used),
            features=features,
            map=map,
            shape=shape,
            regularization=self.opf.regularization,
            recourse=self.opf.recourse,
            details=details,
        )

    def constant_policy(self, feature_names: list[str], outputs: Array, shape: Shape) -> Policy:
        """Return a policy with these outputs in every context, and slopes of 0 for the features."""
        features = self.features(feature_names)
        return self.policy(
            features, LinearMap.constant(outputs.ravel(), len(features.names)), shape
        )

    def recipe(
        self, loss: Loss, sampler: Sampler, optimiser: Optimiser, default_epochs: int = EPOCHS
    ) -> Recipe:
        return Recipe(
            loss=loss,
            sampler=sampler,
            optimiser=optimiser,
            epochs=default_epochs if self.settings.epochs is None else self.settings.epochs,
            batch_size=self.effort.batch_size,
            seed=self.settings.seed,
        )

    def sample(self, sampler: Sampler, history: History, contexts: int) -> Sample:
        """Draw errors for at most so many of the contexts that this task's OPF plans."""
        return draw_sample(sampler, history, contexts, self.opf.system.horizon_length)

    def each_epoch(self, run: Training, recipe: Recipe, until: int) -> Iterator[None]:
        """Train the run in place, and pause after each epoch."""
        return each_epoch(self.opf, run, self.history, recipe, until, self.workers)

    def score(
        self, policy: Policy, history: History, *errors: Sequence[Array] | None
    ) -> list[pd.DataFrame]:
        """Return a policy's outcomes against each of `errors`, where None stands for the real ones.

        Any commitment is relaxed, as it is in a gradient step.
        """
        return self.score_from(None, policy, history, *errors).tables

    def score_from(
        self,
        warm_starts: WarmStarts | None,
        policy: Policy,
        history: History,
        *errors: Sequence[Array] | None,
        relaxed: bool = True,
    ) -> Scores:
        """Score a policy from the warm starts of an earlier call for the same history."""
        opf = self.for_set(policy.shape.set_type).opf
        real_time = self.recourse.real_time._replace(scenarios=self.effort.scenarios)
        sets = sets_of(policy, checked_history(policy, history))
        scorer = Scorer(opf, real_time, self.workers, relaxed=relaxed)
        return scorer.score(sets, history, errors, warm_starts)

    def warm_started_score(self, relaxed: bool = True) -> Callable[..., list[pd.DataFrame]]:
        """Return a `score` for one history, whose solves start from those of its last call."""
        warm_starts = WarmStarts()

        def score(*arguments: Any) -> list[pd.DataFrame]:
            nonlocal warm_starts
            tables, warm_starts = self.score_from(warm_starts, *arguments, relaxed=relaxed)
            return tables

        return score

    def map(self, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> Iterable[T]:
        """Call a function on the workers, with each tuple of arguments."""
        return pool_of(self.workers).map(function, None, arguments)


class Method(ABC):
    """A way to make a policy. A subclass holds its own settings, and has a `fit`."""

    @abstractmethod
    def fit(self, task: Task) -> Training:
        """Return the finished run, which has no epochs if nothing was trained."""

    def set_type(self, settings: Settings) -> type:
        """Return the kind of set that the method's first OPF must be built for."""
        return Box

    def batches(self, epochs: int) -> int:
        """Return about how many batches' worth of contexts a fit solves."""
        return 0

    def check(self, *, has_truth: bool, has_dc_twin: bool) -> None:
        """Refuse a task that lacks what the method needs, before any work is done."""
        return
