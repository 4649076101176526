"""What each command does. Results go to standard output, all else to standard error."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from cases.cli.check import check_study
from cases.cli.dispatching import day_folder, write_parts
from cases.cli.evaluating import for_policies, named_policies
from cases.cli.solving import explained_text, solution_text
from cases.cli.starter import write_starter
from cases.cli.views import table_text
from cases.cli.writing import check_writable, is_pypsa, targets, write_network
from cases.histories.reader import Request, contexts_of, request_for
from cases.histories.source import as_sources
from cases.runs.csv_output import to_csv
from cases.runs.own import Saved
from cases.runs.progress import Phase
from cases.runs.record import OWN_KEYS, RECORD, read_record
from cases.runs.results import Results
from cases.runs.run_folder import free_folder, last_folder, latest_run
from cases.runs.runner import run_study, solves_of
from cases.runs.seeds import over_seeds, run_seeds
from cases.runs.text import closing_table
from cases.studies.loading import (
    grid_options,
    load_for_seeds,
    load_study,
    mapping_of,
    study_file,
    system_of,
)
from cases.studies.sources import locate
from cases.studies.study import Study
from cases.studies.study_file import StudyFile, study_name
from pomodel import Box, InfeasibleError, InputError, TimeLimitError, checks
from pomodel.errors import listing, warn
from pomodel.io.packages import is_packaged
from sensitivity import Solver
from training import History, Policy, Schedule, Settings, Workers, load_policy
from training.data.default_horizon import with_default_horizon
from training.data.validation import site_of
from training.methods.effort import default_count
from training.operation.schedule import ac_troubles, ac_verdict, stacked, troubles
from training.policy.lacking import uses_actuals
from training.policy.policy import dispatched, site_without_system, uses_demand, uses_state
from training.policy.trained_on import demand_columns, recorded


def run(args: Namespace) -> None:
    """With --resume, what the command line leaves out is as it was in the earlier run."""
    if args.resume and args.overwrite:
        raise InputError("Give either --resume or --overwrite.")
    out = Path(args.out or _default_folder(args))
    count = checks.whole_number(args.seeds, "--seeds", 1, 1000)
    earlier = (read_record(latest_run(out)) if args.resume else None) or {}
    if OWN_KEYS & earlier.keys():
        raise InputError(
            f"The run in {out} has a model or a method that was written in Python. "
            "Resume it there, with run_study(..., resume=True)."
        )
    given = {f.name: getattr(args, f.name) for f in fields(Settings)}
    if args.risk is not None:
        if args.objective == "cost":
            raise InputError("--risk sets a risk target, so it cannot go with --objective cost.")
        given["objective"] = "chance"
    settings = Settings(
        **earlier.get("settings", {}) | {k: v for k, v in given.items() if v is not None}
    )
    solver = _solver(args, earlier.get("solver"))
    methods = args.method or earlier.get("methods")
    yardstick = earlier.get("yardstick") if args.yardstick is None else args.yardstick
    folds = earlier.get("folds") if args.folds is None else args.folds

    grid = earlier.get("inputs", {}).get("network", {}).get("options", {}) | _grid(args)
    with Phase("Reading the study"):
        studies = load_for_seeds(args.study, range(settings.seed, settings.seed + count), **grid)
    studies = [replace(study, notes=tuple(args.warnings)) for study in studies]

    def one(study: Study, folder: Path) -> Results:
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
        for note in results.warnings[len(study.notes) :]:
            warn(note)
        return results

    processes = args.workers
    if processes is None:
        solves = count * solves_of(studies[0], methods, settings, folds)
        processes = default_count(studies[0].system, solver, solves)
    try:
        with Workers(processes, scheduler=args.scheduler) as workers, threadpool_limits(1):
            if count == 1:
                print(one(studies[0], out))
            else:
                table = run_seeds(one, studies, out, args.resume, args.overwrite)
                print(f"Means over {count} seeds", closing_table(over_seeds(table)), sep="\n")
    except (KeyboardInterrupt, OSError, TimeLimitError) as error:
        if any(out.glob(f"**/{RECORD}")):
            error.add_note(f"To continue, run it again with --resume --out {out}")
        raise
    print(f"Policies and tables are in {out}. Open {out / 'report.html'}", file=sys.stderr)


def evaluate(args: Namespace) -> None:
    policies, solver = named_policies(args.policies, args.out), _solver(args)
    with Phase("Reading the study"):
        study = for_policies(load_study(args.study, args.seed, **_grid(args)), policies)
    study = replace(study, notes=tuple(args.warnings))
    methods = {name: Saved(policy) for name, policy in policies.items()}
    processes = args.workers
    if processes is None:
        processes = default_count(study.system, solver, len(methods) * len(study.test))
    with Workers(processes, scheduler=args.scheduler) as workers:
        results = run_study(
            study,
            methods,
            solver=solver,
            workers=workers,
            yardstick=0,
            out=args.out,
            overwrite=args.overwrite,
            progress=True,
            figures=args.figures,
        )
    for note in results.warnings[len(study.notes) :]:
        warn(note)
    print(results)
    if args.out is not None:
        print(
            f"The tables are in {args.out}. Open {Path(args.out, 'report.html')}", file=sys.stderr
        )


def _default_folder(args: Namespace) -> Path:
    """--resume and --overwrite take the last run of this study, and never that of another."""
    name = study_name(Path(args.study))
    last = last_folder(name, args.study) if args.resume or args.overwrite else None
    if args.resume and last is None:
        warn(f"There is no run of {args.study} in results/, so a new one starts.")
    return last or free_folder(name)


def check(args: Namespace) -> None:
    with Phase("Reading the study"):
        for text in check_study(args.study, args.plot):
            print(text, end="\n\n")


def init(args: Namespace) -> None:
    options = grid_options(scenario=args.scenario, global_constraints=args.global_constraints)
    written = write_starter(args.network, Path(args.out), **options)
    print(*written, sep="\n")
    print(
        f"The history's errors are made up. Try it with: pomodel run {written[-1]}", file=sys.stderr
    )


def solve(args: Namespace) -> None:
    with Phase("Solving"):
        text = solution_text(args, _solver(args), _grid(args))
    print(text)


def explain(args: Namespace) -> None:
    with Phase("Solving and differentiating"):
        text = explained_text(args, _solver(args), _grid(args))
    print(text)


def prescribe(args: Namespace) -> None:
    policy = load_policy(args.policy)
    file = None if args.study is None else study_file(args.study)
    site = site_without_system(policy)
    buses = list(policy.demand_shares.index)
    request, system = Request(site, buses, None if uses_demand(policy) else 0.0), None
    if file is not None and _needs_its_grid(policy, file):
        system = system_of(file, policy.resources)
        request = request._replace(site=site_of(system, policy.covariates))
    elif not uses_state(policy):  # Then the intervals are the same, whatever changes in the grid.
        request = request._replace(ignored=recorded(policy.details, "changes"))
    contexts = _contexts(args, policy, request, file, actuals=False)
    print(to_csv(policy.prescribe(contexts, system)), end="")
    kind = policy.shape.set_type
    if kind is not Box:
        warn(
            f"This policy's set is a {kind.__name__}, not a box, and the last columns give the "
            "rest of it. Securing the whole intervals is not what was scored, and may cost more. "
            "For a tool that takes only intervals, train `prescribed` with --set box."
        )


def _needs_its_grid(policy: Policy, file: StudyFile) -> bool:
    has_a_demand = any(resource.kind == "demand" for resource in policy.resources)
    return uses_state(policy) or has_a_demand or is_pypsa(locate(file.network, file.path.parent))


def dispatch(args: Namespace) -> None:
    file, policy = replace(study_file(args.study), **_grid(args)), load_policy(args.policy)
    if args.network is not None:
        given = args.network if is_packaged(args.network) else str(Path(args.network).absolute())
        # A snapshot that the study pins is one of its own network's.
        file = replace(file, network=given, snapshot=args.snapshot)
    folder, system = None if args.out is None else Path(args.out), system_of(file, policy.resources)
    request = request_for(system, policy.covariates, None)
    if demand_columns(policy.details, policy.features.names):
        request = request._replace(demand_mw=None)  # The history had its own, so these must too.
    contexts = _contexts(args, policy, request, file, actuals=folder is not None)
    opf = policy.opf(with_default_horizon(system, contexts), _solver(args))
    parts: Iterable[Schedule] = dispatched(policy, opf, contexts, args.check_ac)
    with nullcontext() if folder is None else day_folder(folder, args.overwrite) as draft:
        if args.write_network is not None:
            source = locate(file.network, file.path.parent)
            files = targets(source, Path(args.write_network), len(contexts), args.overwrite)
            check_writable(source, opf.system, contexts)
            parts = list(parts)
            write_network(stacked(parts), source, files)
            print(f"The plan is in {listing(files, 3)}.", file=sys.stderr)
        first, periods, *of_ac = write_parts(parts, len(contexts), draft, args.check_ac)
        if draft is not None:
            from cases.report.day import write_day_report  # Loading matplotlib takes a second.

            facts = {"policy": f"{args.policy}: {policy}", "contexts": ", ".join(args.contexts)}
            write_day_report(
                study_name(file.path), first, periods, of_ac, args.warnings, facts, draft
            )
    if folder is not None:
        print(f"The tables are in {folder}. Open {folder / 'report.html'}", file=sys.stderr)
    sentences, is_complete = troubles(periods), (periods.status == "solved").all()
    for sentence in sentences if is_complete else sentences[1:]:
        warn(sentence)
    if args.check_ac:
        _tell_of_the_check(of_ac[0], of_ac[1], has_folder=folder is not None)
    if not is_complete:
        raise InfeasibleError(sentences[0])


def _tell_of_the_check(cases: pd.DataFrame, violations: pd.DataFrame, has_folder: bool) -> None:
    """Standard output has the dispatch, so without a folder the table goes with the messages."""
    if len(violations) and not has_folder:
        print(table_text(violations, 3, "--out writes all"), file=sys.stderr)
    for sentence in ac_troubles(cases, violations):
        warn(sentence)
    print(ac_verdict(cases), file=sys.stderr)


def _contexts(
    args: Namespace, policy: Policy, request: Request, file: StudyFile | None, actuals: bool
) -> History:
    """Read by the study's tables, or else by those that the policy remembers."""
    options = {key: getattr(args, key) for key in ("day_first", "decimal", "sheet", "timezone")}
    stored = as_sources(policy.details["sources"]) if policy.details.get("sources") else []
    mapping = ([] if file is None else mapping_of(file, stored)) or stored
    covariates = [*recorded(policy.details, "covariates"), *(file.covariates if file else ())]
    request = request._replace(ignored=[*request.ignored, *covariates])
    with Phase("Reading the contexts"):
        return contexts_of(
            as_sources(args.contexts, **options),
            request,
            mapping,
            actuals or uses_actuals(policy.features),
        )


def _grid(args: Namespace) -> dict[str, Any]:
    return grid_options(
        contingencies=args.contingencies,
        dc_lines=args.dc_lines,
        angle_limits=args.angle_limits,
        global_constraints=args.global_constraints,
        snapshot=args.snapshot,
        scenario=args.scenario,
        horizon=args.horizon,
        generator_outages=args.generator_outages,
        mip_gap=args.mip_gap,
        mip_seconds=args.mip_seconds,
        ac=args.ac,
    )


def _solver(args: Namespace, earlier: dict[str, Any] | None = None) -> Solver:
    """`earlier` is the solver of a run that is resumed."""
    options = {}
    for pair in args.solver_option or ():
        name, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--solver-option needs NAME=VALUE, not {pair!r}.")
        try:
            options[name] = json.loads(text)
        except ValueError:
            options[name] = text
    if earlier is not None and args.solver in (None, earlier["name"]):
        return Solver(earlier["name"], earlier.get("options", {}) | options, args.time_limit)
    return Solver(args.solver or ("highs" if options else "auto"), options, args.time_limit)
