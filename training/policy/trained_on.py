"""What a policy was trained on, so that a day with less load or less security does not pass."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pomodel import System
from pomodel.errors import InputError, listing, warn
from pomodel.network.changes import looks_like_a_change
from pomodel.network.system import layout_of
from pomodel.validation import Number, validate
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
"""How a warning words each part of the record that a network may have lost since."""


def trained_on(system: System, history: History) -> dict[str, Any]:
    """The entry `trained_on` of a policy's details: its grid, its columns and its periods."""
    layout = layout_of(system)
    record: dict[str, Any] = {"horizon": system.horizon_length, **_grid_record(system)}
    demand = demand_of(history)
    uncertain_mw = history.forecast_mw[:, list(layout.demand_buses)].sum(axis=1)
    other_mw = demand.total_mw - uncertain_mw
    if demand.buses or varies(other_mw[:, None]).any():
        record["demand"] = demand.columns
    else:  # A total demand that never changed needs no column.
        record["demand"] = []
        record["other_demand_mw"] = round(float(other_mw[0]), 6)
    changes = [name for name in other_columns(history) if name in layout.columns.places]
    timeline = timeline_of(history)
    optional = {
        "period_seconds": None if timeline is None else timeline.step,
        "changes": changes,
        "series": [name for name in changes if _is_a_series(name, history.table[name])],
        "covariates": [name for name in history.covariates if looks_like_a_change(name)],
    }
    record |= {key: value for key, value in optional.items() if value}
    return record | periods_record(history, {})


def _is_a_series(name: str, cells: pd.Series) -> bool:
    """Whether the column is needed in every period, as the output that a solar plant can give."""
    if name.startswith(("in_service_", "on_")):
        return False
    return bool(cells.value_counts(normalize=True, dropna=False).max() < _USUAL_SHARE)


def record_of(details: Details) -> Mapping[str, Any]:
    """What a policy was trained on. It is empty for a policy that was put together by hand."""
    return details.get("trained_on", {})


def recorded(details: Details, key: str) -> list[str]:
    """One list of names from the record of what a policy was trained on."""
    return record_of(details).get(key, [])


def check_record(details: Details) -> None:
    """Refuse a record that `trained_on` cannot have written."""
    record = validate(dict[str, Any], record_of(details), "details.trained_on")
    for key, value in record.items():
        validate(Number if key in _NUMBERS else list[str], value, f"details.trained_on.{key}")
    check_periods(record)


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
    """The columns of demand in a policy's history, or without a record, those in its features."""
    in_features = [name for name in features if name.partition("_")[0] == "demand"]
    return record_of(details).get("demand", in_features)


def check_buses(columns: Sequence[str], history: History) -> None:
    """Refuse periods that lack one of these columns of demand, since that bus would have none."""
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
    now = _grid_record(system)
    _check_line_outages(details, system)
    _check_generator_outages(details, system, now.get("generator_outages", []))
    if _lacking(details, "physics", now.get("physics", [])):
        raise _less_secure("held to the physics of AC", "ac")
    for key, words in _OF_THE_NETWORK.items():
        names = _lacking(details, key, now.get(key, []))
        if names:
            warn(
                f"In training, the dispatch was {words} {listing(names)}, which this network lacks."
            )


def _check_line_outages(details: Details, system: System) -> None:
    securable = system.network.lines.index.difference(system.outages_left_out)
    lines = [name for name in _lacking(details, "outages", system.outages) if name in securable]
    if lines:
        raise _less_secure(f"secured against the loss of {listing(lines)}", "contingencies")
    if "outages" not in record_of(details):
        count = details.get("outages", 0)
        if len(system.outages) + len(system.outages_left_out) < count:
            raise _less_secure(f"secured against {count:,} outages", "contingencies")


def _check_generator_outages(details: Details, system: System, secured: Sequence[str]) -> None:
    secures_as_many = len(secured) >= len(recorded(details, "generator_outages"))
    if system.generator_outages == "largest" and secures_as_many:
        return  # Another unit may have become the largest.
    lacking = _lacking(details, "generator_outages", secured)
    units = [name for name in lacking if name in system.network.generators.index]
    if units:
        raise _less_secure(f"secured against the loss of {listing(units)}", "generator_outages")


def _lacking(details: Details, key: str, present: Sequence[str]) -> list[str]:
    """The names that the record has under a key, and that are not `present` now."""
    return sorted(set(recorded(details, key)) - set(present))


def _less_secure(what: str, key: str) -> InputError:
    flag = "--" + key.replace("_", "-")
    return InputError(
        f"In training, the dispatch was {what}, but in this system it is not. Give the same {key} "
        f"in the study, in the System or with {flag}, or train a policy for this system."
    )


def _grid_record(system: System) -> dict[str, list[str]]:
    """The names of a system's outages, links, storage and limited elements."""
    lines = system.network.lines
    has_angle_limit = np.isfinite(lines.min_angle_deg) | np.isfinite(lines.max_angle_deg)
    intertemporal = layout_of(system).intertemporal
    record = {
        "outages": list(system.outages),
        "links": list(system.network.links.index),
        "angle_limits": list(lines.index[has_angle_limit]),
    }
    optional = {
        "generator_outages": intertemporal.lost,
        "ramps": sorted({*intertemporal.rising, *intertemporal.falling}),
        "storage": list(intertemporal.storage.index),
        "physics": ["AC"] if system.ac else [],
    }
    return record | {key: names for key, names in optional.items() if names}
