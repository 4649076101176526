"""The AC tables of a PyPSA network, as `pf` sees it. PyPSA has no reactive limits."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import listing
from pomodel.io.pypsa_net.branches import branch_names, is_ac_bus
from pomodel.io.pypsa_net.snapshot import Tables
from pomodel.io.pypsa_net.units import STORAGE, storage_names
from pomodel.network.graph import ends_of, islands
from pomodel.network.ptdf import BASE_MVA


def ac_tables(tables: Tables) -> dict[str, pd.DataFrame]:
    lines = [_lines(tables[k]).rename(branch_names(tables, k)) for k in ("Line", "Transformer")]
    slacks = _slacks(tables)
    generators = tables["Generator"]
    is_slack = generators.index.isin(slacks.generator.dropna())
    generators = generators.assign(control=generators.control.mask(is_slack, "Slack"))
    sources = [_sources(generators, tables["Bus"]), _bare_slacks(slacks, tables["Bus"])]
    for kind in STORAGE:
        fixed = tables[kind].assign(control="PQ").rename(storage_names(tables, kind))
        sources.append(_sources(fixed, tables["Bus"]))
    return {
        "ac_buses": _buses(tables).assign(reference=tables["Bus"].index.isin(slacks.bus)),
        "ac_lines": pd.concat(lines),
        "ac_generators": pd.concat(sources),
    }


def _slacks(tables: Tables) -> pd.DataFrame:
    """The slack `bus` of each sub-network, and the `generator` that always holds its voltage.

    As in `pf`, that is the bus of the first "Slack" generator, or else of the first generator, or
    else the first bus. `generator` is NaN if there is none, or if a plan may switch it off.
    """
    buses, generators = tables["Bus"], tables["Generator"]
    ends = pd.concat([tables[kind][["bus0", "bus1"]] for kind in ("Line", "Transformer")])
    ends = ends.set_axis(["from_bus", "to_bus"], axis=1)
    sub_network = pd.Series(islands(len(buses), ends_of(buses.index, ends)), buses.index)
    joined = buses.index[sub_network.duplicated(keep=False)]
    always_on = generators.index.where(~generators.committable.astype(bool))
    of_generators = pd.DataFrame({"bus": generators.bus, "generator": always_on})
    candidates = pd.concat(
        [
            of_generators[generators.control == "Slack"],
            of_generators,
            joined.to_frame(name="bus"),
        ]
    )
    return candidates[~candidates.bus.map(sub_network).duplicated()]


def _bare_slacks(slacks: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    """`pf` holds the voltage of a slack bus even where no generator runs."""
    names = slacks.bus[slacks.generator.isna()].to_numpy()
    columns = {
        "bus": names,
        "qmin_mvar": -np.inf,
        "qmax_mvar": np.inf,
        "voltage_pu": buses.v_mag_pu_set[names].to_numpy(),
    }
    return pd.DataFrame(columns, [f"slack at {name}" for name in names])


def _buses(tables: Tables) -> pd.DataFrame:
    buses, loads, shunts = tables["Bus"], tables["Load"], tables["ShuntImpedance"]

    def by_bus(table: pd.DataFrame, values: pd.Series) -> pd.Series:
        return values.groupby(table.bus).sum().reindex(buses.index, fill_value=0.0)

    columns = {
        "demand_mvar": by_bus(loads, -loads.sign * loads.q_set),
        "shunt_mvar": by_bus(shunts, shunts.b) * buses.v_nom**2,
        "conductance_mw": by_bus(shunts, shunts.g) * buses.v_nom**2,
        "min_voltage_pu": buses.v_mag_pu_min,
        "max_voltage_pu": buses.v_mag_pu_max,
    }
    return pd.DataFrame(columns)


def _lines(table: pd.DataFrame) -> pd.DataFrame:
    """A tap τ at the far end equals a tap 1/τ at the near end, with τ² times the impedance."""
    taps = table.reindex(columns=["tap_ratio", "tap_side"]).astype(float)
    tap = taps.tap_ratio.fillna(1.0).replace(0, 1)
    far = tap.where(taps.tap_side == 1, 1.0) ** 2
    columns = {
        "resistance": table.r_pu * far * BASE_MVA,
        "charging": table.b_pu / far / BASE_MVA,
        "conductance": table.g_pu / far / BASE_MVA,
        "tap": tap / far,
        # PyPSA's T model changes the reactance of its AC power flow alone.
        "reactance": (table.x_pu * far * BASE_MVA).mask(table.x_pu * tap == table.x_pu_eff),
    }
    return pd.DataFrame(columns).astype(float)


def _sources(table: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    is_fixed, output = table.control == "PQ", table.sign * table.q_set
    columns = {
        "qmin_mvar": output.where(is_fixed, -np.inf),
        "qmax_mvar": output.where(is_fixed, np.inf),
        "voltage_pu": table.bus.map(buses.v_mag_pu_set).mask(is_fixed),
    }
    return pd.DataFrame(columns).astype(float)


def why_no_ac(n: Any, tables: Tables, has_series: bool) -> str | None:
    lines = tables["Line"]
    if len(names := lines.index[~lines.bus0.map(is_ac_bus(tables)).astype(bool)]):
        return f"Line {listing(names)} is part of a DC grid. Make it a Link."
    for kind in ("Bus", "Load", "Generator", *STORAGE) if has_series else ():
        column = "v_mag_pu_set" if kind == "Bus" else "q_set"
        if len(names := n.components[kind].dynamic[column].columns):
            return (
                f"The {column} of {kind} {listing(names)} is a series. Make it static, or pin one "
                "snapshot with snapshot or --snapshot."
            )
    return None
