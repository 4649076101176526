"""Study files: TOML, validated before any data are read."""

import os
import tomllib
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, InstanceOf, PlainValidator

from cases.histories.source import Source, as_sources
from cases.studies.sources import locate
from cases.studies.study import Split, check_rule_names
from cases.studies.synthetic import Synthetic
from pomodel import InputError, Prices, Resource, checks
from pomodel.errors import unknown
from pomodel.files import PathLike, read_text
from pomodel.io.formats import SUFFIXES
from pomodel.io.packages import is_packaged
from pomodel.io.pypsa_net.csv_folder import is_csv_folder
from pomodel.network.network import STORAGE_COLUMNS, UNIT_COLUMNS
from pomodel.opf import REGULARIZATION
from pomodel.validation import Flag, Number, Text, Whole, between, expecting, validate
from training import Rule, Settings
from training.settings import BatchSize, LeadHours, Recourse

VERSION = 9
MAX_RESOURCES = 200

_BUNDLED_FOLDER = Path(__file__).parents[1] / "bundled"
BUNDLED = sorted(path.stem for path in _BUNDLED_FOLDER.glob("*.toml"))

_TRAINING_KEYS = ("epochs", "batch_size", "paper_batch_size", "map", "set", "sampler")

Table = dict[str, Any]


def _field_names(kind: type) -> list[str]:
    return [each.name for each in fields(kind)]


def _check_keys(table: Any, known: Collection[str]) -> None:
    """Refuse unknown keys. TOML puts a top-level key that follows a [table] into that table."""
    faults = []
    for key in validate(Table, table):
        if key in known:
            continue
        if key in _field_names(_Keys):
            faults.append(f"{key!r} belongs at the top of the file, above every [table].")
        else:
            faults.append(str(unknown("key", key, known)))
    if faults:
        raise InputError(" ".join(faults))


def _section(kind: type) -> PlainValidator:
    """A table whose keys are the fields of a dataclass that validates their values itself."""

    def build(table: Any) -> Any:
        _check_keys(table, _field_names(kind))
        return kind(**table)

    return PlainValidator(build)


def _array_of_tables(key: str, read_table: Callable[[Any], Any]) -> PlainValidator:
    """The tables [[key]], each of which is checked and converted by `read_table`."""

    def read(tables: Any) -> Any:
        if not isinstance(tables, list):
            raise InputError(f"Give each {key} under its own [[{key}]].")
        return _read_tables(key, read_table, tables)

    return PlainValidator(read)


def _read_tables(key: str, read_table: Callable[[Any], Any], tables: list[Any]) -> list[Any]:
    values = []
    faults = []
    for number, table in enumerate(tables, start=1):
        try:
            values.append(read_table(table))
        except InputError as error:
            faults.append(f"[[{key}]] number {number}: {error}")
    if faults:
        raise InputError("\n  ".join(faults))
    return values


def _source_default(key: str) -> PlainValidator:
    """A default for every [[history]] table, which is validated as such a table's own key is."""

    def check(value: Any) -> Any:
        Source("-", **{key: value})
        return value

    return PlainValidator(check)


def _check_version(version: int) -> int:
    if version > VERSION:
        raise InputError(
            f"version is {version}, but this release reads up to {VERSION}. Upgrade pomodel."
        )
    return version


def _without_repeats(names: list[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _read_history(history: Any) -> str | list[Source]:
    """One file's name, or a source for each [[history]] table."""
    if not isinstance(history, list | dict):
        return validate(Text, history, "history")
    entries = history if isinstance(history, list) else [history]
    if not entries:
        raise InputError("history lists no file.")
    return _read_tables("history", _read_source, entries)


def _read_source(entry: Any) -> Source:
    if not isinstance(entry, str):
        _check_keys(entry, _field_names(Source))
    return as_sources([entry])[0]


def _check_resource(entry: Table) -> Table:
    _check_keys(entry, _field_names(Resource))
    given = dict(entry)
    if "replaces" in given:
        validate(Text, given.pop("replaces"), "replaces")
        # The generator gives these two, once the network has been read.
        given = {"bus": "its", "capacity_mw": checks.LARGEST} | given
    needed = ["name"] if given.get("kind") == "demand" else ["name", "bus", "capacity_mw"]
    missing = [key for key in needed if key not in given]
    if missing:
        raise InputError(f"It lacks {' and '.join(missing)}.")
    Resource(**given)
    return entry


def _check_resource_count(entries: list[Table]) -> list[Table]:
    if not 0 < len(entries) <= MAX_RESOURCES:
        raise InputError(f"Give 1 to {MAX_RESOURCES} resources, not {len(entries)}.")
    return entries


def _read_rule(entry: Any) -> Rule:
    _check_keys(entry, _field_names(Rule))
    return Rule(**({"name": ""} | entry))


def _check_rules(rules: list[Rule]) -> list[Rule]:
    check_rule_names(rules)
    return rules


def _check_element(columns: list[str], entry: Table) -> Table:
    """Check the keys and the name of a unit or a storage. The network checks the other values."""
    _check_keys(entry, ["name", *columns])
    validate(Text, entry.get("name", ""), "name")
    return entry


def _check_unique_names(key: str, entries: list[Table]) -> list[Table]:
    names = set()
    for entry in entries:
        if entry["name"] in names:
            raise InputError(f"More than one [[{key}]] is named {entry['name']}.")
        names.add(entry["name"])
    return entries


def _check_offers(offers: Any) -> Any:
    if isinstance(offers, dict):
        _check_keys(offers, offers.keys() - _field_names(_Keys))
    return offers


def _check_training(table: Table) -> Table:
    _check_keys(table, _TRAINING_KEYS)
    settings = dict(table)
    validate(BatchSize, settings.pop("paper_batch_size", 1), "paper_batch_size")
    Settings(**settings)
    return table


_Names = Annotated[list[Text], AfterValidator(_without_repeats)]
_Version = Annotated[Whole, between(1, 2**63), AfterValidator(_check_version)]
_Contingencies = Annotated[Literal["all"] | _Names, expecting('"all" or a list of line names')]
_Snapshot = Annotated[
    Text | InstanceOf[int] | InstanceOf[date], expecting("a snapshot of the network")
]
_Zones = Annotated[Text | Table, expecting("the name of a column, or a table of buses")]
_Resources = Annotated[
    list[Table],
    _array_of_tables("resource", _check_resource),
    AfterValidator(_check_resource_count),
]
_Rules = Annotated[list[Rule], _array_of_tables("rule", _read_rule), AfterValidator(_check_rules)]
_Units = Annotated[
    list[Table],
    _array_of_tables("unit", partial(_check_element, UNIT_COLUMNS)),
    AfterValidator(partial(_check_unique_names, "unit")),
]
_Storages = Annotated[
    list[Table],
    _array_of_tables("storage", partial(_check_element, STORAGE_COLUMNS)),
    AfterValidator(partial(_check_unique_names, "storage")),
]
_Offers = Annotated[
    dict[str, Annotated[Number, between(0, checks.LARGEST)]], BeforeValidator(_check_offers)
]


@dataclass(frozen=True, kw_only=True)
class _Keys:
    """The keys of a study file, as docs/studies.md describes them."""

    version: _Version = 1

    network: Text
    ac: Flag = False
    dc_lines: Flag = True
    angle_limits: Flag = True
    global_constraints: Literal["ignore"] | None = None
    snapshot: _Snapshot | None = None
    scenario: Text | None = None
    real_units: Flag = False
    unit: _Units = field(default_factory=list)
    storage: _Storages = field(default_factory=list)
    zones: _Zones | None = None

    # `System` has the defaults and the limits of these.
    contingencies: _Contingencies | None = None
    horizon: Whole | None = None
    commitment: Text | None = None
    quick_start: list[Any] | None = None
    reserve_minutes: Number | None = None
    generator_outages: Any = None
    mip_gap: Number | None = None
    mip_seconds: Number | None = None

    history: Annotated[str | list[Source], PlainValidator(_read_history)] | None = None
    day_first: Flag | None = None
    decimal: Annotated[str, _source_default("decimal")] | None = None
    sheet: Text | None = None
    timezone: Annotated[str, _source_default("timezone")] | None = None
    missing: Annotated[list[Any], _source_default("missing")] | None = None
    synthetic: Annotated[Synthetic, _section(Synthetic)] | None = None
    resource: _Resources
    covariates: _Names = field(default_factory=list)
    split: Annotated[Split, _section(Split)] = field(default_factory=Split)

    prices: Annotated[Prices, _section(Prices)] = field(default_factory=Prices)
    reserve_price: _Offers = field(default_factory=dict)
    no_reserve: _Names = field(default_factory=list)

    regularization: Annotated[Number, between(0, 1e3)] = REGULARIZATION
    recourse: Recourse | None = None
    lead_hours: LeadHours | None = None
    rule: _Rules = field(default_factory=list)
    training: Annotated[Table, AfterValidator(_check_training)] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.synthetic is not None and self.covariates:
            raise InputError("Synthetic errors have no covariates.")
        if self.synthetic is not None and self.lead_hours is not None:
            raise InputError(
                "Synthetic errors have no order in time, so lead_hours cannot be used."
            )


@dataclass(frozen=True, kw_only=True)
class StudyFile(_Keys):
    """The keys of a study file, and the path that they were read from."""

    path: Path

    @property
    def name(self) -> str:
        return study_name(self.path)

    @property
    def network_path(self) -> Path:
        return locate(self.network, self.path.parent)


def study_name(path: Path) -> str:
    """The name of a study's file, or that of its folder if the file is just called study.toml."""
    if path.stem != "study":
        return path.stem
    return path.resolve().parent.name or "study"


def is_network(source: PathLike) -> bool:
    """Whether a name or a path stands for a network, and not for a study."""
    if source in BUNDLED:
        return False
    path = Path(source)
    return is_packaged(str(source)) or path.suffix.lower() in SUFFIXES or path.is_dir()


def open_study_file(source: PathLike) -> StudyFile:
    """Read the study at a path, a bundled study, or "rts" on the data of an RTS-GMLC folder."""
    checks.instance(source, (str, os.PathLike), "source", 'load_study("study.toml")')
    if source in BUNDLED:
        return _read_study_file(_BUNDLED_FOLDER / f"{source}.toml")
    path = Path(source)
    if path.is_dir() and not is_csv_folder(path):
        folder = str(path.resolve())
        return replace(open_study_file("rts"), network=folder, history=folder)
    if is_network(source):
        raise InputError(
            f"{source} is a network, not a study. Make one with `pomodel init {source}`."
        )
    if not path.exists() and not path.suffix:
        raise unknown("study", source, BUNDLED)
    return _read_study_file(path)


def _read_study_file(path: Path) -> StudyFile:
    """Read a study file, or raise one InputError that lists its faults."""
    text = read_text(path, 10, strict=True)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " Write paths with / or in 'single quotes'." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    _hand_down_lead(document)
    faults = []
    try:
        keys = validate(_Keys, document)
    except InputError as error:
        faults.append(str(error))
    if ("history" in document) == ("synthetic" in document):
        faults.append('Give either history = "FILE" or a [synthetic] table.')
    if faults:
        raise InputError(f"{path}: " + "\n  ".join(faults))
    return StudyFile(path=path, **{name: getattr(keys, name) for name in _field_names(_Keys)})


def _hand_down_lead(document: Table) -> None:
    """Make the study's lead the default of each table that picks forecasts by their issue."""
    if "lead_hours" not in document:
        return
    history = document.get("history")
    entries = history if isinstance(history, list) else [history]
    for entry in entries:
        if isinstance(entry, dict) and "issued" in entry:
            entry.setdefault("lead_hours", document["lead_hours"])
