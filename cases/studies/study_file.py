"""Study files: TOML, checked in full before any data are read."""

import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from cases.histories.source import Source, as_sources
from cases.studies.study import Split, check_rule_names
from cases.studies.synthetic import Synthetic
from pomodel import InputError, Prices, Resource, checks
from pomodel.errors import unknown
from pomodel.files import read_text
from pomodel.network.network import STORAGE_COLUMNS, UNIT_COLUMNS
from pomodel.network.ties import Rules, checked_rules
from pomodel.opf import REGULARIZATION
from training import Rule, Settings

VERSION = 9
MOST_RESOURCES = 200
_TRAINING = ("epochs", "batch_size", "paper_batch_size", "map", "set", "sampler")


@dataclass(frozen=True, kw_only=True)
class StudyFile:
    """Each field but `path` is a key of the file. `resource` has the entries as they were given."""

    path: Path
    version: int
    network: str
    contingencies: list[str] | str
    ac: bool
    dc_lines: bool
    angle_limits: bool
    global_constraints: str | None
    snapshot: Any
    scenario: str | None
    real_units: bool
    horizon: int | None
    commitment: str | None
    quick_start: list[str]
    reserve_minutes: float | None
    generator_outages: list[str] | str
    mip_gap: float
    mip_seconds: float
    unit: pd.DataFrame
    storage: pd.DataFrame
    zones: str | dict[str, Any] | None
    history: str | list[Source] | None
    synthetic: Synthetic | None
    resource: list[dict[str, Any]]
    covariates: list[str]
    prices: Prices
    reserve_price: dict[str, float]
    no_reserve: list[str]
    regularization: float
    recourse: str | None
    lead_hours: float | None
    rule: list[Rule]
    split: Split
    training: dict[str, Any]
    day_first: bool | None
    decimal: str | None
    sheet: str | None
    timezone: str | None
    missing: list[str | float] | None


def study_name(path: Path) -> str:
    """Many studies are called study.toml, so such a one goes by its folder."""
    return (path.resolve().parent.name or "study") if path.stem == "study" else path.stem


def read_study_file(path: Path) -> StudyFile:
    """Raises one InputError that lists every fault."""
    text = read_text(path, 10, strict=True)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " Write paths with / or in 'single quotes'." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    faults = [str(unknown("key", key, _KEYS)) for key in document if key not in _KEYS]
    faults += [
        f"The key {key!r} is missing." for key in ("network", "resource") if key not in document
    ]
    if ("history" in document) == ("synthetic" in document):
        faults.append('Give either history = "FILE" or a [synthetic] table.')
    values = {}
    _hand_down_lead(document)
    for key, (read, default) in _KEYS.items():
        try:
            values[key] = read(document[key], key) if key in document else default
        except InputError as error:
            faults.append(str(error))
    if not faults and values["synthetic"] is not None and values["covariates"]:
        faults.append("Synthetic errors have no covariates.")
    if not faults and values["synthetic"] is not None and values["lead_hours"] is not None:
        faults.append("Synthetic errors have no order in time, so lead_hours cannot be used.")
    if faults:
        raise InputError(f"{path}: " + "\n  ".join(faults))
    return StudyFile(path=path, **values)


def _hand_down_lead(document: dict[str, Any]) -> None:
    """The study's lead is the default of each table that picks forecasts by their issue."""
    history = document.get("history")
    for entry in history if isinstance(history, list) else [history]:
        if isinstance(entry, dict) and "issued" in entry and "lead_hours" in document:
            entry.setdefault("lead_hours", document["lead_hours"])


def _typed(kind: type | tuple[type, ...], description: str) -> Callable[[Any, str], Any]:
    def read(value: Any, key: str) -> Any:
        if not isinstance(value, kind) or value == "":
            raise InputError(f"{key} must be {description}, not {value!r}.")
        return value

    return read


_text, _flag = _typed(str, "text in quotes"), _typed(bool, "true or false")
_list, _table = _typed(list, "a list"), _typed(dict, "a table")


def _texts(value: Any, key: str) -> list[str]:
    return list(dict.fromkeys(_text(each, f"Each entry of {key}") for each in _list(value, key)))


def _known(value: Any, key: str, names: Iterable[str]) -> dict[str, Any]:
    faults = []
    for name in _table(value, key):
        if name in _KEYS and name not in names:
            faults.append(f"{key}: {name!r} belongs at the top of the file, above every [table].")
        elif name not in names:
            faults.append(str(unknown("key", name, names, key)))
    if faults:
        raise InputError("\n  ".join(faults))
    return value


def _section(kind: type) -> Callable[[Any, str], Any]:
    return lambda value, key: kind(**_known(value, f"[{key}]", [f.name for f in fields(kind)]))


def _version(value: Any, key: str) -> int:
    if checks.whole_number(value, key, 1) > VERSION:
        raise InputError(
            f"version is {value}, but this release reads up to {VERSION}. Upgrade pomodel."
        )
    return int(value)


def _contingencies(value: Any, key: str) -> list[str] | str:
    if value != "all" and not isinstance(value, list):
        raise InputError(f'{key} must be "all" or a list of line names, not {value!r}.')
    return value if value == "all" else _texts(value, key)


def _global_constraints(value: Any, key: str) -> str:
    if value != "ignore":
        raise InputError(f'{key} can only be "ignore", not {value!r}. Without it, they count.')
    return "ignore"


def _history(value: Any, key: str) -> str | list[Source]:
    if not isinstance(value, list | dict):
        return _text(value, key)
    sources, faults = [], []
    for number, entry in enumerate(value if isinstance(value, list) else [value], start=1):
        where = f"[[history]] number {number}"
        try:
            if not isinstance(entry, str):
                _known(entry, where, [f.name for f in fields(Source)])
            sources += as_sources([entry])
        except InputError as error:
            faults.append(str(error) if str(error).startswith(where) else f"{where}: {error}")
    if faults or not sources:
        raise InputError("\n  ".join(faults) or "history lists no file.")
    return sources


def _of_sources(value: Any, key: str) -> Any:
    """A default for every [[history]] table, which is checked as such a table's own key is."""
    return getattr(Source("-", **{key: value}), key)


def _resources(value: Any, key: str) -> list[dict[str, Any]]:
    if not isinstance(value, list) or not 0 < len(value) <= MOST_RESOURCES:
        raise InputError(f"Give 1 to {MOST_RESOURCES} resources, each under its own [[resource]].")
    faults = []
    for number, entry in enumerate(value, start=1):
        try:
            _check_resource(entry, f"[[resource]] number {number}")
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n  ".join(faults))
    return value


def _check_resource(entry: Any, where: str) -> None:
    given = dict(_known(entry, where, [f.name for f in fields(Resource)]))
    if "replaces" in given:
        _text(given.pop("replaces"), f"{where}: replaces")
        given = {"bus": "its", "capacity_mw": checks.LARGEST} | given  # The generator has them.
    needed = ["name"] if given.get("kind") == "demand" else ["name", "bus", "capacity_mw"]
    missing = [key for key in needed if key not in given]
    if missing:
        raise InputError(f"{where} lacks {' and '.join(missing)}.")
    Resource(**given)


def _rules(value: Any, key: str) -> list[Rule]:
    if not isinstance(value, list):
        raise InputError("Give each rule under its own [[rule]].")
    rules = []
    for number, entry in enumerate(value, start=1):
        given = _known(entry, f"[[rule]] number {number}", [f.name for f in fields(Rule)])
        rules.append(Rule(given.get("name", ""), given.get("up", {}), given.get("down", {})))
    check_rule_names(rules)
    return rules


def _of_horizons(value: Any, key: str) -> Any:
    """One of the keys that say how a horizon is planned."""
    return getattr(checked_rules(Rules(**{key: value})), key)


def _named_rows(columns: list[str]) -> Callable[[Any, str], pd.DataFrame]:
    """The network checks their values."""

    def read(value: Any, key: str) -> pd.DataFrame:
        if not isinstance(value, list):
            raise InputError(f"Give each {key} under its own [[{key}]].")
        rows: dict[str, Any] = {}
        for number, entry in enumerate(value, start=1):
            where = f"[[{key}]] number {number}"
            row = dict(_known(entry, where, ["name", *columns]))
            name = _text(row.pop("name", ""), f"{where}: name")
            if rows.setdefault(name, row) is not row:
                raise InputError(f"More than one [[{key}]] is named {name}.")
        return pd.DataFrame(list(rows.values()), list(rows), dtype=object)

    return read


def _reserve_prices(value: Any, key: str) -> dict[str, float]:
    for name in _table(value, key).keys() & _KEYS.keys():
        raise InputError(f"[{key}]: {name!r} belongs at the top of the file, above every [table].")
    return {name: checks.number(price, f"{key} of {name}", 0) for name, price in value.items()}


def _training(value: Any, key: str) -> dict[str, Any]:
    given = dict(_known(value, f"[{key}]", _TRAINING))
    checks.whole_number(given.pop("paper_batch_size", 1), "paper_batch_size", 1, 10**6)
    Settings(**given)
    return value


def _recourse(value: Any, key: str) -> str | None:
    return Settings(recourse=_text(value, key)).recourse


_KEYS: Mapping[str, tuple[Callable[[Any, str], Any], Any]] = {
    "version": (_version, 1),
    "network": (_text, None),
    "contingencies": (_contingencies, []),
    "ac": (_flag, False),
    "dc_lines": (_flag, True),
    "angle_limits": (_flag, True),
    "global_constraints": (_global_constraints, None),
    "snapshot": (_typed((str, int, date), "a snapshot of the network"), None),
    "scenario": (_text, None),
    "real_units": (_flag, False),
    **{key: (_of_horizons, default) for key, default in Rules()._asdict().items()},
    "horizon": (_of_horizons, None),
    "unit": (_named_rows(UNIT_COLUMNS), pd.DataFrame()),
    "storage": (_named_rows(STORAGE_COLUMNS), pd.DataFrame()),
    "zones": (_typed((str, dict), "the name of a column, or a table of buses"), None),
    "history": (_history, None),
    "synthetic": (_section(Synthetic), None),
    "resource": (_resources, None),
    "covariates": (_texts, []),
    "prices": (_section(Prices), Prices()),
    "reserve_price": (_reserve_prices, {}),
    "no_reserve": (_texts, []),
    "regularization": (lambda value, key: checks.number(value, key, 0, 1e3), REGULARIZATION),
    "recourse": (_recourse, None),
    "lead_hours": (lambda value, key: Settings(lead_hours=value).lead_hours, None),
    "rule": (_rules, []),
    "split": (_section(Split), Split()),
    "training": (_training, {}),
    "day_first": (_flag, None),
    "decimal": (_of_sources, None),
    "sheet": (_text, None),
    "timezone": (_of_sources, None),
    "missing": (_of_sources, None),
}
