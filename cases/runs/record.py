"""run.json: what a run began with. It is resumed only with the same."""

import json
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from cases.runs.digests import changed_data, data_digests, edited_files, model_digest
from cases.runs.own import Chosen, OPFs
from cases.studies.study import STOCHASTIC, Study
from pomodel import InputError, __version__
from pomodel.errors import listing, warn
from pomodel.files import write_json
from pomodel.network.system import is_tied, rules_of
from sensitivity import Solver
from sensitivity.solve.integers import integer_solver
from training import METHODS, Rule, Settings
from training.methods.on_dc import DC_METHODS
from training.migrations import RUN_RECORD
from training.settings import own_parts

RECORD = "run.json"
OWN_KEYS = {"model_sha256", "own_methods", "own_parts"}
"""A record has any of these only if the run has code of the user's."""

_LIBRARIES = ("numpy", "scipy", "pandas", "pyomo", "highspy", "piqp", "ipyopt", "casadi")


def describe(study: Study, settings: Settings, opfs: OPFs, methods: Chosen) -> dict[str, Any]:
    """What it takes to repeat a run."""
    versions = {"pomodel": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    solver = opfs.first.solver
    record = {
        "study": study.name,
        "settings": vars(settings) | dict.fromkeys(own_parts(settings)),
        "seed": settings.seed,
        "regularization": opfs.first.regularization,
        "solver": {"name": solver.name, "options": dict(solver.options)},
        **data_digests(study),
        "study_defaults": dict(study.training),
        "versions": versions,
    }
    if study.system.contingencies:
        record["outages"] = study.system.outages
        record["outages_left_out"] = study.system.outages_left_out
    if study.system.ac:
        record["ac"] = True
    if is_tied(study.system):
        record["planning"] = rules_of(study.system)._asdict()
        record["integer_solver"] = integer_solver(solver).name
    if own_parts(settings):
        record["own_parts"] = own_parts(settings)
    if opfs.is_own:
        record["model_sha256"] = model_digest(opfs.first)
    if functions := [name for name, own in methods.items() if callable(own)]:
        record["own_methods"] = functions
    if rules := {name: own for name, own in methods.items() if isinstance(own, Rule)}:
        record["rules"] = {name: {"up": rule.up, "down": rule.down} for name, rule in rules.items()}
    return json.loads(json.dumps(record))


def write_record(folder: Path, record: Mapping[str, Any], resume: bool) -> None:
    """A run that is resumed must be the one that the folder holds."""
    saved = read_record(folder) if resume else None
    if saved is not None:
        _check_same(folder, saved, record)
        if "own_methods" in saved:  # Their files stay, so --overwrite must still know of them.
            names = dict.fromkeys([*saved["own_methods"], *record.get("own_methods", ())])
            record = {**record, "own_methods": list(names)}
        if "rules" in saved:
            record = {**record, "rules": saved["rules"] | record.get("rules", {})}
    write_json(folder / RECORD, {**RUN_RECORD.header, **record})


def read_record(folder: Path) -> dict[str, Any] | None:
    path = folder / RECORD
    if not path.exists():
        return None
    record = RUN_RECORD.read(path)
    try:
        Settings(**record["settings"])
        Solver(**record["solver"])
        dict(record["study_defaults"] or {})
        if not set(record["methods"]) <= {*METHODS, *DC_METHODS, STOCHASTIC, *own_names(record)}:
            raise ValueError("it lists unknown methods")
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} cannot be resumed: {error}") from None
    return record


def own_names(record: Mapping[str, Any]) -> list[str]:
    return [*record.get("own_methods", ()), *dict(record.get("rules", {}))]


def _check_same(folder: Path, saved: Mapping[str, Any], record: Mapping[str, Any]) -> None:
    changes = _changed_choices(saved, record)
    for name, rule in record.get("rules", {}).items():
        if saved.get("rules", {}).get(name, rule) != rule:
            changes.append(f"the rule {name} has changed")
    changes += changed_data(saved, record)[:1]
    if ("model_sha256" in saved) != ("model_sha256" in record):
        changes.append("the OPF's model is not the one that it began with")
    edited = edited_files(saved, record["inputs"])
    is_split = "history" in record["inputs"] and saved["periods_sha256"] is None
    if is_split and {"study", "history"} & set(edited):
        changes.append(f"the {listing(edited)} file has changed, and the test periods may have too")
    if changes:
        raise InputError(
            f"The run in {folder} cannot be resumed: {'; '.join(changes)}. "
            "Restore that, or start a new run in another --out."
        )
    if edited:
        warn(
            f"The {listing(edited)} file is not the one that the run in {folder} began with. Its "
            "weights are kept, and every method is tested on the study as it is now."
        )


def _changed_choices(saved: Mapping[str, Any], record: Mapping[str, Any]) -> list[str]:
    old = _choices(saved)
    new = _choices(record)
    # Without a hash of the data, the record may come from a release with other defaults.
    keys = old if saved["data_sha256"] is None else old | new
    return [
        f"{key} was {old.get(key, 'not set')}, not {new.get(key, 'left open')}"
        for key in keys
        if old.get(key) != new.get(key)
    ]


def _choices(record: Mapping[str, Any]) -> dict[str, Any]:
    choices = asdict(Settings(**record["settings"]))
    choices |= record.get("own_parts", {}) | record.get("planning", {})
    choices.pop("mip_seconds", None)  # A run that it has stopped needs a longer one to go on.
    choices |= {key: record.get(key) for key in ("regularization", "folds", "ac")}
    choices["the solver"] = record["solver"]["name"]
    choices |= {f"the solver's {k}": v for k, v in record["solver"].get("options", {}).items()}
    of_the_study = record["study_defaults"] or {}
    return choices | {f"the study's {k}": v for k, v in of_the_study.items()}
