"""`prescribed`: start from the best baseline, train it, and keep only what validation confirms."""

from collections.abc import Callable
from dataclasses import replace

from pomodel import Box, RobustOPF
from training.data.blocks import split
from training.loop.optimisers import SteadyAdam
from training.loop.trainer import Recipe, Training, progress_of
from training.methods.baselines import Baselines, Tuned
from training.methods.calibration import calibrate, calibration_split
from training.methods.descent import FIRST_STEP, descend, shared_out
from training.methods.judging import is_better
from training.methods.quantiles import conditional
from training.methods.reshaping import reshaped, set_name, with_hidden_layer
from training.methods.task import Task
from training.methods.validation import Validation, selection_record
from training.policy.maps import LinearMap
from training.policy.policy import Policy

OPFBuilder = Callable[[type], RobustOPF]

EPOCHS = 100
"""The default for each kind of set that is trained."""

CLIP = 20
VALIDATION_CONTEXTS = 300
MOST_MIXED = 3
"""A mixing matrix grows with the square of the resources. Beyond this many, a budget is tried."""


def prescribed(baselines: Baselines, opfs: OPFBuilder | None, resume: Training | None) -> Training:
    """With `opfs`, a richer set may take the place of the box. Otherwise the set is the OPF's."""
    task = baselines.task
    if task.settings.objective == "cost":
        return _trained(baselines, opfs, resume)
    # Learn the shape of the set on one part of the history, and its size on the other.
    fitting, calibration = calibration_split(task.history, task.settings.risk)
    # A tail with only a few errors in it would teach their accidents.
    risk = min(max(task.settings.risk, 15 / len(fitting)), 0.5)
    part = Baselines(replace(task, history=fitting, settings=replace(task.settings, risk=risk)))
    run = _trained(part, opfs, resume)
    task = _for(run.policy, replace(task, history=fitting), opfs)
    task.announce("calibrating the risk")
    run.policy = calibrate(task, run.policy, part.sampler, calibration)
    return run


def _trained(baselines: Baselines, opfs: OPFBuilder | None, resume: Training | None) -> Training:
    """Each kind of set in turn starts from the one before, and is kept if it proves better."""
    if resume is not None and _is_inherited(resume):
        return _finished(baselines, opfs, resume)
    task, trials = baselines.task, {}
    kept, latest = _best_baselines(baselines)
    baseline, run = kept.method, resume or Training(replace(kept, method=task.method))
    sets = _sets_to_try(task, opfs)
    recipe = _recipe(baselines, len(sets))
    inner, held = split(task.history, 4)
    sample = conditional(baselines.sampler, held, task.affordable(VALIDATION_CONTEXTS))
    validation = Validation(sample, lambda policy: _for(policy, task, opfs))
    for name, epochs in zip(sets, shared_out(range(recipe.epochs), len(sets)), strict=False):
        start = replace(reshaped(latest, name, exact=False), method=task.method)
        part = _for(start, replace(task, history=inner), opfs)
        task.announce(f"training a {name} set")
        latest = descend(part, run, start, recipe, baselines.fixed, epochs)
        task.announce("validating")
        trials[name] = validation.trial(latest, kept)
        if trials[name].kept:
            kept = latest
    run.policy = replace(kept, method=task.method).with_details(
        sampler=baselines.model.sampler, selection=selection_record(baseline, trials)
    )
    return run


def _is_inherited(run: Training) -> bool:
    """Whether the run began in a release that trained one set, from its first epoch to its last."""
    state = progress_of(run).state
    if run.epochs and "descents" not in state:
        state["inherited_epochs"] = run.epochs
    return "inherited_epochs" in state


def _finished(baselines: Baselines, opfs: OPFBuilder | None, run: Training) -> Training:
    task, recipe = _for(run.policy, baselines.task, opfs), _recipe(baselines, sets=1)
    epochs = range(progress_of(run).state["inherited_epochs"], recipe.epochs)
    run.policy = descend(task, run, run.policy, recipe, baselines.fixed, epochs)
    return run


def _best_baselines(baselines: Baselines) -> tuple[Policy, Policy]:
    """The best baseline, and the best one with intervals of its own, ready to be trained."""
    task = baselines.task

    def better(old: Tuned, new: Tuned) -> Tuned:
        return new if is_better(new.outcomes, old.outcomes, task.settings) else old

    quantile = baselines.tuned("quantile")
    box = better(quantile, baselines.tuned("tuned-percentile"))
    start = box.policy
    if box is not quantile:  # The same sets, from a map that can learn to use the context.
        features, covariates = quantile.policy.features, quantile.policy.covariates
        constant = LinearMap.constant(start.map.weights[0], len(features.names))
        start = replace(start, features=features, covariates=covariates, map=constant)
    if task.settings.map == "mlp":
        start = with_hidden_layer(start, task.settings.seed)
    best = better(box, baselines.tuned("reserve-rule")) if _may_be_a_requirement(task) else box
    return start if best is box else best.policy, start


def _may_be_a_requirement(task: Task) -> bool:
    """`reserve-rule` leaves the lines to a redispatch, and calibration cannot stretch it."""
    settings = task.settings
    suits = (settings.recourse, settings.objective, settings.set) == ("redispatch", "cost", None)
    return suits and task.opf.set_type is Box


def _sets_to_try(task: Task, opfs: OPFBuilder | None) -> list[str]:
    """A redispatch is not bound to the planned response, and gains nothing from a richer set."""
    count, given = len(task.history.resources), opfs is None or task.settings.set is not None
    if given or count == 1 or task.opf.recourse == "redispatch":
        return [str(set_name(task.opf.set_type))]
    return ["box", "transformed" if count <= MOST_MIXED else "budget"]


def _recipe(baselines: Baselines, sets: int) -> Recipe:
    task = baselines.task
    loss = task.default_loss(task.settings.risk)
    return task.recipe(loss, baselines.sampler, SteadyAdam(FIRST_STEP), EPOCHS * sets, clip=CLIP)


def _for(policy: Policy, task: Task, opfs: OPFBuilder | None) -> Task:
    """The task with the OPF that takes this policy's sets."""
    return task if opfs is None else replace(task, opf=opfs(policy.shape.set_type))
