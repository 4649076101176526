"""The one way in for periods: files, DataFrames and histories all get the same checks here.

A history remembers the checks that it has passed, and hands that on to its parts. So each note is
given once, and a calm day of a good history is not taken for one in the wrong unit.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel import Resource, System
from pomodel.errors import InputError, listing, warn
from pomodel.network.system import layout_of
from training.data.checks.agreement import note_disagreements
from training.data.checks.demand import (
    ACTUAL_DEMAND,
    FORECAST_DEMAND,
    bus_columns,
    unused_actual_demand,
)
from training.data.checks.grid import checked_grid, has_snapshots, implied_demand
from training.data.checks.issue_times import check_issued_before_horizons
from training.data.checks.leaks import check_known_ahead
from training.data.checks.plausibility import check_not_per_unit, placeholders, within_capacity
from training.data.checks.repeated_times import (
    check_once_each,
    check_one_series,
    without_duplicates,
)
from training.data.checks.repeats import found_copies
from training.data.ensembles import ensemble_columns, has_ensemble, summary
from training.data.history import (
    History,
    as_history,
    bus_demand,
    demand_of,
    demand_shares,
    has_actuals,
    in_order,
    passed,
    provenance_of,
    resource_columns,
    summary_names,
    times_of,
    with_provenance,
    with_table,
)
from training.data.origin import GIVEN, Origin
from training.data.provenance import Provenance
from training.data.steps import extra_readings

_CALM_PAST_ROWS = 23
_CALM_CONTEXT_ROWS = 1_000
"""So many rows may all be below 1 MW before that counts as the wrong unit."""

_TABLE, _BUSES, _TOTAL, _PAST = "table", "buses", "total", "past"
"""The checks that a history can have passed, besides one for each (column, capacity) and grid."""


class Site(NamedTuple):
    """What periods are meant for. `shares` and `nominal_mw` are those of the `system`, if any.

    Without a system, `other_demand_mw` may say what periods that give no demand have besides their
    resources of demand.
    """

    resources: Sequence[Resource]
    covariates: Sequence[str] = ()
    shares: pd.Series | None = None
    nominal_mw: float = 0.0
    system: System | None = None
    other_demand_mw: float | None = None

    @property
    def names(self) -> list[str]:
        return [resource.name for resource in self.resources]

    @property
    def horizon(self) -> int:
        return 1 if self.system is None else self.system.horizon_length


class Read(NamedTuple):
    """What a reader knows of its files: the place of a row and of each column, and its findings.

    `notes` become warnings, and the first of the `faults` a refusal.
    """

    origin: Origin
    origins: Mapping[str, Origin]
    notes: Sequence[str]
    faults: Sequence[str]
    provenance: Provenance


def site_of(system: System, covariates: Sequence[str] = ()) -> Site:
    nominal = float(system.network.buses.demand_mw.sum())
    return Site(system.resources, covariates, demand_shares(system), nominal, system)


def checked_contexts(
    periods: History | pd.DataFrame, site: Site, actuals: bool = False, read: Read | None = None
) -> History:
    """Periods to dispatch. With `actuals`, any that they have are checked too.

    They keep their order, unless the system has a horizon, which needs that of time.
    """
    kinds = ("forecast", "actual") if actuals else ("forecast",)
    history = _for_horizons(_as_history(periods, site, read), site, read)
    if actuals and has_actuals(history):
        check_issued_before_horizons(history, site.horizon)
    history = _checked(history, site, kinds, _CALM_CONTEXT_ROWS, read)
    given = [each for each in site.resources if ensemble_columns(each, history.table)]
    return _with_ensembles(history, given, read)


def checked_past(periods: History | pd.DataFrame, site: Site, read: Read | None = None) -> History:
    """Periods to learn from. A DataFrame is put in order of time."""
    history = _as_history(periods, site, read)
    history = in_order(history) if isinstance(periods, pd.DataFrame) else history
    if history.time is None and site.horizon > 1:
        raise InputError(
            "To learn with a horizon, the history needs times. Made-up data have none."
        )
    history.columns(resource_columns(history.resources))  # Refuses an actual that is missing.
    if history.time is not None and _PAST not in passed(history):
        history = _one_row_each(history, _origin(read))
    history = _for_horizons(history, site, read)
    check_issued_before_horizons(history, site.horizon)
    history = _checked(history, site, ("forecast", "actual"), _CALM_PAST_ROWS, read)
    history = _with_ensembles(history, [*filter(has_ensemble, site.resources)], read)
    if _PAST not in passed(history):
        check_known_ahead(history, site.resources)
        ordered = in_order(history)
        copies = found_copies(ordered, _origin(read))
        history = with_provenance(history, provenance_of(history)._replace(copies=copies))
        note_disagreements(_outputs(ordered), site.resources)
    return _marked(history, {_PAST})


def trusted(history: History, resources: Sequence[Resource]) -> History:
    """For periods that were made here, and need no check."""
    columns = {
        (column, resource.capacity_mw)
        for resource in resources
        for column in resource_columns([resource.name])
    }
    return _marked(history, {_TABLE, _BUSES, _TOTAL, _PAST, *columns})


def demand_at(
    site: Site, table: pd.DataFrame, time: pd.DatetimeIndex | None, may_assume: bool
) -> pd.Series | None:
    """The total demand of a table that gives none; None if the site does not imply one."""
    if site.other_demand_mw is None:
        return implied_demand(table, time, site.resources, site.system, may_assume)
    names = [f"{each.name}_forecast" for each in site.resources if each.kind == "demand"]
    is_given = bus_columns(table, resource_columns(site.names)) or (
        FORECAST_DEMAND in table and FORECAST_DEMAND not in names
    )
    if is_given or not set(names) <= set(table):
        return None
    forecasts = table[names].apply(pd.to_numeric, errors="coerce")
    return forecasts.sum(axis=1, skipna=False) + site.other_demand_mw


def _origin(read: Read | None) -> Origin:
    return GIVEN if read is None else read.origin


def _as_history(periods: History | pd.DataFrame, site: Site, read: Read | None) -> History:
    if isinstance(periods, pd.DataFrame) and len(periods) and "demand" not in periods:
        total = demand_at(site, periods, times_of(periods), may_assume=True)
        periods = periods if total is None else periods.assign(demand=total)
    history = as_history(periods, site.names, site.covariates)
    if read is not None:
        history = with_provenance(history, read.provenance)
    if site.system is not None:
        _check_changes_were_read(history, site.system)
    return history


def _check_changes_were_read(history: History, system: System) -> None:
    unread = provenance_of(history).unread
    if not unread:
        return
    places = layout_of(system).columns.places
    if names := [name for name in places if name.casefold().replace(" ", "_") in unread]:
        raise InputError(
            f"The file changes the grid by {listing(names, 3)}, but was read without a network. "
            "Give the system in place of the resources, as in read_history(file, system)."
        )


def _one_row_each(history: History, origin: Origin) -> History:
    """Without duplicates, and without extra readings between the regular periods."""
    assert history.time is not None
    if not history.time.is_unique:
        table = without_duplicates(history.table.assign(time=history.time), origin)
        check_one_series(table.time, origin)
        history = with_table(history, table)
    extra = extra_readings(pd.DatetimeIndex(history.time))
    if extra.any():
        rows = origin.rows(history.table.index[extra])
        warn(f"{origin.name}: left out extra readings between the regular periods, in {rows}.")
        history = with_table(history, history.table[~extra])
    return history


def _for_horizons(history: History, site: Site, read: Read | None) -> History:
    """In order of time, if the system has a horizon."""
    if history.time is None or site.horizon == 1:
        return history
    check_once_each(history.time.to_series(index=history.table.index), _origin(read))
    return in_order(history)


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
        for fault in _faults(history) if read is None else read.faults:
            raise InputError(fault)
        for note in _notes(history) if read is None else read.notes:
            warn(note)
    if clipped:
        history = with_table(history, history.table.assign(**clipped))
    origin = _origin(read)
    done |= _check_demand(history, site, origin)
    if site.system is not None and (token := layout_of(site.system).token) not in passed(history):
        history = with_table(history, checked_grid(history, site.system, origin.name), [token])
    return _marked(history, {_TABLE, *done})


def _with_ensembles(history: History, resources: Sequence[Resource], read: Read | None) -> History:
    """With the summary of each resource's quantiles or members."""
    origin = _origin(read)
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


def _faults(history: History) -> Iterator[str]:
    """Those that a reader finds in its files."""
    for name in (*demand_of(history).columns, *history.covariates):
        if name in history.table:
            yield from placeholders(pd.to_numeric(history.table[name], errors="coerce"), GIVEN)


def _notes(history: History) -> Iterator[str]:
    """Those that a reader gives on its files."""
    if ACTUAL_DEMAND in history.table and "demand" not in history.resources:
        yield unused_actual_demand(GIVEN)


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


def _outputs(history: History) -> pd.DataFrame:
    """The forecasts and actuals as numbers, with any times."""
    names = resource_columns(history.resources)
    table = pd.DataFrame(history.columns(names), history.table.index, names)
    if history.time is not None:
        table["time"] = history.time.array
    return table
