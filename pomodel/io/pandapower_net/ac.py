"""The AC tables of a pandapower net, from the case that pandapower has made of it."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import listing
from pomodel.io.case import REFERENCE
from pomodel.io.imported import is_set
from pomodel.io.matpower_ac import BUS_COLUMNS, GEN_COLUMNS, per_100_mva

_BRANCH = {
    "start": 1, "end": 2, "resistance": 3, "x": 4, "charging": 5, "tap": 9,
    "conductance": 24, "more_g_at_end": 25, "more_b_at_end": 26,
}  # fmt: skip
_NO_LIMIT_PU = 2.0
"""What pandapower puts in the place of a bus's missing `max_vm_pu`."""

_NOT_MODELLED = {
    "load": ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"],
    "gen": ["reactive_capability_curve"],
    "sgen": ["reactive_capability_curve"],
    "xward": ["in_service"],
}
_REACTIVE_COSTS = ["cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"]

SWITCH_RX_RATIO = 2
"""A switch's r / x in `runpp`, `runopp` and `rundcpp`. Only `rundcopp` takes 0.5 by default."""

_PHYSICS = {
    "calculate_voltage_angles": (True, "auto"),
    "consider_line_temperature": (False,),
    "neglect_open_switch_branches": (False,),
    "switch_rx_ratio": (SWITCH_RX_RATIO,),
    "tdpf": (False,),
    "trafo3w_losses": ("hv",),
    "trafo_model": ("t",),
}
"""The options of `runpp` that change the grid, with the values that ours stands for."""


def ac_tables(
    case: Any, buses: pd.Series, lines: pd.Series, generators: pd.Index
) -> dict[str, pd.DataFrame]:
    """`buses` and `lines` are the names of those in service, by their position in the case."""
    bus = table_of(case["bus"], {"type": 2} | BUS_COLUMNS).loc[buses.index]
    branch = table_of(case["branch"], _BRANCH).loc[lines.index]
    shunts = case["baseMVA"] * _further_shunts(branch, buses.index).to_numpy()
    bus = bus.assign(
        shunt_mvar=bus.shunt_mvar + shunts.imag,
        conductance_mw=shunts.real,
        max_voltage_pu=bus.max_voltage_pu.replace(_NO_LIMIT_PU, np.inf),
        reference=bus["type"] == REFERENCE,
    )
    sources = table_of(case["gen"], GEN_COLUMNS).set_axis(generators)
    holds_voltage = generators.str.match("gen |ext_grid ")
    branch = branch[["resistance", "charging", "conductance", "tap"]].set_axis(lines)
    return {
        "ac_buses": bus.drop(columns="type").set_axis(buses),
        "ac_lines": per_100_mva(branch, case["baseMVA"]).assign(rated_by_current=True),
        "ac_generators": sources.assign(voltage_pu=sources.voltage_pu.where(holds_voltage)),
    }


def _further_shunts(branch: pd.DataFrame, buses: pd.Index) -> pd.Series:
    """The admittance at each bus of lines that are open at their far end, and of uneven ones."""
    tap = branch.tap.replace(0, 1)
    at_start = (branch.conductance + 1j * branch.charging) / 2
    uneven = (branch.more_g_at_end + 1j * branch.more_b_at_end) / 2
    impedance, at_end = branch.resistance + 1j * branch.x, at_start + uneven
    seen_from_start = (at_start + at_end / (1 + impedance * at_end)) / tap**2
    seen_from_end = at_end + at_start / (1 + impedance * at_start)
    has_start, has_end = branch.start.isin(buses), branch.end.isin(buses)
    parts = [
        seen_from_start.where(~has_end, 0).set_axis(branch.start),
        uneven.where(has_start, seen_from_end).set_axis(branch.end),
    ]
    return pd.concat(parts).groupby(level=0).sum().reindex(buses, fill_value=0j)


def table_of(matrix: Any, columns: dict[str, int]) -> pd.DataFrame:
    """The columns with these numbers, counted from 1 as in MATPOWER."""
    return pd.DataFrame({name: matrix[:, k - 1].real for name, k in columns.items()})


def converters(net: Any, links: pd.DataFrame) -> list[pd.DataFrame]:
    """Each end of a `dcline` holds its bus's voltage."""
    table = net.dcline.rename(lambda k: f"dcline {k}").loc[links.index]
    parts = []
    for end in ("from", "to") if len(links) else ():
        own = table.reindex(columns=[f"min_q_{end}_mvar", f"max_q_{end}_mvar", f"vm_{end}_pu"])
        low, high, voltage = (cells.astype(float) for _, cells in own.items())
        columns = {
            "bus": links[f"{end}_bus"],
            "qmin_mvar": low.fillna(-np.inf),
            "qmax_mvar": high.fillna(np.inf),
            "voltage_pu": voltage,
            "output_mvar": 0.0,
        }
        parts.append(pd.DataFrame(columns).set_axis(links.index + f" {end}"))
    return parts


def why_no_ac(net: Any) -> str | None:
    found = []
    for kind, columns in _NOT_MODELLED.items():
        table = net[kind][net[kind].in_service.astype(bool)]
        for column in table.columns.intersection(columns):
            if len(rows := table.index[is_set(table[column])]):
                what = "" if kind == "xward" else f"{column} of "
                found.append(f"{what}{kind} {listing(rows)}")
    impedance = net.impedance[net.impedance.in_service.astype(bool)]
    is_uneven = (impedance.rft_pu != impedance.rtf_pu) | (impedance.xft_pu != impedance.xtf_pu)
    if is_uneven.any():
        found.append(f"impedance {listing(impedance.index[is_uneven])}, which differs by direction")
    for option, value in net.user_pf_options.items():
        if option in _PHYSICS and value not in _PHYSICS[option]:
            found.append(f"{option} = {value!r} in its user_pf_options")
    if found:
        return f"It has {'; '.join(found)}. Remove that from the net, or plan on DC alone."
    return None


def why_no_ac_opf(net: Any) -> str | None:
    """`runpp` uses no costs, so those of reactive power do not stand in the way of a check."""
    for column in net.poly_cost.columns.intersection(_REACTIVE_COSTS):
        if len(rows := net.poly_cost.index[is_set(net.poly_cost[column])]):
            return f"poly_cost {listing(rows)} prices reactive power. Set its {column} to 0."
    if len(rows := net.pwl_cost.index[net.pwl_cost.power_type == "q"]):
        return f"pwl_cost {listing(rows)} prices reactive power. Remove it."
    return None
