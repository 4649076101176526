"""Every method by name."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import pandas as pd
import pyomo.environ as pyo

from pomodel import Box, Deployment, Ellipsoid, InputError, RobustOPF, System, checks
from pomodel.errors import unknown
from pomodel.opf import sealed
from sensitivity import Solver
from training.data.checks.issue_times import check_issued_ahead
from training.data.default_horizon import check_horizon_is_set, with_default_horizon
from training.data.history import History
from training.data.validation import checked_past, site_of
from training.loop.trainer import Recipe, Training
from training.methods.baselines import BASELINES, Baselines
from training.methods.descent import watched
from training.methods.effort import default_count, solves_to_fit
from training.methods.on_dc import DC_METHODS, begins_on_dc
from training.methods.prescribed import from_dc, prescribed
from training.methods.presets import default_preset, fixed_box, paper_preset
from training.methods.reshaping import SHAPES, set_name
from training.methods.rules import Rule, by_rule
from training.methods.task import OPFBuilder, Task
from training.policy.policy import Policy, also_trained_on
from training.recourse import checked_recourse
from training.samplers.samplers import BinnedErrors, PooledErrors, Sampler
from training.settings import Settings
from training.workers import Workers, workers_or

Method = Callable[[Task], Policy | tuple[Policy, Recipe] | Training]
"""It gives a policy, a policy with the recipe to train it by, or a run that it has trained."""

PAPER_METHODS = ("full", "percentile", "single", "p-all", "p-cond", "p-bins")
METHODS = (*PAPER_METHODS, *BASELINES, "prescribed")
"""The names of the built-in methods.

"full", "percentile", "single", "p-all", "p-cond" and "p-bins" are the paper's. "tuned-percentile",
"quantile", "reserve-rule", "deployment" and "gaussian" are tuned baselines, and "prescribed"
improves on the best of the first four. A study runs "gaussian" only if it is asked to.
"""


def check_truth(method: str, truth: Sampler | None) -> None:
    if method == "p-cond" and truth is None:
        raise InputError(
            "p-cond needs the true distribution of the errors, which only a study with "
            "synthetic errors has."
        )


def check_on_ac(method: str, is_our_ac_opf: bool) -> None:
    if method in DC_METHODS and not is_our_ac_opf:
        raise InputError(f"{method} is only for a system with ac, and takes no OPF of your own.")


def fit(
    method: str | Rule,
    opf: System | RobustOPF | OPFBuilder,
    history: History | pd.DataFrame,
    settings: Settings | None = None,
    *,
    truth: Sampler | None = None,
    resume: Training | None = None,
    workers: Workers | None = None,
    after_epoch: Callable[[Training], None] | None = None,
) -> Training:
    """Learn a policy from a history, by one of the built-in methods.

    Args:
        method: One of `METHODS`, such as "prescribed" or the baseline "quantile"; or a `Rule`.
            A system with `ac` also has "learned-on-dc" and "planned-on-dc".
        opf: The system, your own `RobustOPF`, or a function that builds one for any `set_type`.
            Given one OPF, `prescribed` trains the kind of set that it takes. Otherwise it chooses
            the kind by validation.
        history: The past periods, with their actuals.
        settings: The objective, the length of training and so on; by default, `Settings()`.
        truth: A sampler of the true errors, such as `study.truth`. Only "p-cond" needs it.
        resume: An unfinished run of the same call, to go on with.
        workers: Where the solves run. By default a long fit of a system uses the machine's cores,
            and any other stays in this process.
        after_epoch: A function that is called with the run after each epoch.

    Returns:
        The run, whose `policy` is the result. That of a baseline has no epochs.

    Examples:
        ```python
        quick = Settings(epochs=4, batch_size=1, set="box")  # Leave these out for full training.
        run = fit("prescribed", system, history, quick)
        print(run.scores, run.policy.prescribe(tomorrow))
        ```
    """
    call = 'fit("prescribed", system, history, Settings(epochs=50))'
    checks.instance(method, (str, Rule), "method", call)
    function: Method = built_in
    if isinstance(method, Rule):
        function = partial(by_rule, method)
    elif method in (*METHODS, *DC_METHODS):
        check_truth(method, truth)
    else:
        raise unknown("method", method, METHODS)
    settings, opfs = settings or Settings(), None
    checks.instance(settings, Settings, "settings", call)
    count, is_ours = 1, isinstance(opf, System)
    if isinstance(opf, System):
        opf = with_default_horizon(opf, history)
        solves = 0 if isinstance(method, Rule) else solves_to_fit([method], settings)
        count = default_count(opf, Solver("auto"), solves)
        opf = partial(_built, opf, checked_recourse(opf, settings.recourse))
    elif not callable(opf) or isinstance(opf, pyo.Block):
        checks.instance(opf, (System, RobustOPF), "opf", call)
    if not isinstance(opf, RobustOPF):
        opfs = cache(partial(built_for, opf))
        opf = opfs(set_type(method, settings))
    task = checked_task(method, opf, history, settings)
    task = replace(task, opfs=opfs, truth=truth, resume=resume, may_deploy=is_ours)
    with workers_or(workers, count) as workers:
        task = replace(task, workers=workers, after_epoch=after_epoch or task.after_epoch)
        run = fitted(function, task)
    run.policy = also_trained_on(run.policy, task.history)
    return run


def _built(system: System, recourse: str, set_type: type) -> RobustOPF:
    return sealed(RobustOPF(system, set_type=set_type, recourse=recourse))


def checked_task(
    method: str | Rule, opf: RobustOPF, history: History | pd.DataFrame, settings: Settings
) -> Task:
    if settings.recourse not in (None, opf.recourse):
        raise InputError(f"These settings need an OPF with recourse={settings.recourse!r}.")
    checked_recourse(opf.system, opf.recourse)
    history = checked_past(history, site_of(opf.system))
    check_horizon_is_set(opf.system, history)
    check_issued_ahead(history, settings.lead_hours)
    needed = set_type(method, replace(settings, set=settings.set or set_name(opf.set_type)))
    name = method.name if isinstance(method, Rule) else method
    if opf.set_type is not needed:
        raise InputError(
            f"{name} needs an OPF with set_type={needed.__name__} here. "
            "Given the system in its place, fit builds the right one."
        )
    return Task(name, opf, history, replace(settings, recourse=opf.recourse))


def fitted(method: Method, task: Task) -> Training:
    """The one way in which every method runs, ours or a user's."""
    made = method(task)
    if isinstance(made, tuple):
        return watched(task, task.resume or made[0], made[1])
    return made if isinstance(made, Training) else Training(made)


def built_in(task: Task) -> Policy | tuple[Policy, Recipe] | Training:
    method, task = task.method, task.for_set(set_type(task.method, task.settings))
    if method in ("full", "percentile"):
        return fixed_box(task, 0.0 if method == "full" else 0.1)
    if method in BASELINES:
        return Baselines(task).tuned(method).policy
    if method == "prescribed":
        return prescribed(task)
    if method in DC_METHODS:
        check_on_ac(method, begins_on_dc(task))
        return from_dc(task)
    sampler = BinnedErrors(task.history) if method == "p-bins" else PooledErrors(task.history)
    preset = paper_preset if task.settings.preset == "paper" else default_preset
    return preset(task, task.truth if method == "p-cond" and task.truth else sampler)


def set_type(method: str | Rule, settings: Settings) -> type:
    """The kind of set that a method starts with. For a rule it is a box, whatever its name."""
    if method == "deployment":
        return Deployment
    if method == "gaussian":
        return Ellipsoid
    is_learned = method in ("prescribed", *DC_METHODS)
    return SHAPES[settings.set or "box"].set_type if is_learned else Box


def built_for(build: RobustOPF | OPFBuilder, kind: type) -> RobustOPF:
    """A user's OPF for this kind of set, checked."""
    opf = build(kind) if callable(build) and not isinstance(build, pyo.Block) else build
    if not isinstance(opf, RobustOPF):
        raise InputError(
            "opf must be a RobustOPF, or a function that builds one for a set_type, "
            f"but gave a {type(opf).__name__}."
        )
    if opf.set_type is not kind:
        raise InputError(
            f"A method of this run needs an OPF with set_type={kind.__name__}, but yours "
            f"has {opf.set_type.__name__}. Pass a function that builds it for any set_type."
        )
    return opf
