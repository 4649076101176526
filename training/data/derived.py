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
from sensitivity.sparse import Array
from training.data.checks.leaks import unexplained
from training.data.history import ISSUED, SUMMARY, History, timeline_of
from training.data.steps import HOUR
from training.data.timeline import Timeline

KNOWN = ("error", "actual", "error_trend", "actual_trend")
"""Of the latest period that has ended: its error, its actual less the planned period's forecast,
and how much each has changed since the period before."""

SHAPE_HOURS = (2, 12)
"""A forecast often has a front at the wrong hour, so its means over these spans tell of errors."""

LONGEST_LEAD = 72
"""In hours. Older errors are not tried."""

_NAME = re.compile(r"(\w+)\((.+?)(?:, (?:([\d.]+) to )?([\d.]+) h (?:before|around))?\)")


class Derived(NamedTuple):
    """`of` is a resource or a covariate. The times are in seconds before the period starts."""

    function: str
    of: str
    start: int
    end: int


def parsed(name: str) -> Derived | None:
    found = _NAME.fullmatch(name)
    if found is None or found[1] not in (*KNOWN, "mean", "sin", "cos", *SUMMARY):
        return None
    start, end = (round(HOUR * float(hours or 0)) for hours in (found[3], found[4]))
    return Derived(found[1], found[2], start, end)


def sources_of(names: Sequence[str], functions: Sequence[str]) -> list[str]:
    """The resources or covariates that these functions are taken of, among some features."""
    found = [each for each in map(parsed, names) if each and each.function in functions]
    return list(dict.fromkeys(each.of for each in found))


def known_names(history: History, lead_hours: float) -> list[str]:
    timeline = timeline_of(history)
    if timeline is None or timeline.step is None or lead_hours > LONGEST_LEAD:
        return []
    end = timeline.step * math.ceil(round(HOUR * lead_hours) / timeline.step)
    start, stop = (f"{x / HOUR:.5f}".rstrip("0").rstrip(".") for x in (end + timeline.step, end))
    return [f"{what}({j}, {start} to {stop} h before)" for j in history.resources for what in KNOWN]


def check_lead(names: Sequence[str], horizon: int) -> None:
    """A horizon is planned at once, so none of its periods may use the actuals of another."""
    for feature in filter(None, map(parsed, names)):
        needed = (horizon - 1) * (feature.start - feature.end)
        if feature.function in KNOWN and feature.end < needed:
            raise InputError(
                f"With lead_hours = {feature.end / HOUR:g}, the last periods of a horizon of "
                f"{horizon} would use actuals that are not known when it is planned. Train with a "
                f"lead_hours of at least {needed / HOUR:g}, or without any."
            )


def shape_names(history: History) -> list[str]:
    """None where forecasts are renewed through the day, since later ones were not known yet."""
    timeline = timeline_of(history)
    if timeline is None or history.table.attrs.get(ISSUED) or _looks_renewed(history, timeline):
        return []
    return [f"mean({j}, {hours} h around)" for j in history.resources for hours in SHAPE_HOURS]


def angles_among(history: History) -> list[str]:
    """The covariates that could be directions in degrees: they stay on a circle, and fill it."""
    columns = zip(history.covariates, history.columns(history.covariates).T, strict=True)
    return [
        name
        for name, values in columns
        if 330 <= np.ptp(values) <= 360 and min(abs(values.min()), abs(values.min() + 180)) < 30
    ]


def derived_values(feature: Derived, history: History, time: pd.DatetimeIndex | None) -> Array:
    """NaN where the other periods that it needs are lacking. `time` is the local one."""
    function, of, start, end = feature
    if function in ("sin", "cos"):
        return getattr(np, function)(np.radians(history.columns([of])[:, 0]))
    timeline, forecast = timeline_of(history), history.columns([f"{of}_forecast"])[:, 0]
    if timeline is None or time is None:
        return np.full(len(history), np.nan)
    if function == "mean":
        return timeline.mean(of, time, end) - forecast
    quantity = function.removesuffix("_trend")
    latest = timeline.earlier(quantity, of, time, start, end)
    if quantity == function:
        return latest - forecast if quantity == "actual" else latest
    return np.nan_to_num(latest - timeline.earlier(quantity, of, time, 2 * start - end, start))


def _looks_renewed(history: History, timeline: Timeline) -> bool:
    """Whether later forecasts tell much more of an error than earlier ones, as if they knew it.

    In three sets of day-ahead forecasts, they explained at most 7% more of its variance.
    """
    assert history.time is not None
    steps, excess = [timeline.step or HOUR, 3 * HOUR, 8 * HOUR], []
    for j, resource in enumerate(history.resources):
        own, error, left = history.forecast_mw[:, j], history.errors_mw[:, j], []
        for way in (-1, 1):
            times = [history.time + pd.Timedelta(seconds=way * step) for step in steps]
            others = np.array([timeline.forecast_mw[resource].reindex(t) - own for t in times])
            left.append(unexplained(error, np.column_stack([own, *np.nan_to_num(others)])))
        excess.append((left[0] - left[1]) / max(error.var(), 1e-9))
    return bool(np.mean(excess) > 0.07 or max(excess) > 0.15)
