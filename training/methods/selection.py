"""Choose an error sampler and its features by how well they predict held-out tails."""

from collections.abc import Iterator
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from pomodel.errors import InputError, warn
from sensitivity.sparse import Array
from training.data.blocks import blocks, split, thinned
from training.data.derived import LONGEST_LEAD, angles_among, check_lead, known_names, shape_names
from training.data.features import CALENDAR, is_lacking
from training.data.history import History, summaries_in
from training.methods.quantiles import conditional, quantile_score
from training.methods.task import Task
from training.recourse import Levels
from training.samplers.ensemble import EnsembleErrors
from training.samplers.neighbours import NearestErrors, SeparateErrors
from training.samplers.rescaled import RescaledErrors
from training.samplers.samplers import ClippedErrors, PooledErrors, Sampler, SamplerFactory
from training.samplers.sharpened import SharpenedErrors
from training.scoring.comparison import bootstrap
from training.settings import name_of
from training.workers import pool_of

SAMPLERS: dict[str, SamplerFactory] = {
    "ensemble": EnsembleErrors,
    "rescaled": RescaledErrors,
    "separate": SeparateErrors,
    "nearest": NearestErrors,
    "analog": partial(NearestErrors, analog=True),
    "pooled": lambda past, _: PooledErrors(past),
}
FOLDS = 4
QUARTILES = Levels(0.25, 0.25)


class ErrorModel(NamedTuple):
    """What makes a sampler, and what that and the map see beyond demand and forecasts.

    The sampler sees the `features`. The `predictors` first correct the forecasts.
    """

    name: str
    factory: SamplerFactory
    features: tuple[str, ...]
    predictors: tuple[str, ...] = ()

    def fitted(self, history: History, capacity_mw: Array) -> Sampler:
        if not self.predictors:
            return ClippedErrors(self._sampler(history), capacity_mw)
        sharpened = SharpenedErrors(history, self.predictors, self._sampler, capacity_mw)
        return ClippedErrors(sharpened, capacity_mw)

    def _sampler(self, history: History) -> Sampler:
        return self.factory(history, self.features)

    def using(self, features: tuple[str, ...], predictors: tuple[str, ...] = ()) -> "ErrorModel":
        features = tuple(dict.fromkeys([*self.features, *features]))
        return self._replace(features=features, predictors=(*self.predictors, *predictors))


class Choice(NamedTuple):
    """The best error model, and whether it kept each kind of information that the user gave."""

    model: ErrorModel
    information: dict[str, bool]


def choose_error_model(task: Task) -> Choice:
    """Over blocks of time: the known errors, then the sampler, and then further features.

    Each of `FOLDS` parts is predicted from the others. So that noise does not decide, a candidate
    must beat the best so far by a standard error in the tails, and the hour and the season by two.
    One that only corrects the forecast may instead win by two at the quartiles, if it does not lose
    by one in the tails. Samplers are tried in the order of `SAMPLERS`.
    """
    history, lead, levels = task.history, task.settings.lead_hours, Levels(0.2, 0.2)
    if len(history) > 100:
        levels = Levels(*(max(level, 20 / len(history)) for level in task.levels))
    folds = [split(history, FOLDS, fold) for fold in range(FOLDS)]
    parts = [(past, thinned(held, 600)) for past, held in folds]
    groups = np.concatenate([blocks(held) + 10**6 * k for k, (_, held) in enumerate(parts)])
    held_out_score = partial(_held_out_score, levels, task.scales.sign, task.scales.capacity_mw)

    @cache
    def score(model: ErrorModel) -> Array:
        tasks = [(model, *part) for part in parts]
        return np.concatenate([*pool_of(task.workers).map(held_out_score, None, tasks)])

    def better(old: ErrorModel, new: ErrorModel, standard_errors: float = 1) -> ErrorModel:
        if new == old or not _are_there(history, new.predictors):
            return old
        gain = score(old) - score(new)
        noise = bootstrap(gain, groups).std(axis=0) + 1e-3 * score(old).mean(axis=0) + 1e-9
        in_tails, at_quartiles = gain.mean(axis=0) / noise
        # A better forecast moves all errors, which the few in the tails may be too few to show.
        only_corrects = new._replace(predictors=old.predictors) == old
        is_sharper = only_corrects and at_quartiles > 2 and in_tails > -1
        return new if in_tails > standard_errors or is_sharper else old

    angles = angles_among(history)
    information = {}
    models = list(_plain_models(task, angles))
    if lead is not None:
        names = _known(history, lead)
        check_lead(names, task.horizon)
        known = better(models[0], models[0].using((), names))
        information["the latest known errors"] = known != models[0]
        models = [model._replace(predictors=known.predictors) for model in models]
    best = reduce(better, models)
    if summaries_in(history):
        information["the spread of the quantiles or members"] = best.name == "ensemble"
    if history.time is not None:
        for group in (CALENDAR[:2], CALENDAR[2:]):
            best = better(best, best.using(group), standard_errors=2)
    if shape := tuple(shape_names(history)):
        best = better(best, best.using((), shape))
        information["the shape of the day's forecast"] = shape[0] in best.predictors
    if angles:
        waves = tuple(f"{wave}({name})" for name in angles for wave in ("sin", "cos"))
        others = best.using((), waves), best.using(waves), best.using(tuple(angles))
        best, without = reduce(better, others, best), best
        information[f"covariates such as {angles[0]}, which look like angles"] = best != without
    return Choice(best, information)


def _known(history: History, lead_hours: float) -> tuple[str, ...]:
    if history.time is None:
        raise InputError("lead_hours needs a history with times.")
    names = tuple(known_names(history, lead_hours))
    if not names or not _are_there(history, names):
        warn(
            f"No earlier error is used. That needs a lead of at most {LONGEST_LEAD} hours, and "
            "regular times that occur once each, with few gaps."
        )
    return names


def _are_there(history: History, names: tuple[str, ...]) -> bool:
    return is_lacking(history, names).mean() <= 0.5


def _plain_models(task: Task, angles: list[str]) -> Iterator[ErrorModel]:
    asked, summaries = task.settings.sampler, summaries_in(task.history)
    factories = {name: SAMPLERS[name] for name in SAMPLERS if summaries or name != "ensemble"}
    if asked not in (None, "auto"):
        factories = {name_of(asked): asked if callable(asked) else SAMPLERS[str(asked)]}
    covariates = tuple(name for name in task.history.covariates if name not in angles)
    centers = tuple(name for name in summaries if name.startswith("center"))
    for name, factory in factories.items():
        if name == "ensemble":  # It has no use for features, so they correct its centre.
            yield ErrorModel(name, factory, (), (*centers, *covariates))
        else:
            yield ErrorModel(name, factory, covariates, centers)


def _held_out_score(
    levels: Levels, sign: Array, capacity_mw: Array, model: ErrorModel, past: History, held: History
) -> Array:
    """Each period's score in the tails, and at the quartiles."""
    sample = conditional(model.fitted(past, capacity_mw), held, len(held))
    return np.column_stack([quantile_score(sample, at, sign) for at in (levels, QUARTILES)])
