"""The paper's Algorithms 1 and 2. They differ only in the loss, which updates its own τ and λ."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pomodel import InfeasibleError, RobustOPF, checks
from pomodel.display import Displayed
from pomodel.engine.series import Memory
from sensitivity.sparse import Array
from training.data.history import History, contexts
from training.loop.batch import Batch, BatchResult, batch_gradient
from training.loop.losses import Loss
from training.loop.optimisers import Optimiser
from training.policy.policy import Policy, check_opf, checked_history
from training.sampling.samplers import Sampler
from training.workers import Workers


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to train. An epoch is one step on `batch_size` contexts, as in the paper.

    Each step also takes the weights back towards `anchor`, by the share `decay` of the way.
    With `clip`, no context's gradient is longer than that many times the batch's median.
    Nor is any longer than `max_gradient`, in $/h per unit of the map's outputs.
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
    """What a run keeps between epochs: each epoch's statistics, and the state of its parts."""

    records: list[dict[str, float]] = field(default_factory=list)
    state: dict[str, Any] = field(default_factory=dict)
    memory: Memory = field(default_factory=Memory)


@dataclass(eq=False, repr=False)
class Training(Displayed):
    """A training run, finished or not: all that is needed to go on with it.

    `samples` counts the contexts solved and differentiated. `infeasible` and `failed` map the
    contexts that were left out to the reason.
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
        lines += (
            [self.policy.details["selection"]["note"]] if "selection" in self.policy.details else []
        )
        return lines, [self.scores]

    @property
    def epochs(self) -> int:
        return len(self._progress.records)

    @property
    def curve(self) -> pd.DataFrame:
        """The loss and its statistics in each epoch."""
        return pd.DataFrame(self._progress.records, pd.RangeIndex(1, self.epochs + 1, name="epoch"))

    @property
    def scores(self) -> pd.DataFrame:
        """Mean outcomes on one fixed sample, at some epochs. `train` by itself records none.

        `kept` is False for a policy that was given up because an earlier one had scored better.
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
    """Improve a policy's weights, or continue a run, up to the epoch `until`.

    One seed gives one result.
    """
    run = start if isinstance(start, Training) else Training(start)
    check_opf(run.policy, opf)
    checks.instance(
        recipe, Recipe, "recipe", "Recipe(loss=ExceedanceCost(), sampler=…, optimiser=Adam())"
    )
    history = checked_history(run.policy, history)
    features = run.policy.features(history, run.policy.demand_shares)
    run.planned_epochs = recipe.epochs
    while run.epochs < (recipe.epochs if until is None else min(until, recipe.epochs)):
        began = time.perf_counter()
        rng = np.random.default_rng([recipe.seed, run.epochs])
        rows = rng.choice(len(history), recipe.batch_size, replace=recipe.batch_size > len(history))
        errors = [recipe.sampler(history, row, rng) for row in rows]
        batch = Batch(contexts(history, opf.system, rows), features[rows], errors)
        run.loss = run.loss or recipe.loss
        result = batch_gradient(
            opf,
            run.policy,
            run.loss,
            batch,
            run._progress.memory,
            workers or Workers(),
            recipe.clip,
            recipe.max_gradient,
        )
        if result.statistics:
            progress = run.epochs / recipe.epochs
            loss = result.statistics["loss"]
            step = recipe.optimiser.step(
                run._progress.state.setdefault("optimiser", {}), result.gradient, loss, progress
            )
            weights = run.policy.map.weights
            step -= recipe.decay * (1 - progress) * (weights - recipe.anchor)
            run.policy = run.policy.with_weights(weights + step)
            run.loss = run.loss.updated(result.statistics)
        _record(run, result, [history.label(rows[k]) for k in result.failures], len(rows))
        run.seconds += time.perf_counter() - began
        if after_epoch is not None:
            after_epoch(run)
    if run.epochs >= max(recipe.epochs, 1) and not run.samples:
        reason = next(iter((run.infeasible | run.failed).values()))
        raise InfeasibleError(f"No training context could be solved. For the first: {reason}")
    return run


def _record(run: Training, result: BatchResult, labels: list[str], size: int) -> None:
    run._progress.records.append(result.statistics)
    run.samples += size - len(result.failures)
    run.fallbacks += result.fallbacks
    for label, error in zip(labels, result.failures.values(), strict=True):
        (run.infeasible if isinstance(error, InfeasibleError) else run.failed)[label] = str(error)
