"""The horizon of a system that leaves it open: a local day, if anything links its periods."""

import math
import warnings
from dataclasses import replace

import pandas as pd

from pomodel import DataWarning, InputError, System
from pomodel.network.system import needs_a_horizon
from training.data.history import History, as_history, timeline_of
from training.data.steps import DAY, HOUR, steps_of

_ALONE = "To plan each period alone, without ramps, storage or minimum times, set horizon = 1."


def with_default_horizon(system: System, periods: History | pd.DataFrame) -> System:
    """The system with a horizon of one day of these periods, if it needs one.

    A system that states its horizon stays as it is, and so does any for periods without times.
    """
    if not needs_a_horizon(system):
        return system
    return with_daily_horizon(system, _period_seconds(periods))


def with_daily_horizon(system: System, period_seconds: float | None) -> System:
    """The system with a horizon of one day, if it needs one and its periods have a length."""
    if period_seconds is None or not needs_a_horizon(system):
        return system
    try:
        return with_horizon(system, math.ceil(DAY / period_seconds))
    except InputError as error:
        raise InputError(
            "The grid has ramps, storage or committable units, so by default it is planned a day "
            f"at a time. {error} {_ALONE}"
        ) from None


def with_horizon(system: System, horizon: int) -> System:
    """A copy of the system with this horizon. The system's warnings are not given again."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return replace(system, horizon=horizon)


def check_horizon_is_set(system: System, history: History) -> None:
    """Refuse an OPF that was built for single periods, where the default would be a day."""
    if not needs_a_horizon(system):
        return
    seconds = _period_seconds(history)
    if seconds is not None:
        raise InputError(
            "The grid has ramps, storage or committable units, but this OPF was built without a "
            f"horizon. Build it from System(..., horizon={math.ceil(DAY / seconds)}). {_ALONE}"
        )


def _period_seconds(periods: History | pd.DataFrame) -> int | None:
    """The length of a period; None without times. A single period counts as an hour."""
    if isinstance(periods, pd.DataFrame):  # It may still lack a demand, which times do not need.
        periods = periods.filter(["time"]).assign(demand=0.0)
    if not isinstance(periods, History):
        periods = as_history(periods, ())
    timeline = timeline_of(periods)
    if timeline is None:
        return None
    return timeline.step or min(steps_of(timeline.forecast_mw.index, fewest=1), default=HOUR)
