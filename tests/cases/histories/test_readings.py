"""Rows that would land in the wrong period: extra readings, clocks, and forecasts that are late."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from cases import Source, history_study, read_history
from cases.histories import reader, table
from pomodel import System
from tests import tiny
from tests.cases.histories.test_publishers import (
    BERLIN,
    WIND,
    clean,
    hourly,
    noted,
    refused,
    same_numbers,
    saved,
)
from tests.support import study
from training import fit

pytestmark = pytest.mark.filterwarnings("error::pomodel.errors.DataWarning", "error::FutureWarning")

HOUR = pd.Timedelta(hours=1)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def after(*seconds):
    return pd.Timestamp("2021-05-13") + pd.to_timedelta(list(seconds), "s")


def joined(readings, expected, **options):
    """The hours of `expected`, with these readings of the actual."""
    actuals = Source(readings[["time", "wind_actual"]].sort_values("time"), **options)
    with noted("averaged|extra readings|eft out"):
        return read_history([expected.drop(columns="wind_actual"), actuals], WIND)


@pytest.mark.parametrize(
    ("seconds", "hour_ending"),
    [([4361], False), ([3599, 3601, 7350], False), ([4361], True), (range(3660, 4400, 60), False)],
)
def test_an_hour_with_extra_readings_has_the_mean_of_its_regular_ones(seconds, hour_ending):
    readings = clean(96, "5min")
    expected = hourly(readings)
    readings["time"] += int(hour_ending) * pd.Timedelta("5min")
    times = after(*seconds).difference(readings.time)
    extra = pd.DataFrame({"time": times, "wind_actual": 99.0})
    same_numbers(joined(pd.concat([readings, extra]), expected, hour_ending=hour_ending), expected)


def test_an_extra_reading_does_not_stand_in_for_a_distant_one_but_an_early_one_counts():
    readings = clean(96, "5min")
    expected = hourly(readings)
    readings.loc[36, "time"] -= pd.Timedelta("2s")
    readings.loc[20, "time"] = after(4361)[0]
    same_numbers(joined(readings, expected), expected.drop(1))


def test_no_irregular_reading_stands_for_its_hour():
    expected = clean(8)
    seconds = np.random.default_rng(0).choice(8 * 3600, 60)
    readings = pd.DataFrame({"time": after(*seconds).union(expected.time), "wind_actual": 50})
    with refused("readings of wind_actual have no regular step"):
        read_history([expected.drop(columns="wind_actual"), readings.drop_duplicates()], WIND)


def test_an_extra_row_is_no_period():
    frame = clean(30)
    with noted("extra readings between the regular periods, in line 32"):
        file = saved(pd.concat([frame, frame.head(1).assign(time=after(4361))]))
        same_numbers(read_history(file, WIND), frame)


@pytest.mark.parametrize("zone", [None, BERLIN])
def test_downloads_that_overlap_give_each_period_once(zone):
    frame = clean(60, tz=zone)
    file = saved(pd.concat([frame[:40], frame[30:]]))
    with noted("left out lines 42, .* another row has the same time"):
        history = read_history(file, WIND)
    same_numbers(history, frame)
    assert list(history.time) == list(frame.time)


def test_two_series_are_not_pooled():
    rows = pd.concat([clean(60), clean(60, seed=1)])
    with refused("a time occurs again.*Keep one row for each period"):
        read_history(saved(rows), WIND)
    with refused("a time occurs again.*Keep one row for each period"):
        fit("percentile", tiny.system(), pd.concat([tiny.history(), tiny.history(seed=1)]))
    rows = rows.assign(made=rows.time - 9 * HOUR, farm=np.repeat(["A", "B"], 60))
    with refused("'farm' tells those rows apart"):
        read_history(Source(saved(rows), time="time", issued="made", lead_hours=6), WIND)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("day", ["2021-03-27", "2021-10-30"])
def test_counted_hours_are_placed_by_their_zone(day, first):
    days = pd.date_range(day, periods=4, tz=BERLIN)
    frame = clean((days[3] - days[0]) // HOUR, start=days[0])
    date = frame.time.dt.date
    rows = frame.drop(columns="time").assign(date=date, hour=frame.groupby(date).cumcount() + first)
    source = Source(saved(rows), time=["date", "hour"], hour_ending=bool(first))
    assert list(read_history(source, WIND, timezone=BERLIN).time) == list(frame.time)
    if (first, day) != (1, "2021-10-30"):
        with refused("timezone"):
            read_history(source, WIND)


def test_a_file_with_one_offset_all_year_is_not_read_by_the_local_clocks():
    with refused("one offset all year"):
        read_history(saved(clean(96, start="2021-03-26")), WIND, timezone=BERLIN)
    with noted("pass 2021-10-31 02:00:00 twice, but the file has it once"):
        read_history(saved(clean(96, start="2021-10-29")), WIND, timezone=BERLIN)


def test_files_that_keep_different_clocks_are_not_joined_an_hour_apart():
    frame = clean(96, start="2021-03-26", tz=BERLIN)
    local = frame.iloc[:, :3].assign(time=frame.time.dt.tz_localize(None))
    winter = frame.iloc[:, [0, 3]].assign(
        time=frame.time.dt.tz_convert("+01:00").dt.tz_localize(None)
    )
    files = [saved(local, "local.csv"), saved(winter, "winter.csv")]
    with refused("local.csv skips 2021-03-28 02:00:00.*Give each its timezone"):
        read_history(files, WIND)
    sources = [Source(files[0], timezone=BERLIN), Source(files[1], timezone="+01:00")]
    same_numbers(read_history(sources, WIND), frame)


def vintages(frame, *leads):
    """A forecast for each lead in hours, whose value is that lead."""
    return pd.concat(frame.assign(made=frame.time - k * HOUR, wind_forecast=k) for k in leads)


def test_a_lead_counts_from_the_start_of_the_averaged_period():
    quarters = clean(40, "15min")
    forecasts = vintages(quarters[["time"]], 2, 2.5, 3)
    source = Source(forecasts, time="time", issued="made", lead_hours=2)
    with noted("averaged to 1 hour"):
        history = read_history([source, hourly(quarters).drop(columns="wind_forecast")], WIND)
    assert history.forecast_mw == approx(np.mean([2, 2.5, 2.5, 3]))


def test_a_forecast_with_only_a_date_counts_from_the_end_of_that_day():
    rows = vintages(clean(48), 24, 48)
    file = saved(rows.assign(made=rows.made.dt.date))
    history = read_history(Source(file, time="time", issued="made", lead_hours=12), WIND)
    assert history.forecast_mw.ravel().tolist() == ([48] * 12 + [24] * 12) * 2


def test_each_forecast_of_the_repeated_hour_keeps_its_own_period():
    frame = clean(12, start="2021-10-30 21:00", tz=BERLIN)
    issues = [frame.time[0] - k * HOUR for k in (20, 10)]
    rows = pd.concat(frame.assign(made=made.isoformat()) for made in issues)
    file = saved(rows.assign(time=rows.time.dt.tz_localize(None)))
    history = read_history(
        Source(file, time="time", issued="made", lead_hours=6), WIND, timezone=BERLIN
    )
    assert list(history.time) == list(frame.time)
    same_numbers(history, frame)


def test_no_forecast_is_later_than_the_beginning_of_its_horizon():
    system = replace(tiny.system(), horizon=24)
    frame = tiny.history(240)
    source = Source(vintages(frame, 6, 23), time="time", issued="made", lead_hours=6)
    with refused("07:00:00 was issued 6 hours ahead, but .* 7 hours ahead.*lead_hours = 23"):
        history_study(system, read_history(source, system.resources))
    assert read_history(replace(source, lead_hours=23), system).forecast_mw == approx(23)
    at_noon = frame.assign(made=frame.time.dt.normalize() - 12 * HOUR)
    history = read_history(Source(at_noon, time="time", issued="made"), system)
    assert list(history.table.wind_forecast) == list(frame.wind_forecast)


def test_changes_of_the_grid_are_not_lost_for_lack_of_a_network():
    with noted("pmax_G1 is not read"):
        history = read_history(tiny.history().assign(pmax_G1=10.0), tiny.system().resources)
    with refused("changes the grid by pmax_G1, but was read without a network"):
        history_study(tiny.system(), history)


def test_a_line_out_of_service_may_let_another_outage_split_the_grid():
    system = System(study("case5").system.network, WIND, contingencies="all")
    frame = clean(4).assign(in_service_L1=[1, 0, 1, 0])
    with noted(r"In 2 periods, first in row 2021-05-13 01:00.*split the grid.*line L4, L5\."):
        read_history(frame, system)


@pytest.mark.parametrize("lengths", [[31], [20, 11]])
def test_too_many_rows_are_refused_before_any_is_parsed(monkeypatch, lengths):
    for k, length in enumerate(lengths):
        saved(clean(length, start=f"202{k}-05-13"), f"{k}.csv")
    monkeypatch.setattr(table, "MAX_ROWS", 31)
    assert len(read_history("?.csv", WIND)) == 31
    monkeypatch.setattr(table, "MAX_ROWS", 30)
    monkeypatch.setattr(reader, "read_part", lambda *_: pytest.fail("A file was parsed."))
    with refused("more than the limit of 30 rows"):
        read_history("?.csv", WIND)
