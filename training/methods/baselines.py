"""Baselines that use no gradient: a lower and an upper level are chosen by their cost."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pomodel import Deployment
from pomodel.engine.memory import Memory
from sensitivity.sparse import Array
from training.data.features import context_names
from training.data.history import History, summaries_in
from training.methods.judging import is_better
from training.methods.quantiles import (
    Conditional,
    conditional,
    fit_bounds,
    fit_requirement,
    own_quantiles,
    scenario_errors,
)
from training.methods.reshaping import as_set
from training.methods.selection import Choice, ErrorModel, choose_error_model
from training.methods.task import SMALL_BATCH_SIZE, Task
from training.policy.lacking import uses_other_rows
from training.policy.maps import LinearMap
from training.policy.policy import Policy
from training.policy.shapes import ClippedBox, ClippedDeployment, SharedRequirement, WholeEllipsoid
from training.recourse import Levels
from training.samplers.samplers import Sampler
from training.samplers.sharpened import complete_periods

BASELINES = ("tuned-percentile", "quantile", "reserve-rule", "deployment", "gaussian")
LEVELS = (0.0005, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
FIXED_CONTEXTS = 200
"""Training takes as many as are `Task.affordable`. Tuning takes all unless solves are very slow."""


class Tuned(NamedTuple):
    """A baseline at its best levels, and its outcomes on the fixed sample."""

    policy: Policy
    outcomes: pd.DataFrame


class Baselines:
    """The error model of a task's history, and the baselines that rest on it.

    Levels are judged on a fixed sample of contexts, each with errors from the error model. A few
    rare hours decide the cost. Held-out periods have too few of those, whereas the error model
    draws on all the history.
    """

    def __init__(self, task: Task) -> None:
        self.task = task

    @property
    def model(self) -> ErrorModel:
        return self._choice.model

    @property
    def details(self) -> dict[str, Any]:
        """What a policy that rests on the error model records of it."""
        model, information = self._choice
        return {"sampler": model.name} | ({"information": information} if information else {})

    def informed(self, history: History) -> History:
        """The periods that have all that the error model uses. Only those are learned from."""
        return complete_periods(history, self.model.predictors)

    @property
    def _choice(self) -> Choice:
        if "error model" not in self.task.shared:
            self.task.announce("choosing the error model")
            self.task.shared["error model"] = choose_error_model(self.task)
        return self.task.shared["error model"]

    @cached_property
    def sampler(self) -> Sampler:
        return self.model.fitted(self.task.history, self.task.scales.capacity_mw)

    @cached_property
    def fixed(self) -> Conditional:
        return self._sample(self.task.affordable(FIXED_CONTEXTS))

    @cached_property
    def _tuning(self) -> Conditional:
        """Fewer contexts can pick worse levels, and a weak baseline would flatter training."""
        is_very_slow = self.task.batch_size < SMALL_BATCH_SIZE or self.task.is_large
        return self.fixed if is_very_slow else self._sample(FIXED_CONTEXTS)

    def _sample(self, count: int) -> Conditional:
        """Of so many periods, or horizons, to be planned."""
        return conditional(self.sampler, self.informed(self.task.history), count, self.task.horizon)

    @cached_property
    def _fitting(self) -> Conditional:
        """Of single periods, even in a horizon, since a fit of quantiles plans nothing."""
        return conditional(self.sampler, self.informed(self.task.history))

    @property
    def features(self) -> list[str]:
        history, model = self.task.history, self.model
        spreads = summaries_in(history) if model.name == "ensemble" else []
        names = [*context_names(history), *model.features, *model.predictors, *spreads]
        return list(dict.fromkeys(names))

    def tuned(self, name: str) -> Tuned:
        set_type = Deployment if name == "deployment" else self.task.opf.set_type
        known, key = self.task.shared, (name, set_type)
        if key not in known:
            makers = {
                "tuned-percentile": self._percentiles,
                "quantile": self._quantiles,
                "reserve-rule": self._requirements,
                "deployment": self._deployments,
                "gaussian": self._gaussians,
            }
            make = makers[name]()
            self.task.announce(f"tuning {name}")
            policy, outcomes = self._best_levels(make, is_symmetric=name == "gaussian")
            known[key] = Tuned(replace(policy, method=name), outcomes)
        return known[key]

    def _percentiles(self) -> Callable[[Levels], Policy]:
        """One box between two percentiles, clipped to the physical range."""
        return partial(_percentile_box, self.task, [])

    def _gaussians(self) -> Callable[[Levels], Policy]:
        """The chance-constrained OPF: under normal errors, each limit holds but for the level."""
        task, errors = self.task, self.task.history.errors_mw

        def make(levels: Levels) -> Policy:
            reach = -ndtri(levels.lower) * errors.std(axis=0)
            policy = _constant(task, [], errors.mean(axis=0) + np.array([-reach, reach]))
            return replace(policy, shape=WholeEllipsoid(task.scales.unit_mw))

        return make

    def _quantiles(self) -> Callable[[Levels], Policy]:
        """Bounds that are linear in the context, fitted to conditional quantiles."""
        start = _percentile_box(self.task, self.features, Levels(0.1, 0.1))
        return partial(self._fitted, start, own_quantiles)

    def _deployments(self) -> Callable[[Levels], Policy]:
        """Two scenarios that are linear in the context, from quantiles of the total error."""
        task, features = self.task, self.task.features(self.features)
        unit, sign = task.scales.unit_mw, task.scales.sign
        outputs = scenario_errors(task.history.errors_mw, Levels(0.1, 0.1), sign) / unit
        constant = LinearMap.constant(outputs.ravel(), len(features.names))
        start = task.policy(features, constant, ClippedDeployment(unit))
        return partial(self._fitted, start, scenario_errors)

    def _fitted(self, start: Policy, bounds: Callable[..., Array], levels: Levels) -> Policy:
        sample, sign, unit = self._fitting, self.task.scales.sign, self.task.scales.unit_mw
        policy = fit_bounds(start, sample, bounds(sample.errors, levels, sign), unit)
        return self._completed(policy, bounds(self.task.history.errors_mw, levels, sign) / unit)

    def _completed(self, policy: Policy, fallback: Array) -> Policy:
        may_lack = uses_other_rows(policy.features)
        return replace(policy, fallback=fallback if may_lack else None).with_details(**self.details)

    def _requirements(self) -> Callable[[Levels], Policy]:
        """A system-wide requirement, linear in the context, from quantiles of the total error."""
        task, features = self.task, self.task.features(self.features)
        sign, total = task.scales.sign, task.history.errors_mw @ task.scales.sign
        unit = max(float(total.std()), float(task.scales.unit_mw.min()))
        constant = LinearMap.constant(np.ones(2), len(features.names))
        start = task.policy(features, constant, SharedRequirement(unit, sign))

        def make(levels: Levels) -> Policy:
            pooled = np.quantile(total, [[levels.lower], [1 - levels.upper]]) * [[-1], [1]]
            return self._completed(fit_requirement(start, self._fitting, levels), pooled / unit)

        return make

    def _best_levels(self, make: Callable[[Levels], Policy], is_symmetric: bool) -> Tuned:
        """From the first guess, step along `LEVELS` while that is better: one level, or both."""
        task, memory = self.task, Memory()

        @cache
        def at(*place: int) -> Tuned:
            low, high = LEVELS[place[0]], LEVELS[place[1]]
            policy = make(Levels(low, high))
            policy = policy.with_details(level=low, lower_level=low, upper_level=high)
            return Tuned(policy, task.score(policy, *self._tuning, memory=memory)[0])

        lower, upper = (int(np.abs(np.log(np.array(LEVELS) / x)).argmin()) for x in task.levels)
        steps, visited = [(-1, 0), (1, 0), (0, -1), (0, 1)], set()
        if is_symmetric:
            upper, steps = lower, [(-1, -1), (1, 1)]
        while True:
            visited.add((lower, upper))
            for down, up in steps:
                near = lower + down, upper + up
                if near in visited or min(near) < 0 or max(near) == len(LEVELS):
                    continue
                if is_better(at(*near).outcomes, at(lower, upper).outcomes, task.settings):
                    lower, upper = near
                    steps.sort(key=lambda step: step != (down, up))  # Try the same way first.
                    break
            else:
                return at(lower, upper)


def _percentile_box(task: Task, names: list[str], levels: Levels) -> Policy:
    return _constant(task, names, task.percentiles(levels))


def _constant(task: Task, names: list[str], bounds: Array) -> Policy:
    """These intervals in every context, as the kind of set that the task's OPF takes."""
    features, outputs = task.features(names), (bounds / task.scales.unit_mw).ravel()
    constant = LinearMap.constant(outputs, len(features.names))
    box = task.policy(features, constant, ClippedBox(task.scales.unit_mw))
    return as_set(box, task.opf.set_type, task.history.errors_mw)
