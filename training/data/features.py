"""The numbers that a map sees of a context."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pomodel import InputError
from pomodel.grid.ptdf import BASE_MVA
from sensitivity.sparse import Array, Mask
from training.data.history import History, bus_demand, demand_of

CALENDAR = ("hour_sin", "hour_cos", "season_sin", "season_cos")


@dataclass(frozen=True, eq=False)
class Features:
    """z = (value − mean) / scale. `low` and `high` are the extremes seen in training."""

    names: tuple[str, ...]
    mean: Array
    scale: Array
    low: Array
    high: Array

    def __call__(self, history: History, shares: pd.Series) -> Array:
        return (values(self.names, history, shares) - self.mean) / self.scale


def standardised(names: Sequence[str], history: History, shares: pd.Series) -> Features:
    """Mean 0 and standard deviation 1 on `history`. A constant column is left out."""
    table = values(names, history, shares)
    varying = varies(table)
    kept, table = tuple(np.array(names, dtype=object)[varying]), table[:, varying]
    return Features(kept, table.mean(0), table.std(0), table.min(0), table.max(0))


def varies(table: Array) -> Mask:
    """Which columns differ between rows by more than round-off."""
    return table.std(axis=0) > 1e-9 * (1 + np.abs(table).max(axis=0))


def per_unit(names: Sequence[str], history: History, shares: pd.Series) -> Features:
    """The paper's features: uncentred, in per-unit."""
    table, ones = values(names, history, shares), np.ones(len(names))
    return Features(tuple(names), 0 * ones, BASE_MVA * ones, table.min(0), table.max(0))


def context_names(history: History, most_buses: float = 8) -> list[str]:
    """Demand and forecasts. Demand at more than `most_buses` buses enters as its total."""
    demand = demand_of(history)
    columns = demand.columns if len(demand.buses) <= most_buses else ["demand"]
    return [*columns, *(f"{name}_forecast" for name in history.resources)]


def values(names: Sequence[str], history: History, shares: pd.Series) -> Array:
    table = np.empty((len(history), len(names)))
    for k, name in enumerate(names):
        bus = name.removeprefix("demand_")
        if name == "demand":
            table[:, k] = demand_of(history).total_mw
        elif bus != name and bus in shares.index and name not in history.table:
            position = shares.index.get_loc(bus)
            table[:, [k]] = bus_demand(history, shares, slice(None), [position])
        elif name in CALENDAR and name not in history.covariates:
            table[:, k] = _calendar(name, history)
        else:
            table[:, k] = history.columns([name])[:, 0]
    return table


def _calendar(name: str, history: History) -> Array:
    if history.time is None:
        raise InputError("This policy uses the hour and the season, so it needs a 'time' column.")
    time = history.time if history.time.tz is None else history.time.tz_convert("UTC")
    cycle, wave = name.split("_")
    turn = (time.hour + time.minute / 60) / 24 if cycle == "hour" else time.dayofyear / 365.25
    return (np.sin if wave == "sin" else np.cos)(2 * np.pi * np.asarray(turn, dtype=float))
