"""What varies over the snapshots of a PyPSA network, by the rules that read one snapshot."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import DataWarning, InputError, listing
from pomodel.io.imported import words
from pomodel.io.pypsa_net.attributes import HORIZON_SERIES, PERIOD_SERIES
from pomodel.io.pypsa_net.branches import branch_names, rating_of
from pomodel.io.pypsa_net.sizes import SIZES
from pomodel.io.pypsa_net.snapshot import (
    Tables,
    is_built,
    objective_weights,
    over_snapshots,
)
from pomodel.io.pypsa_net.storage import held_units, stores_of
from pomodel.io.pypsa_net.ties import link_ramps, step_hours, units_of
from pomodel.io.pypsa_net.units import (
    STORAGE,
    generators_of,
    links_of,
    loads_of,
    storage_names,
)
from pomodel.network.changes import Quantity, Snapshots, varying
from pomodel.network.ties import OF_STORAGE, RAMPS, SWITCHING_COSTS
from sensitivity.sparse import Array

_QUANTITIES = {
    "pmin_mw": "pmin",
    "pmax_mw": "pmax",
    "energy_price": "price",
    "fixed_cost": "fixed_cost",
    "on": "on",
    "loss_share": "loss_share",
    "limit_mw": "limit",
    "quadratic_price": "quadratic_price",
    "demand_mw": "demand",
}
_TIED = {column: column for column in (*OF_STORAGE, *RAMPS, *SWITCHING_COSTS)}
_ROWS_AT_ONCE = 200_000

Series = dict[Quantity, pd.DataFrame]
_Reader = Callable[[pd.DataFrame], pd.DataFrame]
Readers = dict[str, tuple[str, _Reader, dict[str, str]]]
"""By PyPSA's kind of component: our kind, what reads its table, and the names that we change."""


def snapshots_of(n: Any, tables: Tables, curves: dict[str, Array]) -> Snapshots:
    """`tables` are those of the first snapshot."""
    readers: Readers = {
        "Generator": ("generator", partial(generators_of, curves=curves), {}),
        "Link": ("link", links_of, {}),
        "Load": ("load", loads_of, {}),
    }
    for kind in STORAGE:
        readers[kind] = "generator", partial(held_units, kind), storage_names(tables, kind)
    for kind in ("Line", "Transformer"):
        readers[kind] = "line", _ratings, branch_names(tables, kind)
    try:
        series = read_series(n, tables, readers, PERIOD_SERIES)
        refusal = _refusal(n, series)
    except InputError as error:  # The first snapshot by itself is still of use.
        series = {}
        refusal = f"In a later snapshot: {error}"
    demand = _demand(tables, series.pop(("load", "demand"), None), n.snapshots)
    hours = n.snapshot_weightings.stores.to_numpy(dtype=float)
    return Snapshots(series, demand, objective_weights(n), refusal, _tied(n, tables), hours)


def _tied(n: Any, tables: Tables) -> Series:
    hours = step_hours(n)
    readers: Readers = {
        "Generator": ("unit", partial(units_of, hours=hours), {}),
        "Link": ("link", partial(link_ramps, hours=hours), {}),
    }
    for kind in STORAGE:
        readers[kind] = "storage", partial(stores_of, kind), storage_names(tables, kind)
    return read_series(n, tables, readers, HORIZON_SERIES, _TIED)


def read_series(
    n: Any,
    tables: Tables,
    readers: Readers,
    inputs: Mapping[str, str],
    quantities: Mapping[str, str] = _QUANTITIES,
) -> Series:
    """Those of the `quantities` that differ between snapshots, since any of the `inputs` does."""
    series: Series = {}
    for kind, (ours, read, names) in readers.items():
        found = _read_each(n, kind, tables[kind], read, words(inputs[kind]), quantities)
        for column, table in found.items():
            table = varying(table).rename(columns=names)
            if len(table.columns):
                quantity = ours, quantities[column]
                series[quantity] = pd.concat([series.get(quantity), table], axis=1)
    return series


def _read_each(
    n: Any,
    kind: str,
    table: pd.DataFrame,
    read: _Reader,
    inputs: Iterable[str],
    wanted: Iterable[str],
) -> dict[str, pd.DataFrame]:
    """`read` gets a row for each snapshot and each element that has a series."""
    given = {column: over_snapshots(n, kind, column, table.index) for column in inputs}
    given = {column: series for column, series in given.items() if not series.empty}
    table = table[table.index.isin([name for series in given.values() for name in series])]
    parts = []
    count = len(n.snapshots) * len(table) // _ROWS_AT_ONCE + 1
    for rows in np.array_split(np.arange(len(n.snapshots)), count) if len(table) else ():
        long = table.iloc[np.tile(np.arange(len(table)), len(rows))].copy()
        for column, series in given.items():
            values = series.iloc[rows].reindex(columns=table.index).to_numpy(dtype=float).ravel()
            long[column] = np.where(long.index.isin(series.columns), values, long[column])
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # They were given.
            parts.append(read(long).filter(list(wanted)))
    found = pd.concat(parts) if parts else pd.DataFrame()
    return {
        column: pd.DataFrame(
            cells.to_numpy(float).reshape(-1, len(table)), n.snapshots, table.index
        )
        for column, cells in found.items()
    }


def _ratings(table: pd.DataFrame) -> pd.DataFrame:
    return rating_of(table).to_frame("limit_mw")


def _demand(tables: Tables, changing: pd.DataFrame | None, snapshots: pd.Index) -> pd.DataFrame:
    loads = tables["Load"]
    by_load = pd.DataFrame(
        np.tile(loads_of(loads).demand_mw, (len(snapshots), 1)), snapshots, loads.index
    )
    if changing is not None:
        by_load[changing.columns] = changing
    by_bus = by_load.T.groupby(loads.bus).sum().T
    return by_bus.reindex(columns=tables["Bus"].index, fill_value=0.0)


def _refusal(n: Any, series: Series) -> str | None:
    for (kind, quantity), values in series.items():
        if quantity == "on":  # NaN leaves the status to the plan.
            continue
        is_sound = values.notna() if quantity in ("pmin", "pmax", "limit") else np.isfinite(values)
        for row, column in np.argwhere(~is_sound)[:1]:
            name, time = values.columns[column], values.index[row]
            return f"The {quantity} of {kind} {name} is no number at {time}."
    fixed = {
        "marginal_cost_quadratic of Generator": series.get(("generator", "quadratic_price")),
        "marginal_cost_quadratic of Link": series.get(("link", "quadratic_price")),
        "phase_shift of Transformer": n.components["Transformer"].dynamic.get("phase_shift"),
    }
    for what, table in fixed.items():
        if table is not None and len(names := varying(table).columns):
            return f"The {what} {listing(names)} varies, but must be the same in all periods."
    for kind in SIZES if n.has_investment_periods else ():
        static = n.components[kind].static
        built = pd.DataFrame(
            [is_built(static[static.active], year) for year in n.investment_periods]
        )
        if len(names := varying(built).columns):
            return (
                f"By its build_year and lifetime, {kind} {listing(names)} is there in only some "
                "investment periods, but all periods must have one grid."
            )
    return None
