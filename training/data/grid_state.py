"""A few numbers that tell a map what matters of a period's grid."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd

from pomodel.network.layout import Layout
from pomodel.network.period_batch import Periods
from sensitivity.core import Array, Index

SPARE = "grid:spare_mw"
PRICE = "grid:reserve_price"
OUT = "grid:out_"
PEAKS = {"grid:at_peak_mw": 8, "grid:near_peak_mw": 2}
"""The features of a horizon, and how fast each falls off away from its peak."""

MAX_FLAGS = 5
MIN_PERIODS = 50
"""A line gets a flag if it is both out of service and in service in so many periods."""


def is_state(name: object) -> bool:
    return str(name).startswith("grid:")


def grid_state(layout: Layout, periods: Periods) -> pd.DataFrame:
    """The spare capacity, the reserve price at the margin, and a flag for each line that is out."""
    generators = layout.network.generators
    capacity = _by_period(periods, "pmax_mw", generators.pmax_mw)
    price = _by_period(
        periods, "energy_price", generators.energy_price + layout.intertemporal.surcharge
    )
    offers = _by_period(periods, "reserve_price", layout.reserve_prices.iloc[layout.providers])
    demand = periods.demand_mw
    forecast = periods.forecast_mw

    sign = layout.sign.copy()
    sign[list(layout.demand_buses)] = 0  # Those resources are part of the demand already.
    net_demand = (demand.sum(axis=1) - forecast @ sign)[:, None]
    capacity = np.where(np.isinf(capacity), np.abs(net_demand), capacity)
    spare = capacity.sum(axis=1) - net_demand[:, 0]

    # In the merit order, the units beyond the net demand have room for reserve.
    merit_order = np.argsort(price, kind="stable")
    stacked = np.take_along_axis(capacity, merit_order, axis=1).cumsum(axis=1)
    is_beyond = np.empty(capacity.shape, dtype=bool)
    np.put_along_axis(is_beyond, merit_order, stacked > net_demand, axis=1)
    has_room = (is_beyond & (capacity > 0))[:, layout.providers]
    cheapest = offers.min(axis=1, where=has_room, initial=np.inf)
    marginal_price = np.minimum(cheapest, offers.max(axis=1, initial=0))
    return pd.DataFrame({SPARE: spare, PRICE: marginal_price, **_outage_flags(layout, periods)})


def peaks(
    layout: Layout, spare_mw: Array, forecast_mw: Array, horizons: Sequence[Index]
) -> pd.DataFrame:
    """The total forecast in each horizon's tightest period, and a share of it in the others.

    Reserve is dear where it decides how many units must run. It stands in for much of the uncertain
    supply, so that is the period with the least spare capacity without this supply. The `horizons`
    hold all rows, in their order.
    """
    firm_mw = pd.Series(spare_mw - forecast_mw @ (layout.sign > 0))
    by_horizon = firm_mw.groupby(np.repeat(range(len(horizons)), list(map(len, horizons))))
    spread = by_horizon.transform("std", ddof=0).clip(lower=1e-9)
    distance = (firm_mw - by_horizon.transform("min")) / spread
    total = forecast_mw.sum(axis=1)
    return pd.DataFrame({name: total * np.exp(-rate * distance) for name, rate in PEAKS.items()})


def state_names(table: pd.DataFrame) -> list[str]:
    """The features of the grid that are worth offering to a map; none if the grid never changes."""
    if SPARE not in table:
        return []
    periods_out = table[[name for name in table if str(name).startswith(OUT)]].sum()
    rarer = np.minimum(periods_out, len(table) - periods_out)
    flags = rarer[rarer >= MIN_PERIODS].nlargest(MAX_FLAGS).index
    return [SPARE, PRICE, *table.filter(list(PEAKS)), *flags]


def _by_period(periods: Periods, param: str, usual: pd.Series) -> Array:
    """A Param as periods × elements, with the network's value wherever a period has none."""
    default = usual.to_numpy(dtype=float)
    values = periods.grid_params.get(param, np.full((len(periods), len(default)), np.nan))
    return np.where(np.isnan(values), default, values)


def _outage_flags(layout: Layout, periods: Periods) -> dict[str, Array]:
    """A column of 0 and 1 for each line that is ever out, in the order of their first outages."""
    outages = periods.lines_out
    lines = np.fromiter(chain.from_iterable(outages), dtype=int)
    rows = np.repeat(range(len(outages)), list(map(len, outages)))
    columns, distinct = pd.factorize(lines)
    flags = np.zeros((len(distinct), len(periods)))
    flags[columns, rows] = 1
    names = [f"{OUT}{name}" for name in layout.network.lines.index[distinct]]
    return dict(zip(names, flags, strict=True))
