"""The folder of a run: its name, its tables, and the guard for earlier results."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from cases.runs.csv_output import to_csv
from cases.runs.drafts import drafts_in, locked, new_draft, put_in_place
from cases.runs.insights import Insights
from cases.runs.record import RECORD, own_names
from cases.runs.results import Results
from cases.studies.study import METHOD_NAME
from pomodel import InputError
from pomodel.files import read_json, write_atomically, write_json
from sensitivity import ModelError, SolverUnavailableError
from training import METHODS
from training.methods.on_dc import DC_METHODS
from training.policy.policy import has_weights

INPUT_ERRORS = InputError, ModelError, SolverUnavailableError
_TABLES = [
    "summary.json", "report.html", "methods.csv", "contexts.csv", "training.csv",
    "scores.csv", "weights.csv", "yardstick.csv", "seeds.csv",
    "binding_outages.csv", "sensitivities.csv",
]  # fmt: skip
FIGURE_KINDS = ("pdf", "svg")
_PLOTS = [
    "cost_parts", "cost_boxes", "cost_against_risk", "training_curves", "sets_over_errors",
    "intervals_against_errors", "intervals_over_time", "map_weights", "sensitivity_map",
    "network_diagram",
]  # fmt: skip


@contextmanager
def working_folder(out: Path, resume: bool, overwrite: bool, seeds: bool = False) -> Iterator[Path]:
    """Where a run works: in `out`, or in a draft if it is to replace the results there."""
    with locked(out):
        start = latest_run(out) if resume else out
        goes_on = resume and (start / RECORD).exists() != seeds
        if not goes_on and any(path.exists() for path in _files_of(start)):
            if not overwrite:
                raise InputError(
                    f"{out} holds earlier results. Continue them with --resume and the same "
                    "--seeds, replace them with --overwrite, or choose another --out."
                )
            start = new_draft(out)
        try:
            yield start
        except INPUT_ERRORS:  # After any other fault, the draft stays to be resumed.
            if start != out and not goes_on:
                shutil.rmtree(start, ignore_errors=True)
            raise
        if start != out:
            put_in_place(start, _files_of(out))


def latest_run(out: Path) -> Path:
    """The draft of a run that was to replace the results in `out`, or else `out` itself."""
    begun = [draft for draft in drafts_in(out) if _records_in(draft)]
    return begun[-1] if begun else out


def tables_of(run: Path) -> list[Path]:
    figures = [f"figures/{name}.{kind}" for name in _PLOTS for kind in FIGURE_KINDS]
    return [run / name for name in (*_TABLES, *figures)]


def _files_of(out: Path) -> list[Path]:
    """All that a run may have written, with one seed or with several."""
    files = []
    for run in (out, *out.glob("seed-*")):
        methods = [*METHODS, *DC_METHODS]
        with suppress(ValueError, TypeError):  # The record may be absent or damaged.
            own = own_names(read_json(run / RECORD, "run record"))
            methods += filter(METHOD_NAME.fullmatch, own)
        stored = [f"{kind}/{name}.json" for kind in ("policies", "checkpoints") for name in methods]
        files += [part / name for part in (run, *run.glob("fold-*")) for name in stored]
        files += [*tables_of(run), run / RECORD]
    return list(dict.fromkeys(files))


def _records_in(out: Path) -> list[Path]:
    return [*out.glob(RECORD), *out.glob(f"seed-*/{RECORD}")]


def free_folder(name: str) -> Path:
    """The first of results/NAME, results/NAME-2, … that does not exist."""
    return _numbered(name)[-1]


def last_folder(name: str, source: str) -> Path | None:
    """The latest of results/NAME, results/NAME-2, … that has a run of this study."""
    folders = _numbered(name)
    return next((folder for folder in reversed(folders) if _is_run_of(source, folder)), None)


def _numbered(name: str) -> list[Path]:
    safe = re.sub(r"[^\w.-]", "_", name)
    folders = [Path("results", safe)]
    while folders[-1].exists():
        folders.append(Path("results", f"{safe}-{len(folders) + 1}"))
    return folders


def _is_run_of(source: str, folder: Path) -> bool:
    for record in _records_in(folder)[:1]:
        with suppress(InputError, KeyError, TypeError):  # It is damaged, or was made in Python.
            file = read_json(record, "run record")["inputs"]["study"]["file"]
            return Path(file).resolve() == Path(source).resolve()
    return False


def save_results(results: Results, insights: Insights, folder: Path) -> None:
    runs = results.trainings.items()
    by_method = {
        "contexts": results.outcomes,
        "training": {name: run.curve for name, run in runs},
        "scores": {name: run.scores for name, run in runs if len(run.scores)},
        "weights": {name: run.policy.weights for name, run in runs if has_weights(run.policy)},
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
        slopes = insights.jacobian.stack(levels, future_stack=True).rename("value")
        tables["sensitivities"] = slopes.reset_index().assign(context=insights.context)
    for name, table in tables.items():
        write_atomically(folder / f"{name}.csv", to_csv(table))
    write_json(folder / "summary.json", results.summary())
