"""run.json: what a run began with. A run is resumed only with the same."""

import json
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, with_config

from cases.runs.digests import data_digest, model_digest, periods_digest
from cases.runs.own import Chosen, OPFs
from cases.studies.study import STOCHASTIC, Study
from pomodel import InputError, __version__
from pomodel.errors import warn
from pomodel.files import write_json
from pomodel.network.system import plans_horizons, rules_of
from pomodel.validation import Flag, Number, Whole, validate
from sensitivity import Solver
from sensitivity.core import integer_solver
from training import METHODS, Rule, Settings
from training.methods.on_dc import DC_METHODS
from training.migrations import RUN_RECORD, align_for_resuming
from training.settings import own_parts

RECORD = "run.json"

_LIBRARIES = ("numpy", "scipy", "pandas", "pyomo", "highspy", "piqp", "ipyopt", "casadi")


@with_config(ConfigDict(extra="ignore"))
@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """What it takes to repeat a run. Each field is a key of run.json, unless it is None.

    `planning` has the system's `horizon`, `mip_gap` and so on. The `own_` fields name the user's
    functions, and `model_sha256` stands for the user's OPF.
    """

    study: str
    settings: dict[str, Any]
    seed: Whole
    regularization: Number
    solver: dict[str, Any]
    inputs: dict[str, dict[str, Any]]
    data_sha256: str
    periods_sha256: str
    study_defaults: dict[str, Any]
    versions: dict[str, str]
    outages: list[str] | None = None
    outages_left_out: list[str] | None = None
    ac: Flag | None = None
    planning: dict[str, Any] | None = None
    integer_solver: str | None = None
    own_parts: dict[str, str] | None = None
    model_sha256: str | None = None
    own_methods: list[str] | None = None
    rules: dict[str, Any] | None = None
    folds: Whole | None = None
    methods: list[str] | None = None
    yardstick: Whole | None = None

    @property
    def has_own_code(self) -> bool:
        """Whether the run has a model, a method, a map or a sampler that its user wrote."""
        return bool(self.model_sha256 or self.own_methods or self.own_parts)

    @property
    def grid_options(self) -> dict[str, Any]:
        """The options that took the place of keys of the study file."""
        return self.inputs.get("network", {}).get("options", {})

    def to_dict(self) -> dict[str, Any]:
        """The record as it is read back from JSON, with lists in the place of tuples."""
        entries = {key: value for key, value in asdict(self).items() if value is not None}
        return json.loads(json.dumps(entries))


def describe_run(
    study: Study, settings: Settings, opfs: OPFs, methods: Chosen, folds: int, yardstick: int
) -> RunRecord:
    """The record of a run that is about to begin. `folds` is 0 for a run on the study's split."""
    system = study.system
    solver = opfs.first.solver
    choices = {field.name: getattr(settings, field.name) for field in fields(settings)}
    rules = {}
    for name, own in methods.items():
        if isinstance(own, Rule):
            rules[name] = {"up": own.up, "down": own.down}
    record = RunRecord(
        study=study.name,
        settings=choices | dict.fromkeys(own_parts(settings)),
        seed=settings.seed,
        regularization=opfs.first.regularization,
        solver={"name": solver.name, "options": dict(solver.options)},
        inputs={role: dict(entry) for role, entry in study.inputs.items()},
        data_sha256=data_digest(study),
        periods_sha256=periods_digest(study),
        study_defaults=dict(study.training),
        versions=_versions(),
        ac=system.ac or None,
        own_parts=own_parts(settings) or None,
        model_sha256=model_digest(opfs.first) if opfs.is_own else None,
        own_methods=[name for name, own in methods.items() if callable(own)] or None,
        rules=rules or None,
        folds=folds or None,
        methods=list(methods),
        yardstick=yardstick,
    )
    if system.contingencies:
        record = replace(record, outages=system.outages, outages_left_out=system.outages_left_out)
    if plans_horizons(system):
        planning = rules_of(system)._asdict()
        record = replace(record, planning=planning, integer_solver=integer_solver(solver).name)
    return RunRecord(**record.to_dict())


def _versions() -> dict[str, str]:
    versions = {"pomodel": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions


def read_record(folder: Path) -> RunRecord | None:
    """The record of the run in a folder, or None if it has none."""
    path = folder / RECORD
    if not path.exists():
        return None
    document = RUN_RECORD.read(path)
    try:
        record: RunRecord = validate(RunRecord, document)
        Settings(**record.settings)
        Solver(**record.solver)
        known = {*METHODS, *DC_METHODS, STOCHASTIC, *own_names(document)}
        if record.methods is None or not set(record.methods) <= known:
            raise InputError("it lists unknown methods")
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} cannot be resumed: {error}") from None
    return record


def own_names(document: Mapping[str, Any]) -> list[str]:
    """The names of the user's own methods and rules in the content of a run.json."""
    return [*document.get("own_methods", ()), *document.get("rules", ())]


def write_record(folder: Path, record: RunRecord, resume: bool) -> None:
    """Write run.json. With `resume`, refuse a run that is not the one which the folder holds."""
    saved = read_record(folder) if resume else None
    if saved is not None:
        _check_resumable(folder, saved, record)
        # The files of the earlier methods stay, so --overwrite must still know of them.
        if saved.own_methods:
            names = dict.fromkeys([*saved.own_methods, *(record.own_methods or ())])
            record = replace(record, own_methods=list(names))
        if saved.rules:
            record = replace(record, rules=saved.rules | (record.rules or {}))
    write_json(folder / RECORD, RUN_RECORD.header | record.to_dict())


def _check_resumable(folder: Path, saved: RunRecord, record: RunRecord) -> None:
    try:
        aligned, notes = align_for_resuming(saved.to_dict(), record.to_dict())
        changes = _differences(RunRecord(**aligned), record)
    except InputError as error:
        changes = [str(error)]
    if changes:
        raise InputError(
            f"The run in {folder} cannot be resumed: {'; '.join(changes)}. "
            "Restore that, or start a new run in another --out."
        )
    for note in notes:
        warn(note)


def _differences(saved: RunRecord, record: RunRecord) -> list[str]:
    """In words, what has changed since a run began."""
    changes = []
    old = _choices(saved)
    new = _choices(record)
    for key in old | new:
        if old.get(key) != new.get(key):
            changes.append(f"{key} was {old.get(key, 'not set')}, not {new.get(key, 'left open')}")
    old_rules = saved.rules or {}
    for name, rule in (record.rules or {}).items():
        if name in old_rules and old_rules[name] != rule:
            changes.append(f"the rule {name} has changed")
    if saved.data_sha256 != record.data_sha256:
        changes.append("the study's network, outages, prices or history have changed")
    elif saved.periods_sha256 != record.periods_sha256:
        changes.append("the history's times, zone or columns have changed")
    if saved.model_sha256 != record.model_sha256:
        changes.append("the OPF's model is not the one that it began with")
    return changes


def _choices(record: RunRecord) -> dict[str, Any]:
    """The choices that a resumed run must keep, by the names that a message gives them."""
    choices = asdict(Settings(**record.settings))
    choices |= record.own_parts or {}
    choices |= record.planning or {}
    choices.pop("mip_seconds", None)  # A run that it has stopped needs a longer one to go on.
    choices |= {"regularization": record.regularization, "folds": record.folds, "ac": record.ac}
    choices["the solver"] = record.solver["name"]
    for name, value in record.solver.get("options", {}).items():
        choices[f"the solver's {name}"] = value
    for name, value in record.study_defaults.items():
        choices[f"the study's {name}"] = value
    return choices
