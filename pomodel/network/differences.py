"""Refuse to let one snapshot stand for others that differ from it in what a period takes."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.network.changes import Quantity, Snapshots, varying
from pomodel.network.intertemporal import SWITCHING_COSTS
from pomodel.network.layout import Layout
from sensitivity.core import Array, Index, Mask

TO_PIN = "pin one for all periods with snapshot or --snapshot"


def check_needs_no_snapshot(layout: Layout, columns: Mapping[str, Array]) -> None:
    """Refuse periods without a snapshot if they need a series that their `columns` do not give."""
    if layout.snapshots is None:
        return
    if layout.snapshots.refusal:
        raise _snapshot_error(layout.snapshots, layout.snapshots.refusal)
    stated = defaultdict(list)
    for column, cells in columns.items():
        quantity, position = layout.columns.places[column]
        if not np.isnan(cells).any():
            stated[quantity].append(layout.names[quantity[0]][position])
    differences = []
    for quantity, table in series_in_use(layout):
        taken = table.drop(columns=stated[quantity], errors="ignore")
        if len(taken.columns):
            differences.append(_describe(quantity, taken))
    if differences:
        raise _snapshot_error(layout.snapshots, f"They differ in {'; '.join(differences[:3])}.")


def check_steady_demand(layout: Layout, buses: Mask) -> None:
    """Refuse periods without a snapshot if the snapshots differ in the demand of these buses."""
    if layout.snapshots is None:
        return
    demand = varying(layout.snapshots.demand_mw.filter(layout.network.buses.index[buses]))
    if len(demand.columns):
        cause = f"They differ in {_describe(('bus', 'demand'), demand)}."
        raise _snapshot_error(layout.snapshots, cause)


def _snapshot_error(snapshots: Snapshots, cause: str) -> InputError:
    return InputError(
        f"The network has {len(snapshots.weights):,} snapshots, and no period has the time of one. "
        f"{cause} Give the periods the times of snapshots, or {TO_PIN}. "
        "`solve --snapshots all` solves them all."
    )


def difference_between(layout: Layout, rows: Index, others: Index, of_demand: bool) -> str | None:
    """Name a series in which a snapshot at `rows` differs from its partner among the `others`."""
    assert layout.snapshots is not None
    tables = list(series_in_use(layout))
    if of_demand:
        tables.append((("bus", "demand"), layout.snapshots.demand_mw))
    for quantity, table in tables:
        is_same = np.isclose(table.iloc[rows], table.iloc[others], equal_nan=True).all(axis=0)
        if not is_same.all():
            return _describe(quantity, table.loc[:, ~is_same])
    return None


def series_in_use(layout: Layout) -> Iterator[tuple[Quantity, pd.DataFrame]]:
    """Yield the network's series other than demand, for the elements that the system needs."""
    assert layout.snapshots is not None
    intertemporal = layout.intertemporal
    for quantity, table in layout.snapshots.series.items():
        yield quantity, table.filter(layout.names[quantity[0]])
    elements = {
        "unit": list(dict.fromkeys([*intertemporal.rising, *intertemporal.falling])),
        "link": intertemporal.ramped_links.index,
        "storage": intertemporal.storage.index,
    }
    for (kind, column), table in layout.snapshots.intertemporal.items():
        names = intertemporal.switched if column in SWITCHING_COSTS else elements[kind]
        yield (kind, column), table.filter(names)


def _describe(quantity: Quantity, table: pd.DataFrame) -> str:
    kind, what = quantity
    return f"the {'status' if what == 'on' else what} of {kind} {listing(table.columns, 3)}"
