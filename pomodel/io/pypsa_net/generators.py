"""Generators, loads and links. What a generator injects is sign · p.

In the tables that these functions take, a name may have a row for each snapshot.
"""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.io.imported import is_dispatchable_load
from pomodel.io.pypsa_net.attributes import with_a_curve
from pomodel.io.pypsa_net.tables import is_outside, power_limits
from pomodel.network.network import refuse
from sensitivity.core import Array


def forced_status(table: pd.DataFrame) -> pd.Series:
    """Return 1 or 0 for a committable generator whose set point or limits leave no choice."""
    low, high = power_limits(table)
    cannot_idle = (low > 0) | (high < 0)
    status = pd.Series(np.nan, table.index)
    status = status.mask((low > high) | ((table.p_set == 0) & cannot_idle), 0.0)
    status = status.mask(table.p_set.abs() > 0, 1.0)
    return status.where(table.committable)


def read_generators(table: pd.DataFrame, curves: dict[str, Array]) -> pd.DataFrame:
    """Return the generators as they are while they run, with any forced status as `on`."""
    on = forced_status(table)
    is_unavailable = (on == 0) & (table.p_min_pu > table.p_max_pu)
    running = table.assign(
        p_set=table.p_set.mask(on == 0),
        p_max_pu=table.p_max_pu.mask(is_unavailable, table.p_min_pu),
    )
    low, high = _read_bounds("Generator", running)
    pmin = table.sign * low.where(table.sign > 0, high)
    pmax = table.sign * high.where(table.sign > 0, low)
    # A curve replaces the price, and p stays within its ends.
    first = table.index.map({name: curve[0, 0] for name, curve in curves.items()}).to_numpy(float)
    last = table.index.map({name: curve[-1, 0] for name, curve in curves.items()}).to_numpy(float)
    columns = {
        "bus": table.bus,
        "pmin_mw": np.fmax(pmin, first),
        "pmax_mw": np.fmin(pmax, last),
        "energy_price": (table.marginal_cost / table.sign).where(np.isnan(first), 0.0),
        "quadratic_price": table.marginal_cost_quadratic / table.sign**2,
        "fixed_cost": table.stand_by_cost.where(table.committable, 0.0),
        "reserve_eligible": ~is_dispatchable_load(pmin, pmax),
        "on": on,
    }
    return pd.DataFrame(columns)


def read_curves(n: Any, generators: pd.DataFrame) -> dict[str, Array]:
    """Read each piecewise `marginal_cost`, whose breakpoints price the segment before them."""
    component = n.components["Generator"]
    curves = {}
    for name in with_a_curve(component, "marginal_cost").intersection(generators.index):
        points = component.piecewise["marginal_cost"][name].dropna()
        if len(points):
            p = points.p_pu.to_numpy() * generators.p_nom[name]
            cost = np.cumsum([0.0, *(np.diff(p) * points.marginal_cost.to_numpy()[1:])])
            curve = np.column_stack([generators.sign[name] * p, cost])
            curves[name] = curve if generators.sign[name] > 0 else curve[::-1]
    return curves


def read_loads(table: pd.DataFrame) -> pd.DataFrame:
    demand = -table.sign * table.p_set
    refuse(demand.isna(), "p_set of load {} is not a number.")
    return demand.to_frame("demand_mw")


def read_links(table: pd.DataFrame) -> pd.DataFrame:
    low, high = _read_bounds("Link", table)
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


def _read_bounds(kind: str, table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return the minimum and the maximum of p. A `p_set` fixes it."""
    low, high = power_limits(table)
    refuse(is_outside(table.p_set, low, high), f"p_set of {kind} {{}} is past its limits.")
    return table.p_set.fillna(low), table.p_set.fillna(high)
