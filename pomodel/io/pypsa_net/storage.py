"""Storage units and stores: as they are held in a period alone, and as they move in a horizon.

In the tables that these functions take, a name may have a row for each snapshot.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pomodel.io.pypsa_net.snapshot import Tables
from pomodel.io.pypsa_net.units import ROUNDING, STORAGE, scaled, storage_names
from pomodel.network.network import refuse

INITIAL = {"StorageUnit": "state_of_charge_initial", "Store": "e_initial"}
CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}


def all_storage(tables: Tables, read: Callable[[str, pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
    """What `read` makes of the storage units and of the stores, in one table."""
    kinds = [kind for kind in STORAGE if len(tables[kind])]
    parts = [read(kind, tables[kind]).rename(storage_names(tables, kind)) for kind in kinds]
    return pd.concat(parts) if parts else pd.DataFrame()


def with_cycles(n: Any, tables: Tables) -> Tables:
    """With investment periods, the flags that end in `_per_period` decide what is cyclic."""
    if not n.has_investment_periods:
        return tables
    tables = dict(tables)
    for kind in STORAGE:
        table = tables[kind]
        over_all_periods = table[CYCLIC[kind]] & ~table[f"{INITIAL[kind]}_per_period"]
        is_cyclic = table[f"{CYCLIC[kind]}_per_period"] | over_all_periods
        tables[kind] = table.assign(**{CYCLIC[kind]: is_cyclic})
    return tables


def held_units(kind: str, table: pd.DataFrame, as_solved: bool = False) -> pd.DataFrame:
    """As generators of fixed output, whose cost is then a constant.

    That output is the set point, or else 0, or `as_solved` the dispatch of an earlier solve.
    """
    p = _set_point(kind, table)
    if as_solved:
        p = p.fillna(table.reindex(columns=["p"]).p.astype(float))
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


def _set_point(kind: str, table: pd.DataFrame) -> pd.Series:
    """NaN where there is none. A set point adds to the limits, so it must lie within them."""
    if kind == "Store":
        return table.p_set
    low = scaled(table.p_nom, table.p_min_pu)
    high = scaled(table.p_nom, table.p_max_pu)
    refuse(low > 0, "p_min_pu of StorageUnit {} must not be above 0.")
    refuse(high < 0, "p_max_pu of StorageUnit {} must not be negative.")
    limits = {"p_set": (low, high), "p_dispatch_set": (0, high), "p_store_set": (0, -low)}
    for column, (lowest, highest) in limits.items():
        is_outside = (table[column] < lowest - ROUNDING) | (table[column] > highest + ROUNDING)
        refuse(is_outside, column + " of StorageUnit {} is past its limits.")
    return table.p_set.fillna(table.p_dispatch_set.sub(table.p_store_set, fill_value=0))


def stores_of(kind: str, table: pd.DataFrame) -> pd.DataFrame:
    """Unless it is cyclic, a storage may end at any level."""
    own = _of_a_store(table) if kind == "Store" else _of_a_storage_unit(table)
    own = own.assign(
        bus=table.bus,
        charge_mw=(-table.p_set).fillna(own.charge_mw),
        discharge_mw=table.p_set.fillna(own.discharge_mw),
        initial_mwh=table[INITIAL[kind]],
        cyclic=table[CYCLIC[kind]],
        final_mwh=-np.inf,
        standing_loss=table.standing_loss,
        discharge_price=table.marginal_cost,
        holding_price=table.marginal_cost_storage,
    )
    for column in own:  # The sign is the size of PyPSA's unit of power.
        if column.endswith(("_mw", "_mwh", "_price")):
            own[column] *= table.sign.abs() ** (-1 if column.endswith("_price") else 1)
    return own


def _of_a_store(table: pd.DataFrame) -> pd.DataFrame:
    level = table.reindex(columns=["e_set"]).e_set
    columns = {
        "charge_mw": np.inf,
        "discharge_mw": np.inf,
        "least_mwh": level.fillna(scaled(table.e_nom, table.e_min_pu)),
        "capacity_mwh": level.fillna(scaled(table.e_nom, table.e_max_pu)),
        "charge_price": -table.marginal_cost,
    }
    return pd.DataFrame(columns)


def _of_a_storage_unit(table: pd.DataFrame) -> pd.DataFrame:
    """A set point in one direction rules the other out, unless it is 0."""
    stored = table.p_store_set.astype(float)
    sent = table.p_dispatch_set.astype(float)
    level = table.state_of_charge_set.astype(float)
    charge = stored.fillna(-scaled(table.p_nom, table.p_min_pu))
    discharge = sent.fillna(scaled(table.p_nom, table.p_max_pu))
    columns = {
        "charge_mw": charge.mask(sent > 0, -sent),
        "discharge_mw": discharge.mask(stored > 0, -stored),
        "least_mwh": level.fillna(0.0),
        "capacity_mwh": level.fillna(table.p_nom * table.max_hours),
        "efficiency_in": table.efficiency_store,
        "efficiency_out": table.efficiency_dispatch,
        "inflow_mw": table.inflow,
        "spill_price": table.spill_cost,
    }
    return pd.DataFrame(columns)
