"""Checks of what a table's columns, and the network's snapshots, do to the grid of each period."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pomodel import System
from pomodel.errors import listing, warn
from pomodel.network.differences import check_needs_no_snapshot, check_steady_demand
from pomodel.network.layout import Layout
from pomodel.network.period_batch import Periods
from pomodel.network.periods import note_odd_changes
from pomodel.network.system import layout_of
from sensitivity.core import Array
from training.data.grid_state import OUT, SPARE, grid_state, is_state, peaks
from training.data.history import History, changes_in, horizons_of, other_columns, periods_in

_BATCH_ROWS = 1000


def context_batches(history: History, system: System) -> Iterator[Periods]:
    """The contexts of a whole history in batches, so that they are not all in memory."""
    rows = np.arange(len(history))
    for first in range(0, len(history), _BATCH_ROWS):
        yield periods_in(history, system, rows[first : first + _BATCH_ROWS])


def has_snapshots(history: History, system: System) -> bool:
    """Whether the network has snapshots at the history's times."""
    snapshots = layout_of(system).snapshots
    return snapshots is not None and snapshots.rows_at(history.time) is not None


def has_changes(history: History, system: System) -> bool:
    """Whether snapshots or columns change the grid from period to period."""
    return has_snapshots(history, system) or bool(changes_in(history, layout_of(system), [0]))


def with_state(history: History, system: System) -> pd.DataFrame:
    """The table with the columns of `grid_state`. Making them also checks every period."""
    layout = layout_of(system)
    batches = [grid_state(layout, batch) for batch in context_batches(history, system)]
    state = pd.concat(batches, ignore_index=True).fillna(0.0)
    if system.horizon_length > 1:
        horizons = horizons_of(history, system.horizon_length).rows
        state = state.join(peaks(layout, state[SPARE].to_numpy(), history.forecast_mw, horizons))
    own = history.table.drop(columns=list(filter(is_state, history.table)))
    table = pd.concat([own, state.set_axis(own.index)], axis=1)
    table.attrs = history.table.attrs
    return table


def check_grid(history: History, system: System, where: str) -> pd.DataFrame:
    """Check each period's grid, and return the table, with the grid's state if that matters.

    It does where periods differ in their grid, or are planned together.
    """
    layout = layout_of(system)
    layout.columns.check(other_columns(history), where)
    changes = changes_in(history, layout, slice(None))
    uses_snapshots = has_snapshots(history, system)
    if layout.snapshots is not None and not uses_snapshots:
        check_needs_no_snapshot(layout, changes)
    if uses_snapshots and history.time is not None and history.timezone not in (None, "UTC"):
        warn(f"Snapshots have no zone, so the network's are taken to be in {history.time.tz}.")
    needs_state = system.horizon_length > 1 or any(map(is_state, history.table))
    if not (needs_state or uses_snapshots or changes):
        if layout.demand_buses:
            for _ in context_batches(history, system):
                pass  # This refuses a demand's forecast that does not fit the other columns.
        return history.table
    note_odd_changes(layout, changes)
    table = with_state(history, system)
    if layout.limits.has_outages:
        _warn_of_islanding(history, table, layout)
    return table


def _warn_of_islanding(history: History, table: pd.DataFrame, layout: Layout) -> None:
    """Warn of periods whose lines out of service let a further outage split the grid."""
    lines = layout.network.lines.index
    flagged = np.flatnonzero((OUT + lines).isin(table.columns))
    is_out = table[OUT + lines[flagged]].to_numpy(dtype=bool)
    topologies, topology_of_row = np.unique(is_out, axis=0, return_inverse=True)
    bridges = [layout.splitting_without(tuple(flagged[each].tolist())) for each in topologies]
    has_bridges = np.array([len(each) > 0 for each in bridges])
    rows = np.flatnonzero(has_bridges[topology_of_row])
    if len(rows):
        warn(
            f"In {len(rows):,} periods, first in row {history.label(rows[0])}, lines are out of "
            "service, so that further outages would split the grid. Those are left out there: "
            f"line {listing(lines[np.unique(np.concatenate(bridges))])}."
        )


def other_demand_of(
    system: System, time: pd.DatetimeIndex | None, may_assume: bool
) -> Array | float | None:
    """The demand of the buses that no resource of demand covers; None if it is not known.

    Snapshots give it. Beside resources of demand, `may_assume` lets the network's own serve.
    """
    layout = layout_of(system)
    buses = layout.network.buses
    is_other = np.ones(len(buses), dtype=bool)
    for covered in layout.demand_buses.values():
        is_other &= ~covered
    if layout.snapshots is not None:
        rows = layout.snapshots.rows_at(time)
        if rows is not None:
            return layout.snapshots.demand_at(rows, buses.index[is_other]).sum(axis=1)
    nominal = buses.demand_mw[is_other]
    if not layout.demand_buses or (nominal.any() and not may_assume):
        return None
    check_steady_demand(layout, is_other)
    if nominal.any():
        warn(
            "There is no column 'demand', so the buses that no resource of demand covers have the "
            f"network's, {nominal.sum():,.6g} MW."
        )
    return nominal.sum()
