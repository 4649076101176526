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

from cases.cli.options import parser
from cases.cli.streams import steady_streams
from cases.runs.run_folder import INPUT_ERRORS
from pomodel import DataWarning
from sensitivity import (
    FallbackWarning,
    KinkWarning,
    NotUniqueWarning,
    RegularityWarning,
    SensitivityError,
)

BAD_INPUT, NO_DISPATCH, INTERRUPTED = 2, 3, 130


def execute(argv: Sequence[str] | None) -> int:
    with steady_streams():
        return _status(parser().parse_args(argv))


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
            # These are notes of one library to another, on which the command's user cannot act.
            warnings.simplefilter("ignore", FutureWarning)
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
