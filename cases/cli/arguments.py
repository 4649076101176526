"""The command line: arguments, exit status and messages."""

import argparse
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from cases.cli import commands
from cases.cli.streams import steady_streams
from cases.runs.run_folder import FIGURE_KINDS, INPUT_ERRORS
from cases.studies.loading import BUNDLED
from pomodel import DataWarning, __version__
from sensitivity import (
    FallbackWarning,
    KinkWarning,
    NotUniqueWarning,
    RegularityWarning,
    SensitivityError,
)
from training import METHODS
from training.settings import CHOICES

BAD_INPUT, NO_DISPATCH, INTERRUPTED = 2, 3, 130
_STUDY = f"{', '.join(BUNDLED)}, or a study file"
_NETWORK = "a MATPOWER, pandapower, PyPSA or RTS-GMLC network, or a name such as pglib:case30_ieee"


def execute(argv: Sequence[str] | None) -> int:
    with steady_streams():
        return _status(_parser().parse_args(argv))


def _status(args: argparse.Namespace) -> int:
    args.warnings = []  # All that were shown, for the reports.
    try:
        with warnings.catch_warnings(), threadpool_limits(1):
            warnings.showwarning = partial(_show_warning, args.warnings)
            for category in (
                DataWarning,
                FallbackWarning,
                KinkWarning,
                NotUniqueWarning,
                RegularityWarning,
            ):
                warnings.simplefilter("default", category)
            args.command(args)
            sys.stdout.flush()
    except INPUT_ERRORS as error:
        return _fail(error, BAD_INPUT)
    except OSError as error:
        return _fail(error, BAD_INPUT, f"{error.filename or 'Output'}: {error.strerror or error}.")
    except SensitivityError as error:
        return _fail(error, NO_DISPATCH)
    except KeyboardInterrupt as error:
        return _fail(error, INTERRUPTED, "Interrupted.")
    except Exception as error:
        if os.environ.get("POMODEL_DEBUG"):
            traceback.print_exc()
        advice = "This is a fault in pomodel. Set POMODEL_DEBUG=1 for details to report."
        return _fail(error, 1, f"{type(error).__name__}: {error}. {advice}")
    return 0


def _fail(error: BaseException, status: int, message: str | None = None) -> int:
    print("pomodel: error:", message or error, *getattr(error, "__notes__", ()), file=sys.stderr)
    return status


def _show_warning(shown: list[str], message: Warning | str, *_: Any, **__: Any) -> None:
    if str(message) not in shown:
        shown.append(str(message))
        tqdm.write(f"pomodel: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    about = "Learn how much uncertainty a power-grid dispatch should be secured against."
    parser = argparse.ArgumentParser(prog="pomodel", description=about)
    parser.add_argument("--version", action="version", version=f"pomodel {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        # An abbreviation would break as soon as a new option shared its first letters.
        sub = choices.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(command=getattr(commands, name))
        return sub

    _run_options(command("run", "Train and evaluate methods, and save their policies."))
    _evaluate_options(command("evaluate", "Score saved policies on a study's test periods."))
    solve = command("solve", "Solve one robust OPF.")
    _point_options(solve)
    explain = command(
        "explain", "Show what binds, what each MW of each interval costs, and what moves."
    )
    _point_options(explain)
    explain.add_argument(
        "--wrt",
        action="append",
        metavar="NAME",
        help="a parameter to differentiate by, such as demand_mw; may be repeated",
    )
    explain.add_argument("--names", action="store_true", help="show the constraints' Pyomo names")
    prescribe = command("prescribe", "Print a policy's intervals for new contexts, as CSV.")
    _context_options(prescribe)
    prescribe.add_argument(
        "--study", help="read CONTEXTS as this study reads its history, for its grid"
    )
    dispatch = command("dispatch", "Print the dispatch and the reserves of new contexts, as CSV.")
    dispatch.add_argument("study", metavar="STUDY", help=_STUDY)
    _context_options(dispatch)
    dispatch.add_argument("--out", metavar="DIR", help="also write all tables and a report there")
    dispatch.add_argument(
        "--overwrite", action="store_true", help="replace what was written before"
    )
    dispatch.add_argument("--network", metavar="FILE", help="in the place of the study's network")
    dispatch.add_argument("--write-network", metavar="FILE", help="save it with the plan in it")
    dispatch.add_argument(
        "--check-ac", action="store_true", help="check each period's plan by AC power flows"
    )
    _grid_options(dispatch)
    _solver_options(dispatch)
    check = command("check", "Read a study, and show what was understood. Nothing is trained.")
    check.add_argument("study", metavar="STUDY", help=_STUDY)
    check.add_argument("--plot", metavar="FILE", help="draw the forecasts and their errors")
    init = command("init", "Write a commented study and a sample history for a network.")
    init.add_argument("network", metavar="NETWORK", help=_NETWORK)
    init.add_argument("--out", default=".", metavar="DIR", help="where they go (default: here)")
    return parser


def _evaluate_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY", help=_STUDY)
    add("policies", metavar="POLICY", nargs="+", help="policy files from `run`")
    add("--out", metavar="DIR", help="also write the tables and a report there")
    add("--overwrite", action="store_true", help="replace the results in --out")
    add("--figures", choices=FIGURE_KINDS, help="also save the report's figures as such files")
    add("--seed", type=int, default=0, metavar="N", help="seeds any synthetic data (0)")
    _grid_options(parser)
    _solver_options(parser)


def _context_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("policy", metavar="POLICY", help="a policy file from `run`")
    add("contexts", metavar="CONTEXTS", nargs="+", help="tables of demand and forecasts")
    add("--timezone", metavar="ZONE", help="the zone of times that are written without one")
    add("--day-first", action="store_true", default=None, help="read 01/02 as 1 February")
    add("--month-first", action="store_false", dest="day_first", help="read it as 2 January")
    add("--decimal", choices=".,", help="the decimal mark, where the file leaves it open")
    add("--sheet", help="the sheet of a workbook")


def _run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY", help=_STUDY)
    add("--out", metavar="DIR", help="where results go (default: a new folder in results/)")
    add(
        "--method",
        action="append",
        metavar="M",
        help=f"{', '.join(METHODS)}, stochastic or a rule's name, and on AC "
        "planned-on-dc or learned-on-dc; may be repeated",
    )
    add(
        "--objective",
        choices=CHOICES["objective"],
        help="least cost (default), or a risk target",
    )
    add(
        "--recourse",
        choices=CHOICES["recourse"],
        help="what happens in real time, in training and in the test (the study's, or affine)",
    )
    add("--lead-hours", type=float, metavar="H", help="plans are made so long before their period")
    add("--folds", type=int, metavar="N", help="test every period once, in N folds")
    add(
        "--risk",
        type=float,
        help="the chance objective's target rate of exceedance (0.01)",
    )
    add(
        "--preset",
        choices=CHOICES["preset"],
        help="paper: the settings behind its figures",
    )
    add(
        "--seed",
        type=int,
        metavar="N",
        help="seeds the training and any synthetic data (0)",
    )
    add("--epochs", type=int, metavar="N", help="training steps for each method")
    add("--batch-size", type=int, metavar="N", help="contexts in each step")
    add("--confidence", type=float, help="with which the risk target must hold (0.9)")
    add("--map", choices=CHOICES["map"], help="for prescribed (linear)")
    add("--set", choices=CHOICES["set"], help="for prescribed (chosen by validation)")
    add("--sampler", choices=CHOICES["sampler"], help="for prescribed and the baselines (auto)")
    add("--yardstick", type=int, metavar="N", help="solve the stochastic program for N contexts")
    add("--seeds", type=int, default=1, metavar="N", help="repeat for N seeds, from --seed on")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--workers", type=int, metavar="N", help="solve in N processes (all cores, if it pays)")
    where("--scheduler", metavar="ADDRESS", help="solve on the Dask cluster at this address")
    add("--resume", action="store_true", help="continue the run in --out")
    add("--overwrite", action="store_true", help="replace the results in --out")
    add("--figures", choices=FIGURE_KINDS, help="also save the report's figures as such files")
    _grid_options(parser)
    _solver_options(parser)


def _point_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY|NETWORK", help=f"{_STUDY}; or {_NETWORK}")
    add(
        "--point",
        metavar="FILE",
        help="JSON with demand, forecasts and intervals (default: nominal)",
    )
    add("--snapshots", choices=["all"], help="take all of a PyPSA network's, as one problem")
    add("--policy", metavar="FILE", help="take the set from this policy")
    add("--regularization", type=float, metavar="X", help="in $/MW^2h; 0 gives the exact problem")
    add("--json", action="store_true", help="print JSON")
    _grid_options(parser)
    _solver_options(parser)


def _grid_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--contingencies",
        type=partial(_outages, ["all"]),
        metavar="LINES",
        help="the outages to secure against: all, none, or LINE,LINE,...",
    )
    add("--ac", action="store_true", default=None, help="use AC physics in the place of DC")
    add("--dc-lines", action="store_true", default=None, help="of a MATPOWER or RTS network")
    add("--angle-limits", action="store_true", default=None, help="of a MATPOWER network")
    add("--snapshot", help="the snapshot of a PyPSA network to use in all periods")
    add("--horizon", type=int, metavar="N", help="plan so many periods together")
    add(
        "--generator-outages",
        type=partial(_outages, ["all", "largest"]),
        metavar="UNITS",
        help="the losses of generators to secure against: largest, all, none, or UNIT,UNIT,...",
    )
    add("--mip-gap", type=float, metavar="X", help="ends the search for a commitment (0.0001)")
    add("--mip-seconds", type=float, metavar="S", help="its time for each horizon (60)")


def _outages(words: list[str], text: str) -> list[str] | str:
    if text in words:
        return text
    return [] if text == "none" else [name.strip() for name in text.split(",")]


def _solver_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--solver",
        metavar="S",
        help="auto (default), highs, piqp, ipopt or any Pyomo solver",
    )
    parser.add_argument(
        "--solver-option",
        action="append",
        metavar="NAME=VALUE",
        help="passed to the solver; may be repeated",
    )
