"""Whether a trained policy should replace a simpler one, judged where no step was taken."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sensitivity.core import Index
from training.data.blocks import blocks
from training.methods.ranking import excess_risk, solved_by_both
from training.methods.task import Sample, Task
from training.policy.policy import Policy, uses_state
from training.scoring.comparison import bootstrap

MIN_SAVING = 1e-4
MIN_SAVING_OF_A_SET = 5e-4
"""As shares of the cost. A richer set, or the grid's state, must also save two standard errors."""

MAX_REAL_LOSS = 5e-3
"""On the real errors, a policy is dearer if it loses this share plus two standard errors."""


class Trial(NamedTuple):
    """The shares of the cost that a policy saved, with their standard errors, and the verdict."""

    saving: float
    saving_se: float
    real_saving: float
    real_saving_se: float
    kept: bool


class Validation:
    """Compares policies on one held-out sample, against its errors and against the real ones."""

    def __init__(self, task: Task, sample: Sample) -> None:
        self._task = task
        self._blocks = blocks(sample.history)
        score = task.warm_started_score()
        self._outcomes = cache(lambda policy: score(policy, sample.history, sample.errors, None))

    def trial(self, new: Policy, old: Policy) -> Trial:
        """Decide by the error model, as real errors are too few to show a small saving.

        Those can still veto a policy that exploits a fault of the model, if they show it to be both
        dearer and riskier. Dearer alone would prove nothing, since reserve is wasted in calm weeks.
        """
        self._task.announce("validating")
        modelled, real = self._outcomes(new)
        old_modelled, old_real = self._outcomes(old)
        saved, saved_se = saving(modelled, old_modelled, self._blocks)
        really_saved, really_saved_se = saving(real, old_real, self._blocks)

        needed = MIN_SAVING
        if uses_state(new) or new.shape.set_type is not old.shape.set_type:
            needed = max(2 * saved_se, MIN_SAVING_OF_A_SET)
        is_really_dearer = really_saved + 2 * really_saved_se < -MAX_REAL_LOSS
        is_really_riskier = real.exceedance_cost.mean() > old_real.exceedance_cost.mean()
        is_cheaper = saved > needed and not (is_really_dearer and is_really_riskier)

        risk = self._task.risk
        modelled, old_modelled = solved_by_both(modelled, old_modelled)
        added_risk = excess_risk(modelled, risk) - excess_risk(old_modelled, risk)
        tolerance = self._task.settings.risk / 5  # Calibration makes up for so small a difference.
        kept = added_risk < -tolerance or (is_cheaper and added_risk <= tolerance)
        return Trial(saved, saved_se, really_saved, really_saved_se, bool(kept))


def saving(new: pd.DataFrame, old: pd.DataFrame, groups: Index) -> tuple[float, float]:
    """Return the share of the old cost that is saved, and its standard error over whole groups."""
    saved = old.operating_cost.to_numpy() - new.operating_cost.to_numpy()
    is_solved = ~np.isnan(saved)
    if not is_solved.any():
        return 0.0, 0.0
    shares = saved[is_solved] / max(abs(old.operating_cost[is_solved].mean()), 1e-9)
    return float(shares.mean()), float(bootstrap(shares[:, None], groups[is_solved]).std())


def selection_record(baseline: str, trials: Mapping[str, Trial]) -> dict[str, Any]:
    """Return what `prescribed` tried and what it kept, in figures and in words."""
    return {
        "baseline": baseline,
        "trained": any(trial.kept for trial in trials.values()),
        "trials": {name: trial._asdict() for name, trial in trials.items()},
        "note": _note(baseline, trials),
    }


def _note(baseline: str, trials: Mapping[str, Trial]) -> str:
    if not trials:
        return f"No epoch was trained, so this is the baseline {baseline}."
    if not any(trial.kept for trial in trials.values()):
        return f"Training gained nothing in validation, so this is the baseline {baseline}."
    sentences = [f"The best baseline on the training data was {baseline}."]
    for name, trial in trials.items():
        difference = f"{abs(trial.saving):.2%} {'less' if trial.saving >= 0 else 'more'}"
        verdict = "took its place" if trial.kept else "was not kept"
        sentences.append(f"A trained {name} set cost {difference} in validation, and {verdict}.")
    return " ".join(sentences)
