"""The one way in for periods: files, DataFrames and histories all get the same checks here.

A history remembers the checks that it has passed, and hands that on to its parts. So each warning
is given once, and a calm day of a good history is not taken for one in the wrong unit.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel import Resource, System
from pomodel.errors import InputError, listing, warn
from pomodel.network.system import layout_of
from sensitivity.core import Array
from training.data.checks.agreement import warn_of_disagreements
from training.data.checks.grid import check_grid, has_snapshots, other_demand_of
from training.data.checks.issue_times import check_issued_before_horizons
from training.data.checks.leaks import check_known_ahead
from training.data.checks.plausibility import check_not_per_unit, clip_output, find_placeholders
from training.data.checks.repeated_times import (
    check_once_each,
    check_one_series,
    without_duplicates,
)
from training.data.copies import find_copies
from training.data.demand import (
    ACTUAL_DEMAND,
    FORECAST_DEMAND,
    bus_columns,
    describe_unused_demand,
)
from training.data.ensembles import ensemble_columns, has_ensemble, summarise_ensemble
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
    times_of,
    with_provenance,
    with_table,
)
from training.data.origin import GIVEN, Origin
from training.data.provenance import Provenance
from training.data.steps import is_extra_reading

_CALM_PAST_ROWS = 23
_CALM_CONTEXT_ROWS = 1_000
"""So many rows may all be below 1 MW before that counts as the wrong unit."""

# The checks that a history can have passed, besides one for each output, ensemble and grid.
_TABLE = "table"
_BUSES = "buses"
_TOTAL = "total"
_PAST = "past"


class Site(NamedTuple):
    """What periods are meant for.

    Attributes:
        resources: The resources whose columns are needed.
        covariates: The further columns that are needed.
        shares: Each bus's share of a total demand, if that is known.
        nominal_mw: The network's total demand.
        system: The system, if there is one.
        other_demand_mw: Without a system, the demand besides that of the resources of demand.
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


class Findings(NamedTuple):
    """What is known of a table before it is validated, above all by the reader of its files.

    Attributes:
        origin: Names a row in messages.
        origins: Names the cells of each column, where that differs.
        notes: Warnings to give once the outputs are known to be in range.
        faults: Reasons to refuse the table then.
        provenance: What the history is to remember of its files.
    """

    origin: Origin
    origins: Mapping[str, Origin]
    notes: Sequence[str]
    faults: Sequence[str]
    provenance: Provenance


def site_of(system: System, covariates: Sequence[str] = ()) -> Site:
    nominal = float(system.network.buses.demand_mw.sum())
    return Site(system.resources, covariates, demand_shares(system), nominal, system)


def validate_contexts(
    periods: History | pd.DataFrame,
    site: Site,
    actuals: bool = False,
    findings: Findings | None = None,
) -> History:
    """Validate periods to dispatch. With `actuals`, any that they have are checked too.

    They keep their order, unless the system has a horizon, which needs that of time.
    """
    history, findings = _to_history(periods, site, findings)
    history = _order_for_horizons(history, site, findings.origin)
    if actuals and has_actuals(history):
        check_issued_before_horizons(history, site.horizon)
    kinds = ("forecast", "actual") if actuals else ("forecast",)
    history = _check_values(history, site, kinds, _CALM_CONTEXT_ROWS, findings)
    given = [each for each in site.resources if ensemble_columns(each, history.table)]
    return _with_ensembles(history, given, findings.origin)


def validate_history(
    periods: History | pd.DataFrame, site: Site, findings: Findings | None = None
) -> History:
    """Validate periods to learn from. A DataFrame is put in order of time."""
    history, findings = _to_history(periods, site, findings)
    origin = findings.origin
    is_new = _PAST not in passed(history)
    if isinstance(periods, pd.DataFrame):
        history = in_order(history)
    if history.time is None and site.horizon > 1:
        raise InputError(
            "To learn with a horizon, the history needs times. Made-up data have none."
        )
    history.columns(resource_columns(history.resources))  # Refuses an actual that is missing.
    if is_new:
        history = _one_row_each(history, origin)
    history = _order_for_horizons(history, site, origin)
    check_issued_before_horizons(history, site.horizon)
    history = _check_values(history, site, ("forecast", "actual"), _CALM_PAST_ROWS, findings)
    history = _with_ensembles(history, list(filter(has_ensemble, site.resources)), origin)
    if is_new:
        check_known_ahead(history, site.resources)
        ordered = in_order(history)
        copies = find_copies(ordered, origin)
        history = with_provenance(history, provenance_of(history)._replace(copies=copies))
        warn_of_disagreements(ordered, site.resources)
    return _mark_passed(history, {_PAST})


def trusted(history: History, resources: Sequence[Resource]) -> History:
    """Mark periods that pomodel itself made as needing no check."""
    checks: set[Hashable] = {_TABLE, _BUSES, _TOTAL, _PAST}
    for resource in resources:
        checks |= {(column, resource.capacity_mw) for column in resource_columns([resource.name])}
    return _mark_passed(history, checks)


def implied_demand(
    site: Site, table: pd.DataFrame, time: pd.DatetimeIndex | None, may_assume: bool
) -> pd.Series | None:
    """The total demand that snapshots and resources of demand give a table without any, if they do.

    With `may_assume`, buses that neither covers have the network's demand.
    """
    uncertain = [resource for resource in site.resources if resource.kind == "demand"]
    names = [f"{resource.name}_forecast" for resource in uncertain]
    has_demand = "demand" in table or bus_columns(table, resource_columns(site.names))
    if has_demand or not set(names) <= set(table):
        return None
    other_mw: Array | float | None
    if site.other_demand_mw is not None:
        has_own_forecast = FORECAST_DEMAND in table and FORECAST_DEMAND not in names
        other_mw = None if has_own_forecast else site.other_demand_mw
    elif site.system is not None:
        other_mw = other_demand_of(site.system, time, may_assume)
    else:
        covers_all_buses = any(not resource.buses for resource in uncertain)
        other_mw = 0.0 if covers_all_buses else None
    if other_mw is None:
        return None
    forecasts = table[names].apply(pd.to_numeric, errors="coerce")
    return forecasts.sum(axis=1, skipna=False) + other_mw


def _to_history(
    periods: History | pd.DataFrame, site: Site, findings: Findings | None
) -> tuple[History, Findings]:
    """The periods as a `History`, with the reader's findings or, without a reader, our own."""
    if isinstance(periods, pd.DataFrame) and len(periods) and "demand" not in periods:
        demand = implied_demand(site, periods, times_of(periods), may_assume=True)
        if demand is not None:
            periods = periods.assign(demand=demand)
    history = as_history(periods, site.names, site.covariates)
    if findings is None:
        findings = _inspect(history)
    else:
        history = with_provenance(history, findings.provenance)
    if site.system is not None:
        _check_changes_were_read(history, site.system)
    return history, findings


def _inspect(history: History) -> Findings:
    """Find in a table what a reader would have found in its files."""
    notes = []
    faults = []
    if _TABLE not in passed(history):
        for name in (*demand_of(history).columns, *history.covariates):
            if name in history.table:
                values = pd.to_numeric(history.table[name], errors="coerce")
                faults += find_placeholders(values, name, GIVEN)
        if ACTUAL_DEMAND in history.table and "demand" not in history.resources:
            notes.append(describe_unused_demand(GIVEN))
    return Findings(GIVEN, {}, notes, faults, provenance_of(history))


def _check_changes_were_read(history: History, system: System) -> None:
    """Refuse a history whose columns change this grid, but were skipped for lack of a network."""
    unread = provenance_of(history).unread
    if not unread:
        return
    possible = layout_of(system).columns.places
    names = [name for name in possible if name.casefold().replace(" ", "_") in unread]
    if names:
        raise InputError(
            f"The file changes the grid by {listing(names, 3)}, but was read without a network. "
            "Give the system in place of the resources, as in read_history(file, system)."
        )


def _one_row_each(history: History, origin: Origin) -> History:
    """The history without duplicates, and without extra readings between the regular periods."""
    if history.time is None:
        return history
    if not history.time.is_unique:
        table = without_duplicates(history.table.assign(time=history.time), origin)
        check_one_series(table.time, origin)
        history = with_table(history, table)
    is_extra = is_extra_reading(history.time)
    if is_extra.any():
        rows = origin.rows(history.table.index[is_extra])
        warn(f"{origin.name}: left out extra readings between the regular periods, in {rows}.")
        history = with_table(history, history.table[~is_extra])
    return history


def _order_for_horizons(history: History, site: Site, origin: Origin) -> History:
    """The history in order of time, if the system has a horizon."""
    if history.time is None or site.horizon == 1:
        return history
    check_once_each(history.time.to_series(index=history.table.index), origin)
    return in_order(history)


def _check_values(
    history: History, site: Site, kinds: Sequence[str], calm_rows: int, findings: Findings
) -> History:
    """Check the outputs, the demand and the grid. Outputs just outside their range are clipped."""
    history = _clip_outputs(history, site.resources, kinds, calm_rows, findings)
    if findings.faults:
        raise InputError(findings.faults[0])
    for note in findings.notes:
        warn(note)
    checks = {_TABLE, *_check_demand(history, site, findings.origin)}
    if site.system is not None:
        grid = layout_of(site.system).token
        if grid not in passed(history):
            table = check_grid(history, site.system, findings.origin.name)
            return with_table(history, table, {grid, *checks})
    return _mark_passed(history, checks)


def _clip_outputs(
    history: History,
    resources: Sequence[Resource],
    kinds: Sequence[str],
    calm_rows: int,
    findings: Findings,
) -> History:
    """Check the unit of each resource's columns, and clip them to its capacity."""
    clipped = {}
    checks: set[Hashable] = set()
    for resource in resources:
        outputs = [f"{resource.name}_{kind}" for kind in kinds]
        for column in (*outputs, *ensemble_columns(resource, history.table)):
            check = (column, resource.capacity_mw)
            if column not in history.table or check in passed(history):
                continue
            origin = findings.origins.get(column, findings.origin)
            values = _to_numbers(history.table[column], origin)
            if column in outputs:  # A low quantile may well be 0 throughout.
                check_not_per_unit(values, resource, origin, calm_rows)
            inside = clip_output(values, resource, origin)
            if not inside.equals(values):
                clipped[column] = inside.to_numpy()
            checks.add(check)
    if clipped:
        return with_table(history, history.table.assign(**clipped), checks)
    return _mark_passed(history, checks)


def _to_numbers(cells: pd.Series, origin: Origin) -> pd.Series:
    """A column as floats, with NaN where a cell is empty."""
    values = pd.to_numeric(cells, errors="coerce").astype(float)
    texts = cells[cells.notna() & values.isna()]
    if len(texts):
        place = origin.at(texts.index[0], cells.name)
        raise InputError(f"{place}: {texts.iloc[0]!r} must be a number, or be empty.")
    return values


def _check_demand(history: History, site: Site, origin: Origin) -> set[Hashable]:
    """Check the demand against as much of the network as is known, and name the checks made."""
    if site.shares is None:
        return set()
    by_bus = demand_of(history).buses
    uses_snapshots = site.system is not None and has_snapshots(history, site.system)
    if by_bus or not uses_snapshots:
        bus_demand(history, site.shares, [0])  # Refuses a column for an unknown bus.
    if uses_snapshots:
        return {_BUSES}
    if by_bus and _BUSES not in passed(history):
        unlisted = site.shares.index[site.shares != 0].difference(by_bus)
        for resource in site.resources:
            if resource.kind == "demand":
                unlisted = unlisted.difference(resource.buses or unlisted)
        if len(unlisted):
            warn(
                f"{origin.name} has no column for bus {listing(unlisted)}, so it has no demand "
                "there."
            )
    if site.nominal_mw <= 0:
        return {_BUSES}
    if _TOTAL not in passed(history):
        _check_unit_of_demand(history, site.nominal_mw, origin)
    return {_BUSES, _TOTAL}


def _check_unit_of_demand(history: History, nominal_mw: float, origin: Origin) -> None:
    typical = np.median(demand_of(history).total_mw)
    finding = f"{origin.name}: demand is about {typical:,.6g}, the network's {nominal_mw:,.6g} MW."
    if typical > 100 * nominal_mw:
        raise InputError(f"{finding} It is probably in kW: divide it by 1,000.")
    if not 0.05 < typical / nominal_mw < 3:
        warn(f"{finding} Check its unit.")


def _with_ensembles(history: History, resources: Sequence[Resource], origin: Origin) -> History:
    """The history with the summary of each resource's quantiles or members."""
    for resource in resources:
        check = (resource.name, resource.quantiles, resource.members)
        if check not in passed(history):
            columns = summarise_ensemble(history, resource, origin)
            history = with_table(history, history.table.assign(**columns), [check])
    return history


def _mark_passed(history: History, checks: set[Hashable]) -> History:
    if checks <= passed(history):
        return history
    return with_table(history, history.table, checks)
