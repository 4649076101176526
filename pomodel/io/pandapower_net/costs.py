"""The tables `poly_cost` and `pwl_cost`."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, warn
from pomodel.network.network import refuse, warn_of
from sensitivity.core import Array

_CONSUMERS = ("load", "storage", "dcline")
"""`rundcopp` turns the sign of all their coefficients, and applies them to minus their power."""


def add_costs(
    net: Any, generators: pd.DataFrame, links: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Array]]:
    """Return the generators and the links with their prices, and the cost curves."""
    if net.poly_cost.empty and net.pwl_cost.empty:
        warn("The net has no costs, so every MW costs 1 $/h, as in pandapower.")
        # Each end of a link counts as a generator, so the two together cost minus its losses.
        links = links.assign(energy_price=-links.loss_share, fixed_cost=-links.loss_mw)
        return generators.assign(energy_price=1.0), links, {}
    names = generators.index.append(links.index)
    polynomial = _select_costs(net.poly_cost, names)
    piecewise = _select_costs(net.pwl_cost, names)
    priced = polynomial.index.append(piecewise.index).to_series()
    refuse(priced.duplicated(), "{} has more than one cost. Keep one.")

    prices = _read_polynomials(polynomial).reindex(names, fill_value=0.0)
    prices.loc[links.index, "energy_price"] *= -1  # A link's price is for the power that it takes.
    curves = {}
    for name, cost in piecewise.iterrows():
        low, high, price = _read_segments(name, cost)
        if cost.et == "dcline":
            prices.loc[name, "energy_price"] = price[0]
            continue
        if cost.et in _CONSUMERS:
            price = -price
        # The first price also holds from 0 MW to the first point.
        total = np.cumsum([low[0] * price[0], *((high - low) * price)])
        curves[name] = np.column_stack([[low[0], *high], total])
    return generators.join(prices), links.join(prices), curves


def _select_costs(costs: pd.DataFrame, known: pd.Index) -> pd.DataFrame:
    """Return the rows that price the active power of a known element, indexed by its name."""
    if "power_type" in costs:
        costs = costs[costs.power_type == "p"]
    names = [f"{kind} {int(k)}" for kind, k in zip(costs.et, costs.element, strict=True)]
    costs = costs.set_axis(pd.Index(names, dtype=object))
    return costs[costs.index.isin(known)]


def _read_polynomials(costs: pd.DataFrame) -> pd.DataFrame:
    """Return the prices of what each element injects."""
    consumes = costs.et.isin(_CONSUMERS)
    quadratic = costs.cp2_eur_per_mw2
    warn_of(
        consumes & (quadratic > 0),
        "cp2_eur_per_mw2 of {} is read as written, which makes the cost convex. rundcopp turns its "
        "sign, so its result differs.",
    )
    refuse(~consumes & (quadratic < 0), "cp2_eur_per_mw2 of {} is negative, so is not convex.")
    sign = np.where(consumes, -1.0, 1.0)
    columns = {
        "quadratic_price": quadratic.abs(),
        "energy_price": sign * costs.cp1_eur_per_mw,
        "fixed_cost": sign * costs.cp0_eur,
    }
    return pd.DataFrame(columns, dtype=float)


def _read_segments(name: str, cost: pd.Series) -> tuple[Array, Array, Array]:
    """Return where each segment of a piecewise cost begins and ends, in MW, and its price."""
    try:
        low, high, price = np.array(cost.points, dtype=float).reshape(len(cost.points), 3).T
        is_valid = len(low) > 0 and (low[1:] == high[:-1]).all()
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(
            f"The pwl_cost of {name} must be rows of [from MW, to MW, price] without gaps."
        )
    if cost.et in _CONSUMERS and len(set(price)) > 1:
        raise InputError(
            f"The pwl_cost of {name} has several prices, which cannot be modelled for a "
            f"{cost.et}. Split it into one element for each price."
        )
    return low, high, price
