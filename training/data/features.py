"""The numbers that a map sees of a context."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from pomodel.errors import InputError, warn
from sensitivity.core import Array, Mask
from training.data.derived import derived_values, parsed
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
        """z as periods × names. A value for which other periods are lacking counts as the mean."""
        table = values(self.names, history, shares, self.timezone)
        return np.nan_to_num((table - self.mean) / self.scale)


def standardised(names: Sequence[str], history: History, shares: pd.Series) -> Features:
    """Features with mean 0 and standard deviation 1 on `history`. A constant one is left out."""
    table = values(names, history, shares, history.timezone)
    is_complete = ~np.isnan(table).any(axis=1)
    table = table[is_complete] if is_complete.any() else np.nan_to_num(table)
    is_kept = varies(table)
    table = table[:, is_kept]
    return Features(
        names=tuple(compress(names, is_kept)),
        mean=table.mean(axis=0),
        scale=table.std(axis=0),
        low=table.min(axis=0),
        high=table.max(axis=0),
        timezone=history.timezone,
    )


def uncentred_features(
    names: Sequence[str], history: History, shares: pd.Series, unit: float
) -> Features:
    """Features that are the values as they are, in multiples of `unit`."""
    table = values(names, history, shares, history.timezone)
    return Features(
        names=tuple(names),
        mean=np.zeros(len(names)),
        scale=np.full(len(names), float(unit)),
        low=table.min(axis=0),
        high=table.max(axis=0),
        timezone=history.timezone,
    )


def varies(table: Array) -> Mask:
    """Which columns differ between rows by more than round-off."""
    return table.std(axis=0) > 1e-9 * (1 + np.abs(table).max(axis=0))


def context_names(history: History, most_buses: float = 8) -> list[str]:
    """The names of the demand and the forecasts. Demand at many buses enters as its total."""
    demand = demand_of(history)
    columns = demand.columns if len(demand.buses) <= most_buses else ["demand"]
    return [*columns, *(f"{name}_forecast" for name in history.resources)]


def values(
    names: Sequence[str], history: History, shares: pd.Series, timezone: str | None
) -> Array:
    """The features before scaling, as periods × names. `shares` spread a total demand out."""
    time = _local_time(history, timezone)
    table = np.empty((len(history), len(names)))
    for k, name in enumerate(names):
        table[:, k] = _column(name, history, shares, time)
    return table


def is_lacking(history: History, names: Sequence[str], timezone: str | None = None) -> Mask:
    """The periods that lack others which these features need. The zone defaults to their own."""
    return np.any(np.isnan(values(names, history, NO_SHARES, timezone)), axis=1)


def check_local_time(features: Features, history: History) -> None:
    """Refuse times whose local hour cannot be told, and warn where it had to be assumed."""
    time = history.time
    hour_features = {"hour_sin", "hour_cos"}.difference(history.covariates)
    if time is None or hour_features.isdisjoint(features.names):
        return
    repeats_dates = time.is_normalized and not time.is_unique
    if history.table.attrs.get(DATES_ONLY) or repeats_dates:
        raise InputError(
            "The policy uses the hour of the day, but these times are dates without a clock. Write "
            "them as 2020-01-31 13:00, or name both columns in the study, as in "
            'time = ["date", "hour"].'
        )
    trained_zone = features.timezone
    if trained_zone is None and history.timezone == "UTC":
        raise InputError(
            "These times are in UTC, but the policy's history had no zone, so their local hour is "
            "unknown. Write them as that history did, or set timezone in the study and train again."
        )
    if trained_zone is None and time.tz is not None:
        warn("The policy's history had no time zone, so these times count by their own clock.")
    if trained_zone not in (None, UNRECORDED) and time.tz is None:
        warn(f"These times have no zone, so they are taken to be in the policy's, {trained_zone}.")


def _column(name: str, history: History, shares: pd.Series, time: pd.DatetimeIndex | None) -> Array:
    """One feature in each period. `time` is the local one."""
    if name == "demand":
        return demand_of(history).total_mw
    if name in CALENDAR and name not in history.covariates:
        return _calendar(name, time)
    if name not in history.table:
        bus = name.removeprefix("demand_")
        if bus != name and bus in shares.index:
            return bus_demand(history, shares, slice(None), [shares.index.get_loc(bus)])[:, 0]
        if name.startswith(OUT):  # That line is never out in these periods.
            return np.zeros(len(history))
        feature = parsed(name)
        if feature is not None and name not in history.covariates:
            return derived_values(feature, history, time)
    return history.columns([name])[:, 0]


def _local_time(history: History, timezone: str | None) -> pd.DatetimeIndex | None:
    time = history.time
    if time is None or time.tz is None:
        return time
    if timezone == UNRECORDED:
        timezone = "UTC"
    return time.tz_convert(zone(timezone or history.timezone))


def _calendar(name: str, time: pd.DatetimeIndex | None) -> Array:
    """The sine or the cosine of the time of day or of the time of year."""
    if time is None:
        raise InputError("This policy uses the hour and the season, so it needs a 'time' column.")
    if name.startswith("hour"):
        turns = (time.hour + time.minute / 60) / 24
    else:
        turns = time.day_of_year / 365.25
    angle = 2 * np.pi * np.asarray(turns, dtype=float)
    return np.sin(angle) if name.endswith("sin") else np.cos(angle)
