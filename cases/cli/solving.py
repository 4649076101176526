"""`pomodel solve` and `pomodel explain`: one period, a horizon, or all of a network's snapshots."""

import json
from argparse import Namespace
from typing import Any

from cases.cli.explain_json import explanation_json
from cases.cli.explain_text import explanation_text
from cases.cli.horizons import (
    horizon_explanation_json,
    horizon_explanation_text,
    horizon_json,
    horizon_text,
)
from cases.cli.point import horizon_in, read_points
from cases.cli.snapshots import as_one_horizon, snapshot_contexts, snapshots_text, solve_snapshots
from cases.cli.views import dispatch_json, dispatch_text
from cases.studies.loading import load_system
from pomodel import Dispatch, HorizonDispatch, InputError, RobustOPF, System
from pomodel.sets import intervals
from sensitivity import Solver
from training import load_policy
from training.data.default_horizon import with_horizon
from training.policy.horizon import with_trained_horizon
from training.policy.policy import is_planned_on_dc

EXAMPLE_SHARE = 0.1
EXAMPLE_NOTE = (
    f"This is for errors of up to {EXAMPLE_SHARE:.0%} of each nominal forecast. "
    "Choose others with --half-width, --point or --policy."
)


def solution_text(args: Namespace, solver: Solver, grid: dict[str, Any]) -> str:
    if args.snapshots:
        opf = _of_all_snapshots(args, solver, grid, always_linked=False)
        if opf.system.horizon_length == 1:
            solved = solve_snapshots(opf)
            return _as_json(solved) if args.json else snapshots_text(solved)
        plan = opf.solve_horizon(snapshot_contexts(opf.system))
        return _as_json(horizon_json(plan, "snapshot")) if args.json else horizon_text(plan)
    system, regularization = load_system(args.study, **grid)
    found = _of_the_point(args, solver, system, regularization, _box(args, system))
    if isinstance(found, HorizonDispatch):
        return _as_json(horizon_json(found)) if args.json else horizon_text(found)
    return _as_json(dispatch_json(found)) if args.json else dispatch_text(found)


def explained_text(args: Namespace, solver: Solver, grid: dict[str, Any]) -> str:
    """An empty box is a kink of every reserve, so an example takes its place by default."""
    if args.snapshots:
        opf = _of_all_snapshots(args, solver, grid, always_linked=True)
        return _explained(args, opf.solve_horizon(snapshot_contexts(opf.system)))
    system, regularization = load_system(args.study, **grid)
    box = _box(args, system)
    note = ""
    if system.resources and not (box or args.point or args.policy):
        box = {"half_width_mw": (EXAMPLE_SHARE * system.context().forecast_mw).tolist()}
        note = "" if args.json else f"{EXAMPLE_NOTE}\n\n"
    return note + _explained(args, _of_the_point(args, solver, system, regularization, box))


def _explained(args: Namespace, found: Dispatch | HorizonDispatch) -> str:
    if isinstance(found, HorizonDispatch) and args.json:
        return _as_json(horizon_explanation_json(found, args.wrt))
    if isinstance(found, HorizonDispatch):
        return horizon_explanation_text(found, args.wrt, args.names)
    if args.json:
        return _as_json(explanation_json(found, args.wrt))
    return explanation_text(found, args.wrt, args.names)


def _as_json(content: dict[str, Any]) -> str:
    return json.dumps(content, indent=1)


def _of_all_snapshots(
    args: Namespace, solver: Solver, grid: dict[str, Any], always_linked: bool
) -> RobustOPF:
    """Snapshots that nothing links are quicker to solve one by one."""
    if args.point or args.policy or args.snapshot or args.horizon is not None:
        raise InputError("--snapshots takes neither --point, --policy, --snapshot nor --horizon.")
    if args.center is not None or args.half_width is not None:
        raise InputError("--snapshots takes no box. Solve one of them, with --snapshot.")
    if args.ac:
        raise InputError("AC does not support --snapshots. Solve one of them, with --snapshot.")
    system = as_one_horizon(load_system(args.study, **grid, horizon=2)[0], always_linked)
    return RobustOPF(system, regularization=args.regularization or 0.0, solver=solver)


def _box(args: Namespace, system: System) -> dict[str, Any]:
    """What the command line says of the box, as in a point file. One number is for all."""
    box = {}
    for key, given in (("center_mw", args.center), ("half_width_mw", args.half_width)):
        if given is None:
            continue
        if not system.resources:
            raise InputError(f"{args.study} has no uncertain resource, so it takes no box.")
        is_one = isinstance(given, list) and len(given) == 1
        box[key] = given * len(system.resources) if is_one else given
    return box


def _of_the_point(
    args: Namespace, solver: Solver, system: System, regularization: float, box: dict[str, Any]
) -> Dispatch | HorizonDispatch:
    policy = None if args.policy is None else load_policy(args.policy)
    if system.horizon is None and (periods := horizon_in(args.point)):
        system = with_horizon(system, periods)
    if policy is not None:
        system = with_trained_horizon(system, policy.details)
    contexts, sets = read_points(args.point, box, system, policy)
    weight = args.regularization
    if weight is None:
        # With no error to cover, only π would decide who takes part, and its slopes would mislead.
        has_width = any(intervals(each, len(system.resources))[1].any() for each in sets)
        weight = regularization if has_width else 0.0
        if policy is not None:
            weight = policy.regularization
    opf = RobustOPF(
        system,
        set_type=type(sets[0]),
        regularization=weight,
        solver=solver,
        recourse="affine" if policy is None else policy.recourse,
        plan_on_dc=policy is not None and is_planned_on_dc(policy),
    )
    if system.horizon_length > 1:
        return opf.solve_horizon(contexts, sets)
    return opf.solve(contexts[0], sets[0])
