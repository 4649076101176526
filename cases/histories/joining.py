"""Stack the files of each column, average the columns to one step, and join them on time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.histories.one_file import Part
from pomodel.errors import InputError, listing, warn
from sensitivity.sparse import Array
from training.data.origin import Origin
from training.data.steps import (
    HOUR,
    NIGHT_HOURS,
    averaged,
    durations,
    extra_readings,
    in_words,
    phase_of,
    seconds_of,
    spans,
    steps_of,
)
from training.data.zones import clocks_can_move


class Joined(NamedTuple):
    """`origins` names the place of each column's cells, and `origin` that of a whole row.

    `periods` counts those that did not match too. `averaged_minutes` is their length, if shorter
    ones were averaged to that.
    """

    values: pd.DataFrame
    origin: Origin
    origins: dict[str, Origin]
    periods: int
    averaged_minutes: float | None = None


def joined(
    parts: Sequence[Part], least_step: int | None, optional: Sequence[str], changes: Sequence[str]
) -> Joined:
    """The `changes` of the grid may be mostly empty, so they have no say in the step."""
    rest = [
        replace(part, values=part.values.drop(columns=changes, errors="ignore")) for part in parts
    ]
    if len(parts) > 1:
        _check_joinable(parts)
    rest = [part for part in rest if len(part.values.columns.drop("time", "ignore"))]
    found = _joined(rest, least_step, optional)
    if len(parts) == 1 and found.origin is parts[0].origin:
        return found._replace(values=parts[0].values)
    times = pd.DatetimeIndex(found.values.time).floor("s")
    columns = {name: _held(name, [p for p in parts if name in p.values], times) for name in changes}
    return found._replace(values=found.values.assign(**columns))


def _held(name: str, parts: Sequence[Part], times: pd.DatetimeIndex) -> Array:
    """The value in each period that starts at these times. It must not change within one."""
    rows = pd.concat([part.values[["time", name]] for part in parts]).dropna(subset="time")
    starts, values = pd.DatetimeIndex(rows.time).floor("s"), rows[name].to_numpy()
    periods = times.dropna().unique().sort_values()
    step = pd.Timedelta(seconds=min(steps_of(periods, fewest=1), default=1))
    period = periods[np.maximum(periods.searchsorted(starts, "right") - 1, 0)]
    is_inside = (starts >= period) & (starts < period + step)
    if not is_inside.any():
        warn(f"{_origin(parts).name}: {name} has no row in any period, so it changes nothing.")
    elif min(steps_of(starts.unique()), default=0) > step.total_seconds():
        raise InputError(
            f"{_origin(parts).name}: {name} has a longer step than the periods, and a row holds "
            "for only one period. Give a row for each period, with an empty cell where the "
            "network's value is to hold."
        )
    by_period = pd.Series(values[is_inside]).groupby(period[is_inside])
    for time in by_period.nunique(dropna=False).loc[lambda count: count > 1].index:
        raise InputError(
            f"{_origin(parts).name}: {name} has several values in the period from {time}. A period "
            "has one grid, so give it one value."
        )
    return by_period.first().reindex(times).to_numpy(dtype=float)


def _joined(parts: Sequence[Part], least_step: int | None, optional: Sequence[str]) -> Joined:
    """One file at one step stays as it is. `least_step` is in seconds.

    Otherwise all is averaged to the shortest period that every step divides. A period is kept even
    if it has none of the `optional` columns.
    """
    first, names = parts[0], list(dict.fromkeys(name for part in parts for name in part.values))
    as_it_is = Joined(
        first.values, first.origin, dict.fromkeys(names, first.origin), len(first.values)
    )
    if len(parts) == 1 and ("time" not in names or first.repeated):
        return as_it_is
    names.remove("time")
    having = {name: [part for part in parts if name in part.values] for name in names}
    series = {name: _stacked(name, having[name]) for name in names}
    steps = {name: steps_of(series[name].index) for name in names}
    if len(parts) > 1 or least_step:  # In a short file, the rows are all that shows a step.
        for name in names:
            times = pd.DatetimeIndex(having[name][0].values.time)
            steps[name] = steps[name] or steps_of(times, fewest=1)
    distinct = {step for each in steps.values() for step in each}
    if least_step:
        distinct.add(least_step)
    step = math.lcm(*distinct)
    finer = [name for name in names if steps[name] not in ([], [step])]
    is_moved = first.source.hour_ending and [step] != steps_of(pd.DatetimeIndex(first.values.time))
    if len(parts) == 1 and not finer and not (distinct and is_moved):
        return as_it_is
    coarsest = next((name for name in names if step in steps[name]), None)
    phase = 0 if coarsest is None else phase_of(series[coarsest].index, step)
    for name in names:
        if distinct and not steps[name]:
            _check_not_finer(name, series[name].index, step, phase, _origin(having[name]))
    regular = _without_extra_readings({name: series[name] for name in finer})
    series |= {name: averaged(regular[name], steps[name], step, phase) for name in finer}
    if finer and step != least_step:
        shorter = sorted(distinct - {step, least_step}) or [least_step or 0]
        warn(
            f"The periods differ in length, so those of {listing(map(in_words, shorter))} are "
            f"averaged to {in_words(step)}, in {listing(finer)}."
        )
    values = pd.concat(series, axis=1, sort=True).rename_axis(None)
    origins, periods = {name: _origin(having[name]) for name in names}, len(values)
    if len(parts) > 1:
        values = _matched(values, {k: origin for k, origin in origins.items() if k not in optional})
    values.insert(0, "time", values.index)
    values = values.set_axis(values.index.floor("s"))
    return Joined(values, _origin(parts), origins, periods, step / 60 if finer else None)


def _without_extra_readings(series: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """Each column's regular readings, with a note on any others."""
    extra = {name: extra_readings(values.index) for name, values in series.items()}
    if names := [name for name in series if extra[name].any()]:
        first = series[names[0]].index[extra[names[0]]].min()
        warn(f"{listing(names)}: left out extra readings between the regular ones, first {first}.")
    return {name: values[~extra[name]] for name, values in series.items()}


def _check_not_finer(
    name: str, times: pd.DatetimeIndex, step: int, phase: int, origin: Origin
) -> None:
    """Refuse irregular readings of which a period has several, since one would stand for it."""
    periods = (seconds_of(times.floor("s").unique()) - phase) // step
    if len(periods) > len(np.unique(periods)):
        raise InputError(
            f"{origin.name}: the readings of {name} have no regular step, so they cannot be "
            f"averaged to periods of {in_words(step)}. Resample them to a regular step."
        )


def _check_joinable(parts: Sequence[Part]) -> None:
    for part in parts:
        if "time" not in part.values:
            raise InputError(
                f"{part.origin.name} has no column of dates, so it cannot be joined with other "
                f'files. Name one with time = "…". The columns are: {listing(part.header, 30)}.'
            )
        if part.repeated:
            raise InputError(f"{part.repeated} Files are joined on time, so each must occur once.")
    zoned = {part.zone is not None: part.origin.name for part in parts}
    if len(zoned) > 1:
        raise InputError(
            f"The times of {zoned[True]} have a zone, and those of {zoned[False]} have none. "
            'Give the latter one with timezone = "Europe/Berlin" or the like.'
        )


def _stacked(name: str, parts: Sequence[Part]) -> pd.Series:
    """Files may overlap if they agree."""
    series = pd.concat([_column(name, part) for part in parts])
    again = series.index.duplicated()
    if not again.any():
        return series
    kept = series[~again]
    for time in series.index[series.to_numpy() != kept[series.index].to_numpy()][:1]:
        files = listing(part.origin.name for part in parts if (part.values.time == time).any())
        raise InputError(
            f"{name} has different values at {time.floor('s')} in {files}. Remove the overlap, or "
            "map those files to different columns."
        )
    return kept


def _column(name: str, part: Part) -> pd.Series:
    """Its values by the start of their periods, which may be longer than the rows'."""
    starts = pd.DatetimeIndex(part.values.time)
    has_value = starts.notna() & part.values[name].notna().to_numpy()
    if part.source.hour_ending and steps_of(starts[has_value]) not in ([], steps_of(starts)):
        ends = (starts + spans(durations(starts)))[has_value]
        own = ends - spans(durations(ends, before=True))
        return pd.Series(part.values[name].to_numpy()[has_value], own)
    return pd.Series(part.values[name].to_numpy(), starts)[has_value]


def _matched(values: pd.DataFrame, origins: dict[str, Origin]) -> pd.DataFrame:
    """The periods for which every file has something."""
    files: dict[str, list[str]] = {}
    for name, origin in origins.items():
        files.setdefault(origin.name, []).append(name)
    present = pd.DataFrame(
        {file: values[names].notna().any(axis=1) for file, names in files.items()}
    )
    in_all = present.all(axis=1)
    if not in_all.any():
        covered = (f"{file} has {_span(values.index[has])}" for file, has in present.items())
        raise InputError(
            f"The files share no period: {'; '.join(covered)}. Check their dates, and timezone and "
            "hour_ending."
        )
    _check_same_clocks(present)
    if not in_all.all():
        lacking = (
            f"{file} lacks {(~has).sum():,}" for file, has in present.items() if not has.all()
        )
        warn(
            f"Left out {(~in_all).sum():,} of {len(values):,} periods that did not match, first "
            f"{values.index[~in_all][0].floor('s')}: {'; '.join(lacking)}."
        )
    return values[in_all]


def _check_same_clocks(present: pd.DataFrame) -> None:
    """Refuse files without a zone of which only some skip an hour when the clocks go forward.

    They would be joined an hour apart all summer. `present` says which file has which period.
    """
    times = pd.DatetimeIndex(present.index)
    if times.tz is not None:
        return
    for file, has in present.items():
        lacking = times[~has.to_numpy()]
        hours = pd.Series(lacking.hour, lacking.normalize()).groupby(level=0).agg(["min", "max"])
        is_one_hour = (hours["min"] == hours["max"]) & hours["min"].isin(NIGHT_HOURS)
        for start in hours.index[is_one_hour] + spans(HOUR * hours["min"][is_one_hour].to_numpy()):
            is_inside = times[0] < start < times[-1].floor("h")
            if is_inside and clocks_can_move(start, 1) and not has[times.floor("h") == start].any():
                raise InputError(
                    f"{file} skips {start}, as when clocks go forward, but another file does not. "
                    'Give each its timezone, such as "Europe/Berlin" and "UTC" or "+01:00".'
                )


def _span(times: pd.DatetimeIndex) -> str:
    return f"{times[0].floor('s')} to {times[-1].floor('s')}" if len(times) else "no values"


def _origin(parts: Sequence[Part]) -> Origin:
    return Origin(
        listing(dict.fromkeys(Path(part.source.name).name for part in parts), 3), "period"
    )
