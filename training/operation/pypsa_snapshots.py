"""A copy of a PyPSA network that has a snapshot for each period of a plan."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError
from training.operation.exports import PlanInputs

_RAMPS = ("ramp_limit_up", "ramp_limit_down")
_DURATIONS = ("min_up_time", "min_down_time", "up_time_before", "down_time_before")


def snapshots_for(inputs: PlanInputs) -> pd.Index:
    """Return the periods' numbers, or their times by the local clock: snapshots have no zone."""
    labels = inputs.labels
    times = labels.tz_localize(None) if isinstance(labels, pd.DatetimeIndex) else labels
    if not times.is_unique:
        raise InputError(
            f"The plan cannot be written into a PyPSA network, since its snapshots must differ, "
            f"but the time {times[times.duplicated()][0]} repeats. If the clocks go back then, "
            'give the snapshots and the periods in UTC, with timezone = "UTC".'
        )
    return times


def copy_for(inputs: PlanInputs, n: Any) -> Any:
    """Copy a network for a plan. It keeps other snapshots only if the periods are like its own."""
    times = snapshots_for(inputs)
    pinned = inputs.system.network.pinned
    old_hours = inputs.system.network.step_hours
    n = _copy_unsolved(n)
    is_own = isinstance(times, pd.DatetimeIndex) and times.isin(n.snapshots).all()
    if not is_own or (pinned is not None and len(n.snapshots) > 1):
        _repeat_snapshot(n, n.snapshots[pinned or 0], times)
        _set_length(n, inputs)
    elif not np.isclose(_planned_hours(inputs) or old_hours, old_hours):
        n.set_snapshots(times)
        _set_length(n, inputs)
    elif inputs.lines_out.any(axis=None):  # PyPSA takes a line out in all snapshots or in none.
        n.set_snapshots(times)
    return n


def _copy_unsolved(n: Any) -> Any:
    """Copy a network without the model and the cost of an earlier solve, whose sizes it keeps.

    PyPSA refuses to copy a network while its model holds a solver, and has no public way to unset
    either.
    """
    model = vars(n).get("_model")
    try:
        vars(n)["_model"] = None
        copy = n.copy()
    finally:
        vars(n)["_model"] = model
    if n.is_solved:
        vars(copy)["_objective"] = np.nan
    return copy


def _repeat_snapshot(n: Any, snapshot: Any, times: pd.Index) -> None:
    """Make the `times` the snapshots, each with the values of this one."""
    rows = {
        (kind, column): series.loc[snapshot]
        for kind in n.all_components
        for column, series in n.components[kind].dynamic.items()
        if not series.empty
    }
    n.set_snapshots(times)
    for (kind, column), row in rows.items():
        repeated = pd.DataFrame([row] * len(times), n.snapshots)
        n.components[kind].dynamic[column] = repeated


def _set_length(n: Any, inputs: PlanInputs) -> None:
    """Give the snapshots the periods' length, and restate what PyPSA counts in snapshots."""
    old_hours = inputs.system.network.step_hours
    hours = _planned_hours(inputs) or _hours_between(inputs.labels) or old_hours
    weights = n.snapshot_weightings
    n.snapshot_weightings = pd.DataFrame(float(hours), weights.index, weights.columns)
    for kind in ("Generator", "Link"):
        component = n.components[kind]
        for column in _RAMPS:
            component.static[column] *= hours / old_hours
            component.dynamic[column] *= hours / old_hours
        for column in _DURATIONS:
            count = (component.static[column] * old_hours / hours).round(9)
            component.static[column] = np.ceil(count).astype(int)


def _planned_hours(inputs: PlanInputs) -> float | None:
    """Return the length of a period, if a horizon has given it one."""
    steps = inputs.periods.steps
    return None if steps is None else steps[0].hours


def _hours_between(labels: pd.Index) -> float | None:
    """Return the shortest time between two periods, if they have times."""
    if isinstance(labels, pd.DatetimeIndex) and len(labels) > 1:
        return labels.sort_values().diff().min() / pd.Timedelta(hours=1)
    return None
