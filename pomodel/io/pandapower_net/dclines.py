"""The table `dcline` as links, by the equations of `rundcopp` that `from_pandapower` states."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, warn
from pomodel.io.imported import is_set


def links_of(net: Any, bus_of: pd.Series) -> pd.DataFrame:
    table = net.dcline[net.dcline.in_service.astype(bool)]
    table = table.set_axis(pd.Index([f"dcline {k}" for k in table.index], dtype=object))
    has_start = table.from_bus.isin(bus_of.index)
    has_end = table.to_bus.isin(bus_of.index)
    if len(names := table.index[has_start != has_end]):
        raise InputError(
            f"One bus of {listing(names)} is out of service or has no AC path to a slack. Give its "
            "island an ext_grid or a gen with slack=True, or take the dcline out of service."
        )
    table = table[has_start]
    _warn_of_surprises(table, net.sn_mva)

    ratio, loss = 1 + table.loss_percent / 100, table.loss_mw * net.sn_mva
    rating = table.max_p_mw.astype(float).fillna(np.inf)
    low, high = (-rating).mask(table.p_mw > 0, 0.0), rating.where(table.p_mw > 0, 0.0)
    columns = {
        "from_bus": table.from_bus.map(bus_of),
        "to_bus": table.to_bus.map(bus_of),
        "pmin_mw": np.maximum(low, loss + ratio * low),
        "pmax_mw": np.minimum(high, loss + ratio * high),
        "loss_mw": loss / ratio,
        "loss_share": 1 - 1 / ratio,
    }
    return pd.DataFrame(columns)


def _warn_of_surprises(table: pd.DataFrame, sn_mva: float) -> None:
    surprises = {
        "carries power only towards its from_bus, since its p_mw is 0": table.p_mw == 0,
        "gains loss_percent instead of losing it, since its p_mw is not positive": (
            (table.p_mw <= 0) & (table.loss_percent != 0)
        ),
        f"loses {sn_mva:g} times its loss_mw, since that is taken per unit of net.sn_mva": (
            (table.loss_mw != 0) & (sn_mva != 1)
        ),
    }
    if "min_p_mw" in table:
        surprises["is not held to its min_p_mw"] = is_set(table.min_p_mw)
    for what, rows in surprises.items():
        if rows.any():
            warn(f"As in rundcopp, {listing(table.index[rows])} {what}.")
