"""Carry out a command line, with its exit status and its messages."""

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

from cases.cli.options import build_parser
from cases.cli.streams import tolerant_streams
from cases.runs.folder import INPUT_ERRORS
from pomodel import DataWarning
from sensitivity import (
    FallbackWarning,
    KinkWarning,
    NotUniqueWarning,
    RegularityWarning,
    SensitivityError,
)

FAULT = 1
BAD_INPUT = 2
NO_DISPATCH = 3
INTERRUPTED = 130

_OUR_WARNINGS = (DataWarning, FallbackWarning, KinkWarning, NotUniqueWarning, RegularityWarning)


def execute(argv: Sequence[str] | None) -> int:
    """Parse a command line, run its command, and return the exit status."""
    with tolerant_streams():
        return _exit_status(build_parser().parse_args(argv))


def _run_command(args: argparse.Namespace) -> None:
    """Run a command, and keep each warning that it shows in `args.warnings`, for its report."""
    args.warnings = []
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.showwarning = partial(_show_warning, args.warnings)
        for category in _OUR_WARNINGS:
            warnings.simplefilter("default", category)
        # These are notes of one library to another, on which the command's user cannot act.
        warnings.simplefilter("ignore", FutureWarning)
        args.command(args)
        sys.stdout.flush()


def _exit_status(args: argparse.Namespace) -> int:
    try:
        _run_command(args)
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
        return _fail(error, FAULT, f"{type(error).__name__}: {error}. {advice}")
    return 0


def _fail(error: BaseException, status: int, message: str | None = None) -> int:
    notes = getattr(error, "__notes__", ())
    print("pomodel: error:", message or error, *notes, file=sys.stderr)
    return status


def _show_warning(shown: list[str], message: Warning | str, *_: Any, **__: Any) -> None:
    if str(message) not in shown:
        shown.append(str(message))
        tqdm.write(f"pomodel: warning: {message}", file=sys.stderr)
