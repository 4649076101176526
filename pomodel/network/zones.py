"""Zones: the groups of buses that results are added up for."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from pomodel.errors import InputError, listing, unknown
from pomodel.network.network import LABELS, check_known, label

OTHER = "other"
"""The zone of the buses that have none."""


def zone_of_each_bus(buses: pd.DataFrame, zones: Any) -> pd.Series:
    """Return each bus's zone. `zones` names a column, or lists the buses of each zone."""
    if isinstance(zones, str):
        known = buses.columns.intersection(LABELS)
        if zones not in known:
            raise unknown("column of the buses", zones, known, "zones")
        return buses[zones].replace("", OTHER)
    if not isinstance(zones, Mapping) or not zones:
        raise InputError(
            f'zones must name a column, as in "area", or be a table such as north = [1, 2], '
            f"not {zones!r}."
        )
    found = pd.Series(OTHER, buses.index, dtype=object)
    for zone, members in zones.items():
        if isinstance(members, str) or not isinstance(members, Iterable) or not list(members):
            raise InputError(f"Zone {zone} needs a list of buses, not {members!r}.")
        names = [label(bus) for bus in members]
        check_known("bus", names, buses.index, f"Zone {zone}")
        taken = [bus for bus in names if found[bus] != OTHER]
        if taken:
            raise InputError(f"Bus {listing(taken)} is in both {found[taken[0]]} and {zone}.")
        found[names] = str(zone)
    return found
