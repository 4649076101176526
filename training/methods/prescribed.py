"""`prescribed`: start from the best baseline, train it, and keep only what validation confirms."""

from dataclasses import dataclass, replace

import numpy as np

from pomodel import Box, Deployment, InputError
from training.data.blocks import split
from training.data.grid_state import state_names
from training.loop.optimisers import SteadyAdam
from training.loop.trainer import Training
from training.methods.baselines import (
    DeploymentScenarios,
    Quantile,
    ReserveRule,
    Tuned,
    TunedPercentile,
)
from training.methods.calibration import calibrate, calibration_split
from training.methods.descent import FIRST_STEP, descend, first_epoch, split_epochs
from training.methods.effort import EPOCHS, EPOCHS_ON_AC
from training.methods.error_model import error_model_of
from training.methods.on_dc import LEARNED_ON_DC, PLANNED_ON_DC, dc_twin, has_dc_twin
from training.methods.ranking import is_better
from training.methods.reshaping import (
    SHAPES,
    set_name,
    with_hidden_layer,
    with_kind_of_set,
    with_own_map,
)
from training.methods.task import Method, Task
from training.methods.validation import Trial, Validation, selection_record
from training.policy.maps import LinearMap
from training.policy.policy import Policy
from training.policy.trained_on import trained_on
from training.settings import Settings

GRID_AWARE = "grid-aware"
"""The name of the stage in which the map also sees the state of the grid."""

CLIP = 20
"""So that no context dominates a step, its gradient is at most this many times the median."""

MAX_MIXED = 3
"""A mixing matrix grows with the square of the resources. Beyond this many, a budget is tried."""

MIN_IN_A_TAIL = 15
"""A tail with fewer errors in it would teach their accidents."""


class Prescribed(Method):
    """pomodel's own method. If the task can build other OPFs, it tries richer sets than a box."""

    def set_type(self, settings: Settings) -> type:
        return SHAPES[settings.set or "box"].set_type

    def batches(self, epochs: int) -> int:
        return 200 + 4 * epochs

    def fit(self, task: Task) -> Training:
        task = task.for_set(self.set_type(task.settings))
        train = _train_on_ac if has_dc_twin(task) else _train_in_stages
        if task.risk is None:
            return train(task)

        # Learn the shape of the set on one part of the history, and its size on the other.
        fitting, calibration = calibration_split(task.history, task.risk)
        learnable_risk = min(max(task.risk, MIN_IN_A_TAIL / len(fitting)), 0.5)
        settings = replace(task.settings, risk=learnable_risk)
        learning = replace(task.with_history(fitting), settings=settings)
        run = train(learning)
        sampler = error_model_of(learning).sampler
        run.policy = calibrate(task.with_history(fitting), run.policy, sampler, calibration)
        return run


@dataclass(frozen=True)
class PrescribedOnDC(Prescribed):
    """The sets that `prescribed` learns on DC, for a system with AC. It may plan on DC too."""

    plans_on_dc: bool = False

    def batches(self, epochs: int) -> int:
        return epochs

    def check(self, *, has_truth: bool, has_dc_twin: bool) -> None:
        if not has_dc_twin:
            name = PLANNED_ON_DC if self.plans_on_dc else LEARNED_ON_DC
            raise InputError(f"{name} is only for a system with ac, and takes no OPF of your own.")

    def fit(self, task: Task) -> Training:
        policy = dc_twin(task).cached("prescribed", Prescribed().fit).policy
        details = dict(policy.details)
        # What was validated or certified on DC says nothing of AC.
        details.pop("selection", None)
        details.pop("calibration", None)
        if self.plans_on_dc:
            details["plan_on_dc"] = True
        return Training(replace(policy, method=task.method, details=details))


class _Selection:
    """Trains candidates on three quarters of the history, and validates them on the rest.

    `kept` is the best policy so far. `trained` has each candidate, and `trials` the verdict on it.
    """

    def __init__(self, task: Task, baseline: Policy, default_epochs: int) -> None:
        errors = error_model_of(task)
        training, held_out = map(errors.usable_periods, split(task.history, 4))
        self.task = task.with_history(training)
        self.run = task.resume or Training(replace(baseline, method=task.method))
        recipe = task.recipe(task.loss, errors.sampler, SteadyAdam(FIRST_STEP), default_epochs)
        self.recipe = replace(recipe, clip=CLIP)
        self.kept = baseline
        self.trained: list[Policy] = []
        self.trials: dict[str, Trial] = {}

        usable = errors.usable_periods(task.history)
        self._fixed = task.sample(errors.sampler, usable, task.effort.fixed_contexts)
        sample = task.sample(errors.sampler, held_out, task.effort.validation_contexts)
        self._validation = Validation(task, sample)

    def train(self, name: str, start: Policy, epochs: range) -> None:
        """Train a candidate, and keep it if validation confirms it."""
        start = replace(start, method=self.task.method)
        trained = descend(self.task, self.run, start, self.recipe, self._fixed, epochs)
        self.trained.append(trained)
        self.trials[name] = self._validation.trial(trained, self.kept)
        if self.trials[name].kept:
            self.kept = trained

    def finish(self, baseline_name: str) -> Training:
        """Return the run, with the policy that was kept and a record of the trials."""
        policy = replace(self.kept, method=self.task.method)
        record = selection_record(baseline_name, self.trials)
        self.run.policy = policy.with_details(selection=record)
        return self.run


def _train_in_stages(task: Task) -> Training:
    """Train each kind of set in turn from the one before, and keep it if it proves better."""
    baseline, start = _best_baselines(task)
    stages = _stages(task, start)
    selection = _Selection(task, baseline, EPOCHS * len(stages))
    run = selection.run
    epochs = range(first_epoch(run), selection.recipe.epochs)
    if epochs.start:  # A run that comes with trained weights spends its remaining epochs on those.
        name = set_name(run.policy.shape.set_type) or "deployment"
        task.announce(f"training a {name} set")
        selection.train(name, run.policy, epochs)
    else:
        for name, own_epochs in zip(stages, split_epochs(epochs, len(stages)), strict=False):
            task.announce(f"training a {name} set")
            selection.train(name, _start_of_stage(task, name, start, selection), own_epochs)
    selection.kept = selection.kept.with_details(**error_model_of(task).details)
    return selection.finish(baseline.method)


def _train_on_ac(task: Task) -> Training:
    """Train the policy that was learned on DC further, through the AC OPF and its redispatch."""
    if task.risk is None:
        on_dc = PrescribedOnDC().fit(task).policy
    else:  # Only the final policy is calibrated.
        on_dc = _train_in_stages(dc_twin(task)).policy
    start = on_dc.with_details(trained_on=trained_on(task.opf.system, task.history))
    selection = _Selection(task, start, EPOCHS_ON_AC)
    if selection.recipe.epochs:
        task.announce("training on AC")
        epochs = range(first_epoch(selection.run), selection.recipe.epochs)
        selection.train("AC", selection.run.policy if epochs.start else start, epochs)
    return selection.finish(LEARNED_ON_DC)


def _best_baselines(task: Task) -> tuple[Policy, Policy]:
    """Return the best baseline, and the best one with intervals of its own, ready to be trained."""

    def beats(new: Tuned, old: Tuned) -> bool:
        return is_better(new.outcomes, old.outcomes, task.risk)

    best = Quantile().tune(task)
    start = best.policy
    if not task.effort.skips_minor_steps:
        percentile = TunedPercentile().tune(task)
        if beats(percentile, best):
            start = _with_features_of(best.policy, percentile.policy)
            best = percentile

    # These two baselines count on a redispatch, and neither is a set that the user can ask for.
    has_free_choice = task.risk is None and task.settings.set is None and task.opf.set_type is Box
    tries_redispatch_baselines = has_free_choice and task.recourse.is_free
    if tries_redispatch_baselines and task.is_our_opf:
        deployment = DeploymentScenarios().tune(task.for_set(Deployment))
        if beats(deployment, best):
            start = deployment.policy
            best = deployment
    if task.settings.map == "mlp":
        start = with_hidden_layer(start, task.settings.seed)
    if tries_redispatch_baselines:
        reserve_rule = ReserveRule().tune(task)
        if beats(reserve_rule, best):
            return reserve_rule.policy, start
    return start, start


def _stages(task: Task, start: Policy) -> list[str]:
    """Return the names of the kinds of set to train in turn, and `GRID_AWARE` if it applies."""
    resources = len(task.history.resources)
    is_given = task.opfs is None or task.settings.set is not None
    if start.shape.set_type is Deployment:
        stages = ["deployment"]
    elif is_given or resources == 1 or task.recourse.is_free:
        stages = [str(set_name(task.opf.set_type))]
    else:
        stages = ["box", "transformed" if resources <= MAX_MIXED else "budget"]

    if task.settings.map not in (None, "linear") or not state_names(task.history.table):
        return stages
    if task.effort.skips_minor_steps and stages in (["box"], ["deployment"]):
        return [GRID_AWARE]
    return [*stages, GRID_AWARE]


def _start_of_stage(task: Task, name: str, untrained: Policy, selection: _Selection) -> Policy:
    """Return the policy that a stage begins with, which has the sets of an earlier stage."""
    earlier = selection.trained or [untrained]
    if name == GRID_AWARE:
        # A richer set that was not kept is no start, so without a gain take the simplest.
        has_gained = any(trial.kept for trial in selection.trials.values())
        return _with_grid_state(task, selection.kept if has_gained else earlier[0])
    if callable(task.settings.map):
        return with_own_map(earlier[-1], name, task.settings.map, selection.task.history)
    return with_kind_of_set(earlier[-1], name, exact=False)


def _with_features_of(other: Policy, constant: Policy) -> Policy:
    """Return a constant policy's sets, from a map that can learn to use another's features."""
    return replace(
        constant,
        features=other.features,
        covariates=other.covariates,
        fallback=other.fallback,
        map=LinearMap.constant(constant.map.weights[0], len(other.features.names)),
    )


def _with_grid_state(task: Task, policy: Policy) -> Policy:
    """Return a policy's sets, from a map that can learn to use the state of the grid."""
    features = task.features([*policy.features.names, *state_names(task.history.table)])
    added = len(features.names) - len(policy.features.names)
    weights = np.pad(policy.map.weights, [(0, added), (0, 0)])
    return replace(policy, features=features, map=LinearMap(weights))
