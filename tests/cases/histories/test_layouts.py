"""Layouts that would be read hours off, or not at all: ends, numbers, regions and archives."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from cases import Source, read_contexts, read_history
from cases.histories import opening
from pomodel import DataWarning
from tests.cases.histories.test_publishers import WIND, clean, noted, refused, same_numbers, saved

pytestmark = pytest.mark.filterwarnings("error::pomodel.errors.DataWarning", "error::FutureWarning")

CHICAGO, LONDON, HOUR = "America/Chicago", "Europe/London", pd.Timedelta(hours=1)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(times, zone):
    return times.dt.tz_convert(zone).dt.tz_localize(None)


def with_columns(frame, **times):
    return saved(pd.concat([pd.DataFrame(times), frame.drop(columns="time")], axis=1))


@pytest.mark.parametrize(
    "name", ["GMTInterval", "startTimeUtc", "DATETIMEUTC", "utctime", "timestamputc", "Start_GMT"]
)
def test_utc_anywhere_in_a_columns_name(name):
    frame = clean(30, tz=CHICAGO)
    file = with_columns(frame, **{name: written(frame.time, "UTC")})
    assert list(read_history(file, WIND, timezone=CHICAGO).time) == list(frame.time)


@pytest.mark.parametrize("name", ["MgmtTime", "Dutch time", "OutcomeTime"])
def test_letters_that_only_look_like_a_zone(name):
    frame = clean(30, tz=CHICAGO)
    file = with_columns(frame, **{name: written(frame.time, CHICAGO)})
    assert list(read_history(file, WIND, timezone=CHICAGO).time) == list(frame.time)


@pytest.mark.parametrize("name", ["GMTIntervalEnd", "INTERVALENDTIME_GMT", "endtimeutc"])
def test_an_end_in_a_joined_name(name):
    frame = clean(30, tz=CHICAGO)
    with noted("taken to name the end"):
        history = read_history(
            with_columns(frame, **{name: written(frame.time + HOUR, "UTC")}), WIND
        )
    assert list(history.time) == list(frame.time)


def test_a_twin_column_tells_ends_from_starts():
    frame = clean(30, tz=CHICAGO)
    ends = written(frame.time + HOUR, "UTC")
    file = with_columns(frame, Interval=written(frame.time, CHICAGO), GMTIntervalEnd=ends)
    assert list(read_history(file, WIND, timezone=CHICAGO).time) == list(frame.time)
    file = with_columns(frame, Interval=written(frame.time + HOUR, CHICAGO), GMTIntervalEnd=ends)
    with noted("'Interval' is taken to name the end"):
        assert list(read_history(file, WIND, timezone=CHICAGO).time) == list(frame.time)
    with noted("may be 'GMTIntervalEnd' in another zone"):
        read_history(file, WIND)


@pytest.mark.parametrize("minutes", [5, 15, 30])
@pytest.mark.parametrize("zone", [None, LONDON])
def test_each_column_ends_a_period_of_its_own_length(minutes, zone):
    hourly, count = clean(100, tz=zone), 60 // minutes
    rows = hourly.loc[hourly.index.repeat(count)].reset_index(drop=True)
    rows["time"] += pd.to_timedelta(minutes * (rows.index % count + 1), "min")
    rows.loc[rows.index % count < count - 1, "wind_forecast"] = np.nan
    with noted("averaged to 1 hour"):
        history = read_history(Source(saved(rows), hour_ending=True), WIND)
    assert list(history.time) == list(hourly.time)
    same_numbers(history, hourly)
    sparse = saved(rows.assign(demand=rows.demand.where(rows.wind_forecast.notna())))
    contexts = read_contexts(Source(sparse, hour_ending=True), WIND)
    assert list(contexts.time) == list(hourly.time)


def numbered(first_day, minutes, first=1):
    """Three days in Britain, and the source that reads them by date and number."""
    days = pd.date_range(first_day, periods=4, tz=LONDON)
    frame = clean((days[3] - days[0]) // pd.Timedelta(minutes=minutes), f"{minutes}min", days[0])
    date = frame.time.dt.date
    file = with_columns(frame, date=date, period=frame.groupby(date).cumcount() + first)
    return frame, {"file": file, "time": ["date", "period"]}


@pytest.mark.parametrize("first_day", ["2024-03-30", "2024-06-01", "2024-10-26"])
@pytest.mark.parametrize(("minutes", "first"), [(30, 1), (30, 0), (15, 1), (5, 1)])
def test_numbered_periods_on_days_of_23_24_and_25_hours(first_day, minutes, first):
    frame, source = numbered(first_day, minutes, first)
    history = read_history(source, WIND, timezone=LONDON)
    assert list(history.time) == list(frame.time)
    same_numbers(history, frame)


def test_numbered_periods_are_not_guessed():
    with refused("2024-10-27 has no period 49 .* set timezone"):
        read_history(numbered("2024-10-26", 30)[1], WIND)
    with refused("2024-03-31 lacks an hour"):
        read_history(numbered("2024-03-30", 30)[1], WIND)
    frame, source = numbered("2024-06-01", 15)
    rows = pd.read_csv(source["file"])
    saved(rows.head(60))
    with refused("run up to 60, which shows no length"):
        read_contexts(source, WIND)
    found = read_contexts(source | {"period_minutes": 15}, WIND, timezone=LONDON)
    assert list(found.time) == list(frame.time[:60])
    saved(pd.concat([rows, pd.read_csv(numbered("2024-06-04", 30)[1]["file"])]))
    with refused("some days have 48 periods, and others 96"):
        read_history(source, WIND)


@pytest.mark.parametrize(
    ("mark", "missing"),
    [("ND", None), ("n.d.", None), ("M", ["m"]), ("-999.0", [-999]), ("1e20", ["1E+20"])],
)
def test_marks_for_a_missing_value(mark, missing):
    frame = clean(30)
    file = saved(
        frame.assign(wind_actual=frame.wind_actual.astype(str).mask(frame.index == 4, mark))
    )
    with noted("left out 1 of 30"):
        same_numbers(read_history(Source(file, missing=missing), WIND), frame.drop(4))
    if missing:
        with refused("line 6"):
            read_history(file, WIND)


def regions(frame, **shares):
    numbers = frame.drop(columns="time")
    parts = [(share * numbers).assign(time=frame.time, hub=hub) for hub, share in shares.items()]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def test_a_list_in_where_adds_up_rows_also_when_the_clocks_go_back():
    frame = clean(30, start="2024-10-26 12:00", tz=LONDON)
    rows = regions(frame.assign(time=written(frame.time, LONDON)), N=0.25, S=0.75, other=0.5)
    source = Source(saved(rows), where={"hub": ["N", "S"]}, timezone=LONDON)
    history = read_history(source, WIND)
    assert list(history.time) == list(frame.time)
    same_numbers(history, frame)
    saved(rows.drop(4))
    with noted("left out 1 of 30"):
        same_numbers(read_history(source, WIND), frame.drop(1))


def test_rows_that_cannot_be_added_up():
    rows = regions(clean(30), N=0.25, S=0.75)
    both = Source(saved(rows), where={"hub": ["N", "S"]})
    with refused("no row has hub = 'W'"):
        read_history(Source(both.file, where={"hub": ["N", "W"]}), WIND)
    with refused("a list of different ones"):
        Source(both.file, where={"hub": ["N", "n"]})
    saved(rows.assign(demand=200))
    with noted("demand is the same in the 2 rows of each period"):
        read_history(both, WIND)
    saved(rows.assign(wind_actual=rows.groupby("time").wind_actual.transform("sum") / 2))
    with refused("wind_actual is the same in the 2 rows of each period"):
        read_history(both, WIND)
    saved(pd.concat([rows, rows.tail(1).assign(demand=1)]))
    with refused("each must occur once"):
        read_history(both, WIND)


def zipped(name, **members):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    return name


def test_a_table_in_an_archive():
    frame = clean(30)
    text = frame.to_csv(index=False).encode()
    files = [zipped("a.zip", **{"x/a.csv": text, "__MACOSX/._a.csv": "", "readme.txt": "Hi"})]
    for name, module in (("a.csv.gz", gzip), ("a.bz2", bz2), ("a.xz", lzma)):
        Path(name).write_bytes(module.compress(text))
        files.append(name)
    for file in files:
        same_numbers(read_history(file, WIND), frame)
        Path(file).write_bytes(Path(file).read_bytes()[:-30])
        with refused("is damaged"):
            read_history(file, WIND)
    with refused("must hold one table, but has a.csv, b.csv"):
        read_history(zipped("two.zip", **{"a.csv": text, "b.csv": text}), WIND)


def test_the_limits_hold_for_the_unpacked_size(monkeypatch):
    monkeypatch.setattr(opening, "MAX_MB", 1)
    Path("big.gz").write_bytes(gzip.compress(b"0" * 1_100_000))
    for file in ("big.gz", zipped("big.zip", **{"a.csv": "0" * 1_100_000})):
        with refused("unpacks to more than the limit of 1 MB"):
            read_history(file, WIND)
    with refused("limit of 1 MB together"):
        read_history([zipped(f"{k}.zip", **{"a.csv": "0" * 600_000}) for k in "ab"], WIND)


def test_a_choice_of_forecasts_needs_a_lead():
    frame = clean(30, tz=CHICAGO)
    rows = pd.concat(
        frame.assign(madeUTC=written(frame.time - lead * HOUR, "UTC"), wind_forecast=20 + lead)
        for lead in (0, 9, 14)
    )
    source = {"file": saved(rows), "time": "time", "issued": "madeUTC", "timezone": CHICAGO}
    with refused("several forecasts for a period.*Set lead_hours"):
        read_history(source, WIND)
    assert read_history(source | {"lead_hours": 0}, WIND).forecast_mw == approx(20)
    assert read_history(source | {"lead_hours": 6}, WIND).forecast_mw == approx(29)


@pytest.mark.parametrize(("clocks", "minutes"), [(["13:00", "13:30"], None), ([27, 28], 30)])
def test_a_zone_on_the_dates_is_not_dropped_in_silence(clocks, minutes):
    table = pd.DataFrame({"date": "2020-01-31T00:00Z", "clock": clocks, "demand": 9})
    table = table.assign(**{f"{each.name}_forecast": 5 for each in WIND})
    source = Source(table, time=["date", "clock"], period_minutes=minutes)
    with pytest.warns(DataWarning, match="zone of the dates"):
        assert read_contexts(source, WIND).time[0] == pd.Timestamp("2020-01-31 13:00")
    assert read_contexts(source, WIND, timezone=CHICAGO).time[0].hour == 13
