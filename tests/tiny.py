"""One tiny study and one fitted policy, for every test that needs just any."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pomodel import Resource, System, read_network
from tests.support import DATA
from training import fit

NETWORK = DATA / "ring.m"
RUN = ["run", "study.toml", "--method", "percentile", "--workers", 1]


def history(rows=120, freq="h", start="2025-03-03", seed=0):
    rng = np.random.default_rng(seed)
    forecast = rng.uniform(15, 45, rows).round(1)
    return pd.DataFrame(
        {
            "time": pd.date_range(start, periods=rows, freq=freq),
            "demand": rng.uniform(120, 170, rows).round(1),
            "wind_forecast": forecast,
            "wind_actual": (forecast + rng.uniform(-12, 12, rows)).round(1),
        }
    )


def by_bus(table):
    return table.assign(demand_2=0.25 * table.demand, demand_3=0.75 * table.demand).drop(
        columns="demand"
    )


@cache
def system():
    return System(read_network(NETWORK), [Resource("wind", 2, 60)])


@cache
def policy():
    return fit("percentile", system(), history()).policy


def write_study(keys="", table=None, folder="."):
    """study.toml with further keys, and its history.csv."""
    Path(folder).mkdir(exist_ok=True)
    (history() if table is None else table).to_csv(Path(folder, "history.csv"), index=False)
    lines = [
        f"network = '{NETWORK}'",
        'resource = [{ name = "wind", bus = 2, capacity_mw = 60 }]',
        "" if "[[history]]" in keys else 'history = "history.csv"',
        keys,
    ]
    Path(folder, "study.toml").write_text("\n".join(lines), encoding="utf-8")


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def persistent(rows=720, freq="h", start="2025-03-10", seed=0, tz=None):
    """Each error is mostly the last one."""
    table, rng = history(rows, freq, start, seed), np.random.default_rng(seed + 1)
    errors = lfilter([1.5], [1, -0.95], rng.standard_normal(rows))
    time = pd.date_range(start, periods=rows, freq=freq, tz=tz)
    return table.assign(time=time, wind_actual=(table.wind_forecast + errors).clip(0, 60).round(2))
