"""One notion of time, from the history to the policy to the contexts."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from cases import read_contexts, read_history
from pomodel import DataWarning, InputError, RobustOPF, System
from pomodel.network.resources import Resource
from tests.support import study
from training import Settings, fit, load_policy, save_policy

pytestmark = pytest.mark.filterwarnings("error::pomodel.errors.DataWarning")
WIND = [Resource("wind", "3", 100)]


def trained(zone):
    """Errors are large in the local evening, and small in the morning."""
    times = pd.date_range("2021-02-20", periods=1500, freq="h", tz=zone)
    rng, spread = np.random.default_rng(0), 5 + 4 * np.sin(2 * np.pi * (times.hour - 11) / 24)
    forecast = rng.uniform(40, 60, len(times))
    columns = {"time": times.astype(str), "demand": 600, "wind_forecast": forecast}
    history = read_history(
        pd.DataFrame(columns).assign(wind_actual=rng.normal(forecast, spread)), WIND
    )
    opf = RobustOPF(System(study("case5").system.network, WIND), solver="piqp")
    return fit("quantile", opf, history, Settings(batch_size=2, sampler="rescaled")).policy


@pytest.fixture(scope="module")
def pacific():
    return trained("America/Los_Angeles")


def widths(policy, *times, read=True):
    frame = pd.DataFrame({"time": times, "demand": 600, "wind_forecast": 50})
    return policy.prescribe(
        read_contexts(frame, WIND) if read else frame
    ).wind_half_width_mw.tolist()


@pytest.mark.parametrize("read", [True, False])
def test_the_hour_is_local_however_it_is_written(pacific, read, tmp_path):
    save_policy(pacific, tmp_path / "policy.json")
    policy = load_policy(tmp_path / "policy.json")
    assert policy.features.timezone == "America/Los_Angeles"
    morning, evening = widths(policy, "2021-01-26 05:00-08:00", "2021-07-26 17:00-07:00", read=read)
    assert evening > 4 * morning
    assert widths(policy, "2021-07-27 00:00Z", "2021-01-26 13:00Z", read=read) == [evening, morning]
    with pytest.warns(DataWarning, match="taken to be in the policy's, America/Los_Angeles"):
        assert widths(policy, "2021-07-26 17:00", read=read) == [evening]


def test_contexts_that_cannot_be_placed_are_refused(pacific):
    with pytest.raises(InputError, match="dates without a clock"):
        widths(pacific, "2021-04-26")
    with pytest.raises(InputError, match="dates without a clock"):
        widths(pacific, "2021-04-26", "2021-04-26", read=False)
    plain = trained(None)
    with pytest.raises(InputError, match="in UTC, but the policy's history had no zone"):
        widths(plain, "2021-04-26 17:00Z")
    with pytest.warns(DataWarning, match="count by their own clock"):
        assert widths(plain, "2021-04-26 17:00-07:00") == widths(plain, "2021-04-26 17:00")


def test_a_point_file_takes_the_spellings_of_a_history(pacific, cli):
    save_policy(pacific, "policy.json")
    network = (Path(__file__).parents[3] / "cases/bundled/case5.m").as_posix()
    resource = 'resource = [{ name = "wind", bus = 3, capacity_mw = 100 }]'
    Path("s.toml").write_text(f'network = "{network}"\nhistory = "none.csv"\n{resource}')
    solve = ["solve", "s.toml", "--policy", "policy.json", "--point", "p.json", "--json"]
    for time in ("26.07.2021 17:00", "7/26/2021 5:00 PM PDT", "2021-07-27T00:00Z"):
        Path("p.json").write_text(json.dumps({"time": time, "forecast_mw": {"wind": 50}}))
        found = cli(*solve).json["half_width_mw"]["wind"]
        assert [found] == approx(widths(pacific, "2021-07-26 17:00-07:00"))
    Path("p.json").write_text('{"time": "soon"}')
    assert "'soon' is not a date" in cli(*solve).err
