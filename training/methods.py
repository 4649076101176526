"""Every method by name."""

from collections.abc import Callable

from pomodel import InputError, RobustOPF
from pomodel.errors import unknown
from training.history import History
from training.presets import Task, default_preset, fixed_box, paper_preset
from training.samplers import BinnedErrors, PooledErrors, Sampler
from training.settings import Settings
from training.trainer import Training, train
from training.workers import Workers

METHODS = ("full", "percentile", "single", "p-all", "p-cond", "p-bins")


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
    task = Task(method, opf, history, settings or Settings())
    if method in ("full", "percentile"):
        return Training(fixed_box(task, 0.0 if method == "full" else 0.1))
    sampler = BinnedErrors(history) if method == "p-bins" else PooledErrors(history)
    preset = paper_preset if task.settings.preset == "paper" else default_preset
    policy, recipe = preset(task, truth if method == "p-cond" and truth else sampler)
    return train(opf, resume or policy, history, recipe, workers=workers, after_epoch=after_epoch)
