"""The AC tables of a PyPSA network, as `pf` sees it. PyPSA has no reactive limits."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import listing
from pomodel.io.imported import sum_by_bus
from pomodel.io.pypsa_net.branches import find_sub_networks, is_on_ac
from pomodel.io.pypsa_net.tables import BRANCHES, STORAGE, Tables, column_or_nan, our_names
from pomodel.network.network import describe
from pomodel.network.ptdf import BASE_MVA


def find_slacks(tables: Tables) -> pd.DataFrame:
    """Return the slack `bus` of each sub-network, and the `generator` that holds its voltage.

    As in `pf`, that is the bus of the first "Slack" generator, or else of the first generator, or
    else the first bus. `generator` is NaN if there is none, or if a plan may switch it off.
    """
    generators = tables["Generator"]
    sub_network = find_sub_networks(tables)
    always_on = generators.index.where(~generators.committable)
    of_generators = pd.DataFrame({"bus": generators.bus, "generator": always_on})
    with_lines = sub_network.index[sub_network.duplicated(keep=False)].to_frame(name="bus")
    named = of_generators[generators.control == "Slack"]
    candidates = pd.concat([named, of_generators, with_lines])
    return candidates[~candidates.bus.map(sub_network).duplicated()]


def read_ac_buses(tables: Tables, slacks: pd.DataFrame) -> pd.DataFrame:
    buses = tables["Bus"]
    loads = tables["Load"]
    shunts = tables["ShuntImpedance"]
    columns = {
        "demand_mvar": sum_by_bus(-loads.sign * loads.q_set, loads.bus, buses.index),
        "shunt_mvar": sum_by_bus(shunts.b, shunts.bus, buses.index) * buses.v_nom**2,
        "conductance_mw": sum_by_bus(shunts.g, shunts.bus, buses.index) * buses.v_nom**2,
        "min_voltage_pu": buses.v_mag_pu_min,
        "max_voltage_pu": buses.v_mag_pu_max,
        "reference": buses.index.isin(slacks.bus),
    }
    return pd.DataFrame(columns)


def read_ac_lines(tables: Tables) -> pd.DataFrame:
    parts = []
    for kind in BRANCHES:
        table = tables[kind]
        tap = column_or_nan(table, "tap_ratio").fillna(1.0).replace(0, 1)
        # A tap τ at the far end equals a tap 1/τ at the near end, with τ² times the impedance.
        far = tap.where(column_or_nan(table, "tap_side") == 1, 1.0) ** 2
        columns = {
            "resistance": table.r_pu * far * BASE_MVA,
            "charging": table.b_pu / far / BASE_MVA,
            "conductance": table.g_pu / far / BASE_MVA,
            "tap": tap / far,
            # PyPSA's T model changes the reactance of its AC power flow alone.
            "reactance": (table.x_pu * far * BASE_MVA).mask(table.x_pu * tap == table.x_pu_eff),
        }
        parts.append(pd.DataFrame(columns).astype(float).rename(our_names(tables, kind)))
    return pd.concat(parts)


def read_ac_generators(tables: Tables, slacks: pd.DataFrame) -> pd.DataFrame:
    voltage = tables["Bus"].v_mag_pu_set
    generators = tables["Generator"]
    is_fixed = (generators.control == "PQ") & ~generators.index.isin(slacks.generator.dropna())
    # `pf` holds the voltage of a slack bus even where no generator runs.
    bare = slacks.bus[slacks.generator.isna()].to_numpy()
    columns = {
        "bus": bare,
        "qmin_mvar": -np.inf,
        "qmax_mvar": np.inf,
        "voltage_pu": voltage[bare].to_numpy(),
    }
    parts = [
        _read_sources(generators, is_fixed, voltage),
        pd.DataFrame(columns, [f"slack at {bus}" for bus in bare]),
    ]
    for kind in STORAGE:
        storage = tables[kind].rename(our_names(tables, kind))
        parts.append(_read_sources(storage, pd.Series(True, storage.index), voltage))
    return pd.concat(parts)


def _read_sources(table: pd.DataFrame, is_fixed: pd.Series, voltage: pd.Series) -> pd.DataFrame:
    """Return sources that give their `q_set` if they are fixed, and else hold their voltage."""
    output = table.sign * table.q_set
    columns = {
        "qmin_mvar": output.where(is_fixed, -np.inf),
        "qmax_mvar": output.where(is_fixed, np.inf),
        "voltage_pu": table.bus.map(voltage).mask(is_fixed),
    }
    return pd.DataFrame(columns).astype(float)


def why_no_ac(n: Any, tables: Tables, has_series: bool) -> str | None:
    """Name a part of the network that AC cannot model, if it has one."""
    fault = describe(~is_on_ac(tables, "Line"), "Line {} is part of a DC grid. Make it a Link.")
    if fault or not has_series:
        return fault
    for kind in ("Bus", "Load", "Generator", *STORAGE):
        column = "v_mag_pu_set" if kind == "Bus" else "q_set"
        names = n.components[kind].dynamic[column].columns
        if len(names):
            return (
                f"The {column} of {kind} {listing(names)} is a series. Make it static, or pin one "
                "snapshot with snapshot or --snapshot."
            )
    return None
