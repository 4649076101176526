"""The table `dcline` as links, by the equations of `rundcopp` that `from_pandapower` states."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.io.imported import is_set
from pomodel.io.pandapower_net.attributes import in_service, name_elements
from pomodel.network.network import refuse, warn_of


def read_links(net: Any, bus_of: pd.Series) -> pd.DataFrame:
    table = name_elements(in_service(net.dcline), "dcline")
    has_start = table.from_bus.isin(bus_of.index)
    refuse(
        has_start != table.to_bus.isin(bus_of.index),
        "One bus of {} is out of service or has no AC path to a slack. Give its island an ext_grid "
        "or a gen with slack=True, or take the dcline out of service.",
    )
    table = table[has_start]
    _warn_of_surprises(table, net.sn_mva)

    ratio = 1 + table.loss_percent / 100
    loss = table.loss_mw * net.sn_mva
    rating = table.max_p_mw.astype(float).fillna(np.inf)
    low = (-rating).mask(table.p_mw > 0, 0.0)
    high = rating.where(table.p_mw > 0, 0.0)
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
        warn_of(rows, f"As in rundcopp, {{}} {what}.")


def read_converters(net: Any, links: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the sources of reactive power at the links' ends, which hold their buses' voltage."""
    if not len(links):
        return []
    table = name_elements(net.dcline, "dcline").loc[links.index]
    parts = []
    for end in ("from", "to"):
        names = {
            f"min_q_{end}_mvar": "qmin_mvar",
            f"max_q_{end}_mvar": "qmax_mvar",
            f"vm_{end}_pu": "voltage_pu",
        }
        sources = table.reindex(columns=list(names)).rename(columns=names).astype(float)
        sources = sources.fillna({"qmin_mvar": -np.inf, "qmax_mvar": np.inf})
        sources = sources.assign(bus=links[f"{end}_bus"], output_mvar=0.0)
        parts.append(sources.set_axis(links.index + f" {end}"))
    return parts
