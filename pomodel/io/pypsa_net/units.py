"""Generators, loads and links. What a generator or a storage injects is sign · p."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.io.pypsa_net.snapshot import Tables
from sensitivity.sparse import Array

STORAGE = ("StorageUnit", "Store")
ROUNDING = 1e-6
"""A set point may pass a limit by so many MW or MWh, as the result of a solver does."""


def scaled(size: pd.Series, per_unit: pd.Series) -> pd.Series:
    """A share of 0 is 0, even of an infinite size."""
    return (size * per_unit).mask(per_unit == 0, 0.0)


def forced_status(table: pd.DataFrame) -> pd.Series:
    """1 or 0 for a committable generator whose set point or limits leave no choice, else NaN."""
    low = scaled(table.p_nom, table.p_min_pu)
    high = scaled(table.p_nom, table.p_max_pu)
    cannot_idle = (low > 0) | (high < 0)
    status = pd.Series(np.nan, table.index)
    status = status.mask((low > high) | ((table.p_set == 0) & cannot_idle), 0.0)
    status = status.mask(table.p_set.abs() > 0, 1.0)
    return status.where(table.committable)


def generators_of(table: pd.DataFrame, curves: dict[str, Array]) -> pd.DataFrame:
    """As they are while they run, and whether they must be `on`, which is NaN if that is open.

    A name may have several rows.
    """
    on = forced_status(table)
    running = table.assign(
        p_set=table.p_set.mask(on == 0),
        p_max_pu=table.p_max_pu.mask((on == 0) & (table.p_min_pu > table.p_max_pu), table.p_min_pu),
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
    low = scaled(table.p_nom, table.p_min_pu)
    high = scaled(table.p_nom, table.p_max_pu)
    outside = (table.p_set < low - ROUNDING) | (table.p_set > high + ROUNDING)
    if outside.any():
        raise InputError(
            f"p_set of {kind} {listing(table.index[outside].unique())} is past its limits."
        )
    return table.p_set.fillna(low), table.p_set.fillna(high)


def storage_names(tables: Tables, kind: str) -> dict[str, str]:
    """Our names for those that units of different kinds share."""
    names = tables["Generator"].index.append([tables[each].index for each in STORAGE])
    return {name: f"{kind} {name}" for name in names[names.duplicated()]}
