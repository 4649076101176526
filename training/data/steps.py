"""The length of a period, and the average of short periods over longer ones."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sensitivity.core import Index, Mask

HOUR = 3600
DAY = 24 * HOUR
NIGHT_HOURS = (23, 0, 1, 2, 3)
"""The hours in which clocks are changed."""

_MIN_RUN = 12
"""This many equal intervals in a row are a step of the series, and no run of gaps."""


def steps_of(times: pd.DatetimeIndex, fewest: int = 3) -> list[int]:
    """The steps in seconds, the shortest first.

    There are none if the times are irregular, or no interval occurs the `fewest` times.
    """
    intervals = np.diff(_distinct_seconds(times))
    lengths, counts = np.unique(intervals, return_counts=True)
    if not len(intervals) or counts.max() < fewest:
        return []
    usual = lengths[counts.argmax()]
    run_starts = np.flatnonzero(np.diff(intervals, prepend=0))
    run_lengths = np.diff(run_starts, append=len(intervals))
    sustained = intervals[run_starts[run_lengths >= _MIN_RUN]]
    steps = np.union1d(sustained[sustained <= max(usual, HOUR)], usual)
    return steps.tolist() if np.isin(intervals, steps).mean() >= 0.5 else []


def durations(times: pd.DatetimeIndex, before: bool = False, usual: int = HOUR) -> Index:
    """The seconds that each row stands for: from its time on, or `before` it."""
    steps = steps_of(times, fewest=1) or [usual]
    longest = steps[-1]
    if len(steps) == 1:
        return np.full(len(times), longest)
    distinct = _distinct_seconds(times)
    behind = np.append(longest, np.diff(distinct))
    ahead = np.append(np.diff(distinct), longest)
    # Beside a gap, a short period must not pass for a long one.
    lengths = np.minimum(behind, ahead).clip(max=longest)
    if before:
        lengths = np.where(np.isin(behind, steps), behind, lengths)
    return lengths.take(distinct.searchsorted(seconds_of(times)), mode="clip")


def phase_of(times: pd.DatetimeIndex, step: int) -> int:
    """Where periods of this step usually start, in seconds after a multiple of it."""
    phases, counts = np.unique(_distinct_seconds(times) % step, return_counts=True)
    return int(phases[counts.argmax()])


def is_extra_reading(times: pd.DatetimeIndex) -> Mask:
    """The times that lie between the regular ones, and stand in for none that is missing."""
    steps = steps_of(times)
    if not steps:
        return np.zeros(len(times), dtype=bool)
    delays = _delays(times, math.gcd(*steps))
    distance = pd.Series(np.abs(delays))
    nearest = distance.groupby(seconds_of(times) - delays).transform("idxmin")
    return ((distance > 0) & (nearest != distance.index)).to_numpy()


def average_over_periods(
    values: pd.Series, own_steps: Sequence[int], step: int, phase: int
) -> pd.Series:
    """The mean over each period of this step and phase; NaN if the values do not cover it.

    `own_steps` are those of the values, the shortest first. A reading that is a little early or
    late counts at its regular time.
    """
    delays = _delays(values.index, math.gcd(*own_steps))
    values = values.set_axis(values.index - to_timedelta(delays))
    means = _weighted_means(values, durations(values.index, usual=own_steps[0]), step, phase)
    # A burst of quick readings may end within a period, which its slower ones still cover.
    for own in own_steps[1:]:
        if own < step:
            regular = values[(seconds_of(values.index) - phase) % own == 0]
            means = means.fillna(_weighted_means(regular, np.full(len(regular), own), step, phase))
    return means


def is_clock_change(times: pd.Series) -> bool:
    """Whether all that repeats is one hour of a night, once, and at most once a year."""
    if times.dt.tz is not None:
        return times.dropna().is_unique
    naive = times.dropna().dt.floor("s")
    repeats = naive[naive.duplicated()].sort_values()
    if repeats.empty:
        return True
    is_same_autumn = repeats.diff() < pd.Timedelta(days=300)
    first_of_autumn = repeats.mask(is_same_autumn).ffill()
    is_one_hour = (repeats - first_of_autumn < pd.Timedelta(hours=1)).all()
    is_at_night = repeats.dt.hour.isin(NIGHT_HOURS).all()
    has_clock = naive.dt.hour.nunique() > 1
    return repeats.is_unique and is_one_hour and is_at_night and has_clock


def in_words(seconds: float) -> str:
    """A length of time, such as "15 minutes"."""
    for unit, length in (("day", DAY), ("hour", HOUR), ("minute", 60), ("second", 1)):
        if seconds % length == 0:
            return f"{seconds // length:g} {unit}{'' if seconds == length else 's'}"
    return f"{seconds:g} seconds"


def seconds_of(times: pd.DatetimeIndex) -> Index:
    """The whole seconds since 1970, in UTC if the times have a zone."""
    return times.as_unit("us").asi8 // 10**6


def to_timedelta(seconds: NDArray[np.number]) -> pd.TimedeltaIndex:
    """Seconds as lengths of time. For NaN, pandas computes on unset memory and warns at random."""
    return pd.to_timedelta(np.nan_to_num(seconds), "s").where(~np.isnan(seconds))


def _distinct_seconds(times: pd.DatetimeIndex) -> Index:
    seconds = np.sort(seconds_of(times.dropna()))
    return seconds[np.diff(seconds, prepend=seconds[:1] - 1) > 0]


def _delays(times: pd.DatetimeIndex, step: int) -> Index:
    """The seconds by which each time is later than the nearest regular one."""
    half = step // 2
    return (seconds_of(times) - phase_of(times, step) + half) % step - half


def _weighted_means(values: pd.Series, seconds: Index, step: int, phase: int) -> pd.Series:
    """The mean over each period that is covered, with the `seconds` of a value as its weight."""
    lengths = pd.Series(seconds, values.index)
    starts = values.index - to_timedelta((seconds_of(values.index) - phase) % step)
    is_covered = lengths.groupby(starts).sum() == step
    return (values * (lengths / step)).groupby(starts).sum().where(is_covered)
