"""From a name or a path to a system and a study."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cases.histories.reader import Reading, history_of, request_for, wanted_for
from cases.histories.source import Source, as_sources, files_of
from cases.studies.rts import rts_history
from cases.studies.sources import locate, sha256
from cases.studies.study import Study, history_study
from cases.studies.study_file import StudyFile, read_study_file, study_name
from cases.studies.synthetic import synthetic_study
from pomodel import DataWarning, InputError, Network, Resource, System, checks, read_network
from pomodel.errors import listing, unknown, warn
from pomodel.files import PathLike
from pomodel.io.formats import SUFFIXES
from pomodel.io.imported import ImportedNetwork
from pomodel.io.packages import is_packaged
from pomodel.io.pypsa_net.csv_folder import is_csv_folder
from pomodel.network.ties import Rules
from training.methods.rules import check_columns, columns_of

_FOLDER = Path(__file__).parents[1] / "bundled"
BUNDLED = sorted(path.stem for path in _FOLDER.glob("*.toml"))
_READER_OPTIONS = (
    "dc_lines", "angle_limits", "global_constraints", "snapshot", "scenario", "real_units", "ac",
)  # fmt: skip
_INITIAL_STATE = {
    "units": ["up_hours_before", "down_hours_before", "output_before_mw"],
    "storage": ["initial_mwh", "cyclic"],
}


def load_study(
    source: PathLike,
    seed: int = 0,
    *,
    contingencies: Sequence[str] | str | None = None,
    dc_lines: bool | None = None,
    angle_limits: bool | None = None,
    global_constraints: str | None = None,
    snapshot: Any = None,
    scenario: str | None = None,
    horizon: int | None = None,
    generator_outages: Sequence[str] | str | None = None,
    mip_gap: float | None = None,
    mip_seconds: float | None = None,
    ac: bool | None = None,
) -> Study:
    """Read a study, with its network and its history.

    Args:
        source: The path of a study file, or a bundled study: "case5", "case5-b", "case2000",
            "rts" or "rts-day". An RTS-GMLC folder gives "rts" on the data in that folder.
        seed: The seed of any made-up data. It becomes the study's `seed`.
        contingencies: The outages to secure against, as for `System`. By default, this option and
            the following ones are as the study file has them.
        dc_lines: Whether to read the network's DC lines, as for `read_network`.
        angle_limits: Whether to read its limits on angle differences, as for `read_network`.
        global_constraints: "ignore" leaves out those of a PyPSA network.
        snapshot: The snapshot of a PyPSA network to use in all periods.
        scenario: The scenario to read, of a network file that has several.
        horizon: The number of periods that are planned together.
        generator_outages: The generators whose loss is secured against, as for `System`.
        mip_gap: The relative gap at which the search for a commitment ends.
        mip_seconds: The time that it may take for each horizon.
        ac: Whether plans and real time follow AC physics, as for `System` and `read_network`.

    Raises:
        InputError: A file cannot be used. The message names the cause.

    Examples:
        ```python
        study = load_study("case5")
        print(study.system.resources, study.train, study.test)
        ```
    """
    grid = grid_options(
        contingencies=contingencies,
        dc_lines=dc_lines,
        angle_limits=angle_limits,
        global_constraints=global_constraints,
        snapshot=snapshot,
        scenario=scenario,
        horizon=horizon,
        generator_outages=generator_outages,
        mip_gap=mip_gap,
        mip_seconds=mip_seconds,
        ac=ac,
    )
    seed, file = checks.whole_number(seed, "seed"), replace(study_file(source), **grid)
    with noting() as notes:
        system = system_of(file)
        reading = None if file.history is None else read_study_history(file, system)
        study = assembled(file, system, reading, seed)
    network = locate(file.network, file.path.parent)
    inputs = {"study": (str(source), [file.path]), "network": (file.network, [network])}
    if file.history is not None:
        given = ", ".join(each.name for each in as_sources(file.history))
        inputs["history"] = given, [path for each in _located(file) for path in files_of(each)]
    hashed: dict[str, Any] = {
        role: {"file": name, "sha256": sha256(*paths)} for role, (name, paths) in inputs.items()
    }
    if grid:
        hashed["network"]["options"] = grid
    return replace(study, inputs=hashed, notes=tuple(notes))


def load_for_seeds(source: PathLike, seeds: Sequence[int], **grid: Any) -> list[Study]:
    """The study with each of these seeds. Its files are read once."""
    first, file = load_study(source, seeds[0], **grid), study_file(source)
    if file.history is not None:
        return [replace(first, seed=seed) for seed in seeds]
    made_up = [assembled(file, first.system, None, seed) for seed in seeds[1:]]
    return [first, *(replace(each, inputs=first.inputs, notes=first.notes) for each in made_up)]


def grid_options(**options: Any) -> dict[str, Any]:
    """Those that are given, to take the place of a study file's own."""
    given = {key: value for key, value in options.items() if value is not None}
    for key in ("contingencies", "generator_outages"):
        if isinstance(names := given.get(key), Iterable) and not isinstance(names, str):
            given[key] = [str(name) for name in names]
    if not isinstance(given.get("snapshot", 0), int):
        given["snapshot"] = str(given["snapshot"])
    return given


def study_file(source: PathLike) -> StudyFile:
    checks.instance(source, (str, os.PathLike), "source", 'load_study("study.toml")')
    if is_network(source) and (is_csv_folder(source) or not Path(source).is_dir()):
        raise InputError(
            f"{source} is a network, not a study. Make one with `pomodel init {source}`."
        )
    path = Path(source)
    if source in BUNDLED:
        return read_study_file(_FOLDER / f"{source}.toml")
    if path.is_dir():
        folder = str(path.resolve())
        return replace(study_file("rts"), network=folder, history=folder)
    if not path.exists() and not path.suffix:
        raise unknown("study", source, BUNDLED)
    return read_study_file(path)


def read_study_history(file: StudyFile, system: System) -> Reading:
    _warn_if_demand_is_net(system.network)
    sources = _located(file)
    if isinstance(file.history, str) and Path(sources[0].file).is_dir():
        sources = [replace(sources[0], file=rts_history(sources[0].file, file.real_units))]
    request = request_for(system, file.covariates, None)
    wanted = wanted_for(request, ("forecast", "actual"))
    of_rules = {name: rule for rule in file.rule for name in columns_of(rule)}
    further = [name for name in of_rules if not wanted.includes(name)]
    try:  # A rule may use any column of the files, which is then read as a covariate.
        request = request_for(system, [*file.covariates, *further], None)
        return history_of(sources, request, file.timezone)
    except InputError as error:
        for name in further:
            if repr(name) in str(error):
                raise InputError(f"Rule {of_rules[name].name} uses {name!r}. {error}") from None
        raise


def _warn_if_demand_is_net(network: Network) -> None:
    embedded = network.embedded if isinstance(network, ImportedNetwork) else {}
    output = {name: mw for name, (_, mw) in embedded.items() if mw}
    if output:
        warn(
            f"The network's demand is net of the {sum(output.values()):,.6g} MW of "
            f"{listing(output)}, so the history's must be too. If such a plant's output is "
            "uncertain, let a resource replace it."
        )


def assembled(file: StudyFile, system: System, reading: Reading | None, seed: int) -> Study:
    """The study on the history that was read, or else on the file's made-up data."""
    if reading is None:
        assert file.synthetic is not None
        study = synthetic_study(system, file.synthetic, seed=seed, name=study_name(file.path))
    else:
        study = history_study(system, reading.history, file.split, name=study_name(file.path))
        study = replace(study, sources=tuple(mapping_of(file, reading.sources)))
    for rule in file.rule:
        check_columns(rule, study.train, system)
    given = {"recourse": file.recourse, "lead_hours": file.lead_hours}
    training = file.training | {key: value for key, value in given.items() if value is not None}
    study = replace(study, seed=seed, regularization=file.regularization, training=training)
    return replace(study, rules=tuple(file.rule))


def _located(file: StudyFile) -> list[Source]:
    keys = ("day_first", "decimal", "sheet", "timezone", "missing")
    sources = as_sources(file.history, **{key: getattr(file, key) for key in keys})
    return [replace(each, file=locate(each.file, file.path.parent)) for each in sources]


def mapping_of(file: StudyFile, as_read: Sequence[Source]) -> list[Source]:
    """How to read files like the history's, with what reading those has shown."""
    if isinstance(file.history, str):
        return _located(file) if file.timezone or file.missing else []
    return [] if file.history is None else [_with_periods(s, as_read) for s in _located(file)]


def _with_periods(source: Source, as_read: Sequence[Source]) -> Source:
    """A few rows may not show how long their numbered periods are, or that they count from 1."""
    for other in as_read:
        source = replace(source, step_minutes=other.step_minutes or source.step_minutes)
        if source.time and Path(other.name).name == Path(source.name).name:
            shown = {"period_minutes": other.period_minutes, "hour_ending": other.hour_ending}
            (source,) = as_sources(source, **shown)
    return source


def load_system(source: PathLike, **grid: Any) -> tuple[System, float]:
    """The system of a study or a bare network, and its regularisation. No history is read."""
    if is_network(source):
        rules = {key: grid.pop(key) for key in ("contingencies", *Rules._fields) if key in grid}
        network = read_network(locate(str(source)), **grid)
        return System(network, **rules, ac=grid.get("ac", False)), 0.0
    file = replace(study_file(source), **grid)
    return system_of(file), file.regularization


def is_network(source: PathLike) -> bool:
    path = Path(source)
    return source not in BUNDLED and (
        is_packaged(str(source)) or path.suffix.lower() in SUFFIXES or path.is_dir()
    )


def system_of(file: StudyFile, like: Sequence[Resource] = ()) -> System:
    """A demand without a capacity takes that of its namesake in `like`, if it has one."""
    path = locate(file.network, file.path.parent)
    network = read_network(path, **{key: getattr(file, key) for key in _READER_OPTIONS})
    try:
        return _equip(_with_ties(network, file), file, like)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None


def _with_ties(network: Network, file: StudyFile) -> Network:
    """A key of [[unit]] or [[storage]] takes the place of the network's own value.

    The keys of an initial state only make sense together, so any of them replaces them all.
    """
    for name in file.storage.index.intersection(network.generators.index):
        if name not in network.storage.index:
            raise InputError(f"[[storage]] {name} has the name of a generator. Choose another.")
    tables = {"units": file.unit, "storage": file.storage}
    for key, given in tables.items():
        own = getattr(network, key).astype(object)
        table = own.reindex(own.index.union(given.index, sort=False))
        state = _INITIAL_STATE[key]
        is_restated = given.reindex(columns=state).notna().any(axis=1)
        table.loc[given.index[is_restated], state] = np.nan
        for column, cells in given.items():
            table.loc[cells.dropna().index, column] = cells.dropna()
        tables[key] = table
    return replace(network, **tables) if len(file.unit) or len(file.storage) else network


def _equip(network: Network, file: StudyFile, like: Sequence[Resource]) -> System:
    """Apply the study's reserve offers, and size resources by the generators they replace.

    That size is PyPSA's `p_nom`, a fixed `sgen`'s rating, or else the generator's largest output.
    """
    generators, resources = network.generators.copy(), []
    nameplates = network.nameplate_mw if isinstance(network, ImportedNetwork) else {}

    def generator(name: str, key: str) -> str:
        if name not in generators.index:
            raise unknown("generator", name, generators.index, key)
        return name

    for name, price in file.reserve_price.items():
        generators.loc[generator(name, "reserve_price"), "reserve_price"] = price
    for name in file.no_reserve:
        generators.loc[generator(name, "no_reserve"), "reserve_eligible"] = False
    for entry in map(dict, file.resource):
        if "replaces" in entry:
            old = generators.loc[generator(entry["replaces"], f"Resource {entry['name']}")]
            size = nameplates.get(entry["replaces"], old.pmax_mw)
            size = -old.pmin_mw if entry.get("kind") == "load" else size
            entry = {"bus": old.bus, "capacity_mw": float(size)} | entry
        for other in like:
            if other.name == entry["name"] and other.kind == entry.get("kind") == "demand":
                entry.setdefault("capacity_mw", other.capacity_mw)
        resources.append(Resource(**entry))
    network = replace(network, generators=generators)
    rules = {key: getattr(file, key) for key in Rules._fields}
    return System(
        network, resources, file.prices, file.contingencies, file.zones, **rules, ac=file.ac
    )


@contextmanager
def noting() -> Iterator[list[str]]:
    """Keep the text of each DataWarning for the results, and let it through too."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield notes
    for each in caught:
        if issubclass(each.category, DataWarning):
            notes.append(str(each.message))
        warnings.warn(each.message, stacklevel=4)
