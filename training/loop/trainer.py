"""The paper's Algorithms 1 and 2. They differ only in the loss, which updates its own τ and λ."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pomodel import InfeasibleError, RobustOPF, checks
from pomodel.display import Displayed
from sensitivity.core import Array, WarmStarts
from training.data.blocks import groups_of
from training.data.default_horizon import check_horizon_is_set
from training.data.history import History
from training.loop.losses import Loss
from training.loop.opf_objective import OPFObjective
from training.loop.optimisers import Optimiser
from training.loop.step import GradientDescent
from training.policy.policy import Policy, also_trained_on, check_opf, checked_history
from training.samplers.samplers import Sampler
from training.workers import Workers


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How `train` is to train. An epoch is one step on one batch of contexts, as in the paper.

    Attributes:
        loss: What to minimise, such as `ExceedanceCost()`.
        sampler: What gives the errors that each context is scored against.
        optimiser: `Adam`, `SGD`, or any object with a `step` method like theirs.
        epochs: The number of steps.
        batch_size: The number of contexts in each step, or of horizons if the system has any.
        seed: The seed of the batches and their errors.
        anchor: The weights that `decay` pulls towards, as an array or as one number for all.
        decay: The share of the way to the anchor that the first step also takes the weights. It
            falls linearly to 0 over the epochs.
        clip: No context's gradient is longer than this many times the batch's median. None sets no
            such limit.
        max_gradient: Nor is any longer than this, in $/h per unit of the map's outputs.
    """

    loss: Loss
    sampler: Sampler
    optimiser: Optimiser
    epochs: int = 100
    batch_size: int = 20
    seed: int = 0
    anchor: Array | float = 0.0
    decay: float = 0.0
    clip: float | None = None
    max_gradient: float = np.inf

    def __post_init__(self) -> None:
        checks.whole_number(self.epochs, "epochs", 0, 10**7)
        checks.whole_number(self.batch_size, "batch_size", 1, 10**6)
        checks.whole_number(self.seed, "seed")


@dataclass(eq=False)
class Progress:
    """What a run keeps between epochs: each epoch's statistics, and the state of its parts.

    `batch_starts` are the warm starts from recent batches, and `sample_starts` those of the fixed
    sample on which a method scores its policies.
    """

    records: list[dict[str, float]] = field(default_factory=list)
    state: dict[str, Any] = field(default_factory=dict)
    batch_starts: WarmStarts = field(default_factory=WarmStarts)
    sample_starts: WarmStarts = field(default_factory=WarmStarts)


@dataclass(eq=False, repr=False)
class Training(Displayed):
    """A training run, finished or not, with all that is needed to go on with it.

    Attributes:
        policy: The policy as it is now, which is the result once the run has finished.
        loss: The loss as the last epoch left it; None if no epoch has run.
        planned_epochs: The number of epochs that the whole run is to have.
        samples: The number of contexts that were solved and differentiated.
        seconds: The time that the epochs took.
        fallbacks: The number of those contexts in which a fallback method gave the result.
        infeasible: The reason for each context that was left out as infeasible, by its label.
        failed: The same for each context that was left out because the solver failed.
    """

    policy: Policy
    loss: Loss | None = None
    planned_epochs: int = 0
    samples: int = 0
    seconds: float = 0.0
    fallbacks: int = 0
    infeasible: dict[str, str] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    _progress: Progress = field(default_factory=Progress, repr=False)

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        lines = [f"Training of {self.policy}: {self.epochs:,} epochs. Its `policy` is the result."]
        if "selection" in self.policy.details:
            lines.append(self.policy.details["selection"]["note"])
        return lines, [self.scores]

    @property
    def epochs(self) -> int:
        """The number of epochs that are done."""
        return len(self._progress.records)

    @property
    def curve(self) -> pd.DataFrame:
        """A row for each epoch, with its batch's mean `loss` in $/h and that loss's statistics."""
        return pd.DataFrame(self._progress.records, pd.RangeIndex(1, self.epochs + 1, name="epoch"))

    @property
    def scores(self) -> pd.DataFrame:
        """Mean outcomes on one fixed sample, at some epochs. `train` by itself records none.

        The columns are the kind of `set`, the `operating_cost` in $/h, the `exceedance_rate`, and
        `kept`, which is False for a policy that was given up because an earlier one scored better.
        """
        columns = ["epoch", "set", "operating_cost", "exceedance_rate", "kept"]
        return pd.DataFrame(self._progress.state.get("scores"), columns=columns).set_index("epoch")


def progress_of(run: Training) -> Progress:
    return run._progress


def train(
    opf: RobustOPF,
    start: Policy | Training,
    history: History,
    recipe: Recipe,
    *,
    until: int | None = None,
    workers: Workers | None = None,
    after_epoch: Callable[[Training], None] | None = None,
) -> Training:
    """Improve a policy's weights with a loss, a sampler and an optimiser of your choice.

    One seed gives one result, however the run is interrupted or shared among workers.

    Args:
        opf: The OPF that dispatches the policy's sets, such as `policy.opf(system)`.
        start: The policy to start from, or an unfinished run, which is continued in place.
        history: The periods that each batch of contexts is drawn from.
        recipe: How to train.
        until: The epoch to stop after. By default it is the recipe's last one.
        workers: Where the solves run; by default, in this process.
        after_epoch: A function that is called with the run after each epoch.

    Raises:
        InfeasibleError: No context of the whole run could be solved.

    Examples:
        ```python
        recipe = Recipe(
            loss=ExceedanceCost(), sampler=NearestErrors(history), optimiser=Adam(0.02), epochs=3
        )
        run = train(policy.opf(system), policy, history, recipe)
        print(run.curve, run.policy)
        ```
    """
    run = start if isinstance(start, Training) else Training(start)
    check_opf(run.policy, opf)
    history = checked_history(run.policy, history, opf.system, actuals=True)
    run.policy = also_trained_on(run.policy, history)
    for _ in each_epoch(opf, run, history, recipe, until, workers):
        if after_epoch is not None:
            after_epoch(run)
    return run


def each_epoch(
    opf: RobustOPF,
    run: Training,
    history: History,
    recipe: Recipe,
    until: int | None,
    workers: Workers | None,
) -> Iterator[None]:
    """Train the run in place, and pause after each epoch."""
    check_opf(run.policy, opf)
    call = "Recipe(loss=ExceedanceCost(), sampler=…, optimiser=Adam())"
    checks.instance(recipe, Recipe, "recipe", call)
    history = checked_history(run.policy, history, opf.system, actuals=True)
    check_horizon_is_set(opf.system, history)
    descent = GradientDescent(
        features=run.policy.features(history, run.policy.demand_shares),
        groups=groups_of(history, opf.system.horizon_length),
        optimiser=recipe.optimiser,
        epochs=recipe.epochs,
        batch_size=recipe.batch_size,
        seed=recipe.seed,
        anchor=recipe.anchor,
        decay=recipe.decay,
        clip=recipe.clip,
        max_gradient=recipe.max_gradient,
    )
    progress = run._progress
    run.planned_epochs = recipe.epochs
    while run.epochs < (recipe.epochs if until is None else min(until, recipe.epochs)):
        began = time.perf_counter()
        run.loss = run.loss or recipe.loss
        objective = OPFObjective(
            opf, history, run.policy, run.loss, recipe.sampler, progress.batch_starts, workers
        )
        state = progress.state.setdefault("optimiser", {})
        trained, _ = descent.step(run.policy.map, objective, state, run.epochs)
        run.policy = run.policy.with_weights(trained.weights)
        _record(run, objective)
        run.seconds += time.perf_counter() - began
        yield
    if run.epochs >= max(recipe.epochs, 1) and not run.samples:
        reason = next(iter((run.infeasible | run.failed).values()))
        raise InfeasibleError(f"No training context could be solved. For the first: {reason}")


def _record(run: Training, objective: OPFObjective) -> None:
    """Count the epoch that an objective has served, and let the loss learn from its statistics."""
    result = objective.result
    run.samples += len(objective.rows) - len(result.failures)
    run.fallbacks += int(result.fell_back.sum())
    for period, error in sorted(result.failures.items()):
        reasons = run.infeasible if isinstance(error, InfeasibleError) else run.failed
        reasons[objective.history.label(objective.rows[period])] = str(error)
    statistics = result.mean_statistics()
    if statistics:
        run.loss = objective.loss.updated(statistics)
    run._progress.records.append(statistics)
    run._progress.batch_starts = objective.warm_starts
