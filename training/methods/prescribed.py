"""`prescribed`: start from conditional quantiles, then train on cost with conditional errors."""

from dataclasses import replace
from typing import Any

import numpy as np

from training.data.blocks import blocks, split
from training.data.features import context_names
from training.data.history import History
from training.loop.optimisers import Adam
from training.loop.trainer import Recipe, Training, progress_of
from training.methods.baselines import Maker, estimated_levels
from training.methods.calibration import calibrate, calibration_split
from training.methods.quantiles import Levels, conditional, fit_quantiles
from training.methods.selection import ErrorModel, choose_error_model
from training.methods.task import Task
from training.policy.maps import MLP, LinearMap, Map
from training.policy.policy import Policy
from training.policy.shapes import ClippedBox, ClippedBudget, ClippedTransform
from training.sampling.conditional import thinned
from training.scoring.comparison import bootstrap
from training.scoring.evaluation import evaluate
from training.settings import Settings

SHAPES: dict[str, type[ClippedBox]] = {
    "box": ClippedBox,
    "budget": ClippedBudget,
    "transformed": ClippedTransform,
}
HIDDEN = 16
CHECKS = (0.0, 0.3, 0.6)
"""The shares of the epochs after which validation may stop the training."""

VALIDATION_ROWS = 400


def shape_for(settings: Settings) -> type[ClippedBox]:
    return SHAPES[settings.set or ("box" if settings.recourse == "redispatch" else "budget")]


def prescribed(task: Task, resume: Training | None) -> Training:
    if task.settings.objective == "chance":
        return _for_risk(task, resume)
    return _for_cost(task, resume)


def _for_cost(task: Task, resume: Training | None) -> Training:
    """Train on three quarters while the fourth watches for overfitting, then finish on all."""
    model = choose_error_model(task)
    inner, validation = split(task.history, 4)
    part = replace(task, history=inner)
    levels = task.levels
    if task.opf.recourse == "redispatch":  # Lower bounds learn only from rare errors there.
        levels = estimated_levels(task, _starter(task, model), model)
    start = _starter(part, model)(levels)
    recipe, run = _recipe(part, model, start, task.settings.risk), resume or Training(start)
    watch = progress_of(run).state.setdefault("validation", {"checks": 0, "stopped": False})
    while watch["checks"] < len(CHECKS) and not watch["stopped"]:
        run = part.train(run, recipe, until=round(CHECKS[watch["checks"]] * recipe.epochs))
        _validate(task, run, thinned(validation, VALIDATION_ROWS), watch)
    if watch["stopped"]:
        run.policy = run.policy.with_weights(np.array(watch["weights"]))
        run.policy = run.policy.with_details(stopped_at_epoch=watch["epoch"])
        return run
    return task.train(run, replace(recipe, sampler=model.fitted(task)))


def _validate(task: Task, run: Training, validation: History, watch: dict[str, Any]) -> None:
    """Stop once the cost is over two standard errors above the best so far, in a paired test."""
    costs = evaluate(
        task.opf, run.policy, validation, workers=task.workers
    ).operating_cost.to_numpy()
    watch["checks"] += 1
    if "costs" in watch:
        change = np.nan_to_num(costs - watch["costs"])
        error = bootstrap(change[:, None], blocks(validation)).std()
        watch["stopped"] = bool(change.mean() > 2 * error + 1e-9 * abs(np.nansum(costs)))
        if change.mean() > 0:
            return
    watch.update(costs=costs, weights=run.policy.map.weights, epoch=run.epochs)


def _for_risk(task: Task, resume: Training | None) -> Training:
    """Learn the shape of the set on one part of the history, and its size on the other."""
    fitting, calibration = calibration_split(task.history, task.settings.risk)
    part = replace(task, history=fitting)
    model = choose_error_model(part)
    # A tail with only a few errors in it would teach their accidents.
    risk = min(max(task.settings.risk, 15 / len(fitting)), 0.5)
    levels = replace(part, settings=replace(task.settings, risk=risk)).levels
    start = _starter(part, model)(levels)
    recipe = _recipe(part, model, start, risk)
    run = part.train(resume or start, recipe)
    run.policy = calibrate(part, run.policy, recipe.sampler, calibration)
    return run


def _starter(task: Task, model: ErrorModel) -> Maker:
    """Gives the untrained policy whose bounds are the conditional quantiles at some levels."""
    shape, count = shape_for(task.settings), len(task.unit_mw)
    features = task.features([*context_names(task.history), *model.features])
    outputs = (task.percentiles(Levels(0.1, 0.1)) / task.unit_mw).ravel()
    if shape is ClippedBudget:
        outputs = np.append(outputs, [0.2, 0.2])  # three fifths of the way to the box
    if shape is ClippedTransform:
        standard = (task.history.errors_mw - task.history.errors_mw.mean(axis=0)) / task.unit_mw
        outputs = np.append(
            outputs, 0.9 * np.eye(count) + 0.1 * standard.T @ standard / len(standard)
        )
    linear = LinearMap.constant(outputs, len(features.names))
    map_: Map = linear
    if task.settings.map == "mlp":
        map_ = MLP.around(linear, HIDDEN, np.random.default_rng(task.settings.seed))
    policy = task.policy(features, map_, shape(task.unit_mw), sampler=model.sampler)
    sample = conditional(model.fitted(task), task.history)
    return lambda levels: fit_quantiles(policy, sample, levels, task.sign, task.unit_mw)


def _recipe(task: Task, model: ErrorModel, start: Policy, risk: float) -> Recipe:
    loss = task.default_loss(risk)
    return task.recipe(
        loss, model.fitted(task), Adam(0.05), 100, anchor=start.map.weights, decay=1e-3, clip=20
    )
