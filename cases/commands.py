"""What each command does. Results go to standard output, all else to standard error."""

import json
import sys
from argparse import Namespace

import pandas as pd

from cases.catalogue import load_study
from cases.csv_output import to_csv
from cases.point import read_point
from cases.runner import run_study
from cases.views import dispatch_json, dispatch_text
from pomodel import Dispatch, RobustOPF
from pomodel.errors import warn
from training import Settings, load_policy


def run(args: Namespace) -> None:
    settings = Settings(
        objective=args.objective,
        risk=args.risk,
        preset=args.preset,
        seed=args.seed,
        epochs=args.epochs,
    )
    study = load_study(args.study, args.seed)
    out = args.out or f"results/{study.name}"
    results = run_study(study, args.method, settings, solver=args.solver, out=out, progress=True)
    print(results)
    for note in results.warnings:
        warn(note)
    print(f"Policies and tables are in {out}", file=sys.stderr)


def solve(args: Namespace) -> None:
    dispatch = _dispatch(args)
    print(json.dumps(dispatch_json(dispatch), indent=1) if args.json else dispatch_text(dispatch))


def prescribe(args: Namespace) -> None:
    policy = load_policy(args.policy)
    print(to_csv(policy.prescribe(pd.read_csv(args.contexts))), end="")


def _dispatch(args: Namespace) -> Dispatch:
    study = load_study(args.study)
    policy = None if args.policy is None else load_policy(args.policy)
    context, uncertainty = read_point(args.point, study.system, policy)
    weight = (
        (policy or study).regularization if args.regularization is None else args.regularization
    )
    opf = RobustOPF(
        study.system, set_type=type(uncertainty), regularization=weight, solver=args.solver
    )
    return opf.solve(context, uncertainty)
