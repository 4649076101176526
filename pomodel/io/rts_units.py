"""RTS-GMLC's units as its tables have them: minimum outputs, heat rates, starts and the battery."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pomodel.files import PathLike
from pomodel.io.rts_gmlc import THERMAL, data_folder, read_table, read_units, select_columns
from pomodel.network.network import Network
from sensitivity.core import Array

PLANTS = {"PV": "PV", "HYDRO": "HYDRO", "ROR": "HYDRO"}
"""The units of these types at one bus make up one generator, such as 101_PV or 122_HYDRO."""

_SHARES = [f"Output_pct_{k}" for k in range(4)]
_HEAT_RATES = [f"HR_incr_{k}" for k in range(1, 4)]
_NUMBERS = [
    "PMax MW",
    "PMin MW",
    "Min Down Time Hr",
    "Min Up Time Hr",
    "Ramp Rate MW/Min",
    "Start Heat Cold MBTU",
    "Non Fuel Start Cost $",
    "Non Fuel Shutdown Cost $",
    "Fuel Price $/MMBTU",
    "HR_avg_0",
    "VOM",
    "Pump Load MW",
    "Storage Roundtrip Efficiency",
    *_SHARES,
    *_HEAT_RATES,
]


def with_real_units(network: Network, path: PathLike) -> Network:
    """Give a network the data set's own units, with cold starts and without solar thermal."""
    folder = data_folder(path)
    table = read_units(folder, _NUMBERS)
    thermal = table[table["Unit Type"].isin(THERMAL)]
    fuel = thermal["Fuel Price $/MMBTU"]
    ramp = 60 * thermal["Ramp Rate MW/Min"]
    units = {
        "committable": True,
        "ramp_up_mw": ramp,
        "ramp_down_mw": ramp,
        "start_cost": fuel * thermal["Start Heat Cold MBTU"] + thermal["Non Fuel Start Cost $"],
        "stop_cost": thermal["Non Fuel Shutdown Cost $"],
        "min_up_hours": thermal["Min Up Time Hr"],
        "min_down_hours": thermal["Min Down Time Hr"],
    }
    plants = table.groupby(plant_names(table)).agg({"Bus ID": "first", "PMax MW": "sum"})
    columns = {"Bus ID": "bus", "PMin MW": "pmin_mw", "PMax MW": "pmax_mw"}
    plants["PMin MW"] = 0.0
    generators = select_columns(pd.concat([thermal, plants]), columns)
    idle = pd.DataFrame(0.0, plants.index, ["qmin_mvar", "qmax_mvar"])  # Their units have rows.
    return replace(
        network,
        ac_generators=pd.concat([network.ac_generators, idle]),
        generators=generators.assign(energy_price=0.0),
        cost_curves={name: _cost_curve(unit) for name, unit in thermal.iterrows()},
        units=pd.DataFrame(units),
        storage=_read_batteries(table[table["Unit Type"] == "STORAGE"], folder),
    )


def plant_names(table: pd.DataFrame) -> pd.Series:
    """Return the name of the plant that each unit is part of, or NaN."""
    return table["Bus ID"] + "_" + table["Unit Type"].map(PLANTS)


def _cost_curve(unit: pd.Series) -> Array:
    # Heat rates are in BTU/kWh: a mean one up to the first point, and then incremental ones.
    power = unit["PMax MW"] * unit[_SHARES].to_numpy(dtype=float)
    rates = unit[["HR_avg_0", *_HEAT_RATES]].to_numpy(dtype=float)
    heat = np.cumsum(rates * np.diff(power, prepend=0)) / 1000
    return np.column_stack([power, unit["Fuel Price $/MMBTU"] * heat + unit["VOM"] * power])


def _read_batteries(table: pd.DataFrame, folder: Path) -> pd.DataFrame:
    sizes = ["Max Volume GWh", "Initial Volume GWh"]
    volumes = read_table(folder / "SourceData/storage.csv", ["GEN UID", "position"], sizes)
    volumes = volumes[volumes.position == "head"].set_index("GEN UID").reindex(table.index)
    efficiency = np.sqrt(table["Storage Roundtrip Efficiency"] / 100)
    columns = {
        "bus": table["Bus ID"],
        "discharge_mw": table["PMax MW"],
        "charge_mw": table["Pump Load MW"],
        "capacity_mwh": 1000 * volumes["Max Volume GWh"],
        "initial_mwh": 1000 * volumes["Initial Volume GWh"],
        "efficiency_in": efficiency,
        "efficiency_out": efficiency,
    }
    return pd.DataFrame(columns)
