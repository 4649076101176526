"""A few numbers that tell a map what matters of a period's grid."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pomodel import Context
from pomodel.network.layout import Layout
from pomodel.network.resources import lines_out
from sensitivity.sparse import Array, Index

SPARE, PRICE, OUT = "grid:spare_mw", "grid:reserve_price", "grid:out_"
PEAKS = {"grid:at_peak_mw": 8, "grid:near_peak_mw": 2}
"""The features of a horizon, and how fast each falls off away from its peak."""

MOST_LINES, FEWEST_PERIODS = 5, 50
"""A line gets a flag if it is both out of service and in service in so many periods."""


def is_state(name: object) -> bool:
    return str(name).startswith("grid:")


def grid_state(layout: Layout, contexts: Sequence[Context]) -> pd.DataFrame:
    """The spare capacity, the reserve price at the margin, and a flag for each line that is out."""
    generators, lines = layout.network.generators, layout.network.lines.index
    usual_mw = generators.pmax_mw.to_numpy()
    usual_price = (generators.energy_price + layout.ties.surcharge).to_numpy()
    offers, rows = layout.reserve_prices.to_numpy()[layout.providers], []
    sign = layout.sign.copy()
    sign[list(layout.demand_buses)] = 0
    for context in contexts:
        capacity = _now(context, "pmax_mw", usual_mw)
        price = _now(context, "energy_price", usual_price)
        net_demand = context.demand_mw.sum() - sign @ context.forecast_mw
        capacity = np.where(np.isinf(capacity), abs(net_demand), capacity)
        # In the merit order, the units beyond the net demand have room for reserve.
        order = np.argsort(price, kind="stable")
        has_room = np.zeros(len(order), dtype=bool)
        has_room[order] = (capacity[order].cumsum() > net_demand) & (capacity[order] > 0)
        asked = _now(context, "reserve_price", offers)
        cheapest = asked[has_room[layout.providers]].min(initial=asked.max(initial=0))
        flags = {f"{OUT}{lines[k]}": 1.0 for k in lines_out(context)}
        rows.append({SPARE: capacity.sum() - net_demand, PRICE: cheapest, **flags})
    return pd.DataFrame(rows).fillna(0.0)


def peaks(
    layout: Layout, spare_mw: Array, forecast_mw: Array, horizons: Sequence[Index]
) -> pd.DataFrame:
    """The total forecast in each horizon's tightest period, and a share of it in the others.

    Reserve is dear where it decides how many units must run. It stands in for much of the uncertain
    supply, so that is the period with the least spare capacity without this supply.
    """
    firm_mw, distance = spare_mw - forecast_mw @ (layout.sign > 0), np.zeros(len(spare_mw))
    for rows in horizons:
        firm = firm_mw[rows]
        distance[rows] = (firm - firm.min()) / max(firm.std(), 1e-9)
    total = forecast_mw.sum(axis=1)
    return pd.DataFrame({name: total * np.exp(-rate * distance) for name, rate in PEAKS.items()})


def state_names(table: pd.DataFrame) -> list[str]:
    """Those worth offering to a map; none if the table's grid never changes."""
    if SPARE not in table:
        return []
    counts = table[[name for name in table if str(name).startswith(OUT)]].sum()
    rarer = np.minimum(counts, len(table) - counts)
    flags = rarer[rarer >= FEWEST_PERIODS].nlargest(MOST_LINES).index
    return [SPARE, PRICE, *table.filter(list(PEAKS)), *flags]


def _now(context: Context, param: str, usual: Array) -> Array:
    values = usual if context.grid is None else context.grid.params.get(param, usual)
    return np.where(np.isnan(values), usual, values)
