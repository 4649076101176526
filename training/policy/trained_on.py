"""What a policy was trained on, so that a day with less load or less security does not pass."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pomodel import System
from pomodel.errors import InputError, listing, warn
from pomodel.grid.changes import looks_like_a_change
from pomodel.grid.system import layout_of
from training.data.features import varies
from training.data.history import History, demand_of, other_columns
from training.data.steps import seconds_of

Details = Mapping[str, Any]
_MOST_STRETCHES = 100

_OF_THE_GRID = {
    "outages": "secured against the loss of",
    "links": "free to use the DC link",
    "angle_limits": "held to the angle limits of",
    "generator_outages": "secured against the loss of",
    "ramps": "held to the ramps of",
    "storage": "free to use the storage",
    "physics": "held to the physics of",
}


def trained_on(system: System, history: History) -> dict[str, list[str]]:
    """The entry of a policy's `details`. A total demand that never changed needs no column."""
    demand = demand_of(history)
    uncertain = history.forecast_mw[:, list(layout_of(system).demand_buses)].sum(axis=1)
    is_needed = bool(demand.buses) or varies((demand.total_mw - uncertain)[:, None]).any()
    record = {"demand": demand.columns if is_needed else [], **_grid(system)}
    places = layout_of(system).columns.places
    further = {
        "periods": _stretches(history),
        "changes": [name for name in other_columns(history) if name in places],
        "covariates": [name for name in history.covariates if looks_like_a_change(name)],
    }
    return record | {key: names for key, names in further.items() if names}


def _stretches(history: History) -> list[str]:
    """The first and the last time of each run of periods, in UTC if they have a zone."""
    if history.time is None or len(history) < 2:
        return []
    seconds = np.unique(seconds_of(history.time))
    gaps = np.diff(seconds, append=seconds[-1])
    widest = np.argsort(-gaps, kind="stable")[:_MOST_STRETCHES]
    parts = np.split(
        seconds.astype("M8[s]"), np.sort(widest[gaps[widest] > 2 * np.median(gaps)]) + 1
    )
    return [f"{part[0]}/{part[-1]}" for part in parts]


def seen_in_training(details: Details, history: History) -> int:
    """How many of the periods lie within those that a policy was trained on."""
    if history.time is None:
        return 0
    times, count = seconds_of(history.time).astype("M8[s]").astype(str), 0
    for stretch in recorded(details, "periods"):
        first, _, last = stretch.partition("/")
        count += int(((times >= first) & (times <= last)).sum())
    return count


def recorded(details: Details, key: str) -> list[str]:
    return details.get("trained_on", {}).get(key, [])


def warn_of_lost_changes(details: Details, history: History) -> None:
    """A lack of all such columns is more likely an oversight than a day without any change."""
    names = recorded(details, "changes")
    if names and not any(name in history.table for name in names):
        warn(
            f"The policy's history changed the grid by {listing(names, 3)}, but these periods have "
            "no such column, so they keep the network's values."
        )


def check_record(details: Details) -> None:
    for key, names in details.get("trained_on", {}).items():
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise InputError(f"details.trained_on.{key} must be a list of names.")


def demand_columns(details: Details, features: Sequence[str]) -> list[str]:
    """Those of its history. A policy without that record shows some in its features."""
    in_features = [name for name in features if name.partition("_")[0] == "demand"]
    return details.get("trained_on", {}).get("demand", in_features)


def check_buses(columns: Sequence[str], history: History) -> None:
    """A bus without a column has no demand, so one that the training had must not be left out."""
    if not demand_of(history).buses:
        return
    lacking = [name for name in columns if name != "demand" and name not in history.table]
    if lacking:
        raise InputError(
            f"The periods have no column {listing(lacking)}, but the policy's history had. That "
            "load would be lost. Add the column, with 0 if there is none."
        )


def warn_of_another_grid(details: Details, system: System) -> None:
    if details.get("outages") and not system.outages:
        warn(
            "The policy was trained with contingencies, but this system has none, so its "
            "dispatch is not secured against outages. Give the same contingencies here."
        )
    elif "trained_on" in details:
        now = _grid(system)
        for key in _OF_THE_GRID:
            if lacking := sorted(set(recorded(details, key)) - set(now.get(key, ()))):
                warn(
                    f"In training, the dispatch was {_OF_THE_GRID[key]} {listing(lacking)}, but in "
                    "this system it is not. Give the same options here."
                )
    elif len(system.outages) < details.get("outages", 0):
        warn(
            f"The policy was trained with {details['outages']:,} outages, but this system has only "
            f"{len(system.outages):,}. Give the same contingencies here."
        )


def _grid(system: System) -> dict[str, list[str]]:
    lines = system.network.lines
    is_limited = np.isfinite(lines.min_angle_deg) | np.isfinite(lines.max_angle_deg)
    ties = layout_of(system).ties
    tied = {
        "generator_outages": ties.lost,
        "ramps": sorted({*ties.rising, *ties.falling}),
        "storage": list(ties.storage.index),
        "physics": ["AC"] if system.ac else [],
    }
    return {
        "outages": list(system.outages),
        "links": list(system.network.links.index),
        "angle_limits": list(lines.index[is_limited]),
    } | {key: names for key, names in tied.items() if names}
