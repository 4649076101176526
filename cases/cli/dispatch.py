"""`pomodel dispatch` and `pomodel prescribe`: use a policy on new periods."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from cases.cli.arguments import read_grid_options, read_solver
from cases.cli.dispatch_tables import Written, dispatch_folder, write_parts
from cases.cli.network_export import check_writable, is_pypsa, target_files, write_network
from cases.cli.plan_output import table_text
from cases.histories.reader import Request, contexts_of, request_for
from cases.histories.source import as_sources
from cases.runs.csv_output import to_csv
from cases.runs.progress import Phase
from cases.studies.loading import sources_for_contexts
from cases.studies.study_file import StudyFile, open_study_file
from cases.studies.systems import build_system
from pomodel import Box, InfeasibleError
from pomodel.errors import listing, warn
from pomodel.io.packages import is_packaged
from training import History, Policy, Schedule, load_policy
from training.data.checks.validation import site_of
from training.data.default_horizon import with_default_horizon
from training.operation.schedule import concatenate
from training.operation.sentences import ac_summary, ac_warnings, period_warnings
from training.policy.lacking import uses_actuals
from training.policy.policy import dispatched, site_without_system, uses_demand, uses_state
from training.policy.trained_on import demand_columns, recorded


def dispatch(args: Namespace) -> None:
    file = _study_file_for_dispatch(args)
    policy = load_policy(args.policy)
    folder = None if args.out is None else Path(args.out)
    system = build_system(file, policy.resources)
    request = request_for(system, policy.covariates, None)
    if demand_columns(policy.details, policy.features.names):
        request = request._replace(demand_mw=None)  # The history had its own, so these must too.
    contexts = _read_contexts(args, policy, request, file, actuals=folder is not None)
    opf = policy.opf(with_default_horizon(system, contexts), read_solver(args))
    parts: Iterable[Schedule] = dispatched(policy, opf, contexts, args.check_ac)

    place = nullcontext() if folder is None else dispatch_folder(folder, args.overwrite)
    with place as staging:
        if args.write_network is not None:
            source = file.network_path
            targets = target_files(source, Path(args.write_network), len(contexts), args.overwrite)
            check_writable(source, opf.system, contexts)
            parts = list(parts)
            write_network(concatenate(parts), source, targets)
            print(f"The plan is in {listing(targets, 3)}.", file=sys.stderr)
        written = write_parts(parts, len(contexts), staging, args.check_ac)
        if staging is not None:
            from cases.report.day import write_day_report  # Loading matplotlib takes a while.

            facts = {"policy": f"{args.policy}: {policy}", "contexts": ", ".join(args.contexts)}
            write_day_report(file.name, *written, args.warnings, facts, staging)
    if folder is not None:
        print(f"The tables are in {folder}. Open {folder / 'report.html'}", file=sys.stderr)

    sentences = period_warnings(written.periods)
    is_complete = (written.periods.status == "solved").all()
    failure = None if is_complete else InfeasibleError(sentences.pop(0))
    for sentence in sentences:
        warn(sentence)
    if args.check_ac:
        _show_ac_check(written, has_folder=folder is not None)
    if failure is not None:
        raise failure


def _study_file_for_dispatch(args: Namespace) -> StudyFile:
    file = replace(open_study_file(args.study), **read_grid_options(args))
    if args.network is None:
        return file
    network = args.network if is_packaged(args.network) else str(Path(args.network).absolute())
    # A snapshot that the study names is one of its own network's, and so does not carry over.
    return replace(file, network=network, snapshot=args.snapshot)


def _show_ac_check(written: Written, has_folder: bool) -> None:
    # Standard output has the dispatch, so without a folder the table goes with the messages.
    if len(written.ac_violations) and not has_folder:
        print(table_text(written.ac_violations, 3, "--out writes all"), file=sys.stderr)
    for sentence in ac_warnings(written.ac_check, written.ac_violations):
        warn(sentence)
    print(ac_summary(written.ac_check), file=sys.stderr)


def prescribe(args: Namespace) -> None:
    policy = load_policy(args.policy)
    file = None if args.study is None else open_study_file(args.study)
    buses = list(policy.demand_shares.index)
    request = Request(site_without_system(policy), buses, None if uses_demand(policy) else 0.0)
    system = None
    if file is not None and _needs_network(policy, file):
        system = build_system(file, policy.resources)
        request = request._replace(site=site_of(system, policy.covariates))
    elif not uses_state(policy):  # Then the intervals are the same, whatever changes in the grid.
        request = request._replace(ignored=recorded(policy.details, "changes"))
    contexts = _read_contexts(args, policy, request, file, actuals=False)
    print(to_csv(policy.prescribe(contexts, system)), end="")
    kind = policy.shape.set_type
    if kind is not Box:
        warn(
            f"This policy's set is a {kind.__name__}, not a box, and the last columns give the "
            "rest of it. Securing the whole intervals is not what was scored, and may cost more. "
            "For a tool that takes only intervals, train `prescribed` with --set box."
        )


def _needs_network(policy: Policy, file: StudyFile) -> bool:
    """Whether the study's network takes part in reading contexts or in prescribing for them."""
    has_uncertain_demand = any(resource.kind == "demand" for resource in policy.resources)
    return uses_state(policy) or has_uncertain_demand or is_pypsa(file.network_path)


def _read_contexts(
    args: Namespace, policy: Policy, request: Request, file: StudyFile | None, actuals: bool
) -> History:
    """Read the new periods as the study reads its history, or else as the policy's was read."""
    sources = as_sources(
        args.contexts,
        day_first=args.day_first,
        decimal=args.decimal,
        sheet=args.sheet,
        timezone=args.timezone,
    )
    stored = policy.details.get("sources")
    like = as_sources(stored) if stored else []
    ignored = [*request.ignored, *recorded(policy.details, "covariates")]
    if file is not None:
        like = sources_for_contexts(file, like) or like
        ignored += file.covariates
    needs_actuals = actuals or uses_actuals(policy.features)
    with Phase("Reading the contexts"):
        return contexts_of(sources, request._replace(ignored=ignored), like, needs_actuals)
