"""Training in rounds, after each of which the policy is scored on one fixed sample.

The loss of a batch shows mostly which contexts were drawn. On fixed contexts and errors, a change
of the score is due to the policy alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pomodel.engine.series import Memory
from sensitivity.sparse import Array
from training.data.blocks import thinned
from training.data.history import History
from training.loop.optimisers import SteadyAdam
from training.loop.trainer import Recipe, Training, progress_of
from training.methods.judging import is_better
from training.methods.task import Task
from training.policy.policy import Policy

ROUNDS = 8
WATCHED_BATCHES = 2
FIRST_STEP = 0.04
"""About how far an epoch moves a bound at first, in standard deviations of its error."""

GROWTH, CUT = 1.5, 0.4


def watched(task: Task, start: Policy | Training, recipe: Recipe) -> Training:
    """Follow the recipe exactly, and record scores on the way."""
    run = task.train(start, recipe, until=0)  # Refuses a policy that does not fit the OPF.
    history = thinned(task.history, WATCHED_BATCHES * recipe.batch_size)
    rng = np.random.default_rng(0)
    errors = [recipe.sampler(history, row, rng) for row in range(len(history))]
    for epoch in [0, *(part.stop for part in _rounds(range(recipe.epochs)))]:
        task.train(run, recipe, until=epoch)
        if epoch == run.epochs and epoch not in run.scores.index:
            _record(run, run.policy, task.score(run.policy, history, errors).outcomes, kept=True)
    return run


def descend(
    task: Task,
    run: Training,
    start: Policy,
    recipe: Recipe,
    fixed: tuple[History, Sequence[Array] | Array],
    epochs: range,
) -> Policy:
    """Train `start` in these `epochs` of the run, and return the best policy on the fixed sample.

    A round's candidate is the mean of its weights, which cancels much of their noise. If that is
    the best so far, the step grows. Otherwise the step is cut, and training goes back to the best.
    """
    state, progress = _state(run, start, epochs.start), progress_of(run)
    best = start.with_weights(np.array(state["best"]))
    scored = task.score(best, *fixed, starts=progress.screens or None)
    outcomes = scored.outcomes
    if not state["recorded"]:  # A resumed run keeps its screens, to repeat an unbroken one.
        _record(run, best, outcomes, kept=True)
        state["recorded"], progress.screens = True, scored.screens

    def add_weights(run: Training) -> None:
        state["sum"] = np.add(state["sum"], run.policy.map.weights)
        if task.after_epoch is not None:
            task.after_epoch(run)

    summing = replace(task, after_epoch=add_weights)
    for part in _rounds(epochs):
        if part.stop <= state["epoch"]:
            continue
        # Adam moves each weight by about its rate, and an output adds up all their moves.
        rate = state["step"] / np.sqrt(1 + len(start.features.names))
        summing.train(run, replace(recipe, optimiser=SteadyAdam(rate, 0.5)), until=part.stop)
        candidate = start.with_weights(np.divide(state["sum"], len(part)))
        scored = task.score(candidate, *fixed, starts=progress.screens or None)
        kept, progress.screens = is_better(scored.outcomes, outcomes, task.settings), scored.screens
        _record(run, candidate, scored.outcomes, kept)
        if kept:
            best, outcomes = candidate, scored.outcomes
        else:
            run.policy = best
        step = state["step"] * (GROWTH if kept else CUT)
        state.update(best=best.map.weights, step=step, epoch=part.stop, sum=0.0)
    return best


def _state(run: Training, start: Policy, epoch: int) -> dict[str, Any]:
    """What the descent that begins at this epoch remembers. It is saved with the run."""
    progress = progress_of(run)
    descents = progress.state.setdefault("descents", {})
    if str(epoch) not in descents:
        run.policy, progress.memory = start, Memory()
        progress.state.pop("optimiser", None)
        descents[str(epoch)] = {
            "best": start.map.weights,
            "step": FIRST_STEP,
            "epoch": epoch,
            "sum": 0.0,
            "recorded": False,
        }
    return descents[str(epoch)]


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
