"""Stack the files of each column, average the columns to one step, and join them on time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cases.histories.one_file import Part
from cases.histories.source import as_list
from pomodel.errors import InputError, listing, warn
from sensitivity.core import Array, Mask
from training.data.origin import Origin
from training.data.steps import (
    NIGHT_HOURS,
    average_over_periods,
    durations,
    in_words,
    is_extra_reading,
    phase_of,
    seconds_of,
    steps_of,
    to_timedelta,
)
from training.data.zones import clocks_can_move


class Joined(NamedTuple):
    """The columns of all files in one table.

    Attributes:
        values: The table.
        origin: Names a whole row in messages.
        origins: Names the cells of each column.
        periods: The number of periods, with those that did not match.
        averaged_minutes: The length of a period, if shorter ones were averaged to it.
    """

    values: pd.DataFrame
    origin: Origin
    origins: dict[str, Origin]
    periods: int
    averaged_minutes: float | None = None


def join_parts(
    parts: Sequence[Part], min_step: int | None, optional: Sequence[str], changes: Sequence[str]
) -> Joined:
    """Join the columns of all parts on time. One file at one step stays as it is.

    `min_step` is in seconds. A period is kept even if it has none of the `optional` columns. The
    `changes` of the grid may be mostly empty, so they have no say in the step.
    """
    if len(parts) > 1:
        _check_joinable(parts)
    series_parts = []
    for part in parts:
        values = part.values.drop(columns=changes, errors="ignore")
        if list(values) != ["time"]:
            series_parts.append(replace(part, values=values))
    joined = _join_series(series_parts or parts, min_step, optional)
    if len(parts) == 1 and joined.origin is parts[0].origin:
        return joined._replace(values=parts[0].values)
    periods = pd.DatetimeIndex(joined.values.time).floor("s")
    holders = _parts_by_column(parts)
    columns = {name: _change_by_period(name, holders[name], periods) for name in changes}
    return joined._replace(values=joined.values.assign(**columns))


def _join_series(parts: Sequence[Part], min_step: int | None, optional: Sequence[str]) -> Joined:
    """Average all columns to the shortest period that every step divides, and join them."""
    first = parts[0]
    is_alone = len(parts) == 1
    if is_alone and ("time" not in first.values or first.repeated):
        return _unchanged(first)

    holders = _parts_by_column(parts)
    names = list(holders)
    series = {name: _stack(name, holders[name]) for name in names}
    steps = {name: steps_of(series[name].index) for name in names}
    if min_step or not is_alone:  # In a short file, the rows are all that shows a step.
        for name in names:
            steps[name] = steps[name] or steps_of(_times_of(holders[name][0]), fewest=1)
    all_steps = set(as_list(min_step)).union(*steps.values())
    step = math.lcm(*all_steps)
    finer = [name for name in names if steps[name] not in ([], [step])]
    # If only some rows of ends have values, their periods start earlier than the rows'.
    is_moved = all_steps and first.source.hour_ending and steps_of(_times_of(first)) != [step]
    if is_alone and not finer and not is_moved:
        return _unchanged(first)

    origins = {name: _origin_of(holders[name]) for name in names}
    if all_steps:
        series = _average(series, steps, step, origins)
    if finer and step != min_step:
        shorter = sorted(all_steps - {step, min_step}) or [min_step or 0]
        warn(
            f"The periods differ in length, so those of {listing(map(in_words, shorter))} are "
            f"averaged to {in_words(step)}, in {listing(finer)}."
        )
    values = pd.concat(series, axis=1, sort=True).rename_axis(None)
    periods = len(values)
    if not is_alone:
        required = {name: origins[name] for name in names if name not in optional}
        values = _common_periods(values, required)
    values.insert(0, "time", values.index)
    values.index = values.index.floor("s")
    return Joined(values, _origin_of(parts), origins, periods, step / 60 if finer else None)


def group_by_period(values: pd.Series, starts: pd.DatetimeIndex, seconds: float) -> Any:
    """Group values by the period that their time lies in. Those in no period are left out."""
    starts = starts.dropna().unique().sort_values()
    period = starts[np.maximum(starts.searchsorted(values.index, "right") - 1, 0)]
    is_inside = (values.index >= period) & (values.index < period + pd.Timedelta(seconds=seconds))
    return values[is_inside].groupby(period[is_inside])


def _unchanged(part: Part) -> Joined:
    origins = dict.fromkeys(part.values, part.origin)
    return Joined(part.values, part.origin, origins, len(part.values))


def _times_of(part: Part) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(part.values.time)


def _origin_of(parts: Sequence[Part]) -> Origin:
    files = dict.fromkeys(Path(part.source.name).name for part in parts)
    return Origin(listing(files, 3), "period")


def _parts_by_column(parts: Sequence[Part]) -> dict[str, list[Part]]:
    holders: dict[str, list[Part]] = {}
    for part in parts:
        for name in part.values.columns.drop("time"):
            holders.setdefault(name, []).append(part)
    return holders


def _check_joinable(parts: Sequence[Part]) -> None:
    """Refuse files without times or with repeated ones, and zones on only some of the files."""
    for part in parts:
        if "time" not in part.values:
            raise InputError(
                f"{part.origin.name} has no column of dates, so it cannot be joined with other "
                f'files. Name one with time = "…". The columns are: {listing(part.header, 30)}.'
            )
        if part.repeated:
            raise InputError(f"{part.repeated} Files are joined on time, so each must occur once.")
    zoned = [part.origin.name for part in parts if part.zone is not None]
    naive = [part.origin.name for part in parts if part.zone is None]
    if zoned and naive:
        raise InputError(
            f"The times of {zoned[-1]} have a zone, and those of {naive[-1]} have none. "
            'Give the latter one with timezone = "Europe/Berlin" or the like.'
        )


def _stack(name: str, parts: Sequence[Part]) -> pd.Series:
    """One column of several files, end to end. The files may overlap if they agree."""
    series = pd.concat([_by_start(name, part) for part in parts])
    if series.index.is_unique:
        return series
    kept = series[~series.index.duplicated()]
    conflicts = series.index[series.to_numpy() != kept[series.index].to_numpy()]
    if len(conflicts):
        time = conflicts[0]
        files = listing(part.origin.name for part in parts if (part.values.time == time).any())
        raise InputError(
            f"{name} has different values at {time.floor('s')} in {files}. Remove the overlap, or "
            "map those files to different columns."
        )
    return kept


def _by_start(name: str, part: Part) -> pd.Series:
    """A column's values by the start of their periods, which may be longer than the rows'."""
    starts = _times_of(part)
    values = part.values[name].to_numpy()
    has_value = starts.notna() & ~np.isnan(values)
    if part.source.hour_ending and steps_of(starts[has_value]) not in ([], steps_of(starts)):
        ends = (starts + to_timedelta(durations(starts)))[has_value]
        return pd.Series(values[has_value], ends - to_timedelta(durations(ends, before=True)))
    return pd.Series(values[has_value], starts[has_value])


def _average(
    series: dict[str, pd.Series], steps: dict[str, list[int]], step: int, origins: dict[str, Origin]
) -> dict[str, pd.Series]:
    """All columns at one step. Its periods start where those of the coarsest column do."""
    coarsest = [name for name in series if step in steps[name]]
    phase = phase_of(series[coarsest[0]].index, step) if coarsest else 0
    averages = dict(series)
    extra_times = {}
    for name, values in series.items():
        if not steps[name]:
            _check_one_reading_each(name, values.index, step, phase, origins[name])
        elif steps[name] != [step]:
            is_extra = is_extra_reading(values.index)
            if is_extra.any():
                extra_times[name] = values.index[is_extra].min()
            averages[name] = average_over_periods(values[~is_extra], steps[name], step, phase)
    if extra_times:
        warn(
            f"{listing(extra_times)}: left out extra readings between the regular ones, first "
            f"{min(extra_times.values())}."
        )
    return averages


def _check_one_reading_each(
    name: str, times: pd.DatetimeIndex, step: int, phase: int, origin: Origin
) -> None:
    """Refuse irregular readings of which a period has several, since one would stand for it."""
    periods = (seconds_of(times.floor("s").unique()) - phase) // step
    if len(periods) > len(np.unique(periods)):
        raise InputError(
            f"{origin.name}: the readings of {name} have no regular step, so they cannot be "
            f"averaged to periods of {in_words(step)}. Resample them to a regular step."
        )


def _change_by_period(name: str, parts: Sequence[Part], periods: pd.DatetimeIndex) -> Array:
    """A change of the grid in each of the periods. It must not vary within one."""
    rows = pd.concat([part.values[["time", name]] for part in parts]).dropna(subset="time")
    times = pd.DatetimeIndex(rows.time).floor("s")
    step = min(steps_of(periods, fewest=1), default=1)
    by_period = group_by_period(rows[name].set_axis(times), periods, step)
    counts = by_period.nunique(dropna=False)
    files = _origin_of(parts).name
    if counts.empty:
        warn(f"{files}: {name} has no row in any period, so it changes nothing.")
    elif min(steps_of(times), default=0) > step:
        raise InputError(
            f"{files}: {name} has a longer step than the periods, and a row holds for only one "
            "period. Give a row for each period, with an empty cell where the network's value is "
            "to hold."
        )
    elif counts.max() > 1:
        raise InputError(
            f"{files}: {name} has several values in the period from {(counts > 1).idxmax()}. A "
            "period has one grid, so give it one value."
        )
    return by_period.first().reindex(periods).to_numpy(dtype=float)


def _common_periods(values: pd.DataFrame, origins: dict[str, Origin]) -> pd.DataFrame:
    """The periods for which every file has something."""
    columns: dict[str, list[str]] = {}
    for name, origin in origins.items():
        columns.setdefault(origin.name, []).append(name)
    has_period = {file: values[names].notna().any(axis=1) for file, names in columns.items()}
    in_all = pd.DataFrame(has_period).all(axis=1)
    if not in_all.any():
        spans = [f"{file} has {_span(values.index[has])}" for file, has in has_period.items()]
        raise InputError(
            f"The files share no period: {'; '.join(spans)}. Check their dates, and timezone and "
            "hour_ending."
        )
    incomplete = {file: has for file, has in has_period.items() if not has.all()}
    if values.index.tz is None:
        for file, has in incomplete.items():
            _check_same_clocks(file, values.index, has.to_numpy())
    if incomplete:
        counts = [f"{file} lacks {(~has).sum():,}" for file, has in incomplete.items()]
        warn(
            f"Left out {(~in_all).sum():,} of {len(values):,} periods that did not match, first "
            f"{values.index[~in_all][0].floor('s')}: {'; '.join(counts)}."
        )
    return values[in_all]


def _check_same_clocks(file: str, times: pd.DatetimeIndex, has_period: Mask) -> None:
    """Refuse a file without a zone that skips an hour when clocks go forward, while others do not.

    They would be joined an hour apart all summer.
    """
    lacking_hours = times[~has_period].floor("h").unique()
    is_alone_on_its_day = ~lacking_hours.normalize().duplicated(keep=False)
    for hour in lacking_hours[is_alone_on_its_day & lacking_hours.hour.isin(NIGHT_HOURS)]:
        is_inside = times[0] < hour < times[-1].floor("h")
        if is_inside and clocks_can_move(hour, 1) and hour not in times[has_period].floor("h"):
            raise InputError(
                f"{file} skips {hour}, as when clocks go forward, but another file does not. "
                'Give each its timezone, such as "Europe/Berlin" and "UTC" or "+01:00".'
            )


def _span(times: pd.DatetimeIndex) -> str:
    return f"{times[0].floor('s')} to {times[-1].floor('s')}" if len(times) else "no values"
