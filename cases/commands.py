"""What each command does. Results go to standard output, all else to standard error."""

import json
import sys
from argparse import Namespace

import numpy as np
import pandas as pd

from cases.catalogue import load_study
from cases.csv_output import to_csv
from cases.explain_view import explanation_json, explanation_text
from cases.point import read_point
from cases.runner import run_study
from cases.views import dispatch_json, dispatch_text
from pomodel import Dispatch, InputError, RobustOPF
from pomodel.errors import warn
from sensitivity import Solver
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
    results = run_study(study, args.method, settings, solver=_solver(args), out=out, progress=True)
    print(results)
    for note in results.warnings:
        warn(note)
    print(f"Policies and tables are in {out}", file=sys.stderr)


def solve(args: Namespace) -> None:
    dispatch = _dispatch(args)
    print(json.dumps(dispatch_json(dispatch), indent=1) if args.json else dispatch_text(dispatch))


def explain(args: Namespace) -> None:
    dispatch = _dispatch(args)
    view = explanation_json(dispatch, args.wrt) if args.json else None
    print(explanation_text(dispatch, args.wrt) if view is None else json.dumps(view, indent=1))


def prescribe(args: Namespace) -> None:
    policy = load_policy(args.policy)
    print(to_csv(policy.prescribe(pd.read_csv(args.contexts))), end="")


def _dispatch(args: Namespace) -> Dispatch:
    study = load_study(args.study)
    policy = None if args.policy is None else load_policy(args.policy)
    context, uncertainty = read_point(args.point, study.system, policy)
    weight = args.regularization
    if weight is None:
        # With no error to cover, only π would decide who takes part, and its slopes would mislead.
        has_width = uncertainty.spread(np.eye(len(study.system.resources))).any()
        weight = policy.regularization if policy else study.regularization * has_width
    opf = RobustOPF(
        study.system, set_type=type(uncertainty), regularization=weight, solver=_solver(args)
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
    return Solver(args.solver, options)
