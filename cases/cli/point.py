"""Point files: a context and a set, for one period or for each of a horizon."""

from typing import Any

import numpy as np
import pandas as pd

from cases.histories import Source
from cases.histories.times.column import read_times
from pomodel import Box, Context, InputError, System, UncertaintySet, checks
from pomodel.errors import listing, unknown, warn
from pomodel.files import PathLike, read_json
from pomodel.horizon.steps import with_step
from pomodel.network.system import layout_of
from training import Policy
from training.data.ensembles import ensemble_columns
from training.data.features import CALENDAR
from training.data.grid_state import SPARE, grid_state, peaks
from training.data.origin import Origin
from training.data.steps import HOUR
from training.data.zones import zone
from training.policy.horizon import period_seconds
from training.policy.one_context import usual_values

KEYS = ("demand_mw", "forecast_mw", "center_mw", "half_width_mw", "time", "covariates", "changes")


def horizon_in(path: PathLike | None) -> int | None:
    """The number of periods that a point file lists; None if it lists none."""
    periods = None if path is None else read_json(path, "point file").get("periods")
    return len(periods) if isinstance(periods, list) and periods else None


def read_points(
    path: PathLike | None, box: dict[str, Any], system: System, policy: Policy | None
) -> tuple[list[Context], list[UncertaintySet]]:
    """Each period's context, and the policy's set for it or else its box.

    `box` has the keys of a point that the command line gives.
    """
    point = {} if path is None else read_json(path, "point file")
    seconds = None
    if policy is not None:
        policy.check_fits(system)
        seconds = period_seconds(policy)
    try:
        periods = [_with_box(each, box) for each in _periods(point, system, seconds)]
        contexts = [_context(each, system) for each in periods]
        if seconds is not None and system.horizon_length > 1:
            contexts = [with_step(each, hours=seconds / HOUR) for each in contexts]
        if policy is None:
            return contexts, [_box(each, system) for each in periods]
        known = _of_the_horizon(contexts, system)
        if path is None:
            has_time = periods[0]["time"] is not None
            usual = _usual_conditions(policy, [*known[0], "time"] if has_time else [*known[0]])
            known = [usual | each for each in known]
        each = zip(periods, contexts, known, strict=True)
        return contexts, [_prescribed(policy, system, *period) for period in each]
    except InputError as error:
        raise InputError(f"{path or 'The nominal point'}: {error}") from None


def _periods(point: dict[str, Any], system: System, seconds: float | None) -> list[dict[str, Any]]:
    """The keys beside `periods` hold for all of them, and a `time` there is that of the first.

    The others follow it in steps of `seconds`, or else in those of the network.
    """
    shared = dict(point)
    periods = shared.pop("periods", [{}] * system.horizon_length)
    if not (isinstance(periods, list) and all(isinstance(each, dict) for each in periods)):
        raise InputError('"periods" must be a list, with an object for each period.')
    if len(periods) != system.horizon_length:
        raise InputError(
            f"It has {len(periods):,} periods, but the horizon is {system.horizon_length:,}. Give "
            f"--horizon {len(periods)}."
        )
    times = _times(shared, periods, system, seconds)
    return [shared | own | {"time": time} for own, time in zip(periods, times, strict=True)]


def _with_box(point: dict[str, Any], box: dict[str, Any]) -> dict[str, Any]:
    for key in box:
        if key in point:
            raise InputError(f"It has {key}, and so has the command line. Give only one of them.")
    return point | box


def _times(
    shared: dict[str, Any], periods: list[dict[str, Any]], system: System, seconds: float | None
) -> list[pd.Timestamp | None]:
    """A horizon that is given no time begins with the network's first snapshot, if it has any."""
    snapshots = layout_of(system).snapshots if system.horizon_length > 1 else None
    first = _time(shared["time"]) if "time" in shared else None
    if first is None and snapshots and isinstance(snapshots.weights.index, pd.DatetimeIndex):
        first = snapshots.weights.index[0]
    step = pd.Timedelta(seconds=seconds or HOUR * getattr(system.network, "step_hours", 1.0))
    times = []
    for t, own in enumerate(periods):
        following = None if first is None else first + t * step
        times.append(_time(own["time"]) if "time" in own else following)
    if snapshots and None not in times:
        snapshots.rows_at(pd.DatetimeIndex(times))  # Refuses times that the network lacks.
    return times


def _context(point: dict[str, Any], system: System) -> Context:
    """Missing keys are nominal."""
    for key in point:
        if key not in KEYS:
            raise unknown("key", key, [*KEYS, "periods"])
    keys = "demand_mw", "forecast_mw", "time", "changes"
    return system.context(*map(point.get, keys))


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


def _of_the_horizon(contexts: list[Context], system: System) -> list[dict[Any, float]]:
    """The features of each period that depend on the others."""
    if system.horizon_length == 1:
        return [{}]
    layout, forecasts = layout_of(system), np.array([each.forecast_mw for each in contexts])
    spare = grid_state(layout, contexts)[SPARE].to_numpy()
    return peaks(layout, spare, forecasts, [np.arange(len(spare))]).to_dict("records")


def _usual_conditions(policy: Policy, given: list[str]) -> dict[str, float]:
    """The nominal point is no real period, so it has the mean hour, season and covariates."""
    usual = usual_values(policy, given)
    if names := dict.fromkeys("time" if name in CALENDAR else name for name in usual):
        warn(f"The nominal point has the mean of {listing(names)}. To choose others, give --point.")
    return usual


def _prescribed(
    policy: Policy, system: System, point: dict[str, Any], context: Context, known: dict[str, float]
) -> UncertaintySet:
    if "center_mw" in point or "half_width_mw" in point:
        warn("The policy sets the intervals, so the given center_mw and half_width_mw are unused.")
    given = point.get("covariates", {})
    if not isinstance(given, dict):
        raise InputError('"covariates" must map names to numbers.')
    others = dict(known)
    ensembles = [name for each in policy.resources for name in ensemble_columns(each, given)]
    for name in (*policy.covariates, *ensembles):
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
