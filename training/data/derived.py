"""Features that are worked out from other columns. Each has a name such as `sin(direction)`.

The name says all that it takes to compute it, so a stored policy needs nothing else.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel import InputError
from sensitivity.core import Array, Index
from training.data.history import ISSUED, SUMMARY, History, timeline_of
from training.data.steps import HOUR
from training.data.timeline import Timeline

KNOWN = ("error", "actual", "error_trend", "actual_trend")
"""The lagged features. They give the error of the latest period that has ended, its actual less the
planned period's forecast, and how much each has changed since the period before."""

SHAPE_HOURS = (2, 12)
"""A forecast often has a front at the wrong hour, so its means over these spans tell of errors."""

LONGEST_LEAD = 72
"""Errors that are older than so many hours are not tried."""

_NAME = re.compile(
    r"(?P<function>\w+)\((?P<of>.+?)"
    r"(?:, (?:(?P<start>[\d.]+) to )?(?P<end>[\d.]+) h (?:before|around))?\)"
)
_WAVES = {"sin": np.sin, "cos": np.cos}


class Derived(NamedTuple):
    """A function `of` a resource or a covariate. The times are in seconds before the period."""

    function: str
    of: str
    start: int
    end: int


def parsed(name: str) -> Derived | None:
    """The feature that a name stands for; None if it is no derived one."""
    match = _NAME.fullmatch(name)
    if match is None or match["function"] not in (*KNOWN, "mean", *_WAVES, *SUMMARY):
        return None
    start = round(HOUR * float(match["start"] or 0))
    end = round(HOUR * float(match["end"] or 0))
    return Derived(match["function"], match["of"], start, end)


def sources_of(names: Sequence[str], functions: Sequence[str]) -> list[str]:
    """The resources or covariates that these functions are taken of, among some features."""
    features = filter(None, map(parsed, names))
    return list(dict.fromkeys(each.of for each in features if each.function in functions))


def lagged_feature_names(history: History, lead_hours: float) -> list[str]:
    """The names of the lagged features that are known this long before a period."""
    timeline = timeline_of(history)
    if timeline is None or timeline.step is None or lead_hours > LONGEST_LEAD:
        return []
    end = timeline.step * math.ceil(round(HOUR * lead_hours) / timeline.step)
    lag = f"{_in_hours(end + timeline.step)} to {_in_hours(end)} h before"
    return [f"{function}({name}, {lag})" for name in history.resources for function in KNOWN]


def _in_hours(seconds: int) -> str:
    return f"{seconds / HOUR:.5f}".rstrip("0").rstrip(".")


def check_lead(names: Sequence[str], horizon: int) -> None:
    """Refuse lagged features that use actuals of their own horizon, which is planned at once."""
    for feature in filter(None, map(parsed, names)):
        needed = (horizon - 1) * (feature.start - feature.end)
        if feature.function in KNOWN and feature.end < needed:
            raise InputError(
                f"With lead_hours = {feature.end / HOUR:g}, the last periods of a horizon of "
                f"{horizon} would use actuals that are not known when it is planned. Train with a "
                f"lead_hours of at least {needed / HOUR:g}, or without any."
            )


def moving_average_names(history: History) -> list[str]:
    """The names of the moving averages of the forecasts.

    There are none if forecasts are renewed through the day, since later ones were not known yet.
    """
    timeline = timeline_of(history)
    if timeline is None or history.table.attrs.get(ISSUED) or _looks_renewed(history, timeline):
        return []
    return [
        f"mean({name}, {hours} h around)" for name in history.resources for hours in SHAPE_HOURS
    ]


def angles_among(history: History) -> list[str]:
    """The covariates that could be directions in degrees: they stay on a circle, and fill it."""
    table = history.columns(history.covariates)
    lowest = table.min(axis=0)
    span = table.max(axis=0) - lowest
    fills_a_circle = (span >= 330) & (span <= 360)
    starts_as_usual = (np.abs(lowest) < 30) | (np.abs(lowest + 180) < 30)
    return [history.covariates[k] for k in np.flatnonzero(fills_a_circle & starts_as_usual)]


def derived_values(feature: Derived, history: History, time: pd.DatetimeIndex | None) -> Array:
    """A feature at these local times, with NaN where other periods that it needs are lacking."""
    function, of, start, end = feature
    if function in _WAVES:
        return _WAVES[function](np.radians(history.columns([of])[:, 0]))
    forecast = history.columns([f"{of}_forecast"])[:, 0]
    timeline = timeline_of(history)
    if timeline is None or time is None:
        return np.full(len(history), np.nan)
    if function == "mean":
        return timeline.moving_average(of, time, end) - forecast
    quantity = function.removesuffix("_trend")
    latest = timeline.lagged(quantity, of, time, start, end)
    if function.endswith("_trend"):
        previous = timeline.lagged(quantity, of, time, 2 * start - end, start)
        return np.nan_to_num(latest - previous)
    return latest - forecast if quantity == "actual" else latest


def residual_variance(values: Array, columns: Array) -> float:
    """The variance that is left after a fit by least squares."""
    centred = columns - columns.mean(axis=0)
    scaled = centred / np.maximum(centred.std(axis=0), 1e-12)
    weights = np.linalg.lstsq(scaled, values)[0]
    return float(np.var(values - scaled @ weights))


def _looks_renewed(history: History, timeline: Timeline) -> bool:
    """Whether later forecasts tell much more of an error than earlier ones, as if they knew it.

    In three sets of day-ahead forecasts, they explained at most 7% more of its variance.
    """
    lags = np.array([timeline.step or HOUR, 3 * HOUR, 8 * HOUR])
    excess = []
    for j, error in enumerate(history.errors_mw.T):
        given_earlier = residual_variance(error, _nearby_forecasts(history, timeline, j, -lags))
        given_later = residual_variance(error, _nearby_forecasts(history, timeline, j, lags))
        excess.append((given_earlier - given_later) / max(error.var(), 1e-9))
    return bool(np.mean(excess) > 0.07 or max(excess) > 0.15)


def _nearby_forecasts(history: History, timeline: Timeline, j: int, seconds: Index) -> Array:
    """The forecast of resource j, and its differences to those for so many seconds later."""
    own = history.forecast_mw[:, j]
    series = timeline.forecast_mw[history.resources[j]]
    columns = [own]
    for shift in pd.to_timedelta(seconds, "s"):
        other = series.reindex(history.time + shift).to_numpy()
        columns.append(np.nan_to_num(other - own))
    return np.column_stack(columns)
