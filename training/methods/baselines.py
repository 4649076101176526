"""Baselines that use no gradient: a lower and an upper level are chosen by their cost.

Levels are judged on a fixed sample of contexts, each with errors from the error model. A few rare
hours decide the cost. Held-out periods have too few of those, whereas the error model draws on all
the history.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pomodel import Deployment, Ellipsoid
from sensitivity.core import Array
from training.data.blocks import stratified_sample
from training.data.history import History
from training.loop.trainer import Training
from training.methods.error_model import error_model_of
from training.methods.quantiles import (
    FITTED_ROWS,
    Quantiles,
    conditional_quantiles,
    fit_map,
    pooled_quantiles,
)
from training.methods.ranking import is_better
from training.methods.recourse import Levels
from training.methods.reshaping import as_set
from training.methods.task import Method, Sample, Task
from training.policy.lacking import uses_other_rows
from training.policy.policy import Policy, physical_range
from training.policy.shapes import ClippedBox, ClippedDeployment, SharedRequirement, WholeEllipsoid
from training.settings import Settings

LEVELS = (0.0005, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5)

_START_OF_A_FIT = Levels(0.1, 0.1)

PolicyAt = Callable[[Levels], Policy]


class Tuned(NamedTuple):
    """A baseline at its best levels, and its outcomes on the sample that it was tuned on."""

    policy: Policy
    outcomes: pd.DataFrame


class Baseline(Method):
    """A family of policies with one for each pair of `LEVELS`, of which `fit` finds the best."""

    name: ClassVar[str]
    is_symmetric: ClassVar[bool] = False

    @abstractmethod
    def family(self, task: Task) -> PolicyAt:
        """Return the function that gives the policy at any levels."""

    def fit(self, task: Task) -> Training:
        return Training(self.tune(task.for_set(self.set_type(task.settings))).policy)

    def batches(self, epochs: int) -> int:
        return 100

    def tune(self, task: Task) -> Tuned:
        """Find the best levels for the kind of set that the task's OPF takes."""
        return task.cached((self.name, task.opf.set_type), self._search)

    def _search(self, task: Task) -> Tuned:
        """From the first guess, step along `LEVELS` for as long as a neighbour is better."""
        sample = task.cached("tuning sample", _tuning_sample)
        task.announce(f"tuning {self.name}")
        policy_at = self.family(task)
        score = task.warm_started_score()

        @cache
        def tuned_at(lower: int, upper: int) -> Tuned:
            levels = Levels(LEVELS[lower], LEVELS[upper])
            policy = replace(policy_at(levels), method=self.name).with_details(
                level=levels.lower, lower_level=levels.lower, upper_level=levels.upper
            )
            return Tuned(policy, *score(policy, *sample))

        lower, upper = map(_nearest_level, task.first_levels)
        place = (lower, lower) if self.is_symmetric else (lower, upper)
        steps = [(-1, -1), (1, 1)] if self.is_symmetric else [(-1, 0), (1, 0), (0, -1), (0, 1)]
        visited = set()
        while place not in visited:
            visited.add(place)
            for step in steps:
                near = (place[0] + step[0], place[1] + step[1])
                if near in visited or min(near) < 0 or max(near) == len(LEVELS):
                    continue
                if is_better(tuned_at(*near).outcomes, tuned_at(*place).outcomes, task.risk):
                    place = near
                    steps.remove(step)
                    steps.insert(0, step)  # Try the same way first.
                    break
        return tuned_at(*place)


class TunedPercentile(Baseline):
    """One box between two percentiles of all errors, clipped to the physical range."""

    name = "tuned-percentile"

    def family(self, task: Task) -> PolicyAt:
        pooled = _pooled(task)
        return lambda levels: _constant_set(task, [], pooled.bounds(levels))


class Gaussian(Baseline):
    """The chance-constrained OPF: under normal errors, each limit holds but for the level."""

    name = "gaussian"
    is_symmetric = True

    def set_type(self, settings: Settings) -> type:
        return Ellipsoid

    def family(self, task: Task) -> PolicyAt:
        mean = task.history.errors_mw.mean(axis=0)
        std = task.history.errors_mw.std(axis=0)

        def policy_at(levels: Levels) -> Policy:
            half_width = -ndtri(levels.lower) * std
            policy = _constant_set(task, [], np.array([mean - half_width, mean + half_width]))
            return replace(policy, shape=WholeEllipsoid(task.scales.unit_mw))

        return policy_at


class RegressionBaseline(Baseline):
    """A linear map that is fitted to a pair of targets, which follow from the errors' quantiles."""

    @abstractmethod
    def start(self, task: Task, features: list[str]) -> Policy:
        """Return the policy whose map is to be fitted."""

    @abstractmethod
    def targets(self, quantiles: Quantiles, levels: Levels) -> Array:
        """Return the pair of targets in MW, along the first axis."""

    def limits(self, policy: Policy, history: History) -> tuple[Array, Array]:
        """Return the minimum and the maximum that the shape clips the targets to."""
        return physical_range(policy, history.forecast_mw)

    def unit_mw(self, task: Task) -> Array | float:
        """Return what one unit of the map's outputs is worth."""
        return task.scales.unit_mw

    def family(self, task: Task) -> PolicyAt:
        errors = error_model_of(task)
        start = self.start(task, errors.map_features(task.history)).with_details(**errors.details)
        history, conditional = task.cached("conditional quantiles", _conditional)
        z = start.features(history, start.demand_shares)
        pooled = _pooled(task)
        minimum, maximum = self.limits(start, history)
        unit_mw = self.unit_mw(task)

        def policy_at(levels: Levels) -> Policy:
            targets = self.targets(conditional, levels)
            outputs = np.hstack([*targets.clip(minimum, maximum) / unit_mw])
            at_minimum = np.hstack([*(targets <= minimum + 1e-9)])
            at_maximum = np.hstack([*(targets >= maximum - 1e-9)])
            policy = fit_map(start, z, outputs, at_minimum, at_maximum)
            if uses_other_rows(policy.features):
                return replace(policy, fallback=self.targets(pooled, levels) / unit_mw)
            return policy

        return policy_at


class Quantile(RegressionBaseline):
    """A box between two conditional quantiles of each resource's error."""

    name = "quantile"

    def start(self, task: Task, features: list[str]) -> Policy:
        return _constant_set(task, features, _pooled(task).bounds(_START_OF_A_FIT))

    def targets(self, quantiles: Quantiles, levels: Levels) -> Array:
        return quantiles.bounds(levels)


class DeploymentScenarios(RegressionBaseline):
    """Two scenarios whose totals are conditional quantiles of the total error."""

    name = "deployment"

    def set_type(self, settings: Settings) -> type:
        return Deployment

    def start(self, task: Task, features: list[str]) -> Policy:
        outputs = _pooled(task).scenarios(_START_OF_A_FIT) / task.scales.unit_mw
        return task.constant_policy(features, outputs, ClippedDeployment(task.scales.unit_mw))

    def targets(self, quantiles: Quantiles, levels: Levels) -> Array:
        return quantiles.scenarios(levels)


class ReserveRule(RegressionBaseline):
    """A system-wide requirement, from conditional quantiles of the total error."""

    name = "reserve-rule"

    def start(self, task: Task, features: list[str]) -> Policy:
        shape = SharedRequirement(self.unit_mw(task), task.scales.sign)
        return task.constant_policy(features, np.ones(2), shape)

    def targets(self, quantiles: Quantiles, levels: Levels) -> Array:
        return quantiles.requirements(levels)

    def limits(self, policy: Policy, history: History) -> tuple[Array, Array]:
        assert isinstance(policy.shape, SharedRequirement)
        _, limit_mw = policy.shape.shares_and_limit(physical_range(policy, history.forecast_mw))
        return np.zeros(1), limit_mw.T[..., None]

    def unit_mw(self, task: Task) -> float:
        total = task.history.errors_mw @ task.scales.sign
        return max(float(total.std()), float(task.scales.unit_mw.min()))


def _nearest_level(level: float) -> int:
    """Return the position in `LEVELS` that is nearest on a logarithmic scale."""
    return int(np.abs(np.log(np.array(LEVELS) / level)).argmin())


def _tuning_sample(task: Task) -> Sample:
    errors = error_model_of(task)
    usable = errors.usable_periods(task.history)
    return task.sample(errors.sampler, usable, task.effort.tuning_contexts)


def _conditional(task: Task) -> tuple[History, Quantiles]:
    """Return the periods that maps are fitted to, and the error model's quantiles in each."""
    errors = error_model_of(task)
    history = stratified_sample(errors.usable_periods(task.history), FITTED_ROWS)
    return history, conditional_quantiles(errors.sampler, history, LEVELS, task.scales.sign)


def _pooled(task: Task) -> Quantiles:
    return pooled_quantiles(task.history.errors_mw, LEVELS, task.scales.sign)


def _constant_set(task: Task, features: list[str], bounds_mw: Array) -> Policy:
    """Return a policy with these intervals in every context, as the OPF's kind of set."""
    unit_mw = task.scales.unit_mw
    box = task.constant_policy(features, bounds_mw / unit_mw, ClippedBox(unit_mw))
    return as_set(box, task.opf.set_type, task.history.errors_mw)
