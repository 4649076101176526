"""Point files: one context and one set."""

from typing import Any

import numpy as np
import pandas as pd

from cases.histories import Source
from cases.histories.times.column import read_times
from pomodel import Box, Context, InputError, System, UncertaintySet, checks
from pomodel.errors import unknown, warn
from pomodel.files import PathLike, read_json
from training import Policy
from training.data.origin import Origin
from training.data.zones import zone

KEYS = ("demand_mw", "forecast_mw", "center_mw", "half_width_mw", "time", "covariates", "changes")


def read_point(
    path: PathLike | None, system: System, policy: Policy | None = None
) -> tuple[Context, UncertaintySet]:
    """The context, and the policy's set for it or else the file's box. Missing keys are nominal."""
    point = {} if path is None else read_json(path, "point file")
    if policy is not None:
        policy.check_fits(system)
    try:
        for key in point:
            if key not in KEYS:
                raise unknown("key", key, KEYS)
        time = _time(point["time"]) if "time" in point else None
        context = system.context(
            point.get("demand_mw"), point.get("forecast_mw"), time, point.get("changes")
        )
        if policy is None:
            return context, _box(point, system)
        return context, _prescribed(point, system, context, policy)
    except InputError as error:
        raise InputError(f"{path or 'The nominal point'}: {error}") from None


def _box(point: dict[str, Any], system: System) -> Box:
    names = system.resource_names
    center, half_width = (
        checks.by_name(point.get(key), key, "resource", names, np.zeros(len(names)))
        for key in ("center_mw", "half_width_mw")
    )
    for name, value in zip(names, half_width.tolist(), strict=True):
        if value < 0:
            raise InputError(f"half_width_mw of {name} must not be negative, but is {value:g}.")
    return Box(center, half_width)


def _prescribed(
    point: dict[str, Any], system: System, context: Context, policy: Policy
) -> UncertaintySet:
    if "center_mw" in point or "half_width_mw" in point:
        warn(
            "The policy sets the intervals, so the point's center_mw and half_width_mw are unused."
        )
    given = point.get("covariates", {})
    if not isinstance(given, dict):
        raise InputError('"covariates" must map names to numbers.')
    others: dict[str, Any] = {}
    for name in policy.covariates:
        if name in given:
            others[name] = checks.number(given[name], f"The covariate {name}")
    return policy.set_for(system, context, others)


def _time(text: Any) -> pd.Timestamp:
    """In any spelling that a history may have."""
    cells = pd.Series([text], ["1"], dtype=object, name="time")
    times = read_times([cells], Source("point"), Origin("its time", "entry"))
    if times.starts.isna().any():
        raise InputError(f'"time" must be a date such as "2020-01-31 13:00", not {text!r}.')
    return times.starts[0] if times.zone is None else times.starts[0].tz_convert(zone(times.zone))
