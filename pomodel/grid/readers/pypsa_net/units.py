"""Generators, links and storage. What a generator or a storage injects is sign · p."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.grid.readers.pypsa_net.snapshot import Tables
from sensitivity.sparse import Array

STORAGE = ("StorageUnit", "Store")


def with_commitment(n: Any, table: pd.DataFrame) -> pd.DataFrame:
    """With whether each committable generator's status `is_known`."""
    series = n.components["Generator"].dynamic
    # A file leaves out a solved status that is 1 throughout.
    is_known = table.index.isin([*series["status"].columns, *series["p"].columns]) | n.is_solved
    committable, status = table.committable.astype(bool), table.reindex(columns=["status"]).status
    return table.assign(
        committable=committable, is_known=committable & is_known, status=status.fillna(1.0)
    )


def generators_of(table: pd.DataFrame, curves: dict[str, Array]) -> pd.DataFrame:
    """As they are while they run, and whether they are `on`, which is NaN if that is open.

    A name may have several rows.
    """
    on = table.status.where(table.is_known, 1.0).astype(float).round(5)
    if len(names := table.index[~on.isin([0, 1])].unique()):
        raise InputError(f"The status of Generator {listing(names)} must be 0 or 1.")
    cannot_run = table.committable & (table.p_min_pu > table.p_max_pu)
    forced = (1.0 * (table.p_set != 0)).where(table.p_set.notna()).mask(cannot_run, 0.0)
    on = on.mask(table.committable & ~table.is_known, forced)
    running = table.assign(
        p_set=table.p_set.mask((on == 0) & (table.p_set == 0)),
        p_max_pu=table.p_max_pu.mask(cannot_run & (on == 0), table.p_min_pu),
    )
    ends = _bounds("Generator", running)
    low, high = (table.sign * end for end in ends)
    pmin, pmax = low.where(table.sign > 0, high), high.where(table.sign > 0, low)
    # A curve replaces the price, and p stays within its ends.
    first, last = (
        table.index.map({name: curve[k, 0] for name, curve in curves.items()}).to_numpy(float)
        for k in (0, -1)
    )
    columns = {
        "bus": table.bus,
        "pmin_mw": np.fmax(pmin, first),
        "pmax_mw": np.fmin(pmax, last),
        "energy_price": (table.marginal_cost / table.sign).where(np.isnan(first), 0.0),
        "quadratic_price": table.marginal_cost_quadratic / table.sign**2,
        "fixed_cost": table.stand_by_cost.where(table.committable, 0.0),
        "reserve_eligible": ~((pmin < 0) & (pmax <= 0)),
        "on": on,
    }
    return pd.DataFrame(columns)


def switched(generators: pd.DataFrame) -> pd.DataFrame:
    """With those that are off at 0 MW, and at no cost."""
    generators = generators.copy()
    generators.loc[generators.on == 0, ["pmin_mw", "pmax_mw", "fixed_cost"]] = 0.0
    return generators.drop(columns="on")


def loads_of(table: pd.DataFrame) -> pd.DataFrame:
    demand = -table.sign * table.p_set
    if len(names := table.index[demand.isna()].unique()):
        raise InputError(f"p_set of load {listing(names)} is not a number.")
    return demand.to_frame("demand_mw")


def curves_of(n: Any, generators: pd.DataFrame) -> dict[str, Array]:
    """Each breakpoint of a piecewise `marginal_cost` gives the price of the segment before it."""
    table = getattr(n.components["Generator"], "piecewise", {}).get("marginal_cost")
    if table is None or table.empty:
        return {}
    curves = {}
    for name in table.columns.unique("name").intersection(generators.index):
        points = table[name].dropna()
        if len(points):
            p = points.p_pu.to_numpy() * generators.p_nom[name]
            cost = np.cumsum([0.0, *(np.diff(p) * points.marginal_cost.to_numpy()[1:])])
            curve = np.column_stack([generators.sign[name] * p, cost])
            curves[name] = curve if generators.sign[name] > 0 else curve[::-1]
    return curves


def links_of(table: pd.DataFrame) -> pd.DataFrame:
    low, high = _bounds("Link", table)
    columns = {
        "from_bus": table.bus0,
        "to_bus": table.bus1,
        "pmin_mw": low,
        "pmax_mw": high,
        "loss_share": 1 - table.efficiency,
        "energy_price": table.marginal_cost,
        "quadratic_price": table.marginal_cost_quadratic,
    }
    return pd.DataFrame(columns)


def _bounds(kind: str, table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The least and the largest p. A `p_set` fixes it."""
    low, high = ((table.p_nom * s).mask(s == 0, 0.0) for s in (table.p_min_pu, table.p_max_pu))
    outside = (table.p_set < low - 1e-9) | (table.p_set > high + 1e-9)
    if outside.any():
        raise InputError(
            f"p_set of {kind} {listing(table.index[outside].unique())} is past its limits."
        )
    return table.p_set.fillna(low), table.p_set.fillna(high)


def all_storage(tables: Tables, read: Callable[[str, pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
    """What `read` makes of the storage units and of the stores, in one table."""
    kinds = [kind for kind in STORAGE if len(tables[kind])]
    parts = [read(kind, tables[kind]).rename(storage_names(tables, kind)) for kind in kinds]
    return pd.concat(parts) if parts else pd.DataFrame()


def storage_names(tables: Tables, kind: str) -> dict[str, str]:
    """Our names for those that units of different kinds share."""
    names = tables["Generator"].index.append([tables[each].index for each in STORAGE])
    return {name: f"{kind} {name}" for name in names[names.duplicated()]}


def held_units(kind: str, table: pd.DataFrame) -> pd.DataFrame:
    """Storage units or stores as generators of fixed output, whose cost is then a constant."""
    p = _held(kind, table)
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


def _held(kind: str, table: pd.DataFrame) -> pd.Series:
    """The set point, or else the solved dispatch, or else 0."""
    values = table.reindex(columns=["p_set", "p_dispatch_set", "p_store_set", "p"]).astype(float)
    set_point = values.p_set.fillna(values.p_dispatch_set.sub(values.p_store_set, fill_value=0))
    return set_point.fillna(values.p).fillna(0.0)
