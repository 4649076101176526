"""Histories as grid operators publish them, on small files of our own."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.signal import lfilter

from cases import Source, load_study, read_contexts, read_history
from cases.histories import opening, table
from pomodel import DataWarning, InputError, Resource, System
from tests.support import study

pytestmark = pytest.mark.filterwarnings("error::pomodel.errors.DataWarning", "error::FutureWarning")

WIND = [Resource("wind", "3", 100)]
BERLIN = "Europe/Berlin"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def clean(rows=240, freq="h", start="2021-05-13", tz=None, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(2, rows))
    forecast = 50 + 40 * np.tanh(lfilter([0.25], [1, -0.95], shocks[0]))
    columns = {"demand": 200 + np.arange(rows) % 7, "wind_forecast": forecast}
    frame = pd.DataFrame(columns | {"wind_actual": (forecast + 3 * shocks[1]).clip(0, 100)}).round(
        2
    )
    frame.insert(0, "time", pd.date_range(start, periods=rows, freq=freq, tz=tz))
    return frame


def saved(content, name="history.csv", **options):
    text = content if isinstance(content, str) else content.to_csv(index=False, **options)
    Path(name).write_text(text, encoding="utf-8")
    return name


def with_times(*times, header="time"):
    rows = (f"{time},{k},50,60" for k, time in enumerate(times))
    return saved("\n".join([f"{header},demand,wind_forecast,wind_actual", *rows]))


def hours(first, count, tz=None):
    return list(pd.date_range(first, periods=count, freq="h", tz=tz))


def same_numbers(history, frame):
    assert history.table.iloc[:, 1:].to_numpy() == approx(frame.iloc[:, 1:].to_numpy())


def noted(pattern):
    return pytest.warns(DataWarning, match=pattern)


def refused(pattern):
    return pytest.raises(InputError, match=pattern)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("freq", ["h", "15min"])
def test_a_clean_file_gets_no_note(seed, freq):
    frame = clean(100 + 300 * seed, freq, seed=seed)
    same_numbers(read_history(saved(frame), WIND), frame)


@pytest.mark.parametrize(
    ("spelling", "zone"),
    [
        ("{0:%d.%m.%Y %H:%M}-{1:%H:%M}", None),
        ("{0:%Y-%m-%d %H:%M}-{1:%H:%M}", None),
        ("{0:%d.%m.%Y %H:%M}–{1:%H:%M}", None),
        ("{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M} (UTC)", "UTC"),
        ("{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M} (CET/CEST)", BERLIN),
        ("{0:%Y-%m-%dT%H:%MZ}/{1:%Y-%m-%dT%H:%MZ}", "UTC"),
        ("{0:%Y-%m-%d %H:%M}-08:00", "-08:00"),
    ],
)
@pytest.mark.parametrize("count", [4, 24])
def test_a_range_counts_by_its_start(spelling, zone, count):
    ends = hours("2021-05-13 06:00", count + 1)
    history = read_history(with_times(*map(spelling.format, ends, ends[1:])), WIND)
    assert (list(history.time), history.timezone) == (hours(ends[0], count, zone), zone)


@pytest.mark.parametrize(
    ("header", "zone"),
    [
        ("Time (UTC)", "UTC"),
        ("MTU", None),
        ("utc_timestamp", "UTC"),
        ("Datum von", None),
        ("Interval Start", None),
        ("HourUTC", "UTC"),
        ("MTU (CET/CEST)", BERLIN),
    ],
)
def test_the_time_column_is_found_by_its_content(header, zone):
    frame = clean(4)
    others = {"Interval End": frame.time + pd.Timedelta("1h"), "published": frame.time[::-1].values}
    frame = pd.concat([pd.DataFrame(others), frame.rename(columns={"time": header})], axis=1)
    assert list(read_history(saved(frame), WIND).time) == hours("2021-05-13", 4, zone)


def test_a_time_that_cannot_be_read_is_not_dropped_in_silence():
    with noted("'Interval Start' holds no dates"):
        read_history(with_times(44329.0, 44329.5, header="Interval Start"), WIND)
    with noted("'Start' holds no dates"):
        read_history(with_times(44329.0, 44329.5, header="Start"), WIND)
    with noted("'Uhr' holds no dates"):
        read_history(with_times("44329,13:00", "44329,14:00", header="Tag,Uhr"), WIND)
    with refused("line 5, column 'Start': 'Total' is not a date"):
        read_history(with_times(*hours("2021-05-13", 3), "Total", header="Start"), WIND)


def test_a_date_and_a_clock_are_found_too():
    rows = ["13.05.21,23:00,00:00", "14.05.21,00:00,01:00"]
    file = with_times(*rows, header="Datum,Von,bis")
    assert list(read_history(file, WIND).time) == hours("2021-05-13 23:00", 2)


def test_a_row_of_units_is_skipped():
    frame = clean(5)
    same_numbers(
        read_history(saved(frame.to_csv(index=False).replace("\n", "\n,MW,[MW],MW\n", 1)), WIND),
        frame,
    )


@pytest.mark.parametrize(
    ("times", "options", "first"),
    [
        (["31.10.2021 01:00", "31.10.2021 2A:00", "31.10.2021 2B:00"], {}, "2021-10-30 23:00Z"),
        ([f"2021-10-31 0{h}:00" for h in (1, 2, 2, 3)], {}, "2021-10-30 23:00Z"),
        ([f"2021-03-28 0{h}:00" for h in (1, 3, 4)], {}, "2021-03-28 00:00Z"),
        ([f"2021-10-31 {h}:00" for h in (23, 24, 25)], {"hour_ending": True}, "2021-10-31 20:00Z"),
        ([f"2021-03-28 0{h}:00" for h in (1, 3, 4)], {"hour_ending": True}, "2021-03-27 23:00Z"),
        ([f"2021-03-28 0{h}:00" for h in (1, 2, 4)], {"hour_ending": True}, "2021-03-27 23:00Z"),
        (
            [f"11/07/2021 {clock}" for clock in ("01:00", "02:00", "02:00 DST", "03:00")],
            {"hour_ending": True, "timezone": "America/Chicago", "day_first": False},
            "2021-11-07 05:00Z",
        ),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_changes_of_the_clock(times, options, first, order):
    history = read_history(
        Source(with_times(*times[::order]), **{"timezone": BERLIN} | options), WIND
    )
    assert list(history.time) == hours(first, len(times))
    assert history.table.demand.tolist() == list(range(len(times)))[::order]


def test_such_hours_are_read_without_a_zone_too():
    with noted("as when clocks go back"):
        assert (
            len(
                read_history(
                    with_times("31.10.2021 2A:00", "31.10.2021 2B:00", "31.10.2021 3:00"), WIND
                )
            )
            == 3
        )
    assert len(read_history(with_times("2021-10-31 24:00", "2021-10-31 25:00"), WIND)) == 2


def test_a_time_that_the_clocks_skip_is_left_out_only_if_the_file_follows_them():
    spring = "2021-03-28 01:00", "2021-03-28 02:00"
    with refused("the clocks skip the time in line 3.*one offset all year"):
        read_history(with_times(*spring), WIND, timezone=BERLIN)
    file = with_times(*spring, "2021-10-31 02:00", "2021-10-31 02:00")
    with noted("left out 1 of 4"):
        assert len(read_history(file, WIND, timezone=BERLIN)) == 3


@pytest.mark.parametrize(
    ("day", "count"), [("2021-03-28", 23), ("2021-05-13", 24), ("2021-10-31", 25)]
)
def test_numbered_hours(day, count):
    file = with_times(*(f"{day},{k + 1}" for k in range(count)), header="time,hour_ending")
    with refused(
        r"'hour_ending' tells.*time = \[\"time\", \"hour_ending\"\] and hour_ending = true"
    ):
        read_history(file, WIND)
    source = Source(file, time=["time", "hour_ending"], hour_ending=True, timezone=BERLIN)
    assert list(read_history(source, WIND).time) == hours(day, count, BERLIN)


def test_a_long_file_needs_where():
    regions = {name: clean(seed=k).assign(region=name) for k, name in enumerate("ABC")}
    file = saved(pd.concat(regions.values()).sort_values("time", kind="stable"))
    with refused(r"'region' tells those rows apart.*where = \{ \"region\" = \"A\" \}"):
        read_history(file, WIND)
    same_numbers(read_history({"file": file, "where": {"region": "B"}}, WIND), clean(seed=1))
    with refused("no row has region = 'D' .the column has A, B, C"):
        read_history(Source(file, where={"region": "D"}), WIND)
    with refused("'region' tells those rows apart.*joined on time"):
        read_history([file, file], WIND)


def test_of_several_forecasts_the_latest_that_is_early_enough_is_kept():
    vintages = [
        clean(seed=lead).assign(made=lambda t, lead=lead: t.time - pd.Timedelta(hours=lead))
        for lead in (1, 48, 24)
    ]
    file = saved(pd.concat(vintages))
    with refused("'made' tells those rows apart.*issued = \"made\" and lead_hours"):
        read_history(file, WIND)
    same_numbers(read_history(Source(file, issued="made", lead_hours=12), WIND), clean(seed=24))


def stretch(column, value):
    return lambda t: t.assign(
        **{column: t[column].mask((t.index >= 24) & (t.index < 72), value(t))}
    )


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda t: t.assign(wind_actual=t.wind_forecast), "is a copy of the forecast"),
        (lambda t: t.assign(wind_actual=t.wind_actual / 4), "unit.*MWh in a quarter of an hour"),
        (
            lambda t: t.assign(wind_actual=t.wind_actual.shift(6)).dropna(),
            "6 hours earlier.*shifted",
        ),
        (lambda t: t.assign(wind_actual=t.wind_actual.shift(-1)).dropna(), "1 hour later"),
        (lambda t: t.assign(wind_actual=100 - t.wind_actual), "hardly follows"),
        (lambda t: t.assign(wind_actual=0), "actual is 0 throughout"),
        (
            stretch("wind_forecast", lambda _: 0),
            "forecast stays at 0 from 2021-05-14 00:00.*outage",
        ),
        (stretch("wind_actual", lambda t: t.wind_forecast), "copy of the forecast from 2021-05-14"),
    ],
)
def test_a_forecast_is_checked_against_its_actual(fault, cause):
    with noted(f"^wind: .*{cause}"):
        read_history(saved(fault(clean())), WIND)


def hourly(frame):
    return frame.resample("h", on="time").mean().reset_index()


def test_a_change_of_step_is_averaged():
    quarters = clean(400, "15min")
    mixed = pd.concat([hourly(quarters[:200]), quarters[200:]])
    with noted("15 minutes are averaged to 1 hour"):
        same_numbers(read_history(saved(mixed), WIND), hourly(quarters))


def test_no_quarter_stands_for_its_hour():
    quarters = clean(400, "15min")
    expected = hourly(quarters)
    quarters["wind_forecast"] = expected.wind_forecast.set_axis(range(0, 400, 4))
    quarters.loc[41:43, "wind_actual"] = np.nan
    with noted("left out 1 of 100"), noted("averaged to 1 hour, in demand, wind_actual"):
        same_numbers(read_history(saved(quarters), WIND), expected.drop(10))
    hours_only = read_history(Source(clean(400, "15min"), step_minutes=60), WIND)
    same_numbers(hours_only, expected)


def test_the_forecast_of_demand_is_used_and_not_its_actual():
    frame = clean()
    both = frame.rename(columns={"demand": "demand_forecast"}).assign(demand_actual=999)
    with (
        noted("demand_forecast serves as the demand"),
        noted('demand_actual is not used.*"demand"'),
    ):
        same_numbers(read_history(saved(both), WIND), frame)


def test_without_demand_the_networks_is_used():
    file, system = (
        saved(clean().drop(columns="demand")),
        System(study("case5").system.network, WIND),
    )
    with noted("every period has the network's, 1,000 MW"):
        assert set(read_history(file, system).table.demand) == {1000}
    with refused("'demand' is missing"):
        read_history(file, WIND)


STUDY = """
network = "pglib:case14_ieee"
resource = [{ name = "wind", bus = 3, capacity_mw = 100 }]

[[history]]
file = "forecast [1]/*.csv"
columns = { wind_forecast = "Wind [MW] Day Ahead", demand = ["North", "South"] }

[[history]]
file = "actuals.csv"
time = ["Datum", "Bis"]
timezone = "Europe/Berlin"
hour_ending = true
where = { Zone = "WEST" }
columns = { wind_actual = "kW" }
scale = { wind_actual = 0.001 }
"""


@pytest.fixture
def published():
    """Hourly forecasts in UTC in two files, and quarter-hourly actuals by the clocks of Berlin."""
    quarters = clean(4 * 240, "15min", "2021-10-26", "UTC")
    expected = hourly(quarters)
    columns = {"MTU (UTC)": expected.time.dt.strftime("%d.%m.%Y %H:%M"), "North": 150}
    columns |= {"South": expected.demand - 150, "Wind [MW] Day Ahead": expected.wind_forecast}
    forecasts = pd.DataFrame(columns)
    Path("forecast [1]").mkdir()
    saved(forecasts[:130], "forecast [1]/a.csv")
    saved(forecasts[120:], "forecast [1]/b.csv")
    saved(forecasts[:24], "tomorrow.csv")
    ends = (quarters.time + pd.Timedelta("15min")).dt.tz_convert(BERLIN).dt.strftime
    west = {"Datum": ends("%d.%m.%y"), "Bis": ends("%H:%M"), "kW": 1000 * quarters.wind_actual}
    actuals = pd.concat([pd.DataFrame(west).assign(Zone=name) for name in ("WEST", "EAST")])
    actuals.loc[actuals.Zone == "EAST", "kW"] = 0.5
    saved(actuals[8:], "actuals.csv", sep=";", decimal=",")
    saved(STUDY, "study.toml")
    return expected


def test_files_are_joined_on_time_and_tomorrows_is_read_alike(published, cli):
    warnings.simplefilter("ignore", DataWarning)
    found = load_study("study.toml")
    assert "Left out 2 of 240 periods that did not match" in found.notes[1]
    assert "actuals.csv lacks 2" in found.notes[1]
    history = read_history(list(found.sources), found.system)
    same_numbers(history, published[2:])
    assert (list(history.time), history.timezone) == (list(published.time[2:]), BERLIN)
    contexts = read_contexts("tomorrow.csv", found.system, like=found.sources)
    same_numbers(contexts, published[:24].drop(columns="wind_actual"))

    run = ["run", "study.toml", "--method", "percentile", "--out", "out", "--solver", "piqp"]
    assert cli(*run).status == 0
    assert json.loads(Path("out/summary.json").read_text())["inputs"]["history"]["file"].count(",")
    saved(published[:24].assign(time=contexts.time), "plain.csv")
    policy = ["prescribe", "out/policies/percentile.json"]
    replies = [cli(*policy, "tomorrow.csv"), cli(*policy, "tomorrow.csv", "--study", "study.toml")]
    assert replies[0].out == replies[1].out == cli(*policy, "plain.csv").out
    assert "\n2021-10-26 02:00:00+02:00," in replies[0].out
    assert "came from 'Wind [MW] Day Ahead'" in cli(*policy, "actuals.csv").err


def test_check_shows_what_was_understood(published, cli):
    reply = cli("check", "study.toml", "--plot", "look.png")
    errors = (published.wind_actual - published.wind_forecast)[2:]
    for expected in (
        "Span: 2021-10-26 04:00:00+02:00 to 2021-11-05 00:00:00+01:00",
        "Step: 1 hour\nZone: Europe/Berlin\nRows: 238 used, 2 dropped",
        "Times from 'Datum' and 'Bis', every 15 minutes",
        "Note: Left out 2 of 240",
    ):
        assert expected in reply.out
    row = next(line for line in reply.out.splitlines() if line.startswith("wind ")).split()
    figures = [errors.mean(), errors.std(), errors.autocorr()]
    assert [float(cell) for cell in row[3:]] == approx(figures, abs=0.006)
    assert Path("look.png").read_bytes().startswith(b"\x89PNG")
    assert "There are no notes" in cli("check", "case5", "--plot", "made-up.svg").out


def test_check_shows_a_history_that_is_too_short_before_it_refuses(cli):
    saved(STUDY.split("[[")[0] + 'history = "history.csv"', "study.toml")
    saved(clean(5))
    reply = cli("check", "study.toml")
    assert (reply.status, "Rows: 5 used" in reply.out, "at least 96" in reply.err) == (
        2,
        True,
        True,
    )


def test_a_missing_column_shows_the_lines_to_add():
    file = saved(clean().rename(columns={"wind_forecast": "Prognose MW"}))
    lines = '\n  file = "history.csv"\n  columns = { wind_forecast = "…" }'
    with refused("The columns are: time, demand, 'Prognose MW', wind_actual") as error:
        read_history(file, WIND)
    assert str(error.value).endswith(f"[[history]]{lines}")
    same_numbers(read_history(Source(file, {"wind_forecast": "prognose mw"}), WIND), clean())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('wind_actual = "kW"', 'wind_actuel = "kW"', "unknown key 'wind_actuel'. Did you mean"),
        ('"kW"', '"MW"', "actuals.csv, line 1: the column 'MW' is missing. The .*Datum, Bis, kW"),
        ("0.001", "0", "scale of wind_actual must not be 0"),
        ("scale = { wind_actual", "scale = { demand", "scale has 'demand', which is not read"),
        ("0.001", "1", "actuals.csv, period .*likely in kW.*scale"),
        ("Europe/Berlin", "Europe/Berlim", "number 2: .*Did you mean 'Europe/Berlin'"),
        ('timezone = "Europe/Berlin"', "", "have a zone, and those of actuals.csv have none"),
        ("hour_ending", "hourending", "Unknown key 'hourending'"),
        ("where =", "covariates =", "'covariates' belongs at the top of the file"),
        ('"Bis"]', '"Zone"]', "'WEST' is neither a clock"),
        ("/*.csv", "/*.txt", "no file matches"),
    ],
)
def test_a_wrong_mapping_names_its_cause(published, old, new, cause):
    saved(STUDY.replace(old, new), "study.toml")
    with warnings.catch_warnings(), refused(cause):
        warnings.simplefilter("ignore", DataWarning)
        load_study("study.toml")


def test_files_that_contradict_each_other_or_share_no_period_are_refused():
    with refused("wind_forecast has different values at 2021-05-13 00:00:00 in a.csv, b.csv"):
        read_history([saved(clean(), "a.csv"), saved(clean(seed=1), "b.csv")], WIND)
    with refused("share no period"):
        read_history([clean().iloc[:, :3], saved(clean(start="2022-01-01").iloc[:, [0, 3]])], WIND)


def test_files_without_a_zone_are_joined_across_the_repeated_hour():
    frame = clean(24, start="2021-10-31", tz=BERLIN)
    frame["time"] = frame.time.dt.tz_localize(None)
    with noted("as when clocks go back"):
        same_numbers(read_history([frame.iloc[:, :3], frame.iloc[::-1, [0, 3]]], WIND), frame)


def test_limits_hold_for_all_files_together(monkeypatch):
    for name in ("a.csv", "b.csv"):
        saved(clean(20_000), name)
    monkeypatch.setattr(table, "MAX_ROWS", 30_000)
    with refused("more than the limit of 30,000 rows"):
        read_history("?.csv", WIND)
    monkeypatch.setattr(opening, "MAX_MB", 1)
    with refused("2 files of the history are larger than the limit of 1 MB"):
        read_history("?.csv", WIND)
