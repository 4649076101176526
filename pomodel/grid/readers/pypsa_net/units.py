"""Generators, links and storage. What a generator or a storage injects is sign · p."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, warn
from pomodel.grid.readers.pypsa_net.snapshot import Tables
from sensitivity.sparse import Array


def generators_of(table: pd.DataFrame, curves: dict[str, Array]) -> pd.DataFrame:
    low, high = (table.sign * end for end in _bounds("Generator", table))
    pmin, pmax = low.where(table.sign > 0, high), high.where(table.sign > 0, low)
    price = table.marginal_cost / table.sign
    for name, curve in curves.items():  # A curve replaces the price, and p stays within its ends.
        pmin[name], pmax[name] = max(pmin[name], curve[0, 0]), min(pmax[name], curve[-1, 0])
        price[name] = 0.0
    columns = {
        "bus": table.bus,
        "pmin_mw": pmin,
        "pmax_mw": pmax,
        "energy_price": price,
        "quadratic_price": table.marginal_cost_quadratic / table.sign**2,
        "fixed_cost": 0.0,
        "reserve_eligible": ~((pmin < 0) & (pmax <= 0)),
    }
    return pd.DataFrame(columns)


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
        raise InputError(f"p_set of {kind} {listing(table.index[outside])} is past its limits.")
    return table.p_set.fillna(low), table.p_set.fillna(high)


def storage_of(tables: Tables) -> pd.DataFrame:
    """Storage units and stores as generators of fixed output, whose cost is then a constant."""
    names = tables["Generator"].index.append([tables["StorageUnit"].index, tables["Store"].index])
    parts = []
    for kind in ("StorageUnit", "Store"):
        table = tables[kind]
        if len(table) == 0:
            continue
        p = _held(kind, table)
        paid = p.clip(lower=0) if kind == "StorageUnit" else p
        columns = {
            "bus": table.bus,
            "pmin_mw": table.sign * p,
            "pmax_mw": table.sign * p,
            "energy_price": 0.0,
            "quadratic_price": 0.0,
            "fixed_cost": table.marginal_cost * paid + table.marginal_cost_quadratic * paid**2,
            "reserve_eligible": False,
        }
        shared = {name: f"{kind} {name}" for name in names[names.duplicated()]}
        parts.append(pd.DataFrame(columns).rename(shared))
    return pd.concat(parts) if parts else pd.DataFrame()


def _held(kind: str, table: pd.DataFrame) -> pd.Series:
    """The set point, or else the solved dispatch, or else 0."""
    values = table.reindex(columns=["p_set", "p_dispatch_set", "p_store_set", "p"]).astype(float)
    set_point = values.p_set.fillna(values.p_dispatch_set.sub(values.p_store_set, fill_value=0))
    levels = {
        "its set point": set_point.notna(),
        "its solved dispatch": set_point.isna() & values.p.notna(),
        "0 MW, since it has no p_set and no solved dispatch": set_point.isna() & values.p.isna(),
    }
    for level, rows in levels.items():
        if rows.any():
            warn(f"{kind} {listing(table.index[rows])} holds no reserve, and is held at {level}.")
    return set_point.fillna(values.p).fillna(0.0)
