"""Choose a sampler and its features by how well they predict the tails of held-out errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pomodel.errors import InputError, warn
from sensitivity.core import Array
from training.data.blocks import blocks, split, stratified_sample
from training.data.derived import (
    LONGEST_LEAD,
    angles_among,
    check_lead,
    lagged_feature_names,
    moving_average_names,
)
from training.data.features import CALENDAR, context_names, is_lacking
from training.data.history import History, summaries_in
from training.methods.quantiles import conditional_quantiles, pinball_loss
from training.methods.recourse import Levels, Scales
from training.methods.task import Task
from training.samplers.ensemble import EnsembleErrors
from training.samplers.neighbours import NearestErrors, SeparateErrors
from training.samplers.rescaled import RescaledErrors
from training.samplers.samplers import ClippedErrors, PooledErrors, Sampler, SamplerFactory
from training.samplers.sharpened import SharpenedErrors, complete_periods
from training.scoring.comparison import bootstrap
from training.settings import name_of

SAMPLERS: dict[str, SamplerFactory] = {
    "ensemble": EnsembleErrors,
    "rescaled": RescaledErrors,
    "separate": SeparateErrors,
    "nearest": NearestErrors,
    "analog": partial(NearestErrors, analog=True),
    "pooled": lambda past, _: PooledErrors(past),
}
"""The candidates, in the order in which they are tried."""

FOLDS = 4
ROWS_IN_A_FOLD = 600
QUARTILES = Levels(0.25, 0.25)


@dataclass(frozen=True)
class ErrorModel:
    """A kind of sampler, and what it sees of a context beyond the forecasts.

    The `predictors` first correct the forecasts. The sampler then sees those and the `features`.
    """

    name: str
    factory: SamplerFactory
    features: tuple[str, ...]
    predictors: tuple[str, ...] = ()

    def fit(self, history: History, capacity_mw: Array) -> Sampler:
        if self.predictors:
            sharpened = SharpenedErrors(history, self.predictors, self._fit_plain, capacity_mw)
            return ClippedErrors(sharpened, capacity_mw)
        return ClippedErrors(self._fit_plain(history), capacity_mw)

    def _fit_plain(self, history: History) -> Sampler:
        return self.factory(history, self.features)

    def with_features(self, names: Sequence[str]) -> "ErrorModel":
        return replace(self, features=tuple(dict.fromkeys([*self.features, *names])))

    def with_predictors(self, names: Sequence[str]) -> "ErrorModel":
        return replace(self, predictors=(*self.predictors, *names))


@dataclass(frozen=True, eq=False)
class ChosenModel:
    """The best error model, its sampler, and whether it kept each kind of `information`."""

    model: ErrorModel
    sampler: Sampler
    information: dict[str, bool]

    @property
    def details(self) -> dict[str, Any]:
        """What a policy that rests on this model records of it."""
        details: dict[str, Any] = {"sampler": self.model.name}
        if self.information:
            details["information"] = self.information
        return details

    def usable_periods(self, history: History) -> History:
        """Return the periods that have all that the model uses. Only those are learned from."""
        return complete_periods(history, self.model.predictors)

    def map_features(self, history: History) -> list[str]:
        """Return the features that let a map know all that the model knows."""
        names = [*context_names(history), *self.model.features, *self.model.predictors]
        if self.model.name == "ensemble":
            names += summaries_in(history)
        return list(dict.fromkeys(names))


def error_model_of(task: Task) -> ChosenModel:
    """Return the error model of a task's history, which is chosen once for all its methods."""
    return task.cached("error model", choose_error_model)


def choose_error_model(task: Task) -> ChosenModel:
    """Decide in turn on the latest known errors, the kind of sampler, and further features."""
    task.announce("choosing the error model")
    history = task.history
    validation = _CrossValidation(task)
    angles = angles_among(history)
    models = _candidates(task, angles)
    information = {}

    if task.settings.lead_hours is not None:
        known_errors = _known_errors(task, task.settings.lead_hours)
        informed = validation.best(models[0], models[0].with_predictors(known_errors))
        information["the latest known errors"] = informed != models[0]
        models = [replace(model, predictors=informed.predictors) for model in models]

    best = validation.best(*models)
    if summaries_in(history):
        information["the spread of the quantiles or members"] = best.name == "ensemble"

    if history.time is not None:
        for cycle in (CALENDAR[:2], CALENDAR[2:]):
            best = validation.best(best, best.with_features(cycle), standard_errors=2)

    day_shape = moving_average_names(history)
    if day_shape:
        best = validation.best(best, best.with_predictors(day_shape))
        information["the shape of the day's forecast"] = day_shape[0] in best.predictors

    if angles:
        plain = best
        waves = [f"{wave}({name})" for name in angles for wave in ("sin", "cos")]
        best = validation.best(
            plain,
            plain.with_predictors(waves),
            plain.with_features(waves),
            plain.with_features(angles),
        )
        information[f"covariates such as {angles[0]}, which look like angles"] = best != plain
    return ChosenModel(best, best.fit(history, task.scales.capacity_mw), information)


def _candidates(task: Task, angles: list[str]) -> list[ErrorModel]:
    """Return a model for each sampler that may be chosen, with the covariates but the angles."""
    asked = task.settings.sampler
    summaries = summaries_in(task.history)
    if callable(asked):
        factories = {name_of(asked): asked}
    elif asked is None or asked == "auto":
        factories = {name: SAMPLERS[name] for name in SAMPLERS if summaries or name != "ensemble"}
    else:
        factories = {asked: SAMPLERS[asked]}
    covariates = tuple(name for name in task.history.covariates if name not in angles)
    centers = tuple(name for name in summaries if name.startswith("center"))
    models = []
    for name, factory in factories.items():
        if name == "ensemble":  # It has no use for features, so they correct its centre.
            models.append(ErrorModel(name, factory, (), (*centers, *covariates)))
        else:
            models.append(ErrorModel(name, factory, covariates, centers))
    return models


def _known_errors(task: Task, lead_hours: float) -> list[str]:
    """Return the features of the errors that are known so long before a period."""
    if task.history.time is None:
        raise InputError("lead_hours needs a history with times.")
    names = list(lagged_feature_names(task.history, lead_hours))
    if not names or not _mostly_has(task.history, names):
        warn(
            f"No earlier error is used. That needs a lead of at most {LONGEST_LEAD} hours, and "
            "regular times that occur once each, with few gaps."
        )
    check_lead(names, task.opf.system.horizon_length)
    return names


def _mostly_has(history: History, features: Sequence[str]) -> bool:
    return is_lacking(history, features).mean() <= 0.5


class _CrossValidation:
    """Compares error models by predicting each of `FOLDS` parts of a history from the others."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._losses: dict[ErrorModel, Array] = {}
        self._folds = []
        groups = []
        for fold in range(FOLDS):
            past, held = split(task.history, FOLDS, fold)
            held = stratified_sample(held, ROWS_IN_A_FOLD)
            self._folds.append((past, held))
            groups.append(blocks(held) + fold * len(task.history))
        self._groups = np.concatenate(groups)
        periods = len(task.history)
        self._levels = Levels(0.2, 0.2)
        if periods > 100:  # Each tail must hold at least 20 errors.
            self._levels = Levels(*(max(level, 20 / periods) for level in task.first_levels))

    def best(self, best: ErrorModel, *others: ErrorModel, standard_errors: int = 1) -> ErrorModel:
        """Try each of the `others` in turn against the best model so far."""
        for model in others:
            if model != best and self._beats(model, best, standard_errors):
                best = model
        return best

    def _beats(self, new: ErrorModel, old: ErrorModel, standard_errors: int) -> bool:
        """So that noise does not decide, a model must win by so many standard errors."""
        if not _mostly_has(self._task.history, new.predictors):
            return False
        old_losses = self._losses_of(old)
        gain = old_losses - self._losses_of(new)
        noise = bootstrap(gain, self._groups).std(axis=0) + 1e-3 * old_losses.mean(axis=0) + 1e-9
        in_tails, at_quartiles = gain.mean(axis=0) / noise
        # A better forecast moves all errors, which the few in the tails may be too few to show.
        only_corrects = replace(new, predictors=old.predictors) == old
        is_sharper = only_corrects and at_quartiles > 2 and in_tails > -1
        return in_tails > standard_errors or is_sharper

    def _losses_of(self, model: ErrorModel) -> Array:
        if model not in self._losses:
            losses = partial(_held_out_losses, model, self._levels, self._task.scales)
            self._losses[model] = np.concatenate(list(self._task.map(losses, self._folds)))
        return self._losses[model]


def _held_out_losses(
    model: ErrorModel, levels: Levels, scales: Scales, past: History, held: History
) -> Array:
    """Return each held-out period's pinball loss in the tails, and at the quartiles."""
    sampler = model.fit(past, scales.capacity_mw)
    quantiles = conditional_quantiles(sampler, held, [*levels, *QUARTILES], scales.sign)
    in_tails = pinball_loss(quantiles, held.errors_mw, levels)
    at_quartiles = pinball_loss(quantiles, held.errors_mw, QUARTILES)
    return np.column_stack([in_tails, at_quartiles])
