"""A site of NREL's WIND Toolkit: a NetCDF file with a start time, a step, and a few series."""

import io
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import netcdf_file

from cases.histories.table import check_length
from pomodel import InputError, checks
from sensitivity.core import Array

NETCDF = (b"CDF\x01", b"CDF\x02")
HDF5 = b"\x89HDF"
_FILL_VALUE = 9e36
"""NetCDF fills what was never written with a number above this."""


def read_site(data: bytes, name: str) -> pd.DataFrame:
    """A column for each series, and `time`, which is the start of each period in UTC."""
    if data.startswith(HDF5):
        raise InputError(
            f"{name} is in the NetCDF-4 format. Convert it with `nccopy -k classic IN.nc OUT.nc`."
        )
    series = {}
    try:
        with netcdf_file(io.BytesIO(data), maskandscale=True) as file:
            start = getattr(file, "start_time", None)
            step = getattr(file, "sample_period", None)
            for key, variable in file.variables.items():
                if len(variable.shape) == 1 and variable.typecode() != "c" and key != "time":
                    series[key] = _values(variable)
    except (ValueError, TypeError, LookupError, OSError, MemoryError, OverflowError):
        raise InputError(f"{name} is a damaged NetCDF file. Download it again.") from None
    if start is None or step is None or not series:
        raise InputError(
            f"{name} is no WIND Toolkit site: it needs the attributes start_time and "
            "sample_period, and a variable for each series."
        )
    start = checks.number(start, f"{name}: start_time", 0, 5e9)
    step = checks.number(step, f"{name}: sample_period", 1, 86_400)
    rows = max(map(len, series.values()))
    check_length(rows, name)
    times = pd.to_datetime(start + step * np.arange(rows), unit="s", utc=True)
    complete = {key: values for key, values in series.items() if len(values) == rows}
    return pd.DataFrame({"time": times, **complete})


def _values(variable: Any) -> Array:
    """The numbers of a variable, with NaN where none was written."""
    values = np.ma.filled(variable[:].astype(float), np.nan)
    return np.where(np.abs(values) < _FILL_VALUE, values, np.nan)
