"""The tables `poly_cost` and `pwl_cost`."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, warn
from sensitivity.sparse import Array

_TAKE_POWER = ("load", "storage", "dcline")
"""`rundcopp` turns the sign of all their coefficients, and applies them to minus their power."""


def priced(
    net: Any, generators: pd.DataFrame, links: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Array]]:
    """The generators and the links with their columns of cost, and the cost curves."""
    if net.poly_cost.empty and net.pwl_cost.empty:
        warn("The net has no costs, so every MW costs 1 $/h, as in pandapower.")
        # Each end of a link counts as a generator, so the two together cost minus its losses.
        links = links.assign(energy_price=-links.loss_share, fixed_cost=-links.loss_mw)
        return generators.assign(energy_price=1.0), links, {}
    names = generators.index.append(links.index)
    polynomial, piecewise = _named(net.poly_cost, names), _named(net.pwl_cost, names)
    given = polynomial.index.append(piecewise.index)
    if given.has_duplicates:
        raise InputError(f"{listing(given[given.duplicated()])} has more than one cost. Keep one.")

    prices = _prices(polynomial).reindex(names, fill_value=0.0)
    prices.loc[links.index, "energy_price"] *= -1  # A link's price is for the power that it takes.
    curves = {}
    for name, cost in piecewise.iterrows():
        low, high, price = _segments(name, cost)
        if cost.et == "dcline":
            prices.loc[name, "energy_price"] = price[0]
        else:
            price = -price if cost.et in _TAKE_POWER else price
            total = np.cumsum([low[0] * price[0], *((high - low) * price)])
            curves[name] = np.column_stack([[low[0], *high], total])
    return generators.join(prices), links.join(prices), curves


def _named(costs: pd.DataFrame, known: pd.Index) -> pd.DataFrame:
    """The rows that price the active power of a known element, indexed by its name."""
    if "power_type" in costs:
        costs = costs[costs.power_type == "p"]
    names = [f"{kind} {int(k)}" for kind, k in zip(costs.et, costs.element, strict=True)]
    costs = costs.set_axis(pd.Index(names, dtype=object))
    return costs[costs.index.isin(known)]


def _prices(costs: pd.DataFrame) -> pd.DataFrame:
    """The cost of each element's injection."""
    takes, quadratic = costs.et.isin(_TAKE_POWER), costs.cp2_eur_per_mw2
    if len(names := costs.index[takes & (quadratic > 0)]):
        warn(
            f"cp2_eur_per_mw2 of {listing(names)} is read as written, which makes the cost convex. "
            "rundcopp turns its sign, so its result differs."
        )
    if len(names := costs.index[~takes & (quadratic < 0)]):
        raise InputError(f"cp2_eur_per_mw2 of {listing(names)} is negative, so is not convex.")
    sign = np.where(takes, -1.0, 1.0)
    columns = {
        "quadratic_price": quadratic.abs(),
        "energy_price": sign * costs.cp1_eur_per_mw,
        "fixed_cost": sign * costs.cp0_eur,
    }
    return pd.DataFrame(columns, dtype=float)


def _segments(name: str, cost: pd.Series) -> tuple[Array, Array, Array]:
    """From rows of (from MW, to MW, price); the first price also holds from 0 MW."""
    try:
        low, high, price = np.array(cost.points, dtype=float).reshape(len(cost.points), 3).T
    except (TypeError, ValueError):
        low = high = price = np.zeros(0)
    if not len(low) or (low[1:] != high[:-1]).any():
        raise InputError(
            f"The pwl_cost of {name} must be rows of [from MW, to MW, price] without gaps."
        )
    if cost.et in _TAKE_POWER and len(set(price)) > 1:
        raise InputError(
            f"The pwl_cost of {name} has several prices, which cannot be modelled for a "
            f"{cost.et}. Split it into one element for each price."
        )
    return low, high, price
