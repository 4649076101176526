"""What each command does. Results go to standard output, all else to standard error."""

import json
import sys
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path

from cases.cli.check import check_study
from cases.cli.explain_view import explanation_json, explanation_text
from cases.cli.point import read_point
from cases.cli.starter import write_starter
from cases.cli.views import dispatch_json, dispatch_text
from cases.histories.reader import Site, contexts_of
from cases.histories.source import as_sources
from cases.runs.csv_output import to_csv
from cases.runs.results import Results
from cases.runs.run_folder import RECORD, default_folder, read_record
from cases.runs.runner import run_study
from cases.runs.seeds import over_seeds, run_seeds
from cases.runs.text import closing_table
from cases.studies.loading import load_study, load_system
from cases.studies.study import Study
from pomodel import Box, Dispatch, InputError, Requirement, RobustOPF, checks
from pomodel.errors import warn
from pomodel.sets import intervals
from sensitivity import Solver
from training import Settings, Workers, load_policy
from training.policy.shapes import SharedRequirement


def run(args: Namespace) -> None:
    """With --resume, what the command line leaves out is as it was in the earlier run."""
    if args.resume and args.overwrite:
        raise InputError("Give either --resume or --overwrite.")
    out = Path(args.out or default_folder(Path(args.study).stem, args.resume or args.overwrite))
    count = checks.whole_number(args.seeds, "--seeds", 1, 1000)
    earlier = (read_record(out) if args.resume else None) or {}
    if earlier.get("own_methods") or earlier.get("model_sha256"):
        raise InputError(
            f"The run in {out} has a model or a method that was written in Python. "
            "Resume it there, with run_study(..., resume=True)."
        )
    given = {f.name: getattr(args, f.name) for f in fields(Settings)}
    settings = Settings(
        **earlier.get("settings", {}) | {k: v for k, v in given.items() if v is not None}
    )
    if args.risk is not None and settings.objective != "chance":
        warn("--risk has no effect without --objective chance.")
    solver = Solver(**earlier["solver"]) if earlier and not args.solver else _solver(args)
    methods = args.method or earlier.get("methods")
    yardstick = earlier.get("yardstick") if args.yardstick is None else args.yardstick
    folds = earlier.get("folds") if args.folds is None else args.folds

    studies = [load_study(args.study, settings.seed + k) for k in range(count)]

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
        )
        for note in results.warnings[len(study.notes) :]:
            warn(note)
        return results

    try:
        with Workers(args.workers, scheduler=args.scheduler) as workers:
            if count == 1:
                print(one(studies[0], out))
            else:
                table = run_seeds(one, studies, out, args.resume, args.overwrite, workers.count)
                print(f"Means over {count} seeds", closing_table(over_seeds(table)), sep="\n")
    except (KeyboardInterrupt, OSError) as error:
        if any(out.glob(f"**/{RECORD}")):
            error.add_note(f"To continue, run it again with --resume --out {out}")
        raise
    print(f"Policies and tables are in {out}. Open {out / 'report.html'}", file=sys.stderr)


def check(args: Namespace) -> None:
    for text in check_study(args.study, args.plot):
        print(text, end="\n\n")


def init(args: Namespace) -> None:
    written = write_starter(args.network, Path(args.out))
    print(*written, sep="\n")
    print(f"The history is made up. Try it with: pomodel run {written[-1]}", file=sys.stderr)


def solve(args: Namespace) -> None:
    dispatch = _dispatch(args)
    print(json.dumps(dispatch_json(dispatch), indent=1) if args.json else dispatch_text(dispatch))


def explain(args: Namespace) -> None:
    dispatch = _dispatch(args)
    if args.json:
        print(json.dumps(explanation_json(dispatch, args.wrt), indent=1))
    else:
        print(explanation_text(dispatch, args.wrt))


def prescribe(args: Namespace) -> None:
    policy = load_policy(args.policy)
    options = {key: getattr(args, key) for key in ("day_first", "decimal", "sheet", "timezone")}
    like = policy.details.get("sources") if args.study is None else load_study(args.study).sources
    uses_demand = any(name.startswith("demand") for name in policy.features.names)
    buses = list(policy.demand_shares.index)
    site = Site(policy.resources, policy.covariates, buses, None if uses_demand else 0.0)
    contexts = contexts_of(
        as_sources(args.contexts, **options), site, as_sources(like) if like else []
    )
    print(to_csv(policy.prescribe(contexts)), end="")
    kind = Requirement if isinstance(policy.shape, SharedRequirement) else policy.shape.set_type
    if kind is not Box:
        warn(
            f"This policy's set is a {kind.__name__}, not a box, and the last columns give the "
            "rest of it. Securing the whole intervals is not what was scored, and may cost more. "
            "For a tool that takes only intervals, train `prescribed` with --set box."
        )


def _dispatch(args: Namespace) -> Dispatch:
    system, regularization = load_system(args.study)
    policy = None if args.policy is None else load_policy(args.policy)
    context, uncertainty = read_point(args.point, system, policy)
    weight = args.regularization
    if weight is None:
        # With no error to cover, only π would decide who takes part, and its slopes would mislead.
        has_width = intervals(uncertainty, len(system.resources))[1].any()
        weight = regularization if has_width else 0.0
        if policy is not None:
            weight = policy.regularization
    opf = RobustOPF(
        system,
        set_type=type(uncertainty),
        regularization=weight,
        solver=_solver(args),
        recourse="affine" if policy is None else policy.recourse,
    )
    return opf.solve(context, uncertainty)


def _solver(args: Namespace) -> Solver:
    options = {}
    for pair in args.solver_option or ():
        name, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--solver-option needs NAME=VALUE, not {pair!r}.")
        try:
            options[name] = json.loads(text)
        except ValueError:
            options[name] = text
    return Solver(args.solver or "highs", options)
