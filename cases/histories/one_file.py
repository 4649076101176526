"""Read one file into our columns, with its rows picked, summed and scaled as its source says."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from cases.histories.header import Wanted, key_of, mapped_columns, positions
from cases.histories.numbers import decimal_mark, to_numbers
from cases.histories.source import Source, values_in
from cases.histories.table import Table, check_length, is_missing
from cases.histories.times.column import read_times, time_columns, twin_column
from cases.histories.times.parsing import to_stamps
from cases.histories.times.placing import placed
from cases.histories.times.repeated import explain_repeated
from cases.histories.times.spellings import named_zone
from pomodel.errors import DataWarning, InputError, listing, warn
from training.data.checks.demand import ACTUAL_DEMAND, unused_actual_demand
from training.data.checks.plausibility import placeholders
from training.data.origin import Origin

_UNIT = re.compile(r"\s*[(\[]?[^\d\s.,+-]{1,12}(?:\s[^\d\s]+)?[)\]]?\s*")


@dataclass(frozen=True, eq=False)
class Part:
    """A file's numbers by row, with NaN for an empty cell, and `time` if it has one.

    `source` also has what the file showed of its times. `notes` hold unless the values are refused
    anyway. `repeated` says why a time occurs twice, if that is not because the clocks go back.
    """

    source: Source
    origin: Origin
    place: str
    header: list[str]
    values: pd.DataFrame
    notes: list[str]
    time_columns: Sequence[str] = ()
    zone: str | None = None
    has_clock: bool = True
    repeated: str | None = None


def read_part(table: Table, source: Source, wanted: Wanted) -> Part:
    choices = product(*map(values_in, source.where.values()))
    wheres = [dict(zip(source.where, choice, strict=True)) for choice in choices]
    parts = [_picked(table, replace(source, where=where), wanted) for where in wheres]
    if len(parts) == 1 or not len(parts[0].values.columns):
        return parts[0]
    return _added_up(parts)


def _added_up(parts: Sequence[Part]) -> Part:
    """A period that one of the parts lacks is empty."""
    first, notes = parts[0], list(dict.fromkeys(note for part in parts for note in part.notes))
    if "time" not in first.values:
        raise InputError(f"{first.origin.name}: a list in where needs times to add the rows up by.")
    for part in parts:
        if part.repeated:
            raise InputError(f"{part.repeated} Rows are added up by time, so each must occur once.")
    rows = pd.concat([part.values for part in parts])
    periods = rows.groupby("time", sort=False, dropna=False)
    total = periods.sum(min_count=len(parts)).reset_index()
    for name in total.columns.drop("time"):
        if rows[name].any() and periods[name].nunique().max() == 1:
            notes.append(
                f"{first.origin.name}: {name} is the same in the {len(parts)} rows of each period, "
                "and they are added up. If it is their total, read it in a table of its own."
            )
    return replace(first, values=total.set_axis(rows.index[~rows.time.duplicated()]), notes=notes)


def _picked(table: Table, source: Source, wanted: Wanted) -> Part:
    """The rows that have one value in each column of `where`."""
    origin, ours = table.origin, mapped_columns(table, source, wanted)
    numeric = sorted({k for places in ours.values() for k in places})
    if not numeric:
        return Part(source, origin, table.place, table.header, pd.DataFrame(), [])
    filters = positions(table, list(source.where), required=True)
    issued = list(positions(table, [source.issued] if source.issued else [], True).values())
    taken = [*numeric, *filters.values(), *issued]
    timed = time_columns(table, source, taken)
    twin = twin_column(table, source, timed, [*taken, *timed])
    numbers, texts = _read(table, source, numeric, [*timed, *twin, *issued], filters)
    columns, notes = {}, list[str]()
    for name, places in ours.items():
        total = numbers[places].sum(axis=1, skipna=False) if places[1:] else numbers[places[0]]
        notes += placeholders(total.rename(name), origin)
        columns[name] = total * source.scale[name] if name in source.scale else total
    unread = {key_of(cell) for k, cell in enumerate(table.header) if k not in numeric}
    if ACTUAL_DEMAND in unread and ACTUAL_DEMAND not in wanted.names:
        notes.append(unused_actual_demand(origin))
    values = pd.DataFrame(columns, numbers.index)
    if not timed and source.issued:
        raise InputError(f"{origin.name}: issued needs a column with the time of each period.")
    if not timed:
        return Part(source, origin, table.place, table.header, values, notes)
    cells = {k: texts[k].rename(table.header[k].strip()) for k in texts}
    times = read_times([cells[k] for k in timed], source, origin, *(cells[k] for k in twin))
    values.insert(0, "time", times.starts)
    if issued:
        values = _latest(values, cells[issued[0]], source, origin)
    repeated = explain_repeated(table, values, [*numeric, *timed], times.has_clock)
    found = [cells[k].name for k in timed], times.zone, times.has_clock, repeated
    return Part(times.source, origin, table.place, table.header, values, notes, *found)


def _read(
    table: Table, source: Source, numeric: list[int], textual: list[int], filters: dict[str, int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """(numbers, raw cells) by position. Only a whole column shows the order of day and month."""
    names = {k: table.header[k].strip() for k in numeric}

    def blocks() -> Iterator[pd.DataFrame]:
        needed = {k: k for k in (*numeric, *textual, *filters.values())}
        for count, block in enumerate(table.blocks(needed)):
            block = block if count else _without_units(block, numeric, textual)
            for name, k in filters.items():
                block = block[_equals(block[k], source.where[name])]
            if len(block):
                yield block

    # The second pass gives the same notes.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        labelled = (block[numeric].rename(columns=names) for block in blocks())
        mark = source.decimal or decimal_mark(labelled, table)
    numbers, texts, missing = [], [], source.missing or ()
    for block in blocks():
        columns = {
            k: to_numbers(block[k].rename(names[k]), mark, table.origin, missing) for k in numeric
        }
        numbers.append(pd.DataFrame(columns, block.index))
        texts.append(block[list(dict.fromkeys(textual))])
    if not numbers:
        raise _no_rows(table, source, filters)
    check_length(sum(map(len, numbers)), table.origin.name)
    return pd.concat(numbers), pd.concat(texts)


def _without_units(block: pd.DataFrame, numeric: list[int], timed: list[int]) -> pd.DataFrame:
    """Drops a first row such as ',MW,MW', which has no digit in it."""
    first = [str(block[k].iloc[0]) for k in (*numeric, *timed)] if len(block) > 1 else []
    units = [cell for cell in first[: len(numeric)] if not is_missing(cell)]
    is_units = all(map(_UNIT.fullmatch, units)) and not re.search(r"\d", "".join(first))
    return block.iloc[1:] if is_units and any("w" in unit.casefold() for unit in units) else block


def _equals(cells: pd.Series, value: str | float) -> pd.Series:
    if isinstance(value, bool | str):
        return cells.astype(str).str.strip().str.casefold() == str(value).strip().casefold()
    return pd.to_numeric(cells, errors="coerce") == value


def _no_rows(table: Table, source: Source, filters: dict[str, int]) -> InputError:
    found = []
    for name, k in filters.items():
        held = {
            str(cell).strip(): None for block in table.blocks({k: k}) for cell in block[k].unique()
        }
        found.append(
            f"{name} = {source.where[name]!r} (the column has {listing(held) or 'no rows'})"
        )
    if found:
        return InputError(f"{table.origin.name}: no row has {' and '.join(found)}.")
    return InputError(f"{table.origin.name} has a header, but no rows below it.")


def _latest(values: pd.DataFrame, cells: pd.Series, source: Source, origin: Origin) -> pd.DataFrame:
    """For each period, the last row that was issued early enough."""
    zoned = values.time.dt.tz is not None
    plain = Source(source.file, timezone=source.timezone)
    stamps = to_stamps(cells, source.day_first, origin)
    stamps = stamps._replace(zone=stamps.zone or named_zone(str(cells.name)))
    issued = placed(stamps, plain, cells.index, origin).starts
    if zoned != (issued.tz is not None):
        raise InputError(
            f"{origin.name}: only one of its times and {cells.name!r} has a zone. Set timezone."
        )
    starts = pd.DatetimeIndex(values.time).floor("s")
    lead = ((starts - issued.floor("s")) / pd.Timedelta(hours=1)).to_numpy()
    early = np.flatnonzero(lead >= source.lead_hours)
    if not len(early):
        raise InputError(f"{origin.name}: no row was issued {source.lead_hours:g} hours ahead.")
    early = early[np.argsort(lead[early], kind="stable")]
    kept = np.sort(early[~starts[early].duplicated()])
    if not source.lead_hours:
        warn(
            f"{origin.name}: each period has its latest forecast, typically from "
            f"{np.median(lead[kept]):g} hours ahead. If the dispatch is planned earlier than that, "
            "its errors are larger. Set lead_hours to say when."
        )
    return values.assign(time=starts).iloc[kept]
