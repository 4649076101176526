"""What varies over the snapshots of a PyPSA network, by the functions that read one snapshot."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel.errors import DataWarning, InputError, listing
from pomodel.io.imported import words
from pomodel.io.pypsa_net.attributes import HORIZON_SERIES, PERIOD_SERIES
from pomodel.io.pypsa_net.branches import read_ratings
from pomodel.io.pypsa_net.generators import read_generators, read_links, read_loads
from pomodel.io.pypsa_net.intertemporal import read_link_ramps, read_units, step_hours
from pomodel.io.pypsa_net.sizes import SIZES
from pomodel.io.pypsa_net.storage import read_fixed_storage, read_storage
from pomodel.io.pypsa_net.tables import (
    BRANCHES,
    STORAGE,
    Tables,
    is_built,
    objective_weights,
    our_names,
    select_series,
)
from pomodel.network.changes import Quantity, Snapshots, varying
from pomodel.network.intertemporal import RAMPS, STORAGE_SERIES, SWITCHING_COSTS
from sensitivity.core import Array

_PERIOD_QUANTITIES = {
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
"""The columns of our tables that a period may change, and the name of each one's series."""

_HORIZON_QUANTITIES = {column: column for column in (*STORAGE_SERIES, *RAMPS, *SWITCHING_COSTS)}
_ROWS_AT_ONCE = 200_000

Series = dict[Quantity, pd.DataFrame]


class Reader(NamedTuple):
    """A function that turns one of PyPSA's tables into ours, for this kind of our `element`."""

    element: str
    read: Callable[[pd.DataFrame], pd.DataFrame]


def read_snapshots(n: Any, tables: Tables, curves: dict[str, Array]) -> Snapshots:
    """Read all series of a network. `tables` are those of its first snapshot."""
    readers = {
        "Generator": Reader("generator", partial(read_generators, curves=curves)),
        "Link": Reader("link", read_links),
        "Load": Reader("load", read_loads),
    }
    for kind in STORAGE:
        readers[kind] = Reader("generator", partial(read_fixed_storage, kind))
    for kind in BRANCHES:
        readers[kind] = Reader("line", read_ratings)
    try:
        series = read_series(n, tables, readers, PERIOD_SERIES)
        refusal = _find_missing_number(series) or _find_fixed_that_varies(n, series)
    except InputError as error:  # The first snapshot by itself is still of use.
        series = {}
        refusal = f"In a later snapshot: {error}"
    loads = series.pop(("load", "demand"), None)
    return Snapshots(
        series=series,
        demand_mw=_demand_by_bus(tables, loads, n.snapshots),
        weights=objective_weights(n),
        refusal=refusal,
        intertemporal=_read_intertemporal(n, tables),
        hours=n.snapshot_weightings.stores.to_numpy(dtype=float),
    )


def _read_intertemporal(n: Any, tables: Tables) -> Series:
    hours = step_hours(n)
    readers = {
        "Generator": Reader("unit", partial(read_units, hours=hours)),
        "Link": Reader("link", partial(read_link_ramps, hours=hours)),
    }
    for kind in STORAGE:
        readers[kind] = Reader("storage", partial(read_storage, kind))
    return read_series(n, tables, readers, HORIZON_SERIES, _HORIZON_QUANTITIES)


def read_series(
    n: Any,
    tables: Tables,
    readers: Mapping[str, Reader],
    inputs: Mapping[str, str],
    quantities: Mapping[str, str] = _PERIOD_QUANTITIES,
) -> Series:
    """Return the `quantities` that differ between snapshots, since one of the `inputs` does."""
    series: Series = {}
    for kind, reader in readers.items():
        given = _select_inputs(n, kind, inputs[kind], tables[kind].index)
        if not given:
            continue
        with_series = set().union(*(each.columns for each in given.values()))
        table = tables[kind][tables[kind].index.isin(with_series)]
        found = _read_every_snapshot(table, given, reader, list(quantities))
        for column, cells in found.items():
            by_snapshot = cells.to_numpy(dtype=float).reshape(len(n.snapshots), len(table))
            changing = varying(pd.DataFrame(by_snapshot, n.snapshots, table.index))
            if len(changing.columns):
                quantity = (reader.element, quantities[column])
                changing = changing.rename(columns=our_names(tables, kind))
                series[quantity] = pd.concat([series.get(quantity), changing], axis=1)
    return series


def _select_inputs(n: Any, kind: str, columns: str, names: pd.Index) -> dict[str, pd.DataFrame]:
    given = {column: select_series(n, kind, column, names) for column in words(columns)}
    return {column: series for column, series in given.items() if not series.empty}


def _read_every_snapshot(
    table: pd.DataFrame, given: dict[str, pd.DataFrame], reader: Reader, wanted: list[str]
) -> pd.DataFrame:
    """Apply a reader to a long table, which repeats the elements for each snapshot in turn."""
    count = max(len(series) for series in given.values())
    parts = []
    for rows in np.array_split(np.arange(count), count * len(table) // _ROWS_AT_ONCE + 1):
        long = table.iloc[np.tile(np.arange(len(table)), len(rows))].copy()
        for column, series in given.items():
            values = series.iloc[rows].reindex(columns=table.index).to_numpy(dtype=float).ravel()
            long[column] = np.where(long.index.isin(series.columns), values, long[column])
        # Reading the first snapshot has given the warnings already.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            parts.append(reader.read(long).filter(wanted))
    return pd.concat(parts)


def _demand_by_bus(
    tables: Tables, changing: pd.DataFrame | None, snapshots: pd.Index
) -> pd.DataFrame:
    loads = tables["Load"]
    static = np.tile(read_loads(loads).demand_mw, (len(snapshots), 1))
    by_load = pd.DataFrame(static, snapshots, loads.index)
    if changing is not None:
        by_load[changing.columns] = changing
    by_bus = by_load.T.groupby(loads.bus).sum().T
    return by_bus.reindex(columns=tables["Bus"].index, fill_value=0.0)


def _find_missing_number(series: Series) -> str | None:
    for (kind, quantity), values in series.items():
        if quantity == "on":  # NaN leaves the status to the plan.
            continue
        is_valid = values.notna() if quantity in ("pmin", "pmax", "limit") else np.isfinite(values)
        for row, column in np.argwhere(~is_valid)[:1]:
            name = values.columns[column]
            return f"The {quantity} of {kind} {name} is no number at {values.index[row]}."
    return None


def _find_fixed_that_varies(n: Any, series: Series) -> str | None:
    """Name anything that differs between snapshots, though no period can change it."""
    fixed = {
        "marginal_cost_quadratic of Generator": series.get(("generator", "quadratic_price")),
        "marginal_cost_quadratic of Link": series.get(("link", "quadratic_price")),
        "phase_shift of Transformer": n.components["Transformer"].dynamic.get("phase_shift"),
    }
    for what, table in fixed.items():
        names = () if table is None else varying(table).columns
        if len(names):
            return f"The {what} {listing(names)} varies, but must be the same in all periods."
    if not n.has_investment_periods:
        return None
    for kind in SIZES:
        static = n.components[kind].static
        built = [is_built(static[static.active], year) for year in n.investment_periods]
        names = varying(pd.DataFrame(built)).columns
        if len(names):
            return (
                f"By its build_year and lifetime, {kind} {listing(names)} is there in only some "
                "investment periods, but all periods must have one grid."
            )
    return None
