"""Whether a trained policy should replace a simpler one, judged where no step was taken."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from pomodel.engine.memory import Memory
from training.data.blocks import blocks
from training.data.grid_state import is_state
from training.methods.judging import rank, saving, solved_by_both
from training.methods.quantiles import Conditional
from training.methods.task import Task
from training.policy.policy import Policy

LEAST_SAVING = 1e-4
LEAST_SAVING_OF_A_SET = 5e-4
"""As shares of the cost. A richer set, or the grid's state, must also save two standard errors."""

MOST_REAL_LOSS = 5e-3
"""On the real errors, a policy is dearer if it loses this share plus two standard errors."""


class Trial(NamedTuple):
    """The shares of the cost that a policy saved, with their standard errors, and the verdict."""

    saving: float
    saving_se: float
    real_saving: float
    real_saving_se: float
    kept: bool


class Validation:
    """Scores policies on one `sample`."""

    def __init__(self, task: Task, sample: Conditional) -> None:
        self._task, self._sample, memory = task, sample, Memory()
        self._outcomes = cache(lambda policy: task.score(policy, *sample, None, memory=memory))

    def trial(self, new: Policy, old: Policy) -> Trial:
        """The error model decides, as real errors are too few to show a small saving.

        Those can still veto a policy that exploits a fault of the model, if they show it to be both
        dearer and riskier. Dearer alone would prove nothing, since reserve is wasted in calm weeks.
        """
        settings, groups = self._task.settings, blocks(self._sample.history)
        (modelled, real), (old_modelled, old_real) = self._outcomes(new), self._outcomes(old)
        saved, error = saving(modelled, old_modelled, groups)
        really_saved, real_error = saving(real, old_real, groups)
        needed = LEAST_SAVING
        uses_state = any(map(is_state, new.features.names))
        if uses_state or new.shape.set_type is not old.shape.set_type:
            needed = max(2 * error, LEAST_SAVING_OF_A_SET)
        dearer = really_saved + 2 * real_error < -MOST_REAL_LOSS
        riskier = real.exceedance_cost.mean() > old_real.exceedance_cost.mean()
        cheaper = saved > needed and not (dearer and riskier)
        both = solved_by_both(modelled, old_modelled)
        miss, old_miss = (rank(outcomes, settings)[0] for outcomes in both)
        tolerance = settings.risk / 5  # Calibration makes up for so small a difference.
        kept = miss < old_miss - tolerance or (cheaper and miss <= old_miss + tolerance)
        return Trial(saved, error, really_saved, real_error, bool(kept))


def selection_record(baseline: str, trials: Mapping[str, Trial]) -> dict[str, Any]:
    """What `prescribed` tried and what it kept, in figures and in words."""
    trained = any(trial.kept for trial in trials.values())
    sentences = [f"Training gained nothing in validation, so this is the baseline {baseline}."]
    if not trials:
        sentences = [f"No epoch was trained, so this is the baseline {baseline}."]
    if trained:
        sentences = [f"The best baseline on the training data was {baseline}."]
        for name, trial in trials.items():
            sentences.append(
                f"A trained {name} set cost {abs(trial.saving):.2%} "
                f"{'less' if trial.saving >= 0 else 'more'} in validation, and "
                f"{'took its place' if trial.kept else 'was not kept'}."
            )
    return {
        "baseline": baseline,
        "trained": trained,
        "trials": {name: trial._asdict() for name, trial in trials.items()},
        "note": " ".join(sentences),
    }
