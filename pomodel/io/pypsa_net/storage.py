"""Storage units and stores: as they are fixed in a period alone, and as they move in a horizon.

In the tables that these functions take, a name may have a row for each snapshot.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pomodel.io.pypsa_net.tables import (
    STORAGE,
    Tables,
    column_or_nan,
    is_outside,
    our_names,
    power_limits,
    scale,
)
from pomodel.network.network import refuse

INITIAL = {"StorageUnit": "state_of_charge_initial", "Store": "e_initial"}
CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}


def read_both_kinds(
    tables: Tables, read: Callable[[str, pd.DataFrame], pd.DataFrame]
) -> pd.DataFrame:
    """Return what `read` makes of the storage units and of the stores, in one table."""
    kinds = [kind for kind in STORAGE if len(tables[kind])]
    parts = [read(kind, tables[kind]).rename(our_names(tables, kind)) for kind in kinds]
    return pd.concat(parts) if parts else pd.DataFrame()


def with_cycles(n: Any, tables: Tables) -> Tables:
    """Let the flags that end in `_per_period` decide what is cyclic, with investment periods."""
    if not n.has_investment_periods:
        return tables
    tables = dict(tables)
    for kind in STORAGE:
        table = tables[kind]
        over_all_periods = table[CYCLIC[kind]] & ~table[f"{INITIAL[kind]}_per_period"]
        is_cyclic = table[f"{CYCLIC[kind]}_per_period"] | over_all_periods
        tables[kind] = table.assign(**{CYCLIC[kind]: is_cyclic})
    return tables


def read_fixed_storage(kind: str, table: pd.DataFrame, as_solved: bool = False) -> pd.DataFrame:
    """Return storage as generators of fixed output, whose cost is then a constant.

    That output is the set point, or else 0, or `as_solved` the dispatch of an earlier solve.
    """
    p = table.p_set if kind == "Store" else _read_set_point(table)
    if as_solved:
        p = p.fillna(column_or_nan(table, "p"))
    p = p.fillna(0.0)
    paid = p.clip(lower=0) if kind == "StorageUnit" else p
    columns = {
        "bus": table.bus,
        "pmin_mw": table.sign * p,
        "pmax_mw": table.sign * p,
        "energy_price": 0.0,
        "quadratic_price": 0.0,
        "fixed_cost": table.marginal_cost * paid + table.marginal_cost_quadratic * paid**2,
        "reserve_eligible": True,
    }
    return pd.DataFrame(columns)


def _read_set_point(table: pd.DataFrame) -> pd.Series:
    """Return each storage unit's net set point, or NaN. It must lie within the unit's limits."""
    low, high = power_limits(table)
    refuse(low > 0, "p_min_pu of StorageUnit {} must not be above 0.")
    refuse(high < 0, "p_max_pu of StorageUnit {} must not be negative.")
    limits = {"p_set": (low, high), "p_dispatch_set": (0, high), "p_store_set": (0, -low)}
    for column, ends in limits.items():
        refuse(is_outside(table[column], *ends), column + " of StorageUnit {} is past its limits.")
    return table.p_set.fillna(table.p_dispatch_set.sub(table.p_store_set, fill_value=0))


def read_storage(kind: str, table: pd.DataFrame) -> pd.DataFrame:
    """Return our table of storage. Unless it is cyclic, a storage may end at any level."""
    storage = _read_stores(table) if kind == "Store" else _read_storage_units(table)
    storage = storage.assign(
        bus=table.bus,
        charge_mw=(-table.p_set).fillna(storage.charge_mw),
        discharge_mw=table.p_set.fillna(storage.discharge_mw),
        initial_mwh=table[INITIAL[kind]],
        cyclic=table[CYCLIC[kind]],
        final_mwh=-np.inf,
        standing_loss=table.standing_loss,
        discharge_price=table.marginal_cost,
        holding_price=table.marginal_cost_storage,
    )
    unit_mw = table.sign.abs()  # The sign is also the size of PyPSA's unit of power.
    for column in storage:
        if column.endswith(("_mw", "_mwh")):
            storage[column] *= unit_mw
        elif column.endswith("_price"):
            storage[column] *= 1 / unit_mw
    return storage


def _read_stores(table: pd.DataFrame) -> pd.DataFrame:
    level = column_or_nan(table, "e_set")
    columns = {
        "charge_mw": np.inf,
        "discharge_mw": np.inf,
        "least_mwh": level.fillna(scale(table.e_nom, table.e_min_pu)),
        "capacity_mwh": level.fillna(scale(table.e_nom, table.e_max_pu)),
        "charge_price": -table.marginal_cost,
    }
    return pd.DataFrame(columns)


def _read_storage_units(table: pd.DataFrame) -> pd.DataFrame:
    low, high = power_limits(table)
    stored = table.p_store_set.astype(float)
    sent = table.p_dispatch_set.astype(float)
    level = table.state_of_charge_set.astype(float)
    columns = {
        # A set point in one direction rules the other out, unless it is 0.
        "charge_mw": stored.fillna(-low).mask(sent > 0, -sent),
        "discharge_mw": sent.fillna(high).mask(stored > 0, -stored),
        "least_mwh": level.fillna(0.0),
        "capacity_mwh": level.fillna(table.p_nom * table.max_hours),
        "efficiency_in": table.efficiency_store,
        "efficiency_out": table.efficiency_dispatch,
        "inflow_mw": table.inflow,
        "spill_price": table.spill_cost,
    }
    return pd.DataFrame(columns)
