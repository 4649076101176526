"""`pomodel evaluate`: score saved policies on the periods of a study that none was trained on."""

import re
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cases.cli.arguments import read_grid_options, read_solver
from cases.cli.run import show_new_warnings
from cases.run import run_study
from cases.runs.own import Saved
from cases.runs.progress import Phase
from cases.studies.loading import load_study
from cases.studies.study import Study, whole_history
from pomodel import InputError
from pomodel.errors import listing, warn
from sensitivity.core import Mask
from training import History, Policy, Workers, load_policy
from training.methods.effort import default_count
from training.policy.horizon import with_trained_horizon
from training.policy.policy import checked_history
from training.policy.seen import is_exactly, seen_rows
from training.policy.trained_on import check_changes, record_of


def evaluate(args: Namespace) -> None:
    policies = _load_policies(args.policies, args.out)
    solver = read_solver(args)
    with Phase("Reading the study"):
        study = load_study(args.study, args.seed, **read_grid_options(args))
        study = _study_for_policies(study, policies)
    study = replace(study, notes=tuple(args.warnings))
    processes = args.workers
    if processes is None:
        processes = default_count(study.system, solver, len(policies) * len(study.test))
    with Workers(processes, scheduler=args.scheduler) as workers:
        results = run_study(
            study,
            {name: Saved(policy) for name, policy in policies.items()},
            solver=solver,
            workers=workers,
            yardstick=0,
            out=args.out,
            overwrite=args.overwrite,
            progress=True,
            figures=args.figures,
        )
    show_new_warnings(results)
    print(results)
    if args.out is not None:
        report = Path(args.out, "report.html")
        print(f"The tables are in {args.out}. Open {report}", file=sys.stderr)


def _load_policies(files: Sequence[str], out: str | None) -> dict[str, Policy]:
    """Load the policies to score, each under a name of its own."""
    paths = list(dict.fromkeys(Path(file).resolve() for file in files))
    if out is not None and any(Path(out).resolve() in path.parents for path in paths):
        raise InputError(f"{out} holds a policy that is to be scored. Choose another --out.")
    policies: dict[str, Policy] = {}
    for path in paths:
        name = _method_name(path, paths)
        if name in policies:
            name = f"{name}-{len(policies) + 1}"
        policies[name] = load_policy(path)
    return policies


def _method_name(path: Path, paths: Sequence[Path]) -> str:
    """A policy file's name, after the folders that tell it from other files of that name."""
    namesakes = [set(other.parts) for other in paths if other.stem == path.stem]
    common = set.intersection(*namesakes)
    folders = [folder for folder in path.parts[:-1] if folder not in common]
    return re.sub(r"^\W|[^\w.+-]", "_", "-".join([*folders, path.stem]))


def _study_for_policies(study: Study, policies: Mapping[str, Policy]) -> Study:
    """The study with the policies' recourse and π, and with the periods to score as its test."""
    for key in ("recourse", "regularization"):
        values = {name: getattr(policy, key) for name, policy in policies.items()}
        if len(set(values.values())) > 1:
            each = listing(f"{name} has {value}" for name, value in values.items())
            raise InputError(f"The policies differ in their {key}: {each}. Score them apart.")
    system = study.system
    for policy in policies.values():
        system = with_trained_horizon(system, policy.details)
    test = _unseen_periods(study, policies)
    for policy in policies.values():
        policy.check_fits(system)
        check_changes(policy.details, test)
        test = checked_history(policy, test, system, actuals=True)
    first = next(iter(policies.values()))
    training = {**study.training, "recourse": first.recourse}
    return replace(
        study, system=system, test=test, regularization=first.regularization, training=training
    )


def _unseen_periods(study: Study, policies: Mapping[str, Policy]) -> History:
    """The periods of the study that none of the policies was trained on."""
    history, _ = whole_history(study)
    seen = np.zeros(len(history), dtype=bool)
    for name, policy in policies.items():
        seen |= _trained_rows(name, policy, study, history)
    if seen.all():
        raise InputError(
            f"Each of the study's {len(history):,} periods was used to train {listing(policies)}, "
            "so none is left to score. Give a study with other periods. The final policy of a run "
            "in folds has seen them all, and that run's own results already test every period."
        )
    return history.take(~seen)


def _trained_rows(name: str, policy: Policy, study: Study, history: History) -> Mask:
    """The rows of the study's whole `history` that the policy was trained on.

    If those include the study's training part, so do the rows that its split leaves unused.
    """
    record = record_of(policy.details)
    if "periods" in record and history.time is None and study.truth is None:
        raise InputError(
            f"{name} was trained on periods with times, but the study's history has none, so it "
            "is unknown which of them it has seen. Give the history its column of times."
        )
    is_no_test = ~history.table.index.isin(study.test.table.index)
    if is_exactly(record, study.train):
        return is_no_test
    seen = seen_rows(record, policy.features.timezone, history)
    lists_all_periods = ("periods" in record or "rows" in record) and "unlisted" not in record
    if not lists_all_periods:
        warn(
            f"{name} does not record all the periods that it was trained on, so this study's "
            "training part is taken for them. If they were others, train it again."
        )
        return seen | is_no_test
    is_training = history.table.index.isin(study.train.table.index)
    if seen[is_training].all():
        return seen | is_no_test
    return seen
