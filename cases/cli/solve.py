"""`pomodel solve` and `pomodel explain`: one period, a horizon, or all of a network's snapshots."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from cases.cli.arguments import read_grid_options, read_solver
from cases.cli.explanation_output import explanation_output
from cases.cli.plan_output import plan_output, snapshots_output
from cases.cli.point import horizon_in, read_points
from cases.runs.progress import Phase
from cases.studies.loading import load_system
from pomodel import (
    Box,
    Context,
    Dispatch,
    HorizonDispatch,
    InfeasibleError,
    InputError,
    RobustOPF,
    System,
)
from pomodel.network.period_batch import with_step
from pomodel.network.system import context_at, layout_of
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


def solve(args: Namespace) -> None:
    with Phase("Solving"):
        solver = read_solver(args)
        if args.snapshots:
            text = _solve_snapshots(args, solver)
        else:
            system, regularization = load_system(args.study, **read_grid_options(args))
            plan = _solve_point(args, solver, system, regularization, _read_box(args, system))
            text = plan_output(plan, args.json)
    print(text)


def explain(args: Namespace) -> None:
    note = ""
    plan: Dispatch | HorizonDispatch
    with Phase("Solving and differentiating"):
        solver = read_solver(args)
        if args.snapshots:
            system = _load_with_snapshots(args)
            opf = RobustOPF(system, regularization=args.regularization or 0.0, solver=solver)
            plan = opf.solve_horizon(_snapshot_contexts(system))
        else:
            system, regularization = load_system(args.study, **read_grid_options(args))
            box = _read_box(args, system)
            if system.resources and not (box or args.point or args.policy):
                # An empty box is a kink of every reserve, so an example takes its place.
                box = {"half_width_mw": (EXAMPLE_SHARE * system.context().forecast_mw).tolist()}
                note = "" if args.json else f"{EXAMPLE_NOTE}\n\n"
            plan = _solve_point(args, solver, system, regularization, box)
        text = explanation_output(plan, args.wrt, args.json, args.names)
    print(note + text)


def _read_box(args: Namespace, system: System) -> dict[str, Any]:
    """Return the box of the command line, as a point file has it. One number stands for all."""
    box = {}
    for key, given in (("center_mw", args.center), ("half_width_mw", args.half_width)):
        if given is None:
            continue
        if not system.resources:
            raise InputError(f"{args.study} has no uncertain resource, so it takes no box.")
        is_one = isinstance(given, list) and len(given) == 1
        box[key] = given * len(system.resources) if is_one else given
    return box


def _solve_point(
    args: Namespace, solver: Solver, system: System, regularization: float, box: dict[str, Any]
) -> Dispatch | HorizonDispatch:
    """Plan the periods of the point file, or else the nominal ones."""
    policy = None if args.policy is None else load_policy(args.policy)
    if system.horizon is None:
        length = horizon_in(args.point)
        system = with_horizon(system, length) if length else system
    if policy is not None:
        system = with_trained_horizon(system, policy.details)
    contexts, sets = read_points(args.point, box, system, policy)

    if args.regularization is not None:
        regularization = args.regularization
    elif policy is not None:
        regularization = policy.regularization
    elif not any(intervals(each, len(system.resources))[1].any() for each in sets):
        # With no error to cover, only π would decide who takes part, and its slopes would mislead.
        regularization = 0.0
    opf = RobustOPF(
        system,
        set_type=type(sets[0]),
        regularization=regularization,
        solver=solver,
        recourse="affine" if policy is None else policy.recourse,
        plan_on_dc=policy is not None and is_planned_on_dc(policy),
    )
    if system.horizon_length > 1:
        return opf.solve_horizon(contexts, sets)
    return opf.solve(contexts[0], sets[0])


def _solve_snapshots(args: Namespace, solver: Solver) -> str:
    """Solve all snapshots, and return the output. Those that nothing links are quicker alone."""
    system = _load_with_snapshots(args)
    intertemporal = layout_of(system).intertemporal
    are_linked = bool(
        intertemporal.switched
        or len(intertemporal.storage)
        or len(intertemporal.ramped_links)
        or intertemporal.energy_limits
    )
    if not are_linked:
        system = replace(system, horizon=1)
    opf = RobustOPF(system, regularization=args.regularization or 0.0, solver=solver)
    contexts = _snapshot_contexts(system)
    if are_linked:
        return plan_output(opf.solve_horizon(contexts), args.json, period="snapshot")
    weights = _snapshot_weights(system)
    return snapshots_output(weights, _solve_each(opf, weights.index, contexts), args.json)


def _solve_each(opf: RobustOPF, names: pd.Index, contexts: Sequence[Context]) -> Iterator[Dispatch]:
    for name, context in zip(names, contexts, strict=True):
        try:
            yield opf.solve(context, Box.zero(len(opf.system.resources)))
        except InfeasibleError as error:
            raise InfeasibleError(f"Snapshot {name}: {error}") from None


def _load_with_snapshots(args: Namespace) -> System:
    """Load the system with a horizon, so that it has its intertemporal constraints."""
    grid = read_grid_options(args)
    if args.point or args.policy or args.snapshot or args.horizon is not None:
        raise InputError("--snapshots takes neither --point, --policy, --snapshot nor --horizon.")
    if args.center is not None or args.half_width is not None:
        raise InputError("--snapshots takes no box. Solve one of them, with --snapshot.")
    if args.ac:
        raise InputError("AC does not support --snapshots. Solve one of them, with --snapshot.")
    system, _ = load_system(args.study, **grid, horizon=2)
    return system


def _snapshot_weights(system: System) -> pd.Series:
    """Return each snapshot's weight, by its name. A network without any counts as one."""
    snapshots = layout_of(system).snapshots
    if snapshots is None:
        return pd.Series({"only": system.network.weight})
    return snapshots.weights.rename(str)


def _snapshot_contexts(system: System) -> list[Context]:
    """Return a context for each snapshot. A network without any counts as one."""
    snapshots = layout_of(system).snapshots
    if snapshots is None:
        context = context_at(system, None, None)
        return [with_step(context, label="only", weight=system.network.weight)]
    if snapshots.refusal:
        raise InputError(f"{snapshots.refusal} Solve one at a time, with --snapshot.")
    return [
        with_step(context_at(system, None, None, [row]), label=str(name))
        for row, name in enumerate(snapshots.weights.index)
    ]
