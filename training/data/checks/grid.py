"""Checks of what a table's columns, and the network's snapshots, do to the grid of each period."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pomodel import Context, Resource, System
from pomodel.errors import listing, warn
from pomodel.network.differences import check_needs_no_snapshot, check_steady_demand
from pomodel.network.layout import Layout
from pomodel.network.periods import note_odd_changes
from pomodel.network.resources import lines_out
from pomodel.network.system import layout_of
from training.data.checks.demand import bus_columns
from training.data.grid_state import SPARE, grid_state, is_state, peaks
from training.data.history import (
    History,
    changes_in,
    contexts,
    horizons_of,
    other_columns,
    resource_columns,
)

_ROWS_AT_ONCE = 1000


def each_part(history: History, system: System) -> Iterator[list[Context]]:
    """The contexts of a whole history, without holding them all."""
    for first in range(0, len(history), _ROWS_AT_ONCE):
        yield contexts(history, system, np.arange(first, min(first + _ROWS_AT_ONCE, len(history))))


def has_snapshots(history: History, system: System) -> bool:
    """Whether the network has snapshots at the history's times."""
    snapshots = layout_of(system).snapshots
    return snapshots is not None and snapshots.rows_at(history.time) is not None


def has_changes(history: History, system: System) -> bool:
    return has_snapshots(history, system) or bool(changes_in(history, layout_of(system), [0]))


def with_state(history: History, system: System) -> pd.DataFrame:
    """The table with the columns of `grid_state`. Making them also checks every period."""
    parts = [grid_state(layout_of(system), part) for part in each_part(history, system)]
    state, table = pd.concat(parts, ignore_index=True).fillna(0.0), history.table
    if system.horizon_length > 1:
        spare, horizons = state[SPARE].to_numpy(), horizons_of(history, system.horizon_length).rows
        state = state.join(peaks(layout_of(system), spare, history.forecast_mw, horizons))
    kept = table.drop(columns=[name for name in table if is_state(name)])
    found = pd.concat([kept, state.set_axis(table.index)], axis=1)
    found.attrs = table.attrs
    return found


def checked_grid(history: History, system: System, where: str) -> pd.DataFrame:
    """The history's table, with the grid's state where periods differ in it or are tied."""
    layout = layout_of(system)
    layout.columns.check(other_columns(history), where)
    if layout.snapshots is not None:
        if layout.snapshots.rows_at(history.time) is None:
            check_needs_no_snapshot(layout, changes_in(history, layout, slice(None)))
        elif history.time is not None and (history.timezone or "UTC") != "UTC":
            warn(f"Snapshots have no zone, so the network's are taken to be in {history.time.tz}.")
    has_state = system.horizon_length > 1 or any(map(is_state, history.table))
    if not (has_state or has_changes(history, system)):
        for _ in each_part(history, system) if layout.demand_buses else ():
            pass  # A demand's forecast must fit the other columns of demand.
        return history.table
    note_odd_changes(layout, changes_in(history, layout, slice(None)))
    table = with_state(history, system)
    if layout.limits.has_outages:
        _note_splitting(history, system, layout)
    return table


def _note_splitting(history: History, system: System, layout: Layout) -> None:
    """With some lines out, the loss of another may split the grid."""
    outs = [lines_out(context) for part in each_part(history, system) for context in part]
    more = {out: layout.splitting_without(out) for out in set(outs)}
    if rows := [row for row, out in enumerate(outs) if len(more[out])]:
        lines = layout.network.lines.index[np.unique(np.concatenate(list(more.values())))]
        warn(
            f"In {len(rows):,} periods, first in row {history.label(rows[0])}, lines are out of "
            "service, so that further outages would split the grid. Those are left out there: "
            f"line {listing(lines)}."
        )


def implied_demand(
    table: pd.DataFrame,
    time: pd.DatetimeIndex | None,
    resources: Sequence[Resource],
    system: System | None,
    may_assume: bool = False,
) -> pd.Series | None:
    """The total that snapshots and resources of demand give a table without any, if they do.

    With `may_assume`, buses that neither covers have the network's demand.
    """
    names = {j: f"{r.name}_forecast" for j, r in enumerate(resources) if r.kind == "demand"}
    given = bus_columns(table, resource_columns([each.name for each in resources]))
    if "demand" in table or given or not set(names.values()) <= set(table):
        return None
    forecasts = table[list(names.values())].apply(pd.to_numeric, errors="coerce")
    covered = forecasts.sum(axis=1, skipna=False)
    if system is None:
        return covered if any(not resources[j].buses for j in names) else None
    layout = layout_of(system)
    rest = ~np.any([np.zeros(len(layout.shunt_mw), bool), *layout.demand_buses.values()], axis=0)
    if layout.snapshots and (rows := layout.snapshots.rows_at(time)) is not None:
        uncovered = layout.snapshots.demand_at(rows, layout.network.buses.index[rest])
        return covered + uncovered.sum(axis=1)
    nominal = layout.network.buses.demand_mw[rest]
    if names and (may_assume or not nominal.any()):
        check_steady_demand(layout, rest)
    if names and nominal.any() and may_assume:
        warn(
            "There is no column 'demand', so the buses that no resource of demand covers have the "
            f"network's, {nominal.sum():,.6g} MW."
        )
    return covered + nominal.sum() if names and (may_assume or not nominal.any()) else None
