"""A history against one ten times as long: python -m docs.benchmarks.reading [ROWS]."""

import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from cases import Source, read_history
from cases.histories import opening
from pomodel import DataWarning, InputError, Resource

FARMS = [Resource(name, "1", 300) for name in ("north", "east", "south")]


def sample(rows):
    rng = np.random.default_rng(0)
    columns = {"time": pd.date_range("2000-01-01", periods=rows, freq="5min")}
    columns["demand"] = rng.uniform(2000, 4000, rows).round(1)
    for farm in FARMS:
        for kind in ("forecast", "actual"):
            columns[f"{farm.name}_{kind}"] = rng.uniform(0, 300, rows).round(2)
    return pd.DataFrame(columns)


def write(table, path):
    """Write the table in the form that the path names, and return what `read_history` takes."""
    if path.suffix == ".xlsx":
        table.to_excel(path, index=False)
    elif path.stem == "german":
        table.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    elif path.stem == "joined":
        return write_as_published(table, path.parent)
    else:
        table.to_csv(path, index=False)
    return path


def write_as_published(table, folder):
    """Hourly forecasts in UTC, and five-minute actuals in local time, in four files."""
    forecasts = table.filter(regex="time|demand|forecast")
    actuals = table.filter(like="actual")
    forecasts[::12].to_csv(folder / "forecasts.csv", index=False, date_format="%Y-%m-%dT%H:%MZ")
    local = table.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    actuals = actuals.assign(Datum=local.dt.strftime("%d.%m.%Y"), Von=local.dt.strftime("%H:%M"))
    for k, rows in enumerate(np.array_split(np.arange(len(table)), 4)):
        actuals.iloc[rows].to_csv(folder / f"actuals_{k}.csv", index=False, sep=";", decimal=",")
    return [folder / "forecasts.csv", Source(folder / "actuals_*.csv", timezone="Europe/Berlin")]


def measure(source, size):
    """(CPU seconds, peak MB). Tracing slows the reader down, so memory has a run of its own."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read_history(source, FARMS, day_first=True)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    # A bounded read reserves address space up to the size limit, which tracing counts as used.
    with patch.object(opening, "MAX_MB", size // 10**6 + 1):
        read_history(source, FARMS, day_first=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


def measure_rows(name, rows, folder):
    source = write(sample(rows), folder / name)
    return measure(source, sum(file.stat().st_size for file in folder.iterdir()))


def compare_lengths(name, rows, folder):
    short_s, short_mb = measure_rows(name, rows, folder)
    long_s, long_mb = measure_rows(name, 10 * rows, folder)
    print(
        f"{name}: {rows:,} and {10 * rows:,} rows, "
        f"{short_s:.2f} and {long_s:.2f} s (×{long_s / short_s:.1f}), "
        f"{short_mb:.1f} and {long_mb:.1f} MB (×{long_mb / short_mb:.1f})",
        flush=True,
    )


def time_refusals(folder):
    """How soon files are refused that are too large, or too long."""
    for k in range(2):
        with open(folder / f"large_{k}.csv", "wb") as file:
            file.truncate(600 * 10**6)
    (folder / "long.csv").write_text("time,demand\n" + "1,1\n" * 5_000_200)
    for name in ("large_*.csv", "long.csv"):
        start = time.process_time()
        try:
            read_history(folder / name, FARMS)
        except InputError:
            print(f"{name}: refused after {time.process_time() - start:.2f} s")


def main(rows=25_000):
    warnings.simplefilter("ignore", DataWarning)
    lengths = {"plain.csv": rows, "german.csv": rows, "book.xlsx": rows // 25, "joined": 2 * rows}
    with tempfile.TemporaryDirectory() as folder:
        for name, length in lengths.items():
            compare_lengths(name, length, Path(folder))
        time_refusals(Path(folder))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
