"""Training in rounds, after each of which the policy is scored on one fixed sample.

The loss of a batch shows mostly which contexts were drawn. On fixed contexts and errors, a change
of the score is due to the policy alone.
"""

from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from sensitivity.core import WarmStarts
from training.loop.optimisers import SteadyAdam
from training.loop.trainer import Recipe, Training, progress_of
from training.methods.ranking import is_better
from training.methods.task import Sample, Task
from training.policy.policy import Policy, check_opf

ROUNDS = 8
SCORED_BATCHES = 2
"""The size of the sample that only shows how a recipe is doing."""

FIRST_STEP = 0.04
"""About how far an epoch moves a bound at first, in standard deviations of its error."""

STEP_GROWTH = 1.5
STEP_CUT = 0.4


class Descent(TypedDict):
    """The state of `descend`. Checkpoints hold it, under the epoch that it began at."""

    best: Any  # the best weights so far
    epoch: int  # the end of the last round that was scored
    step: float
    sum: Any  # the sum of the weights over this round's epochs
    recorded: bool  # whether the start has its score


def follow_recipe(task: Task, start: Policy, recipe: Recipe) -> Training:
    """Train exactly as the recipe says, or resume doing so, and record scores on the way."""
    run = task.resume or Training(start)
    task = task.for_set(run.policy.shape.set_type)
    check_opf(run.policy, task.opf)
    sample = task.sample(recipe.sampler, task.history, SCORED_BATCHES * recipe.batch_size)
    ends_of_rounds = [epochs.stop for epochs in _rounds(range(recipe.epochs))]
    for epoch in [0, *ends_of_rounds]:
        for _ in task.each_epoch(run, recipe, until=epoch):
            task.after_epoch(run)
        if epoch == run.epochs and epoch not in run.scores.index:
            (outcomes,) = task.score(run.policy, *sample)
            _record_score(run, run.policy, outcomes, kept=True)
    return run


def descend(
    task: Task, run: Training, start: Policy, recipe: Recipe, fixed: Sample, epochs: range
) -> Policy:
    """Train `start` in these `epochs` of the run, and return the best policy on the fixed sample.

    A round's candidate is the mean of its weights, which cancels much of their noise. If that is
    the best so far, the step grows. Otherwise the step is cut, and training goes back to the best.
    So a step that does not suit the data wastes some epochs, but does no other harm.
    """
    task = task.for_set(start.shape.set_type)
    state = _begin_or_resume(run, start, epochs.start)
    progress = progress_of(run)
    best = start.with_weights(np.array(state["best"]))
    (best_outcomes,), warm_starts = task.score_from(progress.sample_starts, best, *fixed)
    if not state["recorded"]:  # Else this run is resumed, and must go on as an unbroken one would.
        progress.sample_starts = warm_starts
        _record_score(run, best, best_outcomes, kept=True)
        state["recorded"] = True

    for this_round in _rounds(epochs):
        if this_round.stop <= state["epoch"]:
            continue
        # Adam moves each weight by about its rate, and an output adds up all their moves.
        rate = state["step"] / np.sqrt(1 + len(start.features.names))
        recipe = replace(recipe, optimiser=SteadyAdam(rate, first_decay=0.5))
        for _ in task.each_epoch(run, recipe, until=this_round.stop):
            state["sum"] = np.add(state["sum"], run.policy.map.weights)
            task.after_epoch(run)

        candidate = start.with_weights(np.divide(state["sum"], len(this_round)))
        (outcomes,), warm_starts = task.score_from(progress.sample_starts, candidate, *fixed)
        progress.sample_starts = warm_starts
        kept = is_better(outcomes, best_outcomes, task.risk)
        _record_score(run, candidate, outcomes, kept)
        if kept:
            best = candidate
            best_outcomes = outcomes
            state["best"] = best.map.weights
            state["step"] *= STEP_GROWTH
        else:
            run.policy = best
            state["step"] *= STEP_CUT
        state["epoch"] = this_round.stop
        state["sum"] = 0.0
    return best


def first_epoch(run: Training) -> int:
    """Return the epoch at which the run's first descent began, or else at which it will begin.

    That is 0 unless the run came with weights that were trained in some other way.
    """
    descents = progress_of(run).state.get("descents", ())
    return min(map(int, descents), default=run.epochs)


def split_epochs(epochs: range, parts: int) -> list[range]:
    """Split epochs into consecutive parts of about equal length, and leave out the empty ones."""
    pieces = np.array_split(epochs, parts)
    return [range(piece[0], piece[-1] + 1) for piece in pieces if len(piece)]


def _begin_or_resume(run: Training, start: Policy, epoch: int) -> Descent:
    """Return the state of the descent from this epoch, which is saved with the run."""
    progress = progress_of(run)
    descents = progress.state.setdefault("descents", {})
    if str(epoch) not in descents:
        run.policy = start
        progress.batch_starts = WarmStarts()
        progress.state.pop("optimiser", None)
    new = Descent(best=start.map.weights, epoch=epoch, step=FIRST_STEP, sum=0.0, recorded=False)
    descents[str(epoch)] = new | descents.get(str(epoch), {})
    return descents[str(epoch)]


def _rounds(epochs: range) -> list[range]:
    """A short run has fewer rounds, or it would spend most of its time on the fixed sample."""
    return split_epochs(epochs, min(1 + len(epochs) // 5, ROUNDS))


def _record_score(run: Training, policy: Policy, outcomes: pd.DataFrame, kept: bool) -> None:
    if not (outcomes.status == "solved").any():
        return
    score = {
        "epoch": run.epochs,
        "set": policy.shape.set_type.__name__,
        "operating_cost": float(outcomes.operating_cost.mean()),
        "exceedance_rate": float(outcomes.exceedance_rate.mean()),
        "kept": bool(kept),
    }
    progress_of(run).state.setdefault("scores", []).append(score)
