"""The AC tables of a MATPOWER case. A cell that it lacks is NaN, which only AC refuses."""

import numpy as np
import pandas as pd

from pomodel.io.case import REFERENCE, Case, bus_names
from pomodel.network.ptdf import BASE_MVA

_HOLDS_VOLTAGE = (2, REFERENCE)
BUS_COLUMNS = {"demand_mvar": 4, "shunt_mvar": 6, "max_voltage_pu": 12, "min_voltage_pu": 13}
_BRANCH = {"resistance": 3, "charging": 5, "tap": 9}
GEN_COLUMNS = {"output_mvar": 3, "qmax_mvar": 4, "qmin_mvar": 5, "voltage_pu": 6}
_CONVERTERS = {
    "from": {"bus": 1, "voltage_pu": 8, "qmin_mvar": 12, "qmax_mvar": 13},
    "to": {"bus": 2, "voltage_pu": 9, "qmin_mvar": 14, "qmax_mvar": 15},
}


def ac_tables(
    case: Case, bus: pd.DataFrame, branch: pd.DataFrame, gen: pd.DataFrame, links: pd.Index
) -> dict[str, pd.DataFrame]:
    """For the rows that are in service, and the `links` that are read."""
    buses = cells_of(case, "bus", bus.index, BUS_COLUMNS).assign(
        reference=bus.BUS_TYPE == REFERENCE
    )
    base_mva = case.matrix("baseMVA").item()
    lines = per_100_mva(cells_of(case, "branch", branch.index, _BRANCH), base_mva)
    lines["reactance"] = branch.BR_X.where(branch.BR_X == 0)
    sources = cells_of(case, "gen", gen.index, GEN_COLUMNS)
    holds_voltage = gen.GEN_BUS.isin(bus.BUS_I[bus.BUS_TYPE.isin(_HOLDS_VOLTAGE)])
    sources["voltage_pu"] = sources.voltage_pu.fillna(0).where(holds_voltage)
    parts = [sources.rename(index=lambda row: f"G{row + 1}")]
    for end, columns in _CONVERTERS.items() if len(links) else ():
        rows = pd.Index([int(name.removeprefix("DC")) - 1 for name in links])
        converters = cells_of(case, "dcline", rows, columns).set_axis(links + f" {end}")
        parts.append(converters.assign(bus=bus_names(converters.bus), output_mvar=0.0))
    return {
        "ac_buses": buses.set_axis(bus_names(bus.BUS_I)),
        "ac_lines": lines.rename(index=lambda row: f"L{row + 1}"),
        "ac_generators": pd.concat(parts),
    }


def with_some_reactance(case: Case, branch: pd.DataFrame) -> pd.DataFrame:
    """A line's margin needs a DC flow. Where there is no reactance, the resistance stands in."""
    resistance = cells_of(case, "branch", branch.index, _BRANCH).resistance.fillna(0)
    return branch.assign(BR_X=branch.BR_X.mask(branch.BR_X == 0, resistance))


def per_100_mva(lines: pd.DataFrame, base_mva: float) -> pd.DataFrame:
    """From per unit of `base_mva`, and from the tap of 0 that stands for none."""
    lines = lines.assign(resistance=lines.resistance * BASE_MVA / base_mva)
    for column in lines.columns.intersection(["charging", "conductance"]):
        lines[column] *= base_mva / BASE_MVA
    return lines.assign(tap=lines.tap.replace(0, 1))


def cells_of(case: Case, table: str, rows: pd.Index, columns: dict[str, int]) -> pd.DataFrame:
    """The columns with these numbers, counted from 1. One that the table lacks is NaN."""
    matrix = case.matrix(table)
    cells = {
        name: matrix[rows, number - 1] if number <= matrix.shape[1] else np.nan
        for name, number in columns.items()
    }
    return pd.DataFrame(cells, rows)
