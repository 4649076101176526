"""`pomodel run`: train and test the methods of a study, with one seed or with several."""

import sys
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from cases.cli.arguments import read_grid_options, read_solver
from cases.run import count_solves, run_seeds, run_study
from cases.runs.folder import free_folder, last_folder, latest_run
from cases.runs.formatting import as_text, format_comparison
from cases.runs.progress import Phase
from cases.runs.record import RECORD, RunRecord, read_record
from cases.runs.results import Results
from cases.studies.loading import load_for_seeds
from cases.studies.study import Study
from cases.studies.study_file import study_name
from pomodel import InputError, TimeLimitError, checks
from pomodel.errors import warn
from training import Settings, Workers
from training.methods.effort import default_count


def run(args: Namespace) -> None:
    if args.resume and args.overwrite:
        raise InputError("Give either --resume or --overwrite.")
    out = Path(args.out or _default_folder(args))
    seed_count = checks.whole_number(args.seeds, "--seeds", 1, 1000)
    given = _given_settings(args)
    grid = read_grid_options(args)
    solver = read_solver(args)
    methods = args.method
    yardstick = args.yardstick
    folds = args.folds

    earlier = _record_to_resume(out) if args.resume else None
    if earlier is not None:  # What the command line leaves out is as it was in the earlier run.
        given = earlier.settings | given
        grid = earlier.grid_options | grid
        solver = read_solver(args, earlier.solver)
        methods = methods or earlier.methods
        yardstick = earlier.yardstick if yardstick is None else yardstick
        folds = earlier.folds if folds is None else folds
    settings = Settings(**given)

    seeds = range(settings.seed, settings.seed + seed_count)
    with Phase("Reading the study"):
        studies = load_for_seeds(args.study, seeds, **grid)
    studies = [replace(study, notes=tuple(args.warnings)) for study in studies]
    processes = args.workers
    if processes is None:
        solves = seed_count * count_solves(studies[0], methods, settings, folds)
        processes = default_count(studies[0].system, solver, solves)

    def run_seed(study: Study, folder: Path) -> Results:
        results = run_study(
            study,
            methods,
            replace(settings, seed=study.seed),
            solver=solver,
            workers=workers,
            yardstick=yardstick,
            folds=folds,
            out=folder,
            resume=args.resume,
            overwrite=args.overwrite,
            progress=True,
            figures=args.figures,
        )
        show_new_warnings(results)
        return results

    try:
        with Workers(processes, scheduler=args.scheduler) as workers:
            if seed_count == 1:
                print(run_seed(studies[0], out))
            else:
                means = run_seeds(run_seed, studies, out, args.resume, args.overwrite)
                print(f"Means over {seed_count} seeds")
                print(as_text(format_comparison(means)))
    except (KeyboardInterrupt, OSError, TimeLimitError) as error:
        if any(out.glob(f"**/{RECORD}")):
            error.add_note(f"To continue, run it again with --resume --out {out}")
        raise
    print(f"Policies and tables are in {out}. Open {out / 'report.html'}", file=sys.stderr)


def show_new_warnings(results: Results) -> None:
    """Show a run's warnings, except for its study's notes, which were shown as it was read."""
    for note in results.warnings[len(results.study.notes) :]:
        warn(note)


def _given_settings(args: Namespace) -> dict[str, Any]:
    given = {field.name: getattr(args, field.name) for field in fields(Settings)}
    if args.risk is not None:
        if args.objective == "cost":
            raise InputError("--risk sets a risk target, so it cannot go with --objective cost.")
        given["objective"] = "chance"
    return {key: value for key, value in given.items() if value is not None}


def _record_to_resume(out: Path) -> RunRecord | None:
    record = read_record(latest_run(out))
    if record is not None and record.has_own_code:
        raise InputError(
            f"The run in {out} has a model or a method that was written in Python. "
            "Resume it there, with run_study(..., resume=True)."
        )
    return record


def _default_folder(args: Namespace) -> Path:
    """A new folder in results/, or for --resume and --overwrite the last one of this study."""
    name = study_name(Path(args.study))
    last = last_folder(name, args.study) if args.resume or args.overwrite else None
    if args.resume and last is None:
        warn(f"There is no run of {args.study} in results/, so a new one starts.")
    return last or free_folder(name)
