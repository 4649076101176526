"""Find the column that holds the time, or the date and the clock, and read it."""

import re
import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from cases.histories.header import key_of, positions
from cases.histories.source import Source, names_in
from cases.histories.table import Origin, Table, is_missing, shown
from cases.histories.times.parsing import Stamps, to_stamps
from cases.histories.times.placing import Times, placed
from cases.histories.times.spellings import date_fields, named_zone
from pomodel.errors import InputError, warn

SAMPLE_ROWS = 50
_CLOCK = re.compile(r"\s*\d\d?[AB]?:\d\d.{0,30}", re.I)
_HOUR_NUMBER = re.compile(r"\s*(?:HE?\s*)?(\d\d?)(?:\.0)?\s*([ABX*]?)\s*", re.I)
_ENDS = {"end", "ending", "to", "bis", "until", "stop", "he"}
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


def read_times(cells: list[pd.Series], source: Source, origin: Origin) -> Times:
    """From one or two columns, each under its name in the file."""
    stamps = to_stamps(cells[0], source.day_first, origin)
    names = [str(column.name) for column in cells]
    in_header = next(filter(None, map(named_zone, names)), None)
    ending = _is_end(names[-1])
    if len(cells) == 2:
        clocks, are_numbers = _clocks(cells[1], origin)
        days = stamps.days.where(clocks.days.notna())
        stamps = clocks._replace(days=days, zone=clocks.zone)
        hours = clocks.seconds[clocks.days.notna()] / 3600
        ending |= are_numbers and len(hours) > 0 and hours.min() >= 1 and hours.max() >= 24
    if source.hour_ending is None and ending:
        warn(
            f"{origin.name}: {names[-1]!r} is taken to name the end of each period. "
            "Set hour_ending = true or false to say so."
        )
        source = replace(source, hour_ending=True)
    return placed(stamps._replace(zone=stamps.zone or in_header), source, cells[0].index, origin)


def _clocks(cells: pd.Series, origin: Origin) -> tuple[Stamps, bool]:
    """A column of clocks or hour numbers, read on any one day, and whether they were numbers."""
    codes, distinct = pd.factorize(cells.astype(str))
    texts, are_numbers = [], False
    for code, text in enumerate(distinct):
        if match := _HOUR_NUMBER.fullmatch(text):
            text, are_numbers = f"{match[1]}:00{'*' * (match[2].upper() not in ('', 'A'))}", True
        elif not (is_missing(text) or _CLOCK.fullmatch(text)):
            raise InputError(
                f"{origin.at(cells.index[np.argmax(codes == code)], cells.name)}: {shown(text)} is "
                "neither a clock such as 13:00 nor the number of an hour."
            )
        texts.append("" if is_missing(text) else f"2000-01-01 {text.strip()}")
    spelled = pd.Series(np.array([*texts, ""], dtype=object)[codes], cells.index, name=cells.name)
    return to_stamps(spelled, None, origin), are_numbers


def _kind(cells: pd.Series, origin: Origin) -> str | None:
    """ "time", "date" or "clock", if that is what the cells hold."""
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fields = date_fields(cells, origin)[0]
    except InputError:
        return None
    is_possible = fields.year.between(1900, 2200) & (fields[["month", "day"]].min(axis=1) <= 12)
    if not (is_possible & fields.day.between(1, 31) & fields.month.between(1, 31)).all():
        return None
    return "time" if fields.seconds.any() else "date"


def _is_end(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return bool(_ENDS.intersection(re.findall(r"[a-z]+", words))) and "from" not in words
