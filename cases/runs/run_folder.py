"""The folder of a run: its name, its tables, and the guard for earlier results."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from cases.runs.csv_output import to_csv
from cases.runs.drafts import check_folder, drafts_in, new_draft, put_in_place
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
_FIGURES = [
    "cost_parts", "cost_boxes", "cost_against_risk", "training_curves", "sets_over_errors",
    "intervals_against_errors", "intervals_over_time", "map_weights", "sensitivity_map",
    "network_diagram",
]  # fmt: skip


@contextmanager
def working_folder(out: Path, resume: bool, overwrite: bool, seeds: bool = False) -> Iterator[Path]:
    """Where a run works: in `out`, or in a draft if it is to replace the results there."""
    check_folder(out)
    start = latest_run(out) if resume else out
    goes_on = resume and (start / RECORD).exists() != seeds
    if not goes_on and any(path.exists() for path in _files_of(start)):
        if not overwrite:
            raise InputError(
                f"{out} holds earlier results. Continue them with --resume and the same --seeds, "
                "replace them with --overwrite, or choose another --out."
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
    figures = [f"figures/{name}.{kind}" for name in _FIGURES for kind in FIGURE_KINDS]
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
    """The latest of them with a run of this study. Earlier releases went by the file's name."""
    folders = [*_numbered(Path(source).stem), *_numbered(name)]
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
    write_atomically(folder / "methods.csv", to_csv(results.table.reset_index()))
    outcomes = pd.concat(results.outcomes, names=["method"])
    write_atomically(folder / "contexts.csv", to_csv(outcomes.reset_index()))
    curves = {method: run.curve for method, run in results.trainings.items()}
    if curves:
        table = pd.concat(curves, names=["method"]).reset_index()
        write_atomically(folder / "training.csv", to_csv(table))
    scores = {method: run.scores for method, run in results.trainings.items() if len(run.scores)}
    if scores:
        table = pd.concat(scores, names=["method"]).reset_index()
        write_atomically(folder / "scores.csv", to_csv(table))
    policies = {method: run.policy for method, run in results.trainings.items()}
    linear = {method: policy.weights for method, policy in policies.items() if has_weights(policy)}
    if linear:
        weights = pd.concat(linear, names=["method"]).reset_index()
        write_atomically(folder / "weights.csv", to_csv(weights))
    if results.yardstick is not None:
        write_atomically(folder / "yardstick.csv", to_csv(results.yardstick))
    if insights.outages is not None:
        write_atomically(folder / "binding_outages.csv", to_csv(insights.outages.reset_index()))
    if insights.jacobian is not None:
        slopes = insights.jacobian.stack(
            list(range(insights.jacobian.columns.nlevels)), future_stack=True
        )
        table = slopes.rename("value").reset_index().assign(context=insights.context)
        write_atomically(folder / "sensitivities.csv", to_csv(table))
    write_json(folder / "summary.json", results.summary())
