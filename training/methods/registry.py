"""Every method by name, and `fit`, which runs one of them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial

import pandas as pd
import pyomo.environ as pyo

from pomodel import InputError, RobustOPF, System, checks
from pomodel.errors import unknown
from pomodel.opf import sealed
from sensitivity import Solver
from training.data.checks.issue_times import check_issued_ahead
from training.data.checks.validation import site_of, validate_history
from training.data.default_horizon import check_horizon_is_set, with_default_horizon
from training.data.history import History
from training.loop.trainer import Training
from training.methods.baselines import (
    DeploymentScenarios,
    Gaussian,
    Quantile,
    ReserveRule,
    TunedPercentile,
)
from training.methods.effort import BATCH_SIZE, EPOCHS, default_count
from training.methods.on_dc import LEARNED_ON_DC, PLANNED_ON_DC
from training.methods.paper import FixedBox, TrainedBox, TrainedOnBins, TrainedOnTruth
from training.methods.prescribed import Prescribed, PrescribedOnDC
from training.methods.reshaping import set_name
from training.methods.rules import Rule, RuleMethod
from training.methods.task import Method, OPFBuilder, Task
from training.policy.policy import also_trained_on
from training.samplers.samplers import Sampler
from training.scoring.outcomes import checked_recourse
from training.settings import Settings
from training.workers import Workers, workers_or

PAPER_METHODS: dict[str, Method] = {
    "full": FixedBox(level=0.0),
    "percentile": FixedBox(level=0.1),
    "single": TrainedBox(uses_context=False),
    "p-all": TrainedBox(),
    "p-cond": TrainedOnTruth(),
    "p-bins": TrainedOnBins(),
}
BASELINES: dict[str, Method] = {
    baseline.name: baseline()
    for baseline in (TunedPercentile, Quantile, ReserveRule, DeploymentScenarios, Gaussian)
}
BUILT_IN: dict[str, Method] = {
    **PAPER_METHODS,
    **BASELINES,
    "prescribed": Prescribed(),
    PLANNED_ON_DC: PrescribedOnDC(plans_on_dc=True),
    LEARNED_ON_DC: PrescribedOnDC(),
}

METHODS = (*PAPER_METHODS, *BASELINES, "prescribed")
"""The names of the built-in methods.

"full", "percentile", "single", "p-all", "p-cond" and "p-bins" are the paper's. "tuned-percentile",
"quantile", "reserve-rule", "deployment" and "gaussian" are tuned baselines, and "prescribed"
improves on the best of the first four. A study runs "gaussian" only if it is asked to.
"""

_STOCHASTIC_BATCHES = 1000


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
    chosen = method_for(method)
    settings = settings or Settings()
    checks.instance(settings, Settings, "settings", call)
    if not _is_builder(opf):
        checks.instance(opf, (System, RobustOPF), "opf", call)
    is_ours = isinstance(opf, System)
    chosen.check(has_truth=truth is not None, has_dc_twin=isinstance(opf, System) and opf.ac)

    processes = 1
    if isinstance(opf, System):
        system = with_default_horizon(opf, history)
        processes = default_count(system, Solver("auto"), _solves(chosen, settings))
        opf = partial(_build_opf, system, checked_recourse(system, settings.recourse))
    opfs = None
    if not isinstance(opf, RobustOPF):
        opfs = cache(partial(build_own_opf, opf))
        opf = opfs(chosen.set_type(settings))

    task = checked_task(method, opf, history, settings)
    task = replace(task, opfs=opfs, truth=truth, resume=resume, is_our_opf=is_ours)
    with workers_or(workers, processes) as workers:
        task = replace(task, workers=workers, after_epoch=after_epoch or task.after_epoch)
        run = chosen.fit(task)
    run.policy = also_trained_on(run.policy, task.history)
    return run


def method_for(method: str | Rule) -> Method:
    """Return the built-in method of this name, or the method that applies this rule."""
    if isinstance(method, Rule):
        return RuleMethod(method)
    if method not in BUILT_IN:
        raise unknown("method", method, METHODS)
    return BUILT_IN[method]


def set_type(method: str, settings: Settings) -> type:
    """Return the kind of set that a built-in method starts with."""
    return method_for(method).set_type(settings)


def checked_task(
    method: str | Rule, opf: RobustOPF, history: History | pd.DataFrame, settings: Settings
) -> Task:
    """Check that the method, the OPF, the history and the settings suit each other."""
    if settings.recourse not in (None, opf.recourse):
        raise InputError(f"These settings need an OPF with recourse={settings.recourse!r}.")
    checked_recourse(opf.system, opf.recourse)
    history = validate_history(history, site_of(opf.system))
    check_horizon_is_set(opf.system, history)
    check_issued_ahead(history, settings.lead_hours)
    name = method.name if isinstance(method, Rule) else method
    settings = replace(settings, recourse=opf.recourse)
    with_the_opfs_set = replace(settings, set=settings.set or set_name(opf.set_type))
    needed = method_for(method).set_type(with_the_opfs_set)
    if opf.set_type is not needed:
        raise InputError(
            f"{name} needs an OPF with set_type={needed.__name__} here. "
            "Given the system in its place, fit builds the right one."
        )
    return Task(name, opf, history, settings)


def build_own_opf(build: RobustOPF | OPFBuilder, kind: type) -> RobustOPF:
    """Return a user's OPF for this kind of set, or refuse it if it is for another."""
    opf = build(kind) if callable(build) and _is_builder(build) else build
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


def solves_to_fit(names: Iterable[str], settings: Settings) -> int:
    """Estimate the solves that a run's methods take to fit. That decides only the workers."""
    solves = 0
    for name in names:
        if name == "stochastic":
            solves += _STOCHASTIC_BATCHES * (settings.batch_size or BATCH_SIZE)
        elif name in BUILT_IN:
            solves += _solves(BUILT_IN[name], settings)
    return solves


def _solves(method: Method, settings: Settings) -> int:
    """A smaller default batch has slower solves, so it counts as one of the usual size."""
    epochs = EPOCHS if settings.epochs is None else settings.epochs
    return method.batches(epochs) * (settings.batch_size or BATCH_SIZE)


def _is_builder(opf: object) -> bool:
    """A Pyomo model is callable too, and is easily given by mistake."""
    return callable(opf) and not isinstance(opf, pyo.Block)


def _build_opf(system: System, recourse: str, set_type: type) -> RobustOPF:
    return sealed(RobustOPF(system, set_type=set_type, recourse=recourse))
