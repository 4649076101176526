"""Refuse to let one snapshot stand for others that differ from it in what a period takes."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.network.changes import Quantity, Snapshots, varying
from pomodel.network.layout import Layout
from pomodel.network.ties import SWITCHING_COSTS
from sensitivity.sparse import Array, Index, Mask

TO_PIN = "pin one for all periods with snapshot or --snapshot"


def check_needs_no_snapshot(layout: Layout, columns: Mapping[str, Array]) -> None:
    """For periods that have no snapshot. Their own `columns` of changes may stand in for series."""
    if layout.snapshots is None:
        return
    if layout.snapshots.refusal:
        raise _needs_a_snapshot(layout.snapshots, layout.snapshots.refusal)
    stated = defaultdict(list)
    for column, cells in columns.items():
        quantity, position = layout.columns.places[column]
        if not np.isnan(cells).any():
            stated[quantity].append(layout.names[quantity[0]][position])
    differences = []
    for quantity, table in series_in_use(layout):
        taken = table.drop(columns=stated[quantity], errors="ignore")
        if len(taken.columns):
            differences.append(_said(quantity, taken))
    if differences:
        raise _needs_a_snapshot(layout.snapshots, f"They differ in {'; '.join(differences[:3])}.")


def check_steady_demand(layout: Layout, buses: Mask) -> None:
    """For periods that have no snapshot, and take the demand of these buses from the network."""
    if layout.snapshots is None:
        return
    demand = varying(layout.snapshots.demand_mw.filter(layout.network.buses.index[buses]))
    if len(demand.columns):
        cause = f"They differ in {_said(('bus', 'demand'), demand)}."
        raise _needs_a_snapshot(layout.snapshots, cause)


def _needs_a_snapshot(snapshots: Snapshots, cause: str) -> InputError:
    return InputError(
        f"The network has {len(snapshots.weights):,} snapshots, and no period has the time of one. "
        f"{cause} Give the periods the times of snapshots, or {TO_PIN}. "
        "`solve --snapshots all` solves them all."
    )


def difference_between(layout: Layout, rows: Index, others: Index, of_demand: bool) -> str | None:
    """Something in which a snapshot at these `rows` differs from its partner among the `others`."""
    assert layout.snapshots is not None
    tables = list(series_in_use(layout))
    if of_demand:
        tables.append((("bus", "demand"), layout.snapshots.demand_mw))
    for quantity, table in tables:
        is_same = np.isclose(table.iloc[rows], table.iloc[others], equal_nan=True).all(axis=0)
        if not is_same.all():
            return _said(quantity, table.loc[:, ~is_same])
    return None


def series_in_use(layout: Layout) -> Iterator[tuple[Quantity, pd.DataFrame]]:
    """The network's series other than demand, for the elements that this system uses them for."""
    assert layout.snapshots is not None
    ties = layout.ties
    for quantity, table in layout.snapshots.series.items():
        yield quantity, table.filter(layout.names[quantity[0]])
    tied = {
        "unit": list(dict.fromkeys([*ties.rising, *ties.falling])),
        "link": ties.ramped_links.index,
        "storage": ties.storage.index,
    }
    for (kind, column), table in layout.snapshots.tied.items():
        names = ties.switched if column in SWITCHING_COSTS else tied[kind]
        yield (kind, column), table.filter(names)


def _said(quantity: Quantity, table: pd.DataFrame) -> str:
    kind, what = quantity
    return f"the {'status' if what == 'on' else what} of {kind} {listing(table.columns, 3)}"
