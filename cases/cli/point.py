"""Point files: one context and one set."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel import Box, Context, InputError, System, UncertaintySet, checks
from pomodel.errors import unknown, warn
from pomodel.files import PathLike, read_json
from training import Policy

KEYS = ("demand_mw", "forecast_mw", "center_mw", "half_width_mw", "time", "covariates")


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
        context = system.context(point.get("demand_mw"), point.get("forecast_mw"))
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
    if "time" in point:
        try:
            others["time"] = pd.Timestamp.fromisoformat(point["time"])
        except (ValueError, TypeError):
            raise InputError(
                f'"time" must read as "2020-01-31 13:00", not {point["time"]!r}.'
            ) from None
    return policy.set_for(system, context, others)
