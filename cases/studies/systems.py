"""Build the system that a study file describes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases.studies.study_file import StudyFile, Table
from pomodel import InputError, Network, Resource, System, read_network
from pomodel.errors import unknown

_PLANNING_KEYS = (
    "contingencies",
    "horizon",
    "commitment",
    "quick_start",
    "reserve_minutes",
    "generator_outages",
    "mip_gap",
    "mip_seconds",
)
"""The keys of a study file that `System` takes under the same names."""

_UNIT_STATE = ["up_hours_before", "down_hours_before", "output_before_mw"]
_STORAGE_STATE = ["initial_mwh", "cyclic"]


def build_system(file: StudyFile, like: Sequence[Resource] = ()) -> System:
    """Read a study's network, and add its units, storage, reserve offers and resources.

    An uncertain demand without a capacity takes that of its namesake in `like`, if it has one.
    """
    network = read_network(
        file.network_path,
        dc_lines=file.dc_lines,
        angle_limits=file.angle_limits,
        global_constraints=file.global_constraints,
        snapshot=file.snapshot,
        scenario=file.scenario,
        real_units=file.real_units,
        ac=file.ac,
    )
    planning = {key: getattr(file, key) for key in _PLANNING_KEYS}
    planning = {key: value for key, value in planning.items() if value is not None}
    try:
        network = _with_units_and_storage(network, file)
        network = _with_reserve_offers(network, file)
        resources = [_build_resource(entry, network, like) for entry in file.resource]
        return System(network, resources, file.prices, zones=file.zones, ac=file.ac, **planning)
    except InputError as error:
        raise InputError(f"{file.path}: {error}") from None


def build_bare_system(path: Path, **options: Any) -> System:
    """The system of a network file alone. The options are keys that a study file may have."""
    planning = {key: options.pop(key) for key in _PLANNING_KEYS if key in options}
    network = read_network(path, **options)
    return System(network, ac=options.get("ac", False), **planning)


def _with_units_and_storage(network: Network, file: StudyFile) -> Network:
    if not file.unit and not file.storage:
        return network
    for name in (entry["name"] for entry in file.storage):
        if name in network.generators.index and name not in network.storage.index:
            raise InputError(f"[[storage]] {name} has the name of a generator. Choose another.")
    units = _overlay(network.units, file.unit, _UNIT_STATE)
    storage = _overlay(network.storage, file.storage, _STORAGE_STATE)
    return replace(network, units=units, storage=storage)


def _overlay(table: pd.DataFrame, entries: list[Table], state_keys: list[str]) -> pd.DataFrame:
    """Put the values of a study's entries in the place of those in a network's table.

    The keys of an initial state only make sense together, so any of them replaces them all.
    """
    given = pd.DataFrame(entries, dtype=object)
    if entries:
        given = given.set_index("name").rename_axis(None)
    table = table.astype(object).reindex(table.index.union(given.index, sort=False))
    has_state = given.reindex(columns=state_keys).notna().any(axis=1)
    table.loc[given.index[has_state], state_keys] = np.nan
    for column, cells in given.items():
        values = cells.dropna()
        table.loc[values.index, column] = values
    return table


def _with_reserve_offers(network: Network, file: StudyFile) -> Network:
    generators = network.generators.copy()
    for name, price in file.reserve_price.items():
        _check_generator(name, network, "reserve_price")
        generators.loc[name, "reserve_price"] = price
    for name in file.no_reserve:
        _check_generator(name, network, "no_reserve")
        generators.loc[name, "reserve_eligible"] = False
    return replace(network, generators=generators)


def _build_resource(entry: Table, network: Network, like: Sequence[Resource]) -> Resource:
    defaults: Table = {}
    if "replaces" in entry:
        replaced = entry["replaces"]
        _check_generator(replaced, network, f"Resource {entry['name']}")
        defaults["bus"] = network.generators.bus[replaced]
        defaults["capacity_mw"] = _capacity_mw(network, replaced, entry.get("kind"))
    if entry.get("kind") == "demand":
        for other in like:
            if other.name == entry["name"] and other.kind == "demand":
                defaults["capacity_mw"] = other.capacity_mw
    return Resource(**(defaults | entry))


def _capacity_mw(network: Network, generator: str, kind: str | None) -> float:
    """The size of a resource that replaces a generator.

    It is PyPSA's `p_nom`, a fixed `sgen`'s rating, or else the generator's largest output.
    """
    if kind == "load":
        return float(-network.generators.pmin_mw[generator])
    if generator in network.nameplate_mw:
        return float(network.nameplate_mw[generator])
    return float(network.generators.pmax_mw[generator])


def _check_generator(name: str, network: Network, where: str) -> None:
    if name not in network.generators.index:
        raise unknown("generator", name, network.generators.index, where)
