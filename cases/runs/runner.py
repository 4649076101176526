"""Train and evaluate the methods of a study."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cases.runs import run_folder
from cases.runs.folds import Fold, in_folds, pooled
from cases.runs.job import Job
from cases.runs.operation import FLOOR
from cases.runs.own import Methods, OPFs, OwnMethod, OwnOPF, named_methods
from cases.runs.progress import Phase
from cases.runs.results import Results
from cases.studies.study import Study
from pomodel import InputError, RobustOPF, checks
from pomodel.files import PathLike
from sensitivity.solve.solvers import Solver, as_solver
from sensitivity.sparse import Index
from training import Settings, Training, Workers
from training.methods.registry import set_type
from training.methods.reshaping import set_name

_DRAWING = threading.Lock()  # Seeds may run in threads, and matplotlib is not thread-safe.


def run_study(
    study: Study,
    methods: Methods | None = None,
    settings: Settings | None = None,
    *,
    opf: OwnOPF | None = None,
    solver: str | Solver = "auto",
    workers: Workers | None = None,
    yardstick: int | None = None,
    folds: int | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Results:
    """Fit some methods on a study's training history, and score all on the same test sample.

    Args:
        study: The system with its training and test history.
        methods: A method or a list of them; by default, all built-in ones that apply. A method is
            one of `METHODS`, or your own function of (opf, history, settings). That returns a
            `Policy`, or a `Policy` and a `Recipe` to train it with. A dict gives such functions
            other names.
        settings: The objective, the length of training and so on. What they leave open comes from
            the study. By default the seed is the study's too.
        opf: Your own `RobustOPF`, or a function that builds one for any `set_type`. Every method,
            the stochastic program and the report then use your model, with its π. The methods use
            its solver too.
        solver: A solver's name, or a `Solver` with options, for a run without your own OPF.
        workers: Where the solves run; by default, in this process.
        yardstick: The number of test contexts to solve the stochastic program for. By default it is
            50 if the errors are synthetic and the system is small, and otherwise 0.
        folds: The number of folds. Every period is then tested once, by policies that were fitted
            without its block of time, and the final policies are fitted on the whole history. By
            default the study's one split is used.
        out: The folder that gets checkpoints, policies, tables and `report.html`. By default
            nothing is written. A folder with earlier results needs `resume` or `overwrite`.
        resume: Whether to continue the run in `out` from its checkpoints.
        overwrite: Whether to replace the results in `out`.
        progress: Whether to show the progress of each phase.

    Examples:
        ```python
        small = synthetic_study(system, Synthetic(train=200, test=10))
        results = run_study(small, ["percentile", "p-all"], Settings(epochs=1), yardstick=0)
        print(results.table[["operating_cost", "exceedance_rate"]])
        policy = results.trainings["p-all"].policy
        ```
    """
    call = 'run_study(load_study("case5"), ["prescribed"], Settings(epochs=50))'
    checks.instance(study, Study, "study", call)
    checks.instance(settings or Settings(), Settings, "settings", call)
    if resume and out is None:
        raise InputError("To resume a run, give its folder as `out`.")
    settings = _completed(settings or Settings(seed=study.seed), study, opf)
    parts = [Fold(study, np.arange(len(study.test)))]
    if folds is not None:
        study, parts = in_folds(study, folds)
    opfs = OPFs(study, as_solver(solver), opf, settings.recourse)
    settings = replace(settings, recourse=opfs.first.recourse)
    chosen = named_methods(methods, study, settings)
    for method, own in chosen.items():
        if own is None:
            opfs(set_type(method, settings))  # Refuses an unsuitable OPF before any work is done.
    yardstick = _yardstick_size(study, opfs.first, yardstick)
    record = run_folder.describe(study, settings, opfs, chosen)
    if folds is not None:
        record["folds"] = len(parts)
    folder = None if out is None else Path(out)
    if folder is not None:
        plan = {"methods": list(chosen), "yardstick": yardstick}
        run_folder.prepare(folder, record | plan, resume, overwrite)

    job = Job(study, settings, opfs, workers or Workers(), folder, progress)
    sampled = np.linspace(0, len(study.test) - 1, yardstick).astype(int)
    # The matrices are small: more threads only wait for each other, and change the rounding.
    with threadpool_limits(1):
        if folds is None:
            found = _tested(job, chosen, parts[0], sampled)
            results = Results(study, settings, *found, record)
        else:
            results = _cross_validated(job, chosen, parts, sampled, record)
    if folder is not None:
        run_folder.save_results(results, folder)
        from cases.report import write_report  # Loading matplotlib would slow every command.

        with _DRAWING, Phase("Writing the report", shown=progress):
            write_report(results, opfs, folder)
    return results


class _Found(NamedTuple):
    trainings: dict[str, Training]
    outcomes: dict[str, pd.DataFrame]
    yardstick: pd.DataFrame | None


def _tested(
    job: Job, methods: Mapping[str, OwnMethod | None], fold: Fold, sampled: Index
) -> _Found:
    """Fit and test each method. The stochastic program gets those of `sampled` that test here."""
    done = {method: job.tested(method, own) for method, own in methods.items()}
    trainings = {method: each.training for method, each in done.items()}
    outcomes: dict[str, pd.DataFrame] = {method: each.outcomes for method, each in done.items()}
    floor = job.floor()
    if floor is not None:
        outcomes = {method: table.assign(**{FLOOR: floor}) for method, table in outcomes.items()}
    rows = np.flatnonzero(np.isin(fold.rows, sampled))
    yardstick = job.yardstick(rows).set_axis(fold.rows[rows]) if len(rows) else None
    return _Found(trainings, outcomes, yardstick)


def _cross_validated(
    job: Job,
    methods: Mapping[str, OwnMethod | None],
    folds: Sequence[Fold],
    sampled: Index,
    record: Mapping[str, Any],
) -> Results:
    found = []
    for k, fold in enumerate(folds):
        folder = None if job.folder is None else job.folder / f"fold-{k}"
        part = replace(job, study=fold.study, folder=folder, title=f"Fold {k}: ")
        found.append(_tested(part, methods, fold, sampled))
    final = replace(job, title="Whole history: ")
    trainings = {method: final.fitted(method, own).training for method, own in methods.items()}
    outcomes = {m: pooled([each.outcomes[m] for each in found], folds) for m in methods}
    yardsticks = [each.yardstick for each in found if each.yardstick is not None]
    yardstick = pd.concat(yardsticks).sort_index() if yardsticks else None
    by_fold = [each.trainings for each in found]
    return Results(job.study, job.settings, trainings, outcomes, yardstick, record, folds=by_fold)


def _yardstick_size(study: Study, opf: RobustOPF, asked: int | None) -> int:
    if asked is None:
        is_small = len(opf.model.providers) + len(opf.model.rated_lines) <= 30
        asked = 50 if study.truth is not None and is_small else 0
    return min(checks.whole_number(asked, "yardstick"), len(study.test))


def _completed(settings: Settings, study: Study, opf: OwnOPF | None) -> Settings:
    """Fill what the caller left open from their OPF, or else from the study's [training] table."""
    own = dict(study.training)
    paper_batch_size = own.pop("paper_batch_size", None)
    if settings.preset == "paper" and paper_batch_size:
        own["batch_size"] = paper_batch_size
    if isinstance(opf, RobustOPF) and set_name(opf.set_type) is not None:
        own["set"] = set_name(opf.set_type)
    return replace(settings, **{k: v for k, v in own.items() if getattr(settings, k) is None})
