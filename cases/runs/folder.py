"""The folder of a run: its name, its files, and the guard for earlier results."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from cases.runs.csv_output import to_csv
from cases.runs.insights import Insights
from cases.runs.record import RECORD, own_names
from cases.runs.results import Results
from cases.runs.staging import locked, new_staging_folder, publish, staging_folders
from cases.studies.study import METHOD_NAME
from pomodel import InputError
from pomodel.files import read_json, write_atomically, write_json
from sensitivity import ModelError, SolverUnavailableError
from training import METHODS
from training.methods.on_dc import DC_METHODS
from training.policy.policy import has_weights

INPUT_ERRORS = (InputError, ModelError, SolverUnavailableError)
"""The errors that the user must mend, so that running again would not help."""

FIGURE_KINDS = ("pdf", "svg")

_TABLES = (
    "methods",
    "contexts",
    "training",
    "scores",
    "weights",
    "yardstick",
    "seeds",
    "binding_outages",
    "sensitivities",
)
_FIGURES = (
    "cost_parts",
    "cost_boxes",
    "cost_against_risk",
    "training_curves",
    "sets_over_errors",
    "intervals_against_errors",
    "intervals_over_time",
    "map_weights",
    "sensitivity_map",
    "network_diagram",
)


@contextmanager
def working_folder(out: Path, resume: bool, overwrite: bool, seeds: bool = False) -> Iterator[Path]:
    """Lock `out`, and give the folder to work in, which is a staging folder if it has results.

    With `seeds`, the run has a subfolder for each seed, and no record of its own.
    """
    with locked(out):
        folder = latest_run(out) if resume else out
        is_single_run = (folder / RECORD).exists()
        continues = resume and is_single_run != seeds
        if not continues and any(path.exists() for path in _run_files(folder)):
            if not overwrite:
                raise InputError(
                    f"{out} holds earlier results. Continue them with --resume and the same "
                    "--seeds, replace them with --overwrite, or choose another --out."
                )
            folder = new_staging_folder(out)
        try:
            yield folder
        except INPUT_ERRORS:  # After any other fault, the staging folder stays to be resumed.
            if folder != out and not continues:
                shutil.rmtree(folder, ignore_errors=True)
            raise
        if folder != out:
            publish(folder, _run_files(out))


def latest_run(out: Path) -> Path:
    """The staging folder of a run that was to replace the results in `out`, or else `out`."""
    begun = [folder for folder in staging_folders(out) if _record_files(folder)]
    return begun[-1] if begun else out


def result_files(folder: Path) -> list[Path]:
    """The tables, figures and reports that a run may write at its end."""
    names = ["summary.json", "report.html"]
    names += [f"{name}.csv" for name in _TABLES]
    for name in _FIGURES:
        names += [f"figures/{name}.{kind}" for kind in FIGURE_KINDS]
    return [folder / name for name in names]


def _run_files(out: Path) -> list[Path]:
    """All files that a run may have written, with one seed or with several."""
    files = []
    for run in (out, *out.glob("seed-*")):
        methods = [*METHODS, *DC_METHODS]
        with suppress(ValueError, TypeError):  # The record may be absent or damaged.
            own = own_names(read_json(run / RECORD, "run record"))
            methods += filter(METHOD_NAME.fullmatch, own)
        for split in (run, *run.glob("fold-*")):
            for kind in ("policies", "checkpoints"):
                files += [split / kind / f"{name}.json" for name in methods]
        files += [*result_files(run), run / RECORD]
    return list(dict.fromkeys(files))


def _record_files(out: Path) -> list[Path]:
    return [*out.glob(RECORD), *out.glob(f"seed-*/{RECORD}")]


def free_folder(name: str) -> Path:
    """The first of results/NAME, results/NAME-2, … that does not exist."""
    return _numbered_folders(name)[-1]


def last_folder(name: str, source: str) -> Path | None:
    """The latest of results/NAME, results/NAME-2, … that has a run of the study at `source`."""
    for folder in reversed(_numbered_folders(name)):
        if _is_run_of(source, folder):
            return folder
    return None


def _numbered_folders(name: str) -> list[Path]:
    """The folders results/NAME, results/NAME-2, … up to the first that does not exist."""
    safe = re.sub(r"[^\w.-]", "_", name)
    folders = [Path("results", safe)]
    while folders[-1].exists():
        folders.append(Path("results", f"{safe}-{len(folders) + 1}"))
    return folders


def _is_run_of(source: str, folder: Path) -> bool:
    records = _record_files(folder)
    if not records:
        return False
    try:
        file = read_json(records[0], "run record")["inputs"]["study"]["file"]
        return Path(file).resolve() == Path(source).resolve()
    except (InputError, KeyError, TypeError):  # It is damaged, or its study was made in Python.
        return False


def save_results(results: Results, insights: Insights, folder: Path) -> None:
    """Write a run's CSV files and its summary."""
    trainings = results.trainings.items()
    by_method = {
        "contexts": results.outcomes,
        "training": {name: run.curve for name, run in trainings},
        "scores": {name: run.scores for name, run in trainings if len(run.scores)},
        "weights": {name: run.policy.weights for name, run in trainings if has_weights(run.policy)},
    }
    tables = {"methods": results.table.reset_index()}
    for name, parts in by_method.items():
        if parts:
            tables[name] = pd.concat(parts, names=["method"]).reset_index()
    if results.yardstick is not None:
        tables["yardstick"] = results.yardstick
    if insights.outages is not None:
        tables["binding_outages"] = insights.outages.reset_index()
    if insights.jacobian is not None:
        levels = list(range(insights.jacobian.columns.nlevels))
        derivatives = insights.jacobian.stack(levels, future_stack=True).rename("value")
        tables["sensitivities"] = derivatives.reset_index().assign(context=insights.context)
    for name, table in tables.items():
        write_atomically(folder / f"{name}.csv", to_csv(table))
    write_json(folder / "summary.json", results.summary())
