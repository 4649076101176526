"""The folder of a run: its record, its tables, and the guard for earlier results."""

import json
import platform
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import pandas as pd

from cases.runs.csv_output import to_csv
from cases.runs.digests import data_digest, model_digest
from cases.runs.own import METHOD_NAME, OPFs, OwnMethod
from cases.runs.results import Results
from cases.studies.study import Study
from pomodel import InputError, __version__
from pomodel.files import read_json, write_atomically, write_json
from sensitivity import Solver
from training import METHODS, Settings
from training.policy.policy import has_weights
from training.policy.policy_file import check_version

FORMAT, VERSION = "pomodel-run", 2
RECORD = "run.json"
_FILES = [
    "summary.json", "report.html", "methods.csv", "contexts.csv", "training.csv",
    "scores.csv", "weights.csv", "yardstick.csv", "seeds.csv",
]  # fmt: skip
_LIBRARIES = ("numpy", "scipy", "pandas", "pyomo", "highspy", "piqp", "ipyopt")


def describe(
    study: Study, settings: Settings, opfs: OPFs, methods: Mapping[str, OwnMethod | None]
) -> dict[str, Any]:
    """What it takes to repeat a run."""
    versions = {"pomodel": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    solver = opfs.first.solver
    record = {
        "study": study.name,
        "settings": asdict(settings),
        "seed": settings.seed,
        "regularization": opfs.first.regularization,
        "solver": {"name": solver.name, "options": dict(solver.options)},
        "inputs": dict(study.inputs),
        "data_sha256": data_digest(study),
        "versions": versions,
    }
    if study.system.contingencies:
        record["outages"] = study.system.outages
        record["outages_left_out"] = study.system.outages_left_out
    if opfs.is_own:
        record["model_sha256"] = model_digest(opfs.first)
    if any(methods.values()):
        record["own_methods"] = [name for name, own in methods.items() if own is not None]
    return json.loads(json.dumps(record))


def prepare(folder: Path, record: Mapping[str, Any], resume: bool, overwrite: bool) -> None:
    """Make `folder` ready for a new run, or check that it holds the one to be resumed."""
    saved = read_record(folder) if resume else None
    if saved is None:
        clear(folder, overwrite)
    else:
        _check_same(folder, saved, record)
        if "own_methods" in saved:  # Their files stay, so --overwrite must still know of them.
            names = dict.fromkeys([*saved["own_methods"], *record.get("own_methods", ())])
            record = {**record, "own_methods": list(names)}
    write_json(folder / RECORD, {"format": FORMAT, "version": VERSION, **record})


def clear(folder: Path, overwrite: bool) -> None:
    """Refuse a folder with earlier results, or with `overwrite` delete those and nothing else."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but results need a folder.")
    runs = [folder, *folder.glob("seed-*")]
    earlier = [path for run in runs for path in _files_of(run) if path.exists()]
    if earlier and not overwrite:
        raise InputError(
            f"{folder} holds earlier results. Continue them with --resume and the same --seeds, "
            "replace them with --overwrite, or choose another --out."
        )
    for path in earlier:
        path.unlink()


def _files_of(run: Path) -> list[Path]:
    """All that a run may have written in its folder, with its record last."""
    methods = list(METHODS)
    with suppress(InputError, TypeError):  # The record may be absent or damaged.
        own = read_json(run / RECORD, "run record").get("own_methods", ())
        methods += filter(METHOD_NAME.fullmatch, own)
    stored = [f"{kind}/{name}.json" for kind in ("policies", "checkpoints") for name in methods]
    in_folds = [fold / name for fold in sorted(run.glob("fold-*")) for name in stored]
    return [*in_folds, *(run / name for name in (*_FILES, *stored, RECORD))]


def read_record(folder: Path) -> dict[str, Any] | None:
    path = folder / RECORD
    if not path.exists():
        return None
    record = read_json(path, "run record")
    check_version(record, path, FORMAT, VERSION)
    try:
        if record["version"] == 1:  # That version knew no other recourse.
            record["settings"] = {**record["settings"], "recourse": "affine"}
        Settings(**record["settings"])
        Solver(**record["solver"])
        if not set(record["methods"]) <= {*METHODS, *record.get("own_methods", ())}:
            raise ValueError("it lists unknown methods")
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} cannot be resumed: {error}") from None
    return record


def default_folder(name: str, reuse: bool) -> Path:
    """results/NAME, results/NAME-2, …: the first that is free, or with `reuse` the last in use."""
    safe = re.sub(r"[^\w.-]", "_", name)
    folders = [Path("results", safe)]
    while folders[-1].exists():
        folders.append(Path("results", f"{safe}-{len(folders) + 1}"))
    return folders[-2] if reuse and len(folders) > 1 else folders[-1]


def _check_same(folder: Path, saved: Mapping[str, Any], record: Mapping[str, Any]) -> None:
    old, new = (
        asdict(Settings(**each["settings"]))
        | {"regularization": each.get("regularization"), "folds": each.get("folds")}
        for each in (saved, record)
    )
    changes = [
        f"{key} was {old[key]}, not {value}" for key, value in new.items() if old[key] != value
    ]
    if not changes and saved.get("data_sha256") != record["data_sha256"]:
        changes.append("the study's network, outages, prices or history have changed")
    if not changes and saved.get("model_sha256") != record.get("model_sha256"):
        changes.append("the OPF's model is not the one that it began with")
    if changes:
        raise InputError(
            f"The run in {folder} cannot be resumed: {'; '.join(changes)}. "
            "Restore that, or start a new run in another --out."
        )


def save_results(results: Results, folder: Path) -> None:
    write_atomically(folder / "methods.csv", to_csv(results.table.reset_index()))
    outcomes = pd.concat(results.outcomes, names=["method"])
    write_atomically(folder / "contexts.csv", to_csv(outcomes.reset_index()))
    curves = {method: run.curve for method, run in results.trainings.items()}
    write_atomically(
        folder / "training.csv", to_csv(pd.concat(curves, names=["method"]).reset_index())
    )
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
    write_json(folder / "summary.json", results.summary())
