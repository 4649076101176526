"""The numbers that a map sees of a context."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pomodel.errors import InputError, warn
from sensitivity.sparse import Array, Mask
from training.data.derived import Derived, derived_values, parsed
from training.data.grid_state import OUT
from training.data.history import DATES_ONLY, History, bus_demand, demand_of
from training.data.zones import zone

CALENDAR = ("hour_sin", "hour_cos", "season_sin", "season_cos")
NO_SHARES = pd.Series(dtype=float)
UNRECORDED = "unrecorded"
"""The zone of a policy from before zones were stored. It counts the hour of a zoned time in UTC."""


@dataclass(frozen=True, eq=False)
class Features:
    """z = (value − mean) / scale. `low` and `high` are the extremes seen in training.

    The hour and the season are those of `timezone`, which is None if the history's times had none.
    """

    names: tuple[str, ...]
    mean: Array
    scale: Array
    low: Array
    high: Array
    timezone: str | None = UNRECORDED

    def __call__(self, history: History, shares: pd.Series) -> Array:
        """A value for which other periods are lacking counts as the mean."""
        table = values(self.names, history, shares, self.timezone)
        return np.nan_to_num((table - self.mean) / self.scale)


def standardised(names: Sequence[str], history: History, shares: pd.Series) -> Features:
    """Mean 0 and standard deviation 1 on `history`. A constant column is left out."""
    table = values(names, history, shares, history.timezone)
    is_whole = ~np.isnan(table).any(axis=1)
    table = table[is_whole] if is_whole.any() else np.nan_to_num(table)
    varying = varies(table)
    kept, table = tuple(np.array(names, dtype=object)[varying]), table[:, varying]
    return Features(kept, table.mean(0), table.std(0), table.min(0), table.max(0), history.timezone)


def varies(table: Array) -> Mask:
    """Which columns differ between rows by more than round-off."""
    return table.std(axis=0) > 1e-9 * (1 + np.abs(table).max(axis=0))


def uncentred(names: Sequence[str], history: History, shares: pd.Series, unit: float) -> Features:
    """The values as they are, in multiples of `unit`."""
    table, ones = values(names, history, shares, history.timezone), np.ones(len(names))
    extremes = table.min(0), table.max(0)
    return Features(tuple(names), 0 * ones, unit * ones, *extremes, history.timezone)


def context_names(history: History, most_buses: float = 8) -> list[str]:
    """Demand and forecasts. Demand at more than `most_buses` buses enters as its total."""
    demand = demand_of(history)
    columns = demand.columns if len(demand.buses) <= most_buses else ["demand"]
    return [*columns, *(f"{name}_forecast" for name in history.resources)]


def values(
    names: Sequence[str], history: History, shares: pd.Series, timezone: str | None
) -> Array:
    table = np.empty((len(history), len(names)))
    for k, name in enumerate(names):
        bus = name.removeprefix("demand_")
        if name == "demand":
            table[:, k] = demand_of(history).total_mw
        elif bus != name and bus in shares.index and name not in history.table:
            position = shares.index.get_loc(bus)
            table[:, [k]] = bus_demand(history, shares, slice(None), [position])
        elif name.startswith(OUT) and name not in history.table:
            table[:, k] = 0
        elif name in CALENDAR and name not in history.covariates:
            table[:, k] = _calendar(name, history, timezone)
        elif name not in history.table and (feature := _derived(name, history)):
            table[:, k] = derived_values(feature, history, _local(history, timezone))
        else:
            table[:, k] = history.columns([name])[:, 0]
    return table


def is_lacking(history: History, names: Sequence[str], timezone: str | None = None) -> Mask:
    """The periods that lack others which these features need. The zone defaults to their own."""
    return np.any(np.isnan(values(names, history, NO_SHARES, timezone)), axis=1)


def check_placed(features: Features, history: History) -> None:
    """Refuse times whose local hour cannot be told, and say where it had to be assumed."""
    uses_hour = any(
        name in features.names and name not in history.covariates for name in CALENDAR[:2]
    )
    time, local = history.time, features.timezone
    if time is None or not uses_hour:
        return
    repeats_dates = (time == time.normalize()).all() and not time.is_unique
    if history.table.attrs.get(DATES_ONLY) or repeats_dates:
        raise InputError(
            "The policy uses the hour of the day, but these times are dates without a clock. Write "
            "them as 2020-01-31 13:00, or name both columns in the study, as in "
            'time = ["date", "hour"].'
        )
    if local is None and history.timezone == "UTC":
        raise InputError(
            "These times are in UTC, but the policy's history had no zone, so their local hour is "
            "unknown. Write them as that history did, or set timezone in the study and train again."
        )
    if local is None and time.tz is not None:
        warn("The policy's history had no time zone, so these times count by their own clock.")
    if local not in (None, UNRECORDED) and time.tz is None:
        warn(f"These times have no zone, so they are taken to be in the policy's, {local}.")


def _derived(name: str, history: History) -> Derived | None:
    return None if name in history.covariates else parsed(name)


def _local(history: History, timezone: str | None) -> pd.DatetimeIndex | None:
    time = history.time
    if time is None or time.tz is None:
        return time
    return time.tz_convert(zone("UTC" if timezone == UNRECORDED else timezone or history.timezone))


def _calendar(name: str, history: History, timezone: str | None) -> Array:
    time = _local(history, timezone)
    if time is None:
        raise InputError("This policy uses the hour and the season, so it needs a 'time' column.")
    cycle, wave = name.split("_")
    turn = (time.hour + time.minute / 60) / 24 if cycle == "hour" else time.day_of_year / 365.25
    return (np.sin if wave == "sin" else np.cos)(2 * np.pi * np.asarray(turn, dtype=float))
