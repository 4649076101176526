"""Every method by name."""

from collections.abc import Callable
from dataclasses import replace

from pomodel import Box, InputError, RobustOPF
from pomodel.errors import unknown
from pomodel.grid.resources import capacities
from training.data.history import History, check_forecasts
from training.loop.trainer import Training
from training.methods.baselines import quantile, reserve_rule, tuned_percentile
from training.methods.prescribed import prescribed, shape_for
from training.methods.presets import default_preset, fixed_box, paper_preset
from training.methods.task import Task
from training.sampling.samplers import BinnedErrors, PooledErrors, Sampler
from training.settings import Settings
from training.workers import Workers

BASELINES = {
    "tuned-percentile": tuned_percentile,
    "quantile": quantile,
    "reserve-rule": reserve_rule,
}
PAPER_METHODS = ("full", "percentile", "single", "p-all", "p-cond", "p-bins")
METHODS = (*PAPER_METHODS, *BASELINES, "prescribed")


def check_method(method: str, truth: Sampler | None) -> None:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if method == "p-cond" and truth is None:
        raise InputError(
            "p-cond needs the true distribution of the errors, which only a study with "
            "synthetic errors has."
        )


def fit(
    method: str,
    opf: RobustOPF,
    history: History,
    settings: Settings | None = None,
    *,
    truth: Sampler | None = None,
    resume: Training | None = None,
    workers: Workers | None = None,
    after_epoch: Callable[[Training], None] | None = None,
) -> Training:
    """Make a method's policy from `history`.

    `truth` samples the true errors, for p-cond. `resume` is an unfinished run of the same call.
    """
    check_method(method, truth)
    settings = settings or Settings()
    if settings.recourse not in (None, opf.recourse):
        raise InputError(f"These settings need an OPF with recourse={settings.recourse!r}.")
    settings = replace(settings, recourse=opf.recourse)
    if list(history.resources) != opf.system.resource_names:
        history = History(history.table, opf.system.resource_names, history.covariates)
    if opf.set_type is not (needed := set_type(method, settings)):
        raise InputError(f"{method} needs an OPF with set_type={needed.__name__} here.")
    check_forecasts(history, capacities(opf.system.resources))
    task = Task(method, opf, history, settings, workers, after_epoch)
    if method in ("full", "percentile"):
        return Training(fixed_box(task, 0.0 if method == "full" else 0.1))
    if method in BASELINES:
        return Training(BASELINES[method](task))
    if method == "prescribed":
        return prescribed(task, resume)
    sampler = BinnedErrors(history) if method == "p-bins" else PooledErrors(history)
    preset = paper_preset if settings.preset == "paper" else default_preset
    policy, recipe = preset(task, truth if method == "p-cond" and truth else sampler)
    return task.train(resume or policy, recipe)


def set_type(method: str, settings: Settings) -> type:
    return shape_for(settings).set_type if method == "prescribed" else Box
