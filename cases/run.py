"""Run a study: fit and test its methods, and write its tables and its report."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import pandas as pd
from scipy.special import stdtrit

from cases.runs.csv_output import to_csv
from cases.runs.folder import FIGURE_KINDS, latest_run, result_files, save_results, working_folder
from cases.runs.folds import Fold, in_folds, run_folds
from cases.runs.insights import insights_of
from cases.runs.job import Job
from cases.runs.own import Methods, OPFs, OwnOPF, named_methods
from cases.runs.progress import Phase
from cases.runs.record import describe_run, read_record, write_record
from cases.runs.results import Results, yardstick_rows
from cases.runs.staging import staged
from cases.studies.study import STOCHASTIC, Study, validate_study
from pomodel import InputError, RobustOPF, checks
from pomodel.files import PathLike, write_atomically, write_json
from pomodel.network.system import plans_horizons
from pomodel.stochastic.opf import check_alone
from sensitivity import Solver
from sensitivity.core import as_solver
from training import Settings, Workers
from training.data.checks.issue_times import check_issued_ahead
from training.methods.effort import default_count
from training.methods.registry import set_type, solves_to_fit
from training.methods.reshaping import set_name
from training.migrations import SUMMARY
from training.workers import workers_or

MAX_THREADS = 6
"""So many methods at most run side by side, and hand their solves to the same workers."""

_MEANS_OVER_SEEDS = [
    "operating_cost",
    "penalised_cost",
    "exceedance_rate",
    "redispatch_cost",
    "gap",
    "uncertainty_cost",
]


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
    settings = _complete_settings(settings or Settings(seed=study.seed), study, opf)
    if resume and out is not None and opf is None and solver == "auto":
        saved = read_record(latest_run(Path(out)))
        if saved is not None:
            solver = Solver(**saved.solver)
    study = validate_study(study)
    _check_lead(study, settings.lead_hours)
    splits: list[Fold] = []
    if folds is not None:
        study, splits = in_folds(study, folds)

    opfs = OPFs(study, as_solver(solver), opf, settings.recourse)
    settings = replace(settings, recourse=opfs.first.recourse)
    chosen = named_methods(methods, study, settings, opfs.is_own)
    for method, own in chosen.items():
        if own is None and method != STOCHASTIC:
            opfs(set_type(method, settings))  # Refuses an unsuitable OPF before any work is done.
    yardstick = _yardstick_size(study, opfs.first, yardstick)
    rows = yardstick_rows(len(study.test), yardstick)
    record = describe_run(study, settings, opfs, chosen, len(splits), yardstick)

    is_built_in = not (opfs.is_own or record.own_methods)
    processes = 1
    if is_built_in:
        opfs.seal()
        solves = count_solves(study, [own or name for name, own in chosen.items()], settings, folds)
        processes = default_count(study.system, opfs.first.solver, solves)

    place = nullcontext() if out is None else working_folder(Path(out), resume, overwrite)
    with place as folder:
        if folder is not None:
            write_record(folder, record, resume)
        with workers_or(workers, processes) as workers:
            threads = 1
            if is_built_in and workers.count > 1:
                threads = min(workers.count + 1, MAX_THREADS)
            job = Job(study, chosen, settings, opfs, workers, folder, progress, threads)
            results = run_folds(job, splits, rows, record) if splits else job.run(rows, record)
        if folder is not None:
            with Phase("Writing the report", shown=progress):
                _write_results(results, opfs, folder, figures)
    return results


def count_solves(
    study: Study, methods: Methods | None, settings: Settings, folds: int | None
) -> int:
    """About how many solves a run of built-in methods takes."""
    settings = _complete_settings(settings, study, None)
    names = named_methods(methods, study, settings)
    fits = 1 + (folds or 0)
    return fits * solves_to_fit(names, settings) + len(names) * len(study.test)


def _complete_settings(settings: Settings, study: Study, opf: OwnOPF | None) -> Settings:
    """Fill what the caller left open from their OPF, or else from the study's [training] table."""
    defaults = dict(study.training)
    paper_batch_size = defaults.pop("paper_batch_size", None)
    if settings.preset == "paper" and paper_batch_size:
        defaults["batch_size"] = paper_batch_size
    if isinstance(opf, RobustOPF) and set_name(opf.set_type) is not None:
        defaults["set"] = set_name(opf.set_type)
    unset = {key: value for key, value in defaults.items() if getattr(settings, key) is None}
    return replace(settings, **unset)


def _check_lead(study: Study, lead_hours: float | None) -> None:
    if lead_hours is not None and study.train.time is None:
        raise InputError("lead_hours needs a history with times.")
    check_issued_ahead(study.train, lead_hours)
    check_issued_ahead(study.test, lead_hours)


def _yardstick_size(study: Study, opf: RobustOPF, asked: int | None) -> int:
    """The number of test contexts to solve the stochastic program for."""
    if asked is None:
        is_small = len(opf.model.providers) + len(opf.model.rated_lines) <= 30
        is_supported = not (plans_horizons(study.system) or study.system.ac)
        asked = 50 if study.truth is not None and is_small and is_supported else 0
    if asked:
        check_alone(study.system)
    return min(checks.whole_number(asked, "yardstick"), len(study.test))


def _write_results(results: Results, opfs: OPFs, folder: Path, figures: str | None) -> None:
    from cases.report.run import write_report  # Loading matplotlib would slow every command.

    insights = insights_of(results, opfs)
    with staged(folder, result_files) as staging:
        save_results(results, insights, staging)
        write_report(results, insights, staging, figures)


def run_seeds(
    run: Callable[[Study, Path], Results],
    studies: Sequence[Study],
    out: Path,
    resume: bool,
    overwrite: bool,
) -> pd.DataFrame:
    """Run each seed's study in a folder of its own, and return each method's means over them."""
    from cases.report.run import write_seeds_report  # Loading matplotlib would slow every command.

    seeds = [study.seed for study in studies]
    with working_folder(out, resume, overwrite, seeds=True) as folder:
        tables = [run(study, folder / f"seed-{study.seed}").table for study in studies]
        table = pd.concat(tables, keys=seeds, names=["seed"])
        means = _means_over_seeds(table)
        summary = {"seeds": seeds, "methods": means.to_dict("index")}
        with staged(folder, result_files) as staging:
            write_atomically(staging / "seeds.csv", to_csv(table.reset_index()))
            write_json(staging / "summary.json", SUMMARY.header | summary)
            write_seeds_report(studies[0].name, means, seeds, staging)
    return means


def _means_over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """Each method's means, and its paired difference to the best with Student's 95% interval."""
    means = table.filter(_MEANS_OVER_SEEDS).groupby("method", sort=False).mean()
    costs = table.operating_cost.unstack("method")
    over_best = costs.sub(costs[means.operating_cost.idxmin()], axis=0)
    half_width = stdtrit(len(costs) - 1, 0.975) * over_best.sem()
    return means.assign(
        operating_cost_se=costs.sem(),
        over_best=over_best.mean(),
        over_best_low=over_best.mean() - half_width,
        over_best_high=over_best.mean() + half_width,
    )
