"""The commands and their options. Each lists its everyday options first, and then groups."""

import math
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from functools import partial
from typing import Any

from cases.cli.check import check
from cases.cli.dispatch import dispatch, prescribe
from cases.cli.evaluate import evaluate
from cases.cli.init import init
from cases.cli.run import run
from cases.cli.solve import explain, solve
from cases.runs.folder import FIGURE_KINDS
from cases.studies.study_file import BUNDLED
from pomodel import __version__
from training import METHODS
from training.methods.effort import BATCH_SIZE, BATCH_SIZE_ON_AC, MIN_HORIZONS, SMALL_BATCH_SIZE
from training.settings import CHOICES

_STUDY = f"{', '.join(BUNDLED)}, or a study file"
_NETWORK = "a MATPOWER, pandapower, PyPSA or RTS-GMLC network, or a name such as pglib:case30_ieee"
_FIGURES = "also save the report's figures as such files, in DIR/figures"


def build_parser() -> ArgumentParser:
    """The parser of the whole command line. It sets `command` to the function to call."""
    about = "Learn how much uncertainty a power-grid dispatch should be secured against."
    parser = ArgumentParser(
        prog="pomodel", description=about, epilog="To begin, try: pomodel run case5"
    )
    parser.add_argument("--version", action="version", version=f"pomodel {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", prog="pomodel")

    def add_command(function: Callable[..., None], arguments: str, text: str) -> ArgumentParser:
        name = function.__name__
        usage = f"pomodel {name} {arguments} [options]"
        # An abbreviation would break as soon as a new option shared its first letters.
        command = commands.add_parser(
            name, usage=usage, help=text, description=text, allow_abbrev=False
        )
        command.set_defaults(command=function)
        return command

    text = "Write a commented study and a sample history for a network."
    _add_init_options(add_command(init, "NETWORK", text))
    text = "Read a study, and show what was understood."
    _add_check_options(add_command(check, "STUDY", text))
    text = "Train and test methods, and save their policies."
    _add_run_options(add_command(run, "STUDY", text))
    text = "Print the dispatch and the reserves of new periods, as CSV."
    _add_dispatch_options(add_command(dispatch, "STUDY POLICY CONTEXTS...", text))
    text = "Show what binds, what each MW of each interval costs, and what moves."
    _add_point_options(add_command(explain, "STUDY|NETWORK", text), explains=True)
    text = "Solve one robust OPF."
    _add_point_options(add_command(solve, "STUDY|NETWORK", text), explains=False)
    text = "Print a policy's intervals for new periods, as CSV."
    _add_prescribe_options(add_command(prescribe, "POLICY CONTEXTS...", text))
    text = "Score saved policies on a study's test periods."
    _add_evaluate_options(add_command(evaluate, "STUDY POLICY...", text))
    return parser


def _add_init_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("network", metavar="NETWORK", help=_NETWORK)
    add("--out", default=".", metavar="DIR", help="where the files go (here)")
    _add_network_file_options(add)


def _add_check_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY", help=_STUDY)
    add("--plot", metavar="FILE", help="draw the forecasts and their errors, as PNG, SVG or PDF")


def _add_run_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY", help=_STUDY)
    add("--out", metavar="DIR", help="where the results go (a new folder in results/)")
    methods = f"{', '.join(METHODS)}, stochastic, a rule's name, planned-on-dc or learned-on-dc"
    add("--method", action="append", metavar="M", help=f"{methods}; may be repeated")
    text = "what happens in real time (the study's, or affine)"
    add("--recourse", choices=CHOICES["recourse"], help=text)
    add("--folds", type=int, metavar="N", help="test every period once, in N folds")
    add("--lead-hours", type=float, metavar="H", help="plans are made so long before their period")
    add("--resume", action="store_true", help="continue the run in --out, or the study's last")
    add("--overwrite", action="store_true", help="replace the results in --out, or the last ones")

    add = parser.add_argument_group("a risk target").add_argument
    add("--objective", choices=CHOICES["objective"], help="least cost, or a risk target (cost)")
    add("--risk", type=float, help="the highest rate of exceedance (0.01); implies chance")
    add("--confidence", type=float, help="with which the target must hold (0.9)")

    add = parser.add_argument_group("training").add_argument
    add("--epochs", type=int, metavar="N", help="steps for each method (100 for each kind of set)")
    text = (
        f"contexts or horizons in each step ({BATCH_SIZE}; {SMALL_BATCH_SIZE} with a redispatch "
        f"or on a very large grid, {BATCH_SIZE_ON_AC} on AC, and {MIN_HORIZONS} for whole days)"
    )
    add("--batch-size", type=int, metavar="N", help=text)
    add("--set", choices=CHOICES["set"], help="the set of prescribed (chosen by validation)")
    add("--map", choices=CHOICES["map"], help="the map of prescribed (linear)")
    add("--sampler", choices=CHOICES["sampler"], help="the error model (auto)")
    add("--preset", choices=CHOICES["preset"], help="paper: the settings behind its figures")
    add("--seed", type=int, metavar="N", help="seeds the training and any synthetic data (0)")
    add("--seeds", type=int, default=1, metavar="N", help="repeat for N seeds, from --seed on")

    add = parser.add_argument_group("the report").add_argument
    text = "solve the stochastic program for N contexts (50 in a small synthetic study, else 0)"
    add("--yardstick", type=int, metavar="N", help=text)
    add("--figures", choices=FIGURE_KINDS, help=_FIGURES)

    _add_grid_and_solver_options(parser)
    _add_worker_options(parser)


def _add_worker_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("workers").add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="solve in N processes (all cores, if it pays)")
    add("--scheduler", metavar="ADDRESS", help="solve on the Dask cluster at this address")


def _add_evaluate_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY", help=_STUDY)
    add("policies", metavar="POLICY", nargs="+", help="policy files from `run`")
    add("--out", metavar="DIR", help="also write the tables and a report there")
    add("--overwrite", action="store_true", help="replace the results in --out")
    add("--figures", choices=FIGURE_KINDS, help=_FIGURES)
    add("--seed", type=int, default=0, metavar="N", help="seeds any synthetic data (0)")
    _add_grid_and_solver_options(parser)
    _add_worker_options(parser)


def _add_dispatch_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY", help=_STUDY)
    add("--out", metavar="DIR", help="also write all tables and a report there")
    add("--overwrite", action="store_true", help="replace what was written before")
    add("--check-ac", action="store_true", help="check each period's plan by AC power flows")
    add("--network", metavar="FILE", help="take this network in the place of the study's")
    add("--write-network", metavar="FILE", help="save the network with the plan in it")
    _add_context_options(parser)
    _add_grid_and_solver_options(parser)


def _add_prescribe_options(parser: ArgumentParser) -> None:
    parser.add_argument("--study", help="read CONTEXTS as this study reads its history")
    _add_context_options(parser)


def _add_point_options(parser: ArgumentParser, explains: bool) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY|NETWORK", help=f"{_STUDY}; or {_NETWORK}")
    text = "of each error's interval: 10 for all, or 10,15, or W1=10,W2=15"
    add("--half-width", type=_parse_by_resource, metavar="MW", help=text)
    text = "of each error's interval, in the same forms; write --center=-2,3 if it starts with -"
    add("--center", type=_parse_by_resource, metavar="MW", help=text)
    add("--policy", metavar="FILE", help="take the set and the recourse from this policy")
    add("--point", metavar="FILE", help="JSON with demand, forecasts and intervals (nominal)")
    if explains:
        text = "the parameter to explain, such as demand_mw or line_limit_mw; may be repeated"
        add("--wrt", action="append", metavar="NAME", help=text)
        add("--names", action="store_true", help="show the constraints' Pyomo names")
    add("--json", action="store_true", help="print JSON")
    add("--snapshots", choices=["all"], help="take all of a PyPSA network's, as one problem")
    text = "in $/MW^2h (the policy's; else the study's, or 0 if the box has no width)"
    add("--regularization", type=float, metavar="X", help=text)
    _add_grid_and_solver_options(parser)


def _add_context_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("policy", metavar="POLICY", help="a policy file from `run`")
    add("contexts", metavar="CONTEXTS", nargs="+", help="tables of demand and forecasts")

    add = parser.add_argument_group("reading CONTEXTS").add_argument
    add("--timezone", metavar="ZONE", help="the zone of times that are written without one")
    add("--day-first", action="store_true", default=None, help="read 01/02 as 1 February")
    add("--month-first", action="store_false", dest="day_first", help="read it as 2 January")
    add(
        "--decimal", choices=".,", metavar="MARK", help="a point or a comma, if the file is unclear"
    )
    add("--sheet", help="the sheet of a workbook")


def _add_grid_and_solver_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the grid, in the place of the study's keys").add_argument
    text = "the outages to secure against: all, none, or LINE,LINE,..."
    add("--contingencies", type=partial(_parse_outages, ["all"]), metavar="LINES", help=text)
    text = "plan so many periods together (a day, if the grid has ramps, storage or commitment)"
    add("--horizon", type=int, metavar="N", help=text)
    add("--ac", action="store_true", default=None, help="use AC physics in the place of DC")
    text = "the losses of generators to secure against: largest, all, none, or UNIT,UNIT,..."
    units = partial(_parse_outages, ["all", "largest"])
    add("--generator-outages", type=units, metavar="UNITS", help=text)
    add("--dc-lines", action=BooleanOptionalAction, help="read those of MATPOWER or RTS-GMLC (yes)")
    add("--angle-limits", action=BooleanOptionalAction, help="read those of MATPOWER (yes)")
    _add_network_file_options(add)
    add("--snapshot", help="the snapshot of a PyPSA network to use in all periods")

    add = parser.add_argument_group("the solver").add_argument
    add("--solver", metavar="S", help="auto (the default), highs, piqp, ipopt or any of Pyomo's")
    text = "passed to the solver, which is then highs by default; may be repeated"
    add("--solver-option", action="append", metavar="NAME=VALUE", help=text)
    text = "stop with an error if one continuous solve takes longer (no limit)"
    add("--time-limit", type=float, default=math.inf, metavar="S", help=text)
    add("--mip-gap", type=float, metavar="X", help="ends the search for a commitment (0.0001)")
    add("--mip-seconds", type=float, metavar="S", help="its time for each horizon (60)")


def _add_network_file_options(add: Callable[..., Any]) -> None:
    add(
        "--ignore-global-constraints",
        action="store_const",
        const="ignore",
        dest="global_constraints",
        help="leave out those of a PyPSA network",
    )
    add("--scenario", metavar="NAME", help="the one to read, of a network file that has several")


def _parse_outages(words: list[str], text: str) -> list[str] | str:
    """One of the special `words`, or else a list of names, which is empty for "none"."""
    if text in words:
        return text
    return [] if text == "none" else [name.strip() for name in text.split(",")]


def _parse_by_resource(text: str) -> list[float] | dict[str, float]:
    """Numbers in the order of the resources, or each after its resource's name."""
    parts = [part.rpartition("=") for part in text.split(",")]
    names = [name.strip() for name, _, _ in parts]
    try:
        numbers = [float(number) for _, _, number in parts]
    except ValueError:
        raise ArgumentTypeError(f"give MW as in 10,15 or W1=10,W2=15, not {text!r}") from None
    if not any(names):
        return numbers
    if not all(names) or len(set(names)) < len(names):
        raise ArgumentTypeError(f"give each number a name of its own, or none, not {text!r}")
    return dict(zip(names, numbers, strict=True))
