"""The grid and the solver that a command line asks for."""

import json
from argparse import Namespace
from typing import Any

from cases.studies.loading import grid_options
from pomodel import InputError
from sensitivity import Solver


def read_grid_options(args: Namespace) -> dict[str, Any]:
    """The options that take the place of keys of the study file."""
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


def read_solver(args: Namespace, earlier: dict[str, Any] | None = None) -> Solver:
    """The solver with its options. `earlier` is the solver of a run that is resumed."""
    options = dict(_read_solver_option(pair) for pair in args.solver_option or ())
    if earlier is not None and args.solver in (None, earlier["name"]):
        return Solver(earlier["name"], earlier.get("options", {}) | options, args.time_limit)
    default = "highs" if options else "auto"
    return Solver(args.solver or default, options, args.time_limit)


def _read_solver_option(pair: str) -> tuple[str, Any]:
    name, equals, text = pair.partition("=")
    if not equals:
        raise InputError(f"--solver-option needs NAME=VALUE, not {pair!r}.")
    try:
        return name, json.loads(text)
    except ValueError:
        return name, text
