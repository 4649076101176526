"""History and context files as people save them."""

import io
import random
import re
import warnings
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cases.histories import opening, read_contexts, read_history, table, workbook
from cases.runs.csv_output import to_csv
from cases.studies.rts import rts_table
from cases.studies.sources import locate
from pomodel import InputError, Resource
from pomodel.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error::pomodel.errors.DataWarning", "error::FutureWarning")

FARM = [Resource("Süd", "2", 300)]
HEADER = "time,demand,Süd_forecast,Süd_actual"
CLEAN = f"""{HEADER},temp,note
2020-01-12 23:00,1234.5,100.1,90.7,-3.5,calm
2020-01-13 00:00,1100,120.125,130,-4.25,
2020-01-13 13:00,987.75,0,0.30000000000000004,0.001,gusts
"""
GERMAN = re.sub(r"2020-01-(..)", r"\1.01.2020", CLEAN.replace(",", ";").replace(".", ","))
EXPECTED = pd.DataFrame(
    {
        "time": np.array(["2020-01-12T23", "2020-01-13T00", "2020-01-13T13"], dtype="M8[us]"),
        "demand": [1234.5, 1100, 987.75],
        "Süd_forecast": [100.1, 120.125, 0],
        "Süd_actual": [90.7, 130, 0.1 + 0.2],
        "temp": [-3.5, -4.25, 0.001],
    }
)
ROWS = [list(EXPECTED), *EXPECTED.astype(object).to_numpy().tolist()]


@pytest.fixture
def read(tmp_path):
    def call(content, *covariates, using=read_history, resources=FARM, **options):
        path = tmp_path / "history.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return using(path, resources, covariates, **options).table

    return call


def same(found, expected=EXPECTED):
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected, check_exact=True)


def refused(pattern):
    return pytest.raises(InputError, match=pattern)


def noted(pattern):
    return pytest.warns(DataWarning, match=pattern)


def xlsx(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def repacked(data, edit):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(name, old.read(name)))
    return file.getvalue()


def timed(*times):
    return HEADER + "".join(f'\n"{time}",{k},50,60' for k, time in enumerate(times))


def outputs(forecast, actual=None):
    actual = forecast if actual is None else actual
    return pd.DataFrame({"demand": 900.0, "Süd_forecast": forecast, "Süd_actual": actual})


DIALECTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decomposed umlaut": CLEAN.replace("ü", "u\u0308"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "end-of-file mark": CLEAN + "\x1a",
    "units": CLEAN.replace("note\n", "note\n\n,MW,MW,MW,°C,\n"),
    "german": GERMAN.encode("cp1252"),
    "german thousands": GERMAN.replace("1234,5", "1.234,5").replace("1100", "1.100"),
    "french thousands": GERMAN.replace("1234,5", "1\u202f234,5"),
    "swiss thousands": CLEAN.replace(",", ";").replace("1234.5", "1'234.5"),
    "english thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("1100", '"1,100"'),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "sep line": "sep=;\n" + GERMAN,
    "title": 'Demand, "time" and wind\nExported; today\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n  \n"),
    "header case": CLEAN.replace(HEADER, " Time ,DEMAND (MW),SÜD Forecast, süd_actual"),
    "padded": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n").replace("note,", "note"),
    "unwritten last cell": CLEAN.replace(",calm", "").replace(",\n", "\n"),
    "note on two lines": CLEAN.replace("calm", '"calm,\n""then"" rain"'),
    "inch mark": CLEAN.replace("calm", '5" of snow'),
    "ignored column twice": CLEAN.replace("\n", ",note\n"),
    "exponent and minus": CLEAN.replace("0.001", "1E-03").replace("-3.5", "−3.5"),
    "reversed": "\n".join(CLEAN.splitlines()[:1] + CLEAN.splitlines()[:0:-1]),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_every_dialect_gives_the_same_bits(read, name):
    same(read(DIALECTS[name], "temp"), EXPECTED)


def test_all_digits_survive_in_german(read):
    frame = outputs(*np.random.default_rng(0).uniform(0, 300, (2, 500)))
    same(read(frame.to_csv(sep=";", decimal=",")), frame)


@pytest.mark.parametrize("count", [1, 9, 22])
def test_any_number_of_empty_lines_before_the_last_row(read, count):
    wide = CLEAN.replace("\n", "," * 24 + "\n")
    same(read(wide.replace("2020-01-13 13", "\n" * count + "2020-01-13 13"), "temp"))


def test_a_stray_separator_after_whole_numbers_and_their_time(read):
    text = "demand,Süd_forecast,Süd_actual,time\n9,5,6,2020-01-13\n8,5,6,2020-01-14,\n"
    assert list(read(text).demand) == [9, 8]


def test_the_index_is_the_line_in_the_file(read):
    assert list(read("Title\n\n" + DIALECTS["note on two lines"]).index) == [4, 6, 7]
    assert list(read(DIALECTS["reversed"]).index) == [4, 3, 2]


def test_an_ambiguous_decimal_mark_needs_the_option(read):
    text = "demand;Süd_forecast;Süd_actual\n1.234;50;60\n"
    with refused(r"line 2, column 'demand': '1.234' can mean 1.234 or 1234.*--decimal"):
        read(text)
    assert read(text, decimal=",").demand.item() == 1234
    assert read(text, decimal=".").demand.item() == 1.234
    assert read(text.replace(";", ",")).demand.item() == 1.234
    with refused("can mean"):
        read(text.replace(";", ",").replace("1.234", '"1,234"'))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("130", "13O"), "line 3, column 'Süd_actual': '13O' is not a number"),
        (CLEAN.replace("130", "130 kW"), "'130 kW' is not a number"),
        (CLEAN.replace("130", "1_30"), "is not a number"),
        (CLEAN.replace("130", "inf"), "is not a number"),
        (CLEAN.replace("130", "=100+30"), "is not a number"),
        (CLEAN.replace("1100", "1e999"), "line 3, column 'demand'.*beyond the limit"),
        (GERMAN.replace("130", "13.5"), "line 3.*'13.5' has a decimal point"),
        (CLEAN.replace("120.125", "120,125"), "line 3 has 7 cells, but the header has 6"),
        (CLEAN.replace("90.7", "90,7"), "line 2 has 7 cells"),
        (CLEAN.replace("calm", '"calm'), "line 2: a quotation mark is not closed"),
        (CLEAN.replace("note", "Demand"), "'demand' appears more than once, as columns 2, 6"),
        (CLEAN.replace("_actual", "_actuel"), "'Süd_actual' is missing.*nearest is 'Süd_actuel'"),
        (CLEAN.replace("demand", "load"), "line 1: the column 'demand' is missing"),
        ("a;b\n1;2\n", "'Süd_forecast' is missing. The columns are: a, b"),
        (HEADER, "no rows"),
        (HEADER + "\n2020-01-01,900,50,\n", r"every row has an empty cell \(Süd_actual: 1\)"),
        ("", "is empty"),
        (CLEAN.encode("utf-16")[:-1], "is damaged: byte"),
        (bytes(range(256)), "is not a text file"),
        (workbook.OLD_EXCEL + bytes(100), r"old Excel workbook \(.xls\)"),
        (xlsx(data=ROWS)[:900], "is damaged"),
    ],
    ids=lambda value: "" if len(value) > 70 else None,
)
def test_refusals_name_the_file_and_the_place(read, text, message):
    with refused("history.csv.*" + message):
        read(text)


@pytest.mark.parametrize("cell", ["", " ", "NA", "n/a", "#N/A", "NaN", "-"])
def test_a_row_with_an_empty_cell_is_left_out_and_counted(read, cell):
    with noted(r"left out 1 of 3 rows for empty cells \(Süd_actual: 1\), in line 3"):
        found = read(CLEAN.replace("130", cell))
    assert found["Süd_actual"].to_dict() == {2: 90.7, 4: 0.1 + 0.2}


def test_a_placeholder_may_be_listed_as_the_file_writes_it(tmp_path):
    path = tmp_path / "history.csv"
    path.write_text(GERMAN.replace("-3,5", "99,9"), encoding="utf-8")
    with noted(r"\(temp: 1\), in line 2"):
        history = read_history({"file": path, "missing": ["99,9"]}, FARM, ["temp"])
    assert list(history.table.temp) == [-4.25, 0.001]


def test_a_cut_row_does_not_hide_the_column_of_times(read):
    text = CLEAN.replace("time", "start")[:-50]
    with noted("left out 1 of 3"), noted("fewer cells"):
        assert list(read(text).time) == list(EXPECTED.time[:2])


def test_a_row_without_a_time_is_left_out(read):
    with noted(r"\(time: 1\)"):
        assert list(read(CLEAN.replace("2020-01-13 00:00", "")).index) == [2, 4]


@pytest.mark.parametrize("text", [CLEAN[:-20], CLEAN.replace("987.75,", "")], ids=["end", "shift"])
def test_a_cut_row_is_not_read(read, text):
    with noted("left out 1 of 3"), noted("fewer cells than the header's 6 in line 4"):
        assert list(read(text).index) == [2, 3]


def test_a_workbook_is_read_from_the_sheet_with_the_header(read):
    found = read(xlsx(notes=[["demand and time"]], data=[["Wind"], [], *ROWS, []]), "temp")
    # openpyxl writes 16 digits.
    same(found, EXPECTED.replace(0.1 + 0.2, 0.3))
    assert list(found.index) == [4, 5, 6]
    same(read(xlsx(text=[line.split(";") for line in GERMAN.splitlines()]), "temp"))


def test_a_workbook_with_two_histories_needs_the_sheet(read):
    data = xlsx(north=ROWS, south=ROWS[:2])
    with refused("'north', 'south' all have the columns.*--sheet"):
        read(data)
    assert len(read(data, sheet="south")) == 1
    with refused("unknown sheet 'suoth'. Did you mean 'south'"):
        read(data, sheet="suoth")


def test_workbook_oddities(read):
    too_few = repacked(xlsx(data=ROWS), lambda _, part: part.replace(b"A1:E4", b"A1:B2"))
    assert len(read(too_few)) == 3
    with noted(r"left out 1 of 4 rows for empty cells \(demand: 1\)"):
        read(xlsx(data=[*ROWS, [datetime(2020, 2, 1), "=1+1", 50, 60]]))
    with refused("sheet 'data', row 5, column 'demand': '2020-05-01 00:00:00' is not a number"):
        read(xlsx(data=[*ROWS, [datetime(2020, 2, 1), datetime(2020, 5, 1), 50, 60]]))
    with refused("row 5.*is text, but other cells hold real dates"):
        read(xlsx(data=[*ROWS, ["14/01/2020", 900, 50, 60]]))
    drifted = [ROWS[0], [datetime(2020, 1, 1, 12, 59, 59, 997000), 900, 50, 60]]
    assert read(xlsx(data=drifted)).time.item() == pd.Timestamp("2020-01-01 13:00")


def test_dataframes():
    for frame in (EXPECTED, EXPECTED.set_index("time"), EXPECTED.astype(str), EXPECTED[::-1]):
        before = frame.copy()
        same(read_history(frame, FARM, ["temp"]).table)
        assert frame.equals(before)
    zoned = EXPECTED.set_index("time").tz_localize("Europe/Berlin")
    assert read_history(zoned, FARM).time[0] == pd.Timestamp("2020-01-12 22:00Z")
    gappy = EXPECTED.assign(demand=pd.array([1, None, 3], dtype="Int64")).set_axis([7, 7, 9])
    with noted("left out 1 of 3"):
        assert list(read_history(gappy, FARM).table.demand) == [1, 3]


@pytest.mark.parametrize(
    "text",
    [
        "2020-01-31T13:00:00.000",
        "2020/1/31 13:00",
        "20200131T1300",
        "202001311300",
        "31.01.2020 13:00",
        "31.1.20, 13.00 Uhr",
        "31/01/2020 13:00",
        "1/31/2020 1:00:00 PM",
        "1/31/20 13:00",
        "31-Jan-2020 13:00",
        "31. Januar 2020 13:00",
        "Friday, January 31st, 2020 at 1 p.m.",
        "31.01.2020 13:00 - 31.01.2020 14:00",
    ],
)
def test_date_spellings(read, text):
    assert read(timed(text)).time.item() == pd.Timestamp("2020-01-31 13:00")


def test_midnight(read):
    found = read(timed("2020-01-01", "1/13/2020 12:00 AM", "2020-01-31 24:00"))
    assert list(found.time) == list(pd.to_datetime(["2020-01-01", "2020-01-13", "2020-02-01"]))


def test_day_and_month(read):
    text = timed("01/02/2020 00:00")
    with refused("line 2, column 'time': '01/02/2020 00:00' is ambiguous.*--day-first"):
        read(text)
    assert read(text, day_first=True).time.item() == pd.Timestamp("2020-02-01")
    assert read(text, day_first=False).time.item() == pd.Timestamp("2020-01-02")
    assert read(timed("01/02/2020", "13/02/2020")).time[2] == pd.Timestamp("2020-02-01")
    assert read(timed("2020-01-02"), day_first=True).time.item() == pd.Timestamp("2020-01-02")
    with noted("read as day.month.year"):
        assert read(timed("01.02.2020")).time.item() == pd.Timestamp("2020-02-01")


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["13/02/2020", "02/13/2020"], "line 3.*no possible date and time with the day first"),
        (["2021-02-29"], "no possible date"),
        (["2020-01-01 24:30"], "no possible date"),
        (["20/01/13", "20/01/14"], "may start or end with its year"),
        (["2020-01-01 00:00Z", "2020-01-01 01:00"], "line 3.*no time zone, but line 2 has one"),
        (["2020-01-01 00:00 CST"], "not a date"),
        (["43831.5"], "not a date"),
        (["2020013113"], "not a date"),  # It may be seconds since 1970.
        (["13:00"], "not a date"),
        (["now"], "not a date"),
    ],
)
def test_bad_times(read, times, message):
    with refused(message):
        read(timed(*times))


def test_offsets_give_utc(read):
    clocks = ["02:00+01:00", "02:00+02:00", "02:00Z", "08:30 +0530", "05:00 CET", "00:00 UTC-5"]
    found = read(timed(*(f"2020-10-25 {clock}" for clock in clocks)))
    assert list(found.time) == list(pd.date_range("2020-10-25", periods=6, freq="h", tz="UTC"))
    assert list(found.demand) == [1, 0, 2, 3, 4, 5]


def test_the_repeated_hour_keeps_both_rows_in_order(read):
    with noted("a time occurs again in line 4, first 2020-10-25 02:00"):
        found = read(timed(*(f"2020-10-25 0{hour}:00" for hour in (3, 2, 2, 1))))
    assert list(found.demand) == [3, 1, 2, 0] and found.time.dt.tz is None


@pytest.mark.parametrize(
    ("actual", "message"),
    [
        (np.linspace(0, 290e3, 48), "'Süd_actual': 290,000 is far above.*likely in kW"),
        (np.linspace(0, 290e6, 48), "likely in W"),
        (np.linspace(0, 1, 48), "'Süd_actual'.*likely in per-unit; multiply it by 300"),
        ([50, 9999, 60], "row 1.*far above the capacity of Süd, 300 MW. Correct the cell"),
        ([50, -999, 60], "row 1.*far below 0"),
    ],
)
def test_wrong_units(actual, message):
    with refused(message):
        read_history(outputs(50, actual), FARM)


def test_small_excursions_are_clipped_with_a_note():
    with noted("Süd_forecast lies slightly outside"), noted("Süd_actual.*rows 0, 1.*-2 to 305"):
        history = read_history(outputs([301, 50], [-2, 305]), FARM)
    assert history.errors_mw.ravel().tolist() == [-300, 250]


def test_small_idle_and_constant_farms_are_accepted():
    small = read_history(outputs(np.linspace(0, 1, 48)), [Resource("Süd", "2", 1.5)])
    assert small.forecast_mw.max() == 1
    for level in (0, 50):
        assert not read_history(outputs(np.full(200, level)), FARM).errors_mw.any()


def test_a_placeholder_is_refused_unless_other_values_come_close(read):
    with refused("temp is -999 in line 2"):
        read(CLEAN.replace("-3.5", "-999"), "temp")
    found = read(CLEAN.replace("-3.5", "-999").replace("-4.25", "-950"), "temp")
    assert found.temp.tolist() == [-999, -950, 0.001]


def test_the_march_of_rts_gmlc_is_found():
    frame = rts_table(locate("rts-gmlc:"))
    farms = [Resource(c.removesuffix("_actual"), "1", 850) for c in frame if c.endswith("_actual")]
    with noted("168 rows from 2020-03-01 00:00.* to 2020-03-07 23:00.* from 2020-02-23 00:00"):
        read_history(frame, farms)
    mended = frame[~frame.time.between("2020-03-01", "2020-03-07 23:00")]
    assert len(read_history(mended, farms)) == 8784 - 168


def test_solar_nights_are_no_copy_but_solar_days_are():
    hours = np.arange(365 * 24)
    clear_sky = np.round(300 * np.sin(2 * np.pi * (hours - 6) / 24).clip(0))
    actual = np.round(clear_sky * np.random.default_rng(0).uniform(0.3, 1, len(hours)))
    read_history(outputs(clear_sky, actual), FARM)
    read_history(outputs(hours % 2 * 300), FARM)
    actual[2400:2472] = actual[240:312]
    with noted(r"73 rows from row 2394 to row 2466 equal those from row 234 on"):
        read_history(outputs(clear_sky, actual), FARM)


def demands(read, buses=("1", "2", "30"), **columns):
    frame = pd.DataFrame([columns | {"Süd_forecast": 50, "Süd_actual": 60}])
    return read(frame.to_csv(index=False), buses=buses).iloc[0, :-2].to_dict()


def test_demand_columns(read):
    by_bus = {"demand_2": 5, "demand_30": 7}
    assert demands(read, **{"Demand 30": 7, "demand_2": 5}) == by_bus
    assert demands(read, demand=12, **by_bus) == by_bus
    assert demands(read, None, **by_bus) == by_bus
    assert demands(read, ["Köln"], demand_köln=4) == {"demand_Köln": 4}
    for buses in (["1"], ["north"], None):
        assert demands(read, buses, demand=9, demand_forecast=8, demand_note="x") == {"demand": 9}
    with noted("ignored demand_note"):
        assert demands(read, demand_note="x", **by_bus) == by_bus
    with refused("demand is 900 MW, but the demand_<bus> columns add up to 12 MW"):
        demands(read, demand=900, **by_bus)
    with refused("column 'demand_31': unknown bus '31'. Did you mean '30'"):
        demands(read, demand_2=5, demand_31=7)
    with refused("unknown bus 'Berln'. Did you mean 'Berlin'"):
        demands(read, ["Berlin", "Bonn"], demand_Bonn=5, demand_Berln=7)


@pytest.mark.parametrize("name", ["<a&b>", "$x$/y", "Alt Süd", "=1+1", "-a,b;c", "demand", "'q"])
def test_awkward_resource_names(read, name):
    frame = pd.DataFrame({"demand": [900.0], f"{name}_forecast": 50.0, f"{name}_actual": 60.0})
    for text in (to_csv(frame), frame.to_csv(index=False)):
        same(read(text, resources=[Resource(name, "2", 300)]), frame)


def test_covariates_that_differ_only_in_case(read):
    found = read(f"{HEADER},t,T\n2020-01-01,900,50,60,1,2", "T", "t")
    assert (found["T"].item(), found["t"].item()) == (2, 1)


def test_contexts_keep_every_row_in_order(read):
    text = DIALECTS["reversed"].replace("130", "not yet")
    expected = EXPECTED[::-1].drop(columns="Süd_actual").reset_index(drop=True)
    same(read(text, "temp", using=read_contexts), expected)
    assert len(read("demand,Süd_forecast\n900,50", using=read_contexts)) == 1
    with refused("line 3 has no value for temp"):
        read(CLEAN.replace("-4.25", "NA"), "temp", using=read_contexts)


def test_a_calm_day_of_contexts_is_accepted():
    with noted("read as MW"):
        assert read_contexts(outputs(np.full(48, 0.5)), FARM).forecast_mw.max() == 0.5


def test_limits(read, monkeypatch, tmp_path):
    with refused("more than the limit of 5,000,000 rows"):
        read(HEADER + "\n1" * 5_000_200)
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(opening.MAX_MB * 10**6 + 1)
    with refused("larger than the limit of 1,000 MB"):
        read_history(tmp_path / "large.csv", FARM)
    monkeypatch.setattr(workbook, "MAX_MB", 1)
    with refused("unpacks to more than the limit of 1 MB"):
        read(repacked(xlsx(data=ROWS), lambda _, part: part + b" " * 200_000))
    monkeypatch.setattr(table, "MAX_ROWS", 2)
    for content in (CLEAN, xlsx(data=ROWS)):
        with refused("more than the limit of 2 rows"):
            read(content)


PIECES = [*(bytes([b]) for b in b'",;\t\n\r .-+:/e09<>\0\xff'), b"\xef\xbb\xbf", b"9" * 400, b"NA"]


def mutated(data, rng):
    for _ in range(rng.randint(1, 3)):
        start, source = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        piece = rng.choice([b"", rng.choice(PIECES), rng.choice(PIECES), data[source:][:20]])
        data = data[:start] + piece + data[start + rng.choice([0, 0, 1, 1, 5, 60]) :]
    return data


def survivors(read, files):
    """How many of the files are read. The others must raise InputError."""
    count = 0
    for k, data in enumerate(files):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            try:
                found = read(data, "temp", using=(read_history, read_contexts)[k % 2])
            except InputError:
                continue
        assert found.notna().all(axis=None) and found["Süd_forecast"].between(0, 300).all()
        count += 1
    return count


@pytest.mark.slow
def test_mutated_text_gives_only_input_errors(read):
    rng = random.Random(0)
    texts = [text.encode() if isinstance(text, str) else text for text in DIALECTS.values()]
    assert 50 < survivors(read, (mutated(rng.choice(texts), rng) for _ in range(800))) < 750


@pytest.mark.slow
def test_mutated_workbooks_give_only_input_errors(read):
    rng, data = random.Random(0), xlsx(data=ROWS)

    def damaged():
        target = rng.choice(["sheet1.xml"] * 4 + ["workbook.xml", "Strings.xml", "styles.xml"])
        return repacked(data, lambda name, part: mutated(part, rng) if target in name else part)

    files = (damaged() if k % 5 else mutated(data, rng) for k in range(250))
    assert 5 < survivors(read, files) < 245
