"""`prescribed`: start from the best baseline, train it, and keep only what validation confirms."""

from dataclasses import replace

import numpy as np

from pomodel import Box, Deployment
from training.data.blocks import split
from training.data.grid_state import state_names
from training.data.history import History
from training.loop.optimisers import SteadyAdam
from training.loop.trainer import Recipe, Training
from training.methods.baselines import Baselines, Tuned
from training.methods.calibration import calibrate, calibration_split
from training.methods.descent import FIRST_STEP, descend, first_epoch, shared_out
from training.methods.judging import is_better
from training.methods.on_dc import LEARNED_ON_DC, PLANNED_ON_DC, begins_on_dc, on_dc
from training.methods.quantiles import conditional
from training.methods.reshaping import reshaped, set_name, with_hidden_layer, with_own_map
from training.methods.task import EPOCHS, Task
from training.methods.validation import Trial, Validation, selection_record
from training.policy.maps import LinearMap
from training.policy.policy import Policy
from training.policy.trained_on import trained_on

AC_EPOCHS = 40
WITH_STATE = "grid-aware"
CLIP = 20
"""So that no context dominates a step, its gradient is at most this many times the median."""

VALIDATION_CONTEXTS = 300
MOST_MIXED = 3
"""A mixing matrix grows with the square of the resources. Beyond this many, a budget is tried."""


def prescribed(task: Task) -> Training:
    """If the task can build other OPFs, a richer set may take the place of the box."""
    trained = _trained_on_ac if begins_on_dc(task) else _trained
    if task.risk is None:
        return trained(Baselines(task))
    # Learn the shape of the set on one part of the history, and its size on the other.
    fitting, calibration = calibration_split(task.history, task.risk)
    # A tail with only a few errors in it would teach their accidents.
    settings = replace(task.settings, risk=min(max(task.risk, 15 / len(fitting)), 0.5))
    baselines = Baselines(replace(task.on(fitting), settings=settings))
    run = trained(baselines)
    task.announce("calibrating the risk")
    task = task.on(fitting).for_set(run.policy.shape.set_type)
    run.policy = calibrate(task, run.policy, baselines.sampler, calibration)
    return run


def from_dc(task: Task) -> Policy:
    """`prescribed` as it is on DC. What was validated or certified there says nothing of AC."""
    twin = on_dc(task)
    if "prescribed" not in twin.shared:
        twin.shared["prescribed"] = prescribed(twin).policy
    policy = twin.shared["prescribed"]
    details = {k: v for k, v in policy.details.items() if k not in ("selection", "calibration")}
    if task.method == PLANNED_ON_DC:
        details["plan_on_dc"] = True
    return replace(policy, method=task.method, details=details)


def _trained_on_ac(baselines: Baselines) -> Training:
    """The policy that was learned on DC goes on through the AC OPF and the AC redispatch."""
    task = baselines.task
    start = from_dc(task) if task.risk is None else _trained(Baselines(on_dc(task))).policy
    start = replace(start, method=task.method)
    start = start.with_details(trained_on=trained_on(task.opf.system, task.history))
    run = task.resume or Training(start)
    recipe = _recipe(baselines, AC_EPOCHS)
    inner, validation = _split(baselines)
    kept, trials = start, {}
    if recipe.epochs:
        task.announce("training on AC")
        epochs = range(first_epoch(run), recipe.epochs)
        begins_with = run.policy if epochs.start else start
        latest = descend(task.on(inner), run, begins_with, recipe, baselines.fixed, epochs)
        task.announce("validating")
        trials["AC"] = validation.trial(latest, start)
        kept = latest if trials["AC"].kept else start
    run.policy = kept.with_details(selection=selection_record(LEARNED_ON_DC, trials))
    return run


def _split(baselines: Baselines) -> tuple[History, Validation]:
    """Three quarters of the periods to train on, and the validation on the others."""
    task = baselines.task
    inner, held = map(baselines.informed, split(task.history, 4))
    count = task.affordable(VALIDATION_CONTEXTS)
    return inner, Validation(task, conditional(baselines.sampler, held, count, task.horizon))


def _trained(baselines: Baselines) -> Training:
    """Each kind of set in turn starts from the one before, and is kept if it proves better.

    A run that comes with trained weights spends its remaining epochs on those instead.
    """
    task, trials = baselines.task, dict[str, Trial]()
    kept, latest = _best_baselines(baselines)
    baseline, run = kept.method, task.resume or Training(replace(kept, method=task.method))
    sets = ["deployment"] if latest.shape.set_type is Deployment else _sets_to_try(task)
    if task.settings.map in (None, "linear") and state_names(task.history.table):
        # A horizon has too few epochs to spend any without the state.
        is_plain = task.horizon > 1 and sets in (["box"], ["deployment"])
        sets = [WITH_STATE] if is_plain else [*sets, WITH_STATE]
    recipe = _recipe(baselines, EPOCHS * len(sets))
    stages = dict(zip(sets, shared_out(range(recipe.epochs), len(sets)), strict=False))
    trained_before = first_epoch(run)
    if trained_before:
        own_set = set_name(run.policy.shape.set_type) or "deployment"
        stages = {own_set: range(trained_before, recipe.epochs)}
    (inner, validation), first = _split(baselines), latest
    for name, epochs in stages.items():
        start = replace(latest, method=task.method)
        if trained_before:
            start = run.policy
        elif name == WITH_STATE:  # A richer set that was not kept is no start for it.
            start = kept if any(trial.kept for trial in trials.values()) else first
            start = _with_state(task, replace(start, method=task.method))
        elif callable(task.settings.map):
            start = with_own_map(start, name, task.settings.map, inner)
        else:
            start = reshaped(start, name, exact=False)
        task.announce(f"training a {name} set")
        latest = descend(task.on(inner), run, start, recipe, baselines.fixed, epochs)
        if not trials:
            first = latest
        task.announce("validating")
        trials[name] = validation.trial(latest, kept)
        if trials[name].kept:
            kept = latest
    run.policy = replace(kept, method=task.method).with_details(
        **baselines.details, selection=selection_record(baseline, trials)
    )
    return run


def _with_state(task: Task, policy: Policy) -> Policy:
    """The same sets, from a map that can learn to use the state of the grid."""
    features = task.features([*policy.features.names, *state_names(task.history.table)])
    added = len(features.names) - len(policy.features.names)
    weights = np.pad(policy.map.weights, [(0, added), (0, 0)])
    return replace(policy, features=features, map=LinearMap(weights))


def _best_baselines(baselines: Baselines) -> tuple[Policy, Policy]:
    """The best baseline, and the best one with intervals of its own, ready to be trained."""
    task = baselines.task

    def better(old: Tuned, new: Tuned) -> Tuned:
        return new if is_better(new.outcomes, old.outcomes, task.settings) else old

    box = quantile = baselines.tuned("quantile")
    if task.horizon == 1:  # Otherwise its tuning takes too long for a box that rarely wins.
        box = better(quantile, baselines.tuned("tuned-percentile"))
    start = box.policy
    if box is not quantile:  # The same sets, from a map that can learn to use the context.
        rich = quantile.policy
        constant = LinearMap.constant(start.map.weights[0], len(rich.features.names))
        start = replace(start, features=rich.features, covariates=rich.covariates, map=constant)
        start = replace(start, fallback=rich.fallback)
    if task.may_deploy and _is_open(task):
        deployment = baselines.tuned("deployment")
        if better(box, deployment) is deployment:
            box, start = deployment, deployment.policy
    if task.settings.map == "mlp":
        start = with_hidden_layer(start, task.settings.seed)
    best = better(box, baselines.tuned("reserve-rule")) if _is_open(task) else box
    return start if best is box else best.policy, start


def _is_open(task: Task) -> bool:
    """Whether the best may be `reserve-rule` or `deployment`, which count on a redispatch."""
    is_open = task.risk is None and task.settings.set is None
    return is_open and task.recourse.is_free and task.opf.set_type is Box


def _sets_to_try(task: Task) -> list[str]:
    count, given = len(task.history.resources), task.opfs is None or task.settings.set is not None
    if given or count == 1 or task.recourse.is_free:
        return [str(set_name(task.opf.set_type))]
    return ["box", "transformed" if count <= MOST_MIXED else "budget"]


def _recipe(baselines: Baselines, epochs: int) -> Recipe:
    task = baselines.task
    return task.recipe(task.loss, baselines.sampler, SteadyAdam(FIRST_STEP), epochs, clip=CLIP)
