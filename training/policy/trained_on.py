"""What a policy was trained on, so that a day with less load or less security does not pass."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pomodel import System, checks
from pomodel.errors import InputError, listing, warn
from pomodel.network.changes import looks_like_a_change
from pomodel.network.system import layout_of
from training.data.features import varies
from training.data.history import History, demand_of, other_columns, timeline_of
from training.policy.seen import check_periods, periods_record

Details = Mapping[str, Any]

_NUMBERS = ("horizon", "period_seconds", "other_demand_mw")
"""The entries of the record that are numbers. Each of the others is a list of texts."""

_USUAL_SHARE = 0.75
"""A column that has no one value in this share of the periods is a series, and no rare change."""

_OF_THE_NETWORK = {
    "links": "free to use the DC link",
    "angle_limits": "held to the angle limits of",
    "ramps": "held to the ramps of",
    "storage": "free to use the storage",
}


def trained_on(system: System, history: History) -> dict[str, Any]:
    """The entry of a policy's `details`. A total demand that never changed needs no column."""
    layout = layout_of(system)
    record: dict[str, Any] = {"horizon": system.horizon_length, **_grid(system)}
    demand = demand_of(history)
    other_mw = demand.total_mw - history.forecast_mw[:, list(layout.demand_buses)].sum(axis=1)
    if demand.buses or varies(other_mw[:, None]).any():
        record["demand"] = demand.columns
    else:
        record["demand"] = []
        record["other_demand_mw"] = round(float(other_mw[0]), 6)
    changes = [name for name in other_columns(history) if name in layout.columns.places]
    timeline = timeline_of(history)
    further = {
        "period_seconds": timeline and timeline.step,
        "changes": changes,
        "series": [name for name in changes if _is_a_series(name, history.table[name])],
        "covariates": [name for name in history.covariates if looks_like_a_change(name)],
    }
    record |= {key: value for key, value in further.items() if value}
    return record | periods_record(history, {})


def _is_a_series(name: str, cells: pd.Series) -> bool:
    """Whether the column is needed in every period, as the output that a solar plant can give."""
    if name.startswith(("in_service_", "on_")):
        return False
    return bool(cells.value_counts(normalize=True, dropna=False).max() < _USUAL_SHARE)


def record_of(details: Details) -> Mapping[str, Any]:
    return details.get("trained_on", {})


def recorded(details: Details, key: str) -> list[str]:
    return record_of(details).get(key, [])


def check_record(details: Details) -> None:
    """Refuse a record that `trained_on` cannot have written."""
    for key, value in record_of(details).items():
        if key in _NUMBERS:
            checks.number(value, f"details.trained_on.{key}")
        elif not isinstance(value, list) or not all(isinstance(name, str) for name in value):
            raise InputError(f"details.trained_on.{key} must be a list of names.")
    check_periods(record_of(details))


def check_changes(details: Details, history: History) -> None:
    """Refuse periods that lack the state of the grid which the policy's history gave.

    A series is needed by name. Of the rare changes, such as outages, any one column will do.
    """
    lacking = [name for name in recorded(details, "series") if name not in history.table]
    changes = recorded(details, "changes")
    if not any(name in history.table for name in changes):
        lacking = changes
    if lacking:
        raise InputError(
            f"The policy's history changed the grid by {listing(lacking, 3)}, but these periods "
            "have no such column. Add it, with an empty cell where the network's value holds."
        )


def demand_columns(details: Details, features: Sequence[str]) -> list[str]:
    """Those of its history. A policy without that record shows some in its features."""
    in_features = [name for name in features if name.partition("_")[0] == "demand"]
    return record_of(details).get("demand", in_features)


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


def check_grid(details: Details, system: System) -> None:
    """Refuse a system that secures less than the policy's did. One that has more is fine.

    The network itself may have lost a line, a unit or a limit since. A dispatch is then right for
    the network as it is, so that gets at most a note.
    """
    now = _grid(system)
    network = system.network

    def lacking(key: str) -> list[str]:
        return sorted(set(recorded(details, key)) - set(now.get(key, ())))

    securable = network.lines.index.difference(system.outages_left_out)
    if lines := [name for name in lacking("outages") if name in securable]:
        raise _weaker(f"secured against the loss of {listing(lines)}", "contingencies")
    count = 0 if "outages" in record_of(details) else details.get("outages", 0)
    if len(system.outages) + len(system.outages_left_out) < count:
        raise _weaker(f"secured against {count:,} outages", "contingencies")
    units = [name for name in lacking("generator_outages") if name in network.generators.index]
    is_as_many = len(layout_of(system).ties.lost) >= len(recorded(details, "generator_outages"))
    # Another unit may have become the largest.
    if units and not (system.generator_outages == "largest" and is_as_many):
        raise _weaker(f"secured against the loss of {listing(units)}", "generator_outages")
    if lacking("physics"):
        raise _weaker("held to the physics of AC", "ac")
    for key, words in _OF_THE_NETWORK.items():
        if names := lacking(key):
            warn(
                f"In training, the dispatch was {words} {listing(names)}, which this network lacks."
            )


def _weaker(what: str, key: str) -> InputError:
    flag = "--" + key.replace("_", "-")
    return InputError(
        f"In training, the dispatch was {what}, but in this system it is not. Give the same {key} "
        f"in the study, in the System or with {flag}, or train a policy for this system."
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
