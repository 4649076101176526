"""A history against one ten times as long: python -m tests.benchmarks.reading [ROWS]."""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from cases.histories import read_history, reader
from pomodel import Resource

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
    if path.suffix == ".xlsx":
        table.to_excel(path, index=False)
    elif path.stem == "german":
        table.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    else:
        table.to_csv(path, index=False)


def measure(path):
    """(CPU seconds, peak MB). Tracing slows the reader down, so memory has a run of its own."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read_history(path, FARMS, day_first=True)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    # A bounded read reserves address space up to the size limit, which tracing counts as used.
    with patch.object(reader, "MOST_MB", path.stat().st_size // 10**6 + 1):
        read_history(path, FARMS, day_first=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


if __name__ == "__main__":
    rows = int(sys.argv[1]) if len(sys.argv) > 1 else 25_000
    with tempfile.TemporaryDirectory() as folder:
        for name, length in (("plain.csv", rows), ("german.csv", rows), ("book.xlsx", rows // 25)):
            path, figures = Path(folder) / name, []
            for count in (length, 10 * length):
                write(sample(count), path)
                figures.append(measure(path))
            (short_s, short_mb), (long_s, long_mb) = figures
            print(
                f"{name}: {length:,} and {10 * length:,} rows, "
                f"{short_s:.2f} and {long_s:.2f} s (×{long_s / short_s:.1f}), "
                f"{short_mb:.1f} and {long_mb:.1f} MB (×{long_mb / short_mb:.1f})",
                flush=True,
            )
