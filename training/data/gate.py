"""The one way in for periods: files, DataFrames and histories all get the same checks here.

A history remembers the checks that it has passed, and hands that on to its parts. So each note is
given once, and a calm day of a good history is not taken for one in the wrong unit.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel import Resource, System
from pomodel.errors import InputError, listing, warn
from pomodel.grid.system import layout_of
from training.data.checks.agreement import note_disagreements
from training.data.checks.demand import ACTUAL_DEMAND, unused_actual_demand
from training.data.checks.grid import checked_grid, has_snapshots, implied_demand
from training.data.checks.leaks import check_covariates
from training.data.checks.plausibility import check_not_per_unit, placeholders, within_capacity
from training.data.checks.repeats import note_repeats
from training.data.ensembles import ensemble_columns, has_ensemble, summary
from training.data.history import (
    History,
    as_history,
    bus_demand,
    demand_of,
    demand_shares,
    in_order,
    passed,
    resource_columns,
    summary_names,
    times_of,
    with_table,
)
from training.data.origin import GIVEN, Origin
from training.data.steps import is_clock_change

_CALM_PAST_ROWS = 23
_CALM_CONTEXT_ROWS = 1_000
"""So many rows may all be below 1 MW before that counts as the wrong unit."""

_TABLE, _BUSES, _TOTAL, _PAST = "table", "buses", "total", "past"
"""The checks that a history can have passed, besides one for each (column, capacity) and grid."""


class Site(NamedTuple):
    """What periods are meant for. `shares` and `nominal_mw` are those of the `system`, if any."""

    resources: Sequence[Resource]
    covariates: Sequence[str] = ()
    shares: pd.Series | None = None
    nominal_mw: float = 0.0
    system: System | None = None

    @property
    def names(self) -> list[str]:
        return [resource.name for resource in self.resources]


class Read(NamedTuple):
    """What a reader knows of its files: the place of a row and of each column, and its notes."""

    origin: Origin
    origins: Mapping[str, Origin]
    notes: Sequence[str]


def site_of(system: System, covariates: Sequence[str] = ()) -> Site:
    nominal = float(system.network.buses.demand_mw.sum())
    return Site(system.resources, covariates, demand_shares(system), nominal, system)


def checked_contexts(
    periods: History | pd.DataFrame, site: Site, actuals: bool = False, read: Read | None = None
) -> History:
    """Periods to dispatch, in their order. With `actuals`, any that they have are checked too."""
    kinds = ("forecast", "actual") if actuals else ("forecast",)
    history = _checked(_as_history(periods, site), site, kinds, _CALM_CONTEXT_ROWS, read)
    given = [each for each in site.resources if ensemble_columns(each, history.table)]
    return _with_ensembles(history, given, read)


def checked_past(periods: History | pd.DataFrame, site: Site, read: Read | None = None) -> History:
    """Periods to learn from. A DataFrame is put in order of time."""
    history = _as_history(periods, site)
    history = in_order(history) if isinstance(periods, pd.DataFrame) else history
    if history.time is None and site.system is not None and site.system.horizon_length > 1:
        raise InputError(
            "To learn with a horizon, the history needs times. Made-up data have none."
        )
    history.columns(resource_columns(history.resources))  # Refuses an actual that is missing.
    history = _checked(history, site, ("forecast", "actual"), _CALM_PAST_ROWS, read)
    history = _with_ensembles(history, [*filter(has_ensemble, site.resources)], read)
    if _PAST not in passed(history):
        check_covariates(history)
        _note_faults_in_time(in_order(history), site, read)
    return _marked(history, {_PAST})


def trusted(history: History, resources: Sequence[Resource]) -> History:
    """For periods that were made here, and need no check."""
    columns = {
        (column, resource.capacity_mw)
        for resource in resources
        for column in resource_columns([resource.name])
    }
    return _marked(history, {_TABLE, _BUSES, _TOTAL, _PAST, *columns})


def _as_history(periods: History | pd.DataFrame, site: Site) -> History:
    if isinstance(periods, pd.DataFrame) and len(periods) and "demand" not in periods:
        total = implied_demand(periods, times_of(periods), site.resources, site.system, True)
        periods = periods if total is None else periods.assign(demand=total)
    return as_history(periods, site.names, site.covariates)


def _checked(
    history: History, site: Site, kinds: Sequence[str], calm_rows: int, read: Read | None
) -> History:
    clipped, done = {}, set[Hashable]()
    for resource in site.resources:
        own = [f"{resource.name}_{kind}" for kind in kinds]
        for column in (*own, *ensemble_columns(resource, history.table)):
            if column in history.table and (column, resource.capacity_mw) not in passed(history):
                origin = GIVEN if read is None else read.origins[column]
                values = _numbers(history.table[column], origin)
                if column in own:  # A low quantile may well be 0 throughout.
                    check_not_per_unit(values, resource, origin, calm_rows)
                if not (inside := within_capacity(values, resource, origin)).equals(values):
                    clipped[column] = inside.to_numpy()
                done.add((column, resource.capacity_mw))
    if _TABLE not in passed(history):
        for note in _notes(history) if read is None else read.notes:
            warn(note)
    if clipped:
        history = with_table(history, history.table.assign(**clipped))
    origin = GIVEN if read is None else read.origin
    done |= _check_demand(history, site, origin)
    if site.system is not None and (token := layout_of(site.system).token) not in passed(history):
        history = with_table(history, checked_grid(history, site.system, origin.name), [token])
    return _marked(history, {_TABLE, *done})


def _with_ensembles(history: History, resources: Sequence[Resource], read: Read | None) -> History:
    """With the summary of each resource's quantiles or members."""
    origin = GIVEN if read is None else read.origin
    for resource in resources:
        token = resource.name, resource.quantiles, resource.members
        if token not in passed(history):
            columns = summary(history, resource, origin)
            center = columns[summary_names([resource.name])[0]]
            middle = history.table[f"{resource.name}_forecast"].astype(float) + center
            if middle.max() <= 1.5 < 0.1 * (middle - center).max():
                raise InputError(
                    f"{origin.name}: the quantiles or members of {resource.name} are at most "
                    f"{middle.max():.2g}. Give them as outputs in MW."
                )
            history = with_table(history, history.table.assign(**columns), [token])
    return history


def _marked(history: History, done: set[Hashable]) -> History:
    return history if done <= passed(history) else with_table(history, history.table, done)


def _numbers(cells: pd.Series, origin: Origin) -> pd.Series:
    """NaN where a cell is empty."""
    values = pd.to_numeric(cells, errors="coerce").astype(float)
    for row, cell in cells[cells.notna() & values.isna()].head(1).items():
        raise InputError(f"{origin.at(row, cells.name)}: {cell!r} must be a number, or be empty.")
    return values


def _notes(history: History) -> list[str]:
    """Those that a reader gives on its files."""
    notes: list[str] = []
    for name in (*demand_of(history).columns, *history.covariates):
        if name in history.table:
            notes += placeholders(pd.to_numeric(history.table[name], errors="coerce"), GIVEN)
    if ACTUAL_DEMAND in history.table and "demand" not in history.resources:
        notes.append(unused_actual_demand(GIVEN))
    return notes


def _check_demand(history: History, site: Site, origin: Origin) -> set[Hashable]:
    """Against as much of the network as is known. Returns the checks that were made."""
    if site.shares is None:
        return set()
    demand = demand_of(history)
    uses_snapshots = site.system is not None and has_snapshots(history, site.system)
    if demand.buses or not uses_snapshots:
        bus_demand(history, site.shares, [0])  # Refuses a column for an unknown bus.
    if demand.buses and not uses_snapshots and _BUSES not in passed(history):
        unlisted = site.shares.index[site.shares != 0].difference(demand.buses)
        for resource in (each for each in site.resources if each.kind == "demand"):
            unlisted = unlisted.difference(resource.buses or unlisted)
        if len(unlisted):
            warn(
                f"{origin.name} has no column for bus {listing(unlisted)}, so it has no demand "
                "there."
            )
    if site.nominal_mw <= 0 or uses_snapshots:
        return {_BUSES}
    if _TOTAL not in passed(history):
        typical, nominal = np.median(demand.total_mw), site.nominal_mw
        contrast = (
            f"{origin.name}: demand is about {typical:,.6g}, the network's {nominal:,.6g} MW."
        )
        if typical > 100 * nominal:
            raise InputError(f"{contrast} It is probably in kW: divide it by 1,000.")
        if not 0.05 < typical / nominal < 3:
            warn(f"{contrast} Check its unit.")
    return {_BUSES, _TOTAL}


def _note_faults_in_time(history: History, site: Site, read: Read | None) -> None:
    """`history` is in order of time."""
    names = resource_columns(history.resources)
    table = pd.DataFrame(history.columns(names), history.table.index, names)
    if history.time is not None:
        table["time"] = history.time.array
    note_repeats(table, history.resources, GIVEN if read is None else read.origin)
    if "time" not in table or is_clock_change(table.time):
        note_disagreements(table, site.resources)
    elif read is None:
        again = table.time[table.time.duplicated()]
        warn(
            f"{GIVEN.name}: a time occurs again in {GIVEN.rows(again.index)}, first "
            f"{again.iloc[0]}. As it is, all those rows are pooled as one series."
        )
