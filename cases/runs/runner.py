"""Train and evaluate the methods of a study."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from cases.runs.agenda import carry_out
from cases.runs.drafts import drafted
from cases.runs.folds import in_folds
from cases.runs.insights import insights_of
from cases.runs.job import Job
from cases.runs.own import Methods, OPFs, OwnOPF, named_methods
from cases.runs.progress import Phase
from cases.runs.record import describe, read_record, write_record
from cases.runs.results import Results
from cases.runs.run_folder import FIGURE_KINDS, latest_run, save_results, tables_of, working_folder
from cases.studies.study import Study, checked_study
from pomodel import InputError, RobustOPF, checks
from pomodel.files import PathLike
from pomodel.network.system import is_tied
from pomodel.stochastic.opf import check_alone
from sensitivity.solve.solvers import Solver, as_solver
from training import Settings, Workers
from training.data.checks.issue_times import check_issued_ahead
from training.methods.effort import default_count, solves_to_fit
from training.methods.registry import set_type
from training.methods.reshaping import set_name
from training.workers import workers_or

MOST_LANES = 6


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
    figures: str | None = None,
) -> Results:
    """Fit some methods on a study's training history, and score all on the same test sample.

    Args:
        study: The system with its training and test history.
        methods: A method or a list of them; by default, the study's rules and all of `METHODS` that
            apply but "gaussian", or with a horizon the three strongest baselines and "prescribed".
            On AC, they are "planned-on-dc", "learned-on-dc" and "prescribed".
            A method is one of those, "stochastic", a `Rule`, or your own function of (opf,
            history, settings). That returns a `Policy`, or a `Policy` and a `Recipe` to train it
            with. A dict gives such functions other names.
        settings: The objective, the length of training and so on. What they leave open comes from
            the study. By default the seed is the study's too.
        opf: Your own `RobustOPF`, or a function that builds one for any `set_type`. Every method,
            the stochastic program and the report then use your model, with its π. The methods use
            its solver too.
        solver: A solver's name, or a `Solver` with options, for a run without your own OPF.
        workers: Where the solves run. By default a long run uses the machine's cores, unless it
            has an OPF or a method of your own.
        yardstick: The number of test contexts to solve the stochastic program for. By default it is
            50 if the errors are synthetic and the system is small, and otherwise 0.
        folds: The number of folds. Every period is then tested once, by policies that were fitted
            without its block of time, and the final policies are fitted on the whole history. By
            default the study's one split is used.
        out: The folder that gets checkpoints, policies, tables and `report.html`. By default
            nothing is written. A folder with earlier results needs `resume` or `overwrite`.
        resume: Whether to continue the run in `out` from its checkpoints, by default with its
            solver.
        overwrite: Whether to replace the results in `out`, once the new ones are complete.
        progress: Whether to show the progress of each phase.
        figures: "pdf" or "svg", to save the report's figures as files too, in `figures` in `out`.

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
    if figures is not None and (out is None or figures not in FIGURE_KINDS):
        raise InputError('figures must be "pdf" or "svg", and needs a folder as `out`.')
    settings = _completed(settings or Settings(seed=study.seed), study, opf)
    if resume and out is not None and opf is None and solver == "auto":
        saved = read_record(latest_run(Path(out)))
        solver = solver if saved is None else Solver(**saved["solver"])
    study = checked_study(study)
    _check_lead(study, settings.lead_hours)
    study, parts = (study, []) if folds is None else in_folds(study, folds)
    opfs = OPFs(study, as_solver(solver), opf, settings.recourse)
    settings = replace(settings, recourse=opfs.first.recourse)
    chosen = named_methods(methods, study, settings, opfs.is_own)
    for method, own in chosen.items():
        if own is None:
            opfs(set_type(method, settings))  # Refuses an unsuitable OPF before any work is done.
    yardstick = _yardstick_size(study, opfs.first, yardstick)
    record = describe(study, settings, opfs, chosen)
    if folds is not None:
        record["folds"] = len(parts)

    count, is_built_in = 1, opf is None and not any(map(callable, chosen.values()))
    if is_built_in:
        opfs.seal()
        solves = solves_of(study, [own or name for name, own in chosen.items()], settings, folds)
        count = default_count(study.system, opfs.first.solver, solves)
    sampled = np.linspace(0, len(study.test) - 1, yardstick).astype(int)
    place = nullcontext() if out is None else working_folder(Path(out), resume, overwrite)
    with place as folder:
        if folder is not None:
            write_record(folder, record | {"methods": list(chosen), "yardstick": yardstick}, resume)
        with workers_or(workers, count) as workers:
            lanes = min(workers.count + 1, MOST_LANES) if is_built_in and workers.count > 1 else 1
            job = Job(study, settings, opfs, workers, folder, progress, lanes)
            results = carry_out(job, chosen, parts, sampled, record)
        if folder is not None:
            _write_tables(results, opfs, folder, progress, figures)
    return results


def _write_tables(
    results: Results, opfs: OPFs, folder: Path, progress: bool, figures: str | None
) -> None:
    from cases.report import write_report  # Loading matplotlib would slow every command.

    with drafted(folder, tables_of) as draft, Phase("Writing the report", shown=progress):
        insights = insights_of(results, opfs)
        save_results(results, insights, draft)
        write_report(results, insights, draft, figures)


def _check_lead(study: Study, lead_hours: float | None) -> None:
    if lead_hours is not None and study.train.time is None:
        raise InputError("lead_hours needs a history with times.")
    check_issued_ahead(study.train, lead_hours)
    check_issued_ahead(study.test, lead_hours)


def solves_of(study: Study, methods: Methods | None, settings: Settings, folds: int | None) -> int:
    """About how many solves a run of built-in methods takes."""
    settings = _completed(settings, study, None)
    names = named_methods(methods, study, settings)
    return (1 + (folds or 0)) * solves_to_fit(names, settings) + len(names) * len(study.test)


def _yardstick_size(study: Study, opf: RobustOPF, asked: int | None) -> int:
    if asked is None:
        is_small = len(opf.model.providers) + len(opf.model.rated_lines) <= 30
        is_plain = not (is_tied(study.system) or study.system.ac)
        asked = 50 if study.truth is not None and is_small and is_plain else 0
    if asked:
        check_alone(study.system)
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
