"""The length of a period, and the average of short periods over longer ones."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sensitivity.sparse import Index, Mask

HOUR, DAY = 3600, 86_400
NIGHT_HOURS = (23, 0, 1, 2, 3)
"""Those in which clocks are changed."""

SUSTAINED = 12
"""This many equal steps in a row are a step of the series, and no run of gaps."""


def steps_of(times: pd.DatetimeIndex, fewest: int = 3) -> list[int]:
    """The steps in seconds, the shortest first. None are found in fewer or irregular times."""
    gaps = np.diff(_distinct(times))
    lengths, counts = np.unique(gaps, return_counts=True)
    if not len(gaps) or counts.max() < fewest:
        return []
    usual = lengths[counts.argmax()]
    firsts = np.flatnonzero(np.diff(gaps, prepend=0))
    kept = gaps[firsts[np.diff(firsts, append=len(gaps)) >= SUSTAINED]]
    steps = np.union1d(kept[kept <= max(usual, 3600)], usual)
    return steps.tolist() if np.isin(gaps, steps).mean() >= 0.5 else []


def durations(times: pd.DatetimeIndex, before: bool = False, usual: int = 3600) -> Index:
    """The seconds that each row stands for: from its time on, or `before` it."""
    distinct, steps = _distinct(times), steps_of(times, fewest=1) or [usual]
    if len(steps) == 1:
        return np.full(len(times), steps[0])
    gaps = np.diff(distinct)
    behind, ahead = np.append(steps[-1], gaps), np.append(gaps, steps[-1])
    # Beside a gap, a short period must not pass for a long one.
    own = np.minimum(np.minimum(behind, ahead), steps[-1])
    if before:
        own = np.where(np.isin(behind, steps), behind, own)
    return own[distinct.searchsorted(seconds_of(times)).clip(0, len(distinct) - 1)]


def phase_of(times: pd.DatetimeIndex, step: int) -> int:
    """Where periods of this step usually start, in seconds after a multiple of it."""
    phases, counts = np.unique(_distinct(times) % step, return_counts=True)
    return int(phases[counts.argmax()])


def extra_readings(times: pd.DatetimeIndex) -> Mask:
    """The times that lie between the regular ones, and stand in for none that is missing."""
    steps = steps_of(times)
    if not steps:
        return np.zeros(len(times), dtype=bool)
    offsets = _offsets(times, math.gcd(*steps))
    distance = pd.Series(np.abs(offsets))
    nearest = distance.groupby(seconds_of(times) - offsets).transform("idxmin")
    return ((distance > 0) & (nearest != distance.index)).to_numpy()


def _offsets(times: pd.DatetimeIndex, step: int) -> Index:
    """The seconds by which each time is later than the nearest regular one."""
    return (seconds_of(times) - phase_of(times, step) + step // 2) % step - step // 2


def averaged(values: pd.Series, own_steps: Sequence[int], step: int, phase: int) -> pd.Series:
    """The mean over each period; NaN if the values do not cover it.

    `own_steps` are those of the values, the shortest first. A reading that is a little early or
    late counts at its regular time.
    """
    offsets = _offsets(values.index, math.gcd(*own_steps))
    values = values.set_axis(values.index - spans(offsets))
    means = _means(values, durations(values.index, usual=own_steps[0]), step, phase)
    # A burst of quick readings may end within a period, which its slower ones still cover.
    for own in own_steps[1:]:
        if own < step:
            regular = values[(seconds_of(values.index) - phase) % own == 0]
            means = means.fillna(_means(regular, np.full(len(regular), own), step, phase))
    return means


def _means(values: pd.Series, seconds: Index, step: int, phase: int) -> pd.Series:
    """Each value is weighted by the `seconds` that it stands for."""
    lengths = pd.Series(seconds, values.index)
    starts = values.index - spans((seconds_of(values.index) - phase) % step)
    covered = lengths.groupby(starts).sum()
    return (values * (lengths / step)).groupby(starts).sum().where(covered == step)


def is_clock_change(times: pd.Series) -> bool:
    """Whether all that repeats is one hour of a night, once, and at most once a year."""
    if times.dt.tz is not None:
        return times.dropna().is_unique
    wall = times.dropna().dt.floor("s")
    again = wall[wall.duplicated()]
    ordered = again.sort_values()
    firsts = ordered.where(~(ordered.diff() < pd.Timedelta(days=300))).ffill()
    is_rare = (ordered - firsts < pd.Timedelta(hours=1)).all()
    at_night = again.dt.hour.isin(NIGHT_HOURS).all() and wall.dt.hour.nunique() > 1
    return not len(again) or (again.is_unique and is_rare and at_night)


def in_words(seconds: float) -> str:
    for unit, length in (("day", DAY), ("hour", HOUR), ("minute", 60), ("second", 1)):
        if seconds % length == 0:
            return f"{seconds // length:g} {unit}{'' if seconds == length else 's'}"
    return f"{seconds:g} seconds"


def seconds_of(times: pd.DatetimeIndex) -> Index:
    return times.as_unit("us").asi8 // 10**6


def _distinct(times: pd.DatetimeIndex) -> Index:
    seconds = np.sort(seconds_of(times.dropna()))
    return seconds[np.diff(seconds, prepend=seconds[:1] - 1) > 0]


def spans(seconds: NDArray[np.number]) -> pd.TimedeltaIndex:
    """NaT for NaN. pandas itself computes on uninitialised memory there, and warns at random."""
    return pd.to_timedelta(np.nan_to_num(seconds), "s").where(~np.isnan(seconds))
