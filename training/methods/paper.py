"""The paper's methods: fixed boxes, and boxes that are trained under either preset."""

from dataclasses import dataclass, replace

import numpy as np

from pomodel import InputError
from pomodel.network.ptdf import BASE_MVA
from sensitivity.core import Array
from training.data.features import context_names, uncentred_features
from training.data.history import demand_shares
from training.loop.losses import CVaR
from training.loop.optimisers import SGD, Adam
from training.loop.trainer import Recipe, Training
from training.methods.descent import follow_recipe
from training.methods.quantiles import pooled_quantiles
from training.methods.recourse import Levels
from training.methods.task import Method, Task
from training.policy.maps import LinearMap
from training.policy.policy import Policy
from training.policy.shapes import CenterAndWidth, ClippedBox
from training.samplers.samplers import BinnedErrors, ClippedErrors, PooledErrors, Sampler


@dataclass(frozen=True)
class FixedBox(Method):
    """One box that leaves out the share `level` of the errors on each side. It is not clipped."""

    level: float

    def fit(self, task: Task) -> Training:
        lower, upper = _percentiles(task, Levels(self.level, self.level))
        outputs = np.array([upper + lower, upper - lower]) / 2
        return Training(task.constant_policy([], outputs, CenterAndWidth(np.ones(len(lower)))))


@dataclass(frozen=True)
class TrainedBox(Method):
    """A box that is trained against all past errors. If it `uses_context`, it is linear in that."""

    uses_context: bool = True

    def sampler(self, task: Task) -> Sampler:
        return PooledErrors(task.history)

    def batches(self, epochs: int) -> int:
        return epochs

    def fit(self, task: Task) -> Training:
        return follow_recipe(task, *self.start(task))

    def start(self, task: Task) -> tuple[Policy, Recipe]:
        """Return the untrained policy and its recipe, under the preset of the task's settings."""
        if task.settings.preset == "paper":
            return self._paper_policy(task), self._paper_recipe(task)
        # Standardised features, and bounds in standard deviations that stay within range.
        features = context_names(task.history) if self.uses_context else []
        unit_mw = task.scales.unit_mw
        outputs = _percentiles(task, task.first_levels) / unit_mw
        policy = task.constant_policy(features, outputs, ClippedBox(unit_mw))
        sampler = ClippedErrors(self.sampler(task), task.scales.capacity_mw)
        optimiser = Adam(0.1 / np.sqrt(1 + len(policy.features.names)))
        return policy, task.recipe(task.loss, sampler, optimiser)

    def _paper_policy(self, task: Task) -> Policy:
        """The paper works in per-unit, and starts from ± half a standard deviation."""
        names = context_names(task.history, most_buses=np.inf) if self.uses_context else []
        features = uncentred_features(names, task.history, demand_shares(task.opf.system), BASE_MVA)
        count = len(task.history.resources)
        outputs = np.concatenate([np.zeros(count), task.scales.unit_mw / 2 / BASE_MVA])
        shape = CenterAndWidth(np.full(count, BASE_MVA))
        return task.policy(features, LinearMap.constant(outputs, len(names)), shape)

    def _paper_recipe(self, task: Task) -> Recipe:
        """The settings behind the paper's figures, whose costs are divided by `BASE_MVA`."""
        if isinstance(task.loss, CVaR):
            rate = 1e-6 if self.uses_context else 1e-5
            momentum = 0.0 if self.uses_context else 0.5
            multiplier = 500.0
            loss = CVaR(
                risk=task.settings.risk,
                multiplier=multiplier,
                multiplier_step=0.1 / BASE_MVA,
                threshold_step=rate / (1 - momentum) * multiplier * BASE_MVA,
                all_rows=True,
                penalised=True,
            )
            recipe = task.recipe(loss, self.sampler(task), SGD(rate / BASE_MVA, momentum))
            return replace(recipe, max_gradient=_max_gradient(task, multiplier / loss.risk))
        rate = 1e-6 if self.uses_context else 5e-6
        optimiser = SGD(rate / BASE_MVA, momentum=0.3, patience=5)
        recipe = task.recipe(replace(task.loss, penalised=True), self.sampler(task), optimiser)
        return replace(recipe, max_gradient=_max_gradient(task))


class TrainedOnBins(TrainedBox):
    """A box that is trained against the past errors at similar forecasts."""

    def sampler(self, task: Task) -> Sampler:
        return BinnedErrors(task.history)


class TrainedOnTruth(TrainedBox):
    """A box that is trained against the true distribution of the errors."""

    def sampler(self, task: Task) -> Sampler:
        assert task.truth is not None
        return task.truth

    def check(self, *, has_truth: bool, has_dc_twin: bool) -> None:
        if not has_truth:
            raise InputError(
                "p-cond needs the true distribution of the errors, which only a study with "
                "synthetic errors has."
            )


def _percentiles(task: Task, levels: Levels) -> Array:
    return pooled_quantiles(task.history.errors_mw, levels, task.scales.sign).bounds(levels)


def _max_gradient(task: Task, price_of_risk: float = 0.0) -> float:
    """Return twice the highest price, per p.u. The paper has no such limit.

    Its start, with every centre at 0, makes all resources tie on a large grid. Exact gradients are
    huge there, and one plain SGD step along them throws the set out of all range.
    """
    prices = task.opf.system.prices
    exceedance_prices = map(prices.of_exceedance, ("up", "down", "line"))
    return 2 * BASE_MVA * max(price_of_risk, prices.shortfall, *exceedance_prices)
