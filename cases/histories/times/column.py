"""Find the column that holds the time, or the date and the clock, and read it."""

import re
import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from cases.histories.header import key_of, positions
from cases.histories.source import Source, names_in
from cases.histories.table import Table, is_missing, shown
from cases.histories.times.numbered import are_short_periods, check_no_change_of_clocks, numbered
from cases.histories.times.parsing import Stamps, to_stamps
from cases.histories.times.placing import Times, placed
from cases.histories.times.spellings import date_fields, named_zone, words_of
from pomodel.errors import InputError, warn
from training.data.origin import Origin
from training.data.steps import durations
from training.data.zones import zone

SAMPLE_ROWS = 50
_CLOCK = re.compile(r"\s*\d\d?[AB]?:\d\d.{0,30}", re.I)
_HOUR_NUMBER = re.compile(r"\s*(?:HE?\s*)?(\d\d?)(?:\.0)?\s*([ABX*]?)\s*", re.I)
_JOINED = "(?:utc|gmt|local|interval|period|hour|date|time|stamp|delivery|settlement|trading)*"
_END = re.compile(rf"(?<![a-z])(?:{_JOINED}end(?:ing|s|e)?{_JOINED}|to|bis|until|stop|he)(?![a-z])")
_START = re.compile("start|begin|from|von")
_LIKE_TIME = re.compile(r"(?<![a-z])(?:date|datum|time|zeit|mtu|interval|utc)|utc$")
_NO_PERIOD = re.compile("publi|issue|creat|updat|modif|export|vintage|init|erstellt")


def time_columns(table: Table, source: Source, taken: Collection[int]) -> list[int]:
    """The position of the time column, or those of a date and a clock; none if there are none."""
    if names := names_in(source.time):
        found = positions(table, names, required=True)
        return [found[name] for name in names]
    named = positions(table, ["time"]).get("time")
    others = [k for k in range(len(table.header)) if k not in taken][:200]
    sample = table.sample(others, SAMPLE_ROWS)
    kinds = {k: _kind(sample[k], table.origin) for k in others}
    free = [k for k in others if not _NO_PERIOD.search(key_of(table.header[k]))]
    # A start comes before an end, and UTC before local time, which repeats in autumn.
    free.sort(key=lambda k: (k != named, _is_end(table.header[k]), not named_zone(table.header[k])))
    clocks = [k for k in free if kinds[k] == "clock"]
    for k in free:
        if kinds[k] == "date" and clocks:
            return [k, clocks[0]]
        if k == named and kinds[k] != "clock":
            return [k]
    like_time = [k for k in free if _LIKE_TIME.search(key_of(table.header[k]))]
    for kind in ("time", "date"):
        for k in free:
            is_varied = sample[k].nunique() > 1 or len(sample[k]) == 1
            if kinds[k] == kind and (is_varied or k in like_time):
                return [k]
    if named is None and like_time:
        warn(
            f"{table.place}: {table.header[like_time[0]].strip()!r} holds no dates in a known "
            "spelling, so the rows are taken in their order and without times."
        )
    return [] if named is None else [named]


def twin_column(
    table: Table, source: Source, timed: list[int], taken: Collection[int]
) -> list[int]:
    """A column of ends, if it may tell whether the times name the start or the end of a period."""
    if not timed or source.hour_ending is not None:
        return []
    name = table.header[timed[-1]]
    if _is_end(name) or _START.search(words_of(name)):
        return []
    ends = [k for k, cell in enumerate(table.header) if k not in taken and _is_end(cell)][:20]
    sample, kind = table.sample(ends, SAMPLE_ROWS), "clock" if timed[1:] else "time"
    return [k for k in ends if _kind(sample[k], table.origin) == kind][:1]


def read_times(
    cells: list[pd.Series],
    source: Source,
    origin: Origin,
    twin: pd.Series | None = None,
    issues: pd.Series | None = None,
) -> Times:
    """From one or two columns, each under its name in the file.

    `issues` tells the forecasts apart, in a file that has several for each period.
    """
    stamps = to_stamps(cells[0], source.day_first, origin)
    names = [str(column.name) for column in cells]
    in_header = next(filter(None, map(named_zone, names)), None)
    ending = _is_end(names[-1])
    if len(cells) == 2:
        if not (in_header or source.timezone or np.isnan(stamps.offsets).all()):
            warn(
                f"{origin.name}: the zone of the dates in {names[0]!r} is not taken for that of "
                f"{names[1]!r}. Set timezone to give one."
            )
        if are_short_periods(cells[1], source):
            return numbered(stamps.days, cells[1], in_header, source, origin)
        clocks, are_numbers = _clocks(cells[1], origin)
        stamps = clocks._replace(days=stamps.days.where(clocks.days.notna()))
        hours = clocks.seconds[clocks.days.notna()] / 3600
        ending |= are_numbers and len(hours) > 0 and hours.min() >= 1 and hours.max() >= 24
        if are_numbers and not (stamps.zone or in_header or source.timezone):
            check_no_change_of_clocks(_counted_minutes(stamps), origin)
    elif source.period_minutes is not None:
        raise InputError(
            f"{origin.name}: period_minutes is for numbered periods. Name the column of their date "
            'and that of their number, as in time = ["date", "period"].'
        )
    if twin is not None and not ending:
        ending = _equals_its_twin(cells, twin, source, origin)
    if source.hour_ending is None and ending:
        warn(
            f"{origin.name}: {names[-1]!r} is taken to name the end of each period. "
            "Set hour_ending = true or false to say so."
        )
        source = replace(source, hour_ending=True)
    stamps = stamps._replace(zone=stamps.zone or in_header, issues=issues)
    return placed(stamps, source, cells[0].index, origin)


def _counted_minutes(stamps: Stamps) -> pd.Series:
    """The length of each day whose hours are numbered from its beginning, without a gap.

    A day that has an hour 25 is left out, since `placed` sees the change of the clocks there.
    """
    hours = pd.Series(stamps.seconds / 3600).groupby(stamps.days).agg(["min", "max", "nunique"])
    first = hours["min"].min()
    is_counted = (first <= 1) & (hours["max"] - first + 1 == hours["nunique"])
    is_counted &= hours["max"] < 25
    return 60 * hours["nunique"][is_counted]


def _equals_its_twin(
    cells: list[pd.Series], twin: pd.Series, source: Source, origin: Origin
) -> bool:
    """Whether the times are those of the column of ends. If it is unclear, a note says so."""
    as_written = replace(source, hour_ending=False)
    with warnings.catch_warnings(action="ignore"):
        own = read_times(cells, as_written, origin)
        try:
            other = read_times([*cells[:-1], twin], as_written, origin)
        except InputError:
            return False
    times, ends = own.starts, other.starts
    if not (own.zone and other.zone):
        times, ends = _on_the_clock(own), _on_the_clock(other)
    later = ((ends - times) / pd.Timedelta(seconds=1)).to_numpy()
    if np.mean(np.abs(later) < 1) > 0.5:
        return True
    if np.mean(np.abs(later - durations(times)) < 1) > 0.5:
        return False
    warn(
        f"{origin.name}: {cells[-1].name!r} is taken to name the start of each period, but it may "
        f"be {twin.name!r} in another zone. Set timezone, or hour_ending = true or false."
    )
    return False


def _on_the_clock(times: Times) -> pd.DatetimeIndex:
    if times.zone is None:
        return times.starts
    return times.starts.tz_convert(zone(times.zone)).tz_localize(None)


def _clocks(cells: pd.Series, origin: Origin) -> tuple[Stamps, bool]:
    """A column of clocks or hour numbers, read on any one day, and whether they were numbers."""
    codes, distinct = pd.factorize(cells.astype(str))
    texts, are_numbers = [], False
    for code, text in enumerate(distinct):
        if match := _HOUR_NUMBER.fullmatch(text):
            mark = "" if match[2].upper() in ("", "A") else "*"  # The second pass of that hour.
            text, are_numbers = f"{match[1]}:00{mark}", True
        elif not (is_missing(text) or _CLOCK.fullmatch(text)):
            raise InputError(
                f"{origin.at(cells.index[np.argmax(codes == code)], cells.name)}: {shown(text)} is "
                "neither a clock such as 13:00 nor the number of an hour."
            )
        texts.append("" if is_missing(text) else f"2000-01-01 {text.strip()}")
    spelled = pd.Series(np.array([*texts, ""], dtype=object)[codes], cells.index, name=cells.name)
    return to_stamps(spelled, None, origin), are_numbers


def _kind(cells: pd.Series, origin: Origin) -> str | None:
    """What the cells hold, if that is a "time", a "date" or a "clock"."""
    if cells.dtype.kind == "M":
        return "date" if (cells.dropna() == cells.dropna().dt.normalize()).all() else "time"
    cells = cells[[not is_missing(str(cell)) for cell in cells]]
    if len(cells) > 2:  # The first may be a unit. A stray cell further down is reported later.
        cells = cells.iloc[1:] if str(cells.iloc[1]).strip().isdecimal() else cells.iloc[1:3]
    if not len(cells):
        return None
    if all(_CLOCK.fullmatch(str(cell)) and not re.search(r"\d{4}", str(cell)) for cell in cells):
        return "clock"
    try:
        with warnings.catch_warnings(action="ignore"):
            fields = date_fields(cells, origin)[0]
    except InputError:
        return None
    is_possible = fields.year.between(1900, 2200) & (fields[["month", "day"]].min(axis=1) <= 12)
    if not (is_possible & fields.day.between(1, 31) & fields.month.between(1, 31)).all():
        return None
    return "time" if fields.seconds.any() else "date"


def _is_end(name: str) -> bool:
    return bool(_END.search(words_of(name))) and "from" not in words_of(name)
