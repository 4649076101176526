"""The AC data of a system in one period."""

import numpy as np
import pandas as pd

from pomodel.network.layout import Layout
from pomodel.network.resources import Context
from sensitivity.core import Array, Index

RATING = "line_limit_mva"


def running_sources(layout: Layout, context: Context, on: pd.Series | None = None) -> pd.DataFrame:
    """Return the reactive sources that are on in a period. `on` is what a horizon has decided."""
    status = layout.intertemporal.status.copy()
    if context.grid is not None and context.grid.on is not None:
        status = status.where(np.isnan(context.grid.on), context.grid.on)
    if on is not None:
        status.update(on)
    return layout.ac_data.sources.drop(status.index[status == 0])


def period_values(layout: Layout, context: Context | None = None) -> dict[str, Array]:
    """Return the AC Params of a period. Each bus's demand keeps its power factor."""
    context = context or Context(layout.network.buses.demand_mw.to_numpy(), layout.nominal_mw)
    data = layout.ac_data
    sources = running_sources(layout, context)
    rating = data.lines.limit_mw
    if context.grid is not None and context.grid.rating is not None:
        rating = rating.where(np.isnan(context.grid.rating), context.grid.rating)
    more_mw = context.demand_mw - data.buses.demand_mw
    return {
        "demand_mvar": (data.buses.demand_mvar + data.buses.mvar_per_mw * more_mw).to_numpy(),
        "qmin_mvar": data.at_buses(sources.qmin_mvar),
        "qmax_mvar": data.at_buses(sources.qmax_mvar),
        RATING: rating[data.rated].to_numpy(),
    }


def best_of_each_island(layout: Layout, merit: Array) -> Index:
    """Return the position of the bus of the highest merit in each island, the first of equals."""
    return pd.Series(merit).groupby(layout.island).idxmax().to_numpy()
