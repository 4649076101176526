"""Read one file into our columns, with its rows picked, summed and scaled as its source says."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import pandas as pd

from cases.histories.header import Wanted, key_of, mapped_columns, positions
from cases.histories.issued import latest_forecasts
from cases.histories.numbers import decimal_mark, to_numbers
from cases.histories.source import Source, values_in
from cases.histories.table import Table, check_length, is_missing
from cases.histories.times.column import read_times, time_columns, twin_column
from cases.histories.times.placing import Times
from cases.histories.times.repeated import explain_repeated
from pomodel.errors import DataWarning, InputError, listing
from training.data.checks.demand import ACTUAL_DEMAND, unused_actual_demand
from training.data.checks.plausibility import placeholders
from training.data.checks.repeated_times import without_duplicates
from training.data.origin import Origin

_UNIT = re.compile(r"\s*[(\[]?[^\d\s.,+-]{1,12}(?:\s[^\d\s]+)?[)\]]?\s*")
_NO_COINCIDENCE = 12
"""Rows that agree in so many different values hold the same quantity."""


@dataclass(frozen=True, eq=False)
class Part:
    """A file's numbers by row, with NaN for an empty cell, and `time` if it has one.

    `source` also has what the file showed of its times. `notes` and `faults` are given unless the
    values are refused anyway. `repeated` says why a time occurs twice, if that is not because the
    clocks go back. `issued` says when the forecast for each time was made.
    """

    source: Source
    origin: Origin
    place: str
    header: list[str]
    values: pd.DataFrame
    notes: list[str]
    faults: Sequence[str] = ()
    time_columns: Sequence[str] = ()
    zone: str | None = None
    has_clock: bool = True
    repeated: str | None = None
    issued: pd.Series | None = None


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
    faults = [fault for part in parts for fault in part.faults]
    for name in total.columns.drop("time"):
        if rows[name].any() and periods[name].nunique().max() == 1:
            finding = (
                f"{first.origin.name}: {name} is the same in the {len(parts)} rows of each period"
            )
            remedy = "If it is their total, read it in a table of its own"
            if rows[name].nunique() >= _NO_COINCIDENCE:
                faults.append(f"{finding}. {remedy}. If each is an equal share, also set a scale.")
            else:
                notes.append(f"{finding}, and they are added up. {remedy}.")
    values = total.set_axis(rows.index[~rows.time.duplicated()])
    return replace(first, values=values, notes=notes, faults=faults, issued=issue_times(parts))


def issue_times(parts: Sequence[Part]) -> pd.Series | None:
    """When the last of the forecasts for each time was made; None if no file says so."""
    known = [part.issued for part in parts if part.issued is not None]
    return pd.concat(known).groupby(level=0).max() if known else None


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
    columns = {}
    notes: list[str] = []
    faults: list[str] = []
    for name, places in ours.items():
        total = numbers[places].sum(axis=1, skipna=False) if places[1:] else numbers[places[0]]
        if not wanted.changes(name):
            for k in places:
                faults += placeholders(numbers[k].rename(name), origin)
        columns[name] = total * source.scale[name] if name in source.scale else total
    unread = {key_of(cell) for k, cell in enumerate(table.header) if k not in numeric}
    if ACTUAL_DEMAND in unread and ACTUAL_DEMAND not in wanted.names:
        notes.append(unused_actual_demand(origin))
    values = pd.DataFrame(columns, numbers.index)
    if not timed and source.issued:
        raise InputError(f"{origin.name}: issued needs a column with the time of each period.")
    if not timed:
        return Part(source, origin, table.place, table.header, values, notes, faults)
    cells = {k: texts[k].rename(table.header[k].strip()) for k in texts}
    ends = cells[twin[0]] if twin else None
    issues = cells[issued[0]] if issued else None
    times = read_times([cells[k] for k in timed], source, origin, ends, issues)
    _check_follows_the_clocks(values, times, origin)
    values.insert(0, "time", times.starts)
    made = None
    if issues is not None:
        values, made = latest_forecasts(values, issues, source, origin)
    if wanted.is_history:
        values = without_duplicates(values, origin)
    return Part(
        times.source,
        origin,
        table.place,
        table.header,
        values,
        notes,
        faults,
        time_columns=[str(cells[k].name) for k in timed],
        zone=times.zone,
        has_clock=times.has_clock,
        repeated=explain_repeated(table, values, [*numeric, *timed], times.has_clock),
        issued=made,
    )


def _check_follows_the_clocks(values: pd.DataFrame, times: Times, origin: Origin) -> None:
    """Refuse a file that seems to keep one offset all year, since its summer would be shifted.

    Some publishers keep an empty row for the hour that is skipped, and that is harmless.
    """
    if times.doubtful is None:
        return
    is_filled = values.index.isin(times.doubtful) & values.notna().any(axis=1)
    if is_filled.any():
        raise InputError(
            f"{origin.name}: the clocks skip the time in {origin.rows(values.index[is_filled])}, "
            "so the file does not seem to follow them. If it keeps one offset all year, give that "
            'in its [[history]] table, as in timezone = "+01:00". Otherwise remove those rows.'
        )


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
