"""Point files: a context and a set, for one period or for each of a horizon."""

from typing import Any

import numpy as np
import pandas as pd

from cases.histories import Source
from cases.histories.times.column import read_times
from pomodel import Box, Context, InputError, System, UncertaintySet, checks
from pomodel.errors import listing, unknown, warn
from pomodel.files import PathLike, read_json
from pomodel.network.period_batch import Periods, with_step
from pomodel.network.system import layout_of
from training import Policy
from training.data.ensembles import ensemble_columns
from training.data.features import CALENDAR
from training.data.grid_state import SPARE, grid_state, peaks
from training.data.origin import Origin
from training.data.steps import HOUR
from training.data.zones import zone
from training.policy.horizon import trained_period_seconds
from training.policy.one_context import missing_features

KEYS = ("demand_mw", "forecast_mw", "center_mw", "half_width_mw", "time", "covariates", "changes")

Point = dict[str, Any]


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
        seconds = trained_period_seconds(policy.details)
    try:
        periods = [_with_box(period, box) for period in _read_periods(point, system, seconds)]
        contexts = [_read_context(period, system) for period in periods]
        if seconds is not None and system.horizon_length > 1:
            contexts = [with_step(context, hours=seconds / HOUR) for context in contexts]
        if policy is None:
            return contexts, [_read_box(period, system) for period in periods]
        features = _horizon_features(contexts, system)
        if path is None:
            usual = _usual_conditions(policy, list(features[0]), periods[0]["time"] is not None)
            features = [usual | known for known in features]
        sets = []
        for period, context, known in zip(periods, contexts, features, strict=True):
            sets.append(policy.set_for(system, context, known | _read_covariates(period, policy)))
            if "center_mw" in period or "half_width_mw" in period:
                warn(
                    "The policy sets the intervals, so the given center_mw and half_width_mw are "
                    "unused."
                )
        return contexts, sets
    except InputError as error:
        raise InputError(f"{path or 'The nominal point'}: {error}") from None


def _read_periods(point: Point, system: System, seconds: float | None) -> list[Point]:
    """Each period of a point file with its time, and with the keys that stand beside `periods`."""
    shared = dict(point)
    periods = shared.pop("periods", [{}] * system.horizon_length)
    if not (isinstance(periods, list) and all(isinstance(each, dict) for each in periods)):
        raise InputError('"periods" must be a list, with an object for each period.')
    if len(periods) != system.horizon_length:
        raise InputError(
            f"It has {len(periods):,} periods, but the horizon is {system.horizon_length:,}. Give "
            f"--horizon {len(periods)}."
        )
    times = _period_times(shared, periods, system, seconds)
    return [shared | own | {"time": time} for own, time in zip(periods, times, strict=True)]


def _with_box(point: Point, box: Point) -> Point:
    for key in box:
        if key in point:
            raise InputError(f"It has {key}, and so has the command line. Give only one of them.")
    return point | box


def _period_times(
    shared: Point, periods: list[Point], system: System, seconds: float | None
) -> list[pd.Timestamp | None]:
    """The time of each period: its own, or else one that follows from that of the first.

    The first has the shared `time`, or in a horizon by default that of the network's first
    snapshot. The others follow in steps of `seconds`, or else in those of the network.
    """
    snapshots = layout_of(system).snapshots if system.horizon_length > 1 else None
    first = None
    if "time" in shared:
        first = _read_time(shared["time"])
    elif snapshots and isinstance(snapshots.weights.index, pd.DatetimeIndex):
        first = snapshots.weights.index[0]
    step = pd.Timedelta(seconds=seconds or HOUR * system.network.step_hours)
    times: list[pd.Timestamp | None] = []
    for number, period in enumerate(periods):
        if "time" in period:
            times.append(_read_time(period["time"]))
        else:
            times.append(None if first is None else first + number * step)
    if snapshots and None not in times:
        snapshots.rows_at(pd.DatetimeIndex(times))  # Refuses times that the network lacks.
    return times


def _read_context(point: Point, system: System) -> Context:
    """The context of one period, in which missing keys are nominal."""
    for key in point:
        if key not in KEYS:
            raise unknown("key", key, [*KEYS, "periods"])
    return system.context(
        point.get("demand_mw"), point.get("forecast_mw"), point["time"], point.get("changes")
    )


def _read_box(point: Point, system: System) -> Box:
    names = system.resource_names

    def read(key: str) -> Any:
        return checks.by_name(point.get(key), key, "resource", names, np.zeros(len(names)))

    center = read("center_mw")
    half_width = read("half_width_mw")
    for name, value in zip(names, half_width.tolist(), strict=True):
        if value < 0:
            raise InputError(f"half_width_mw of {name} must not be negative, but is {value:g}.")
    return Box(center, half_width)


def _read_covariates(point: Point, policy: Policy) -> dict[str, float]:
    """The covariates, quantiles and members that a point gives and the policy uses."""
    given = point.get("covariates", {})
    if not isinstance(given, dict):
        raise InputError('"covariates" must map names to numbers.')
    used = list(policy.covariates)
    for resource in policy.resources:
        used += ensemble_columns(resource, given)
    return {
        name: checks.number(given[name], f"The covariate {name}") for name in used if name in given
    }


def _horizon_features(contexts: list[Context], system: System) -> list[dict[Any, float]]:
    """The features of each period that depend on the other periods of its horizon."""
    if system.horizon_length == 1:
        return [{}]
    layout = layout_of(system)
    periods = Periods.of(contexts)
    spare = grid_state(layout, periods)[SPARE].to_numpy()
    return peaks(layout, spare, periods.forecast_mw, [np.arange(len(spare))]).to_dict("records")


def _usual_conditions(policy: Policy, known: list[str], has_time: bool) -> dict[str, float]:
    """The mean hour, season and covariates, for the nominal point, which is no real period."""
    given = [*known, "time"] if has_time else known
    usual = missing_features(policy.features, policy.resources, policy.covariates, given)
    names = dict.fromkeys("time" if name in CALENDAR else name for name in usual)
    if names:
        warn(f"The nominal point has the mean of {listing(names)}. To choose others, give --point.")
    return usual


def _read_time(text: Any) -> pd.Timestamp:
    """Read one time, in any spelling that a history may have."""
    cells = pd.Series([text], ["1"], dtype=object, name="time")
    times = read_times([cells], Source("point"), Origin("its time", "entry"))
    if times.starts.isna().any():
        raise InputError(f'"time" must be a date such as "2020-01-31 13:00", not {text!r}.')
    time = times.starts[0]
    return time if times.zone is None else time.tz_convert(zone(times.zone))
