"""WIND Toolkit sites, written here in the layout of the published ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import netcdf_file

from cases import Source, read_history
from pomodel import InputError, Resource

pytestmark = pytest.mark.filterwarnings("ignore::pomodel.DataWarning")
FARM = [Resource("north", 1, 100)]


def write_site(path, step, start=1167609600, **series):
    with netcdf_file(path, "w") as file:
        file.sample_period = float(step)
        if start is not None:
            file.start_time = start
        file.createDimension("time", None)
        for name, values in series.items():
            file.createVariable(name, "f4", ["time"])[:] = values
    return path


def test_hourly_forecasts_join_five_minute_actuals(tmp_path):
    rng = np.random.default_rng(0)
    forecast, power = rng.uniform(0, 10, 48), rng.uniform(0, 10, 48 * 12)
    power[30] = 9.96921e36
    sources = [
        Source(
            write_site(tmp_path / "forecast.nc", 3600, day_ahead_power=forecast),
            {"north_forecast": "day_ahead_power"},
            {"north_forecast": 10},
        ),
        Source(
            write_site(tmp_path / "actual.nc", 300, power=power, wind_direction=power),
            {"north_actual": "power"},
            {"north_actual": 10},
        ),
        pd.DataFrame(
            {"time": pd.date_range("2007", periods=48, freq="h", tz="UTC"), "demand": 500}
        ),
    ]
    history, kept = read_history(sources, FARM), np.arange(48) != 2
    assert str(history.time[0]) == "2007-01-01 00:00:00+00:00"
    errors = 10 * (power.reshape(48, 12).mean(axis=1) - forecast)
    assert history.errors_mw[:, 0] == pytest.approx(errors[kept], abs=1e-4)


def test_other_netcdf_files_are_refused_with_the_cause(tmp_path):
    whole = write_site(tmp_path / "a.nc", 3600, power=np.ones(500)).read_bytes()
    other = write_site(tmp_path / "b.nc", 3600, None, power=np.ones(5)).read_bytes()
    for content, message in (
        (whole[:60], "damaged NetCDF"),
        (whole[:-100], "damaged NetCDF"),
        (other, "needs the attributes start_time"),
        (b"\x89HDF\r\n", "NetCDF-4"),
        (whole, "The columns are: time, power"),
    ):
        (tmp_path / "site.nc").write_bytes(content)
        with pytest.raises(InputError, match=rf"site\.nc.*{message}"):
            read_history(tmp_path / "site.nc", FARM)
