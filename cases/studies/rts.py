"""A year of RTS-GMLC (data by DOE, NREL and the Alliance for Sustainable Energy)."""

from pathlib import Path

import numpy as np
import pandas as pd

from pomodel import InputError
from pomodel.files import PathLike
from pomodel.io.rts_gmlc import data_folder, read_buses, read_table, read_units
from pomodel.io.rts_units import plant_names

_DATE = ["Year", "Month", "Day", "Period"]
_SERIES = {
    "load": ("Load", "DAY_AHEAD_regional_Load.csv"),
    "pv": ("PV", "DAY_AHEAD_pv.csv"),
    "rooftop": ("RTPV", "DAY_AHEAD_rtpv.csv"),
    "hydro": ("Hydro", "DAY_AHEAD_hydro.csv"),
    "forecast": ("WIND", "DAY_AHEAD_wind.csv"),
    "actual": ("WIND", "REAL_TIME_wind.csv"),
}


def rts_history(path: PathLike, real_units: bool = False) -> pd.DataFrame:
    """The history of an RTS-GMLC folder, as a study uses it."""
    return without_repeated_wind(rts_table(data_folder(path), real_units))


def without_repeated_wind(table: pd.DataFrame) -> pd.DataFrame:
    """The year without 1–7 March, whose wind repeats that of 23–29 February."""
    is_repeated = (table.time.dt.month == 3) & (table.time.dt.day <= 7)
    return table[~is_repeated]


def rts_table(folder: Path, real_units: bool = False) -> pd.DataFrame:
    """Every hour of the year in the columns of a history. Demand is net of rooftop PV.

    It is net of the other PV and of hydro too, unless those are generators among the `real_units`.
    """
    buses = read_buses(folder)
    units = read_units(folder)
    series = {key: hourly(folder, *place) for key, place in _SERIES.items()}
    share = buses["MW Load"] / buses.groupby("Area")["MW Load"].transform("sum")
    netted = ["rooftop"] if real_units else ["pv", "rooftop", "hydro"]
    try:
        demand = series["load"][buses.Area].set_axis(buses.index, axis=1) * share
        plants = pd.concat([series["pv"], series["hydro"]], axis=1)
        available = plants.T.groupby(plant_names(units).loc[plants.columns]).sum().T
        for key in netted:
            bus_of_unit = units.loc[series[key].columns, "Bus ID"]
            at_bus = series[key].T.groupby(bus_of_unit).sum().T
            demand[at_bus.columns] -= at_bus
    except KeyError as error:
        raise InputError(f"The time series in {folder} do not fit its tables: {error}.") from None
    parts = [series[key].add_suffix(f"_{key}") for key in ("forecast", "actual")]
    if real_units:
        parts.append(available.add_prefix("pmax_"))
    return pd.concat([demand.add_prefix("demand_"), *parts], axis=1).copy().reset_index()


def hourly(folder: Path, kind: str, name: str) -> pd.DataFrame:
    """Read one file of time series, and average it to hours."""
    root = folder / "timeseries_data_files"
    # Checkouts differ in the case of their folders' names.
    found = [each for each in root.glob("*") if each.name.casefold() == kind.casefold()]
    path = (found[0] if found else root / kind) / name
    table = read_table(path, [])
    try:
        day = pd.to_datetime(table[_DATE[:3]])
        hour = np.floor((table.Period - 1) * 24 / table.Period.max())
    except (KeyError, AttributeError, ValueError):
        raise InputError(f"{path} needs valid columns {', '.join(_DATE)}.") from None
    time = (day + pd.to_timedelta(hour, unit="h")).rename("time")
    return table.drop(columns=_DATE).groupby(time).mean()
