"""Training in rounds, after each of which the policy is scored on one fixed sample.

The loss of a batch shows mostly which contexts were drawn. On fixed contexts and errors, a change
of the score is due to the policy alone.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pomodel.engine.memory import Memory
from training.data.blocks import thinned
from training.loop.optimisers import SteadyAdam
from training.loop.trainer import Recipe, Training, progress_of
from training.methods.judging import is_better
from training.methods.quantiles import Conditional
from training.methods.task import Task
from training.policy.policy import Policy, check_opf

ROUNDS = 8
WATCHED_BATCHES = 2
FIRST_STEP = 0.04
"""About how far an epoch moves a bound at first, in standard deviations of its error."""

GROWTH, CUT = 1.5, 0.4


@dataclass
class Descent:
    """What `descend` remembers. It is saved with the run, under the epoch that it began at."""

    best: Any  # weights, as is their `sum` over this round's epochs
    epoch: int  # the end of the last round that was scored
    step: float
    sum: Any = 0.0
    recorded: bool = False  # whether the start has its score


def watched(task: Task, start: Policy | Training, recipe: Recipe) -> Training:
    """Follow the recipe exactly, and record scores on the way."""
    run = start if isinstance(start, Training) else Training(start)
    task = task.for_set(run.policy.shape.set_type)
    check_opf(run.policy, task.opf)
    history = thinned(task.history, WATCHED_BATCHES * recipe.batch_size, task.horizon)
    rng = np.random.default_rng(0)
    errors = [recipe.sampler(history, row, rng) for row in range(len(history))]
    for epoch in [0, *(part.stop for part in _rounds(range(recipe.epochs)))]:
        for _ in task.epochs(run, recipe, until=epoch):
            task.after_epoch(run)
        if epoch == run.epochs and epoch not in run.scores.index:
            _record(run, run.policy, task.score(run.policy, history, errors)[0], kept=True)
    return run


def descend(
    task: Task, run: Training, start: Policy, recipe: Recipe, fixed: Conditional, epochs: range
) -> Policy:
    """Train `start` in these `epochs` of the run, and return the best policy on the fixed sample.

    A round's candidate is the mean of its weights, which cancels much of their noise. If that is
    the best so far, the step grows. Otherwise the step is cut, and training goes back to the best.
    So a step that does not suit the data wastes some epochs, but does no other harm.
    """
    task, state = task.for_set(start.shape.set_type), _descent(run, start, epochs.start)
    best, memory = start.with_weights(np.array(state.best)), progress_of(run).memory
    # An unbroken run would not score this again, so a resumed one must not learn from it.
    (outcomes,) = task.score(best, *fixed, memory=copy(memory) if state.recorded else memory)
    if not state.recorded:
        _record(run, best, outcomes, kept=True)
        state.recorded = True
    for part in _rounds(epochs):
        if part.stop <= state.epoch:
            continue
        # Adam moves each weight by about its rate, and an output adds up all their moves.
        optimiser = SteadyAdam(state.step / np.sqrt(1 + len(start.features.names)), 0.5)
        for _ in task.epochs(run, replace(recipe, optimiser=optimiser), until=part.stop):
            state.sum = np.add(state.sum, run.policy.map.weights)
            task.after_epoch(run)
        candidate = start.with_weights(np.divide(state.sum, len(part)))
        (scored,) = task.score(candidate, *fixed, memory=memory)
        kept = is_better(scored, outcomes, task.settings)
        _record(run, candidate, scored, kept)
        if kept:
            best, outcomes = candidate, scored
        else:
            run.policy = best
        state.step *= GROWTH if kept else CUT
        state.best, state.epoch, state.sum = best.map.weights, part.stop, 0.0
    return best


def first_epoch(run: Training) -> int:
    """The epoch at which the run's first descent began, or else the one at which it will begin.

    That is 0 unless the run came with weights that were trained in some other way.
    """
    descents = progress_of(run).state.get("descents", ())
    return min(map(int, descents), default=run.epochs)


def _descent(run: Training, start: Policy, epoch: int) -> Descent:
    progress, state = progress_of(run), Descent(start.map.weights, epoch, FIRST_STEP)
    saved = progress.state.setdefault("descents", {})
    if str(epoch) in saved:
        state = Descent(**saved[str(epoch)])
    else:
        run.policy, progress.memory = start, Memory(sample=progress.memory.sample)
        progress.state.pop("optimiser", None)
    saved[str(epoch)] = vars(state)  # The same dict, so a checkpoint sees every change.
    return state


def shared_out(epochs: range, parts: int) -> list[range]:
    """The epochs in consecutive parts of about equal length. Empty parts are left out."""
    pieces = np.array_split(epochs, parts)
    return [range(piece[0], piece[-1] + 1) for piece in pieces if len(piece)]


def _rounds(epochs: range) -> list[range]:
    """A short run has fewer rounds, or it would spend most of its time on the fixed sample."""
    return shared_out(epochs, min(1 + len(epochs) // 5, ROUNDS))


def _record(run: Training, policy: Policy, outcomes: pd.DataFrame, kept: bool) -> None:
    if (outcomes.status == "solved").any():
        score = {
            "epoch": run.epochs,
            "set": policy.shape.set_type.__name__,
            "operating_cost": float(outcomes.operating_cost.mean()),
            "exceedance_rate": float(outcomes.exceedance_rate.mean()),
            "kept": bool(kept),
        }
        progress_of(run).state.setdefault("scores", []).append(score)
