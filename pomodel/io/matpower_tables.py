"""From MATPOWER's columns to ours. pandapower converts its nets to the same columns."""

import numpy as np
import pandas as pd

from pomodel.io.case import REFERENCE
from pomodel.io.imported import is_dispatchable_load
from pomodel.network.ptdf import BASE_MVA


def convert_buses(bus: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"demand_mw": bus.PD, "shunt_mw": bus.GS})


def convert_lines(branch: pd.DataFrame, base_mva: float) -> pd.DataFrame:
    """Return the lines without their buses. A tap or a rating of 0 stands for none."""
    columns = {
        "reactance": branch.BR_X * branch.TAP.replace(0, 1) * BASE_MVA / base_mva,
        "limit_mw": branch.RATE_A.fillna(0).replace(0, np.inf),
        "shift_deg": branch.SHIFT,
    }
    return pd.DataFrame(columns)


def convert_generators(gen: pd.DataFrame) -> pd.DataFrame:
    """Return the generators without their buses and costs."""
    columns = {
        "pmin_mw": gen.PMIN,
        "pmax_mw": gen.PMAX,
        "reserve_eligible": ~is_dispatchable_load(gen.PMIN, gen.PMAX),
    }
    return pd.DataFrame(columns)


def convert_ac_buses(bus: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "demand_mvar": bus.QD,
        "shunt_mvar": bus.BS,
        "max_voltage_pu": bus.VMAX,
        "min_voltage_pu": bus.VMIN,
        "reference": bus.BUS_TYPE == REFERENCE,
    }
    return pd.DataFrame(columns)


def convert_ac_lines(branch: pd.DataFrame, base_mva: float) -> pd.DataFrame:
    columns = {
        "resistance": branch.BR_R * BASE_MVA / base_mva,
        "charging": branch.BR_B * (base_mva / BASE_MVA),
        "tap": branch.TAP.replace(0, 1),
    }
    return pd.DataFrame(columns)


def convert_ac_generators(gen: pd.DataFrame, holds_voltage: pd.Series) -> pd.DataFrame:
    columns = {
        "output_mvar": gen.QG,
        "qmax_mvar": gen.QMAX,
        "qmin_mvar": gen.QMIN,
        "voltage_pu": gen.VG.where(holds_voltage),
    }
    return pd.DataFrame(columns)
