"""Read one file into our columns, with its rows picked, summed and scaled as its source says."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import pandas as pd

from cases.histories.header import Wanted, key_of, locate_columns, required_positions
from cases.histories.issued import latest_forecasts
from cases.histories.numbers import find_decimal_mark, to_numbers
from cases.histories.source import Source, as_list
from cases.histories.table import Table, is_missing
from cases.histories.times.column import read_times
from cases.histories.times.finding import find_end_column, find_time_columns
from cases.histories.times.placing import Times
from cases.histories.times.repeated import explain_repeated
from pomodel.errors import InputError, listing
from training.data.checks.plausibility import find_placeholders
from training.data.checks.repeated_times import without_duplicates
from training.data.demand import ACTUAL_DEMAND, describe_unused_demand
from training.data.origin import Origin

_UNIT = re.compile(r"\s*[(\[]?[^\d\s.,+-]{1,12}(?:\s[^\d\s]+)?[)\]]?\s*")
_NO_COINCIDENCE = 12
"""Rows that agree in so many different values hold the same quantity."""


@dataclass(frozen=True, eq=False)
class Part:
    """What one source reads from one file.

    Attributes:
        source: The source, with what the file showed of its times.
        origin: Names the file and its rows in messages.
        place: Names the header's row in messages.
        header: The names of all the file's columns.
        values: Our columns by row, with NaN for an empty cell, and `time` if the file has one.
        notes: Warnings that wait until the values have passed the checks of their range.
        faults: Refusals that wait likewise, since those checks name a likelier cause.
        time_columns: The file's names for the columns of the time.
        zone: The local zone.
        has_clock: Whether the times are more than dates.
        repeated: Why a time occurs twice, if that is not because the clocks go back.
        issued: When the forecast for each time was made.
    """

    source: Source
    origin: Origin
    place: str
    header: list[str]
    values: pd.DataFrame
    notes: Sequence[str] = ()
    faults: Sequence[str] = ()
    time_columns: Sequence[str] = ()
    zone: str | None = None
    has_clock: bool = True
    repeated: str | None = None
    issued: pd.Series | None = None


@dataclass(frozen=True)
class _Positions:
    """The positions of the columns that a source reads, by their roles."""

    ours: dict[str, list[int]]
    numbers: list[int]
    where: list[int]
    time: list[int]
    ends: int | None
    issued: int | None

    @property
    def of_times(self) -> list[int]:
        return [*self.time, *as_list(self.ends), *as_list(self.issued)]


def read_part(table: Table, source: Source, wanted: Wanted) -> Part:
    """Read the wanted columns of a table. The rows of a list in `where` are added up."""
    ours = locate_columns(table, source, wanted)
    if not ours:
        return Part(source, table.origin, table.place, table.header, pd.DataFrame())
    positions = _find_positions(table, source, ours)
    if _has_row_of_units(table, positions):
        table = table.without_first_row()
    texts = [*positions.of_times, *positions.where]
    decimal = source.decimal or find_decimal_mark(table, texts, positions.numbers)
    cells = table.read(texts, positions.numbers, decimal)
    parts = []
    for choice in product(*map(as_list, source.where.values())):
        chosen = replace(source, where=dict(zip(source.where, choice, strict=True)))
        rows = _pick_rows(cells, positions.where, chosen, table.origin)
        part = _read_numbers(table, rows, positions, decimal, chosen, wanted)
        if positions.time:
            part = _with_times(part, table, rows, positions, wanted.is_history)
        parts.append(part)
    return parts[0] if len(parts) == 1 else _add_up(parts)


def last_issue_times(parts: Sequence[Part]) -> pd.Series | None:
    """When the last of the forecasts for each time was made; None if no file says so."""
    known = [part.issued for part in parts if part.issued is not None]
    return pd.concat(known).groupby(level=0).max() if known else None


def _find_positions(table: Table, source: Source, ours: dict[str, list[int]]) -> _Positions:
    numbers = sorted({k for summands in ours.values() for k in summands})
    where = required_positions(table, list(source.where))
    issued = required_positions(table, as_list(source.issued))
    taken = {*numbers, *where, *issued}
    time = find_time_columns(table, source, taken)
    if issued and not time:
        raise InputError(
            f"{table.origin.name}: issued needs a column with the time of each period."
        )
    ends = find_end_column(table, source, time, {*taken, *time})
    return _Positions(ours, numbers, where, time, ends, issued[0] if issued else None)


def _has_row_of_units(table: Table, positions: _Positions) -> bool:
    """Whether the first of several rows is like ',MW,MW', with no digit in it."""
    sample = table.sample([*positions.numbers, *positions.of_times], 2)
    if len(sample) < 2:
        return False
    first_row = [str(cell) for cell in sample.iloc[0]]
    if re.search(r"\d", "".join(first_row)):
        return False
    units = [cell for cell in first_row[: len(positions.numbers)] if not is_missing(cell)]
    return all(map(_UNIT.fullmatch, units)) and any("w" in unit.casefold() for unit in units)


def _pick_rows(
    cells: pd.DataFrame, columns: list[int], source: Source, origin: Origin
) -> pd.DataFrame:
    """The rows that have the values of `source.where` in these columns."""
    conditions = list(zip(columns, source.where, source.where.values(), strict=True))
    rows = cells
    for column, _, value in conditions:
        rows = rows[_equals(rows[column], value)]
    if len(rows):
        return rows
    if not conditions:
        raise InputError(f"{origin.name} has a header, but no rows below it.")
    findings = []
    for column, name, value in conditions:
        held = dict.fromkeys(str(cell).strip() for cell in cells[column].unique())
        findings.append(f"{name} = {value!r} (the column has {listing(held) or 'no rows'})")
    raise InputError(f"{origin.name}: no row has {' and '.join(findings)}.")


def _equals(cells: pd.Series, value: object) -> pd.Series:
    """The cells that hold this number, or this text in any case."""
    if isinstance(value, bool | str):
        return cells.astype(str).str.strip().str.casefold() == str(value).strip().casefold()
    return pd.to_numeric(cells, errors="coerce") == value


def _read_numbers(
    table: Table,
    rows: pd.DataFrame,
    positions: _Positions,
    decimal: str,
    source: Source,
    wanted: Wanted,
) -> Part:
    """The part without its times, in which each of our columns is summed and scaled."""
    numbers = {}
    for k in positions.numbers:
        cells = rows[k].rename(table.name_of(k))
        numbers[k] = to_numbers(cells, decimal, table.origin, source.missing or ())
    columns = {}
    faults = []
    for name, summands in positions.ours.items():
        total = sum(numbers[k].to_numpy() for k in summands)
        columns[name] = total * source.scale.get(name, 1)
        if not wanted.is_change(name):
            for k in summands:
                faults += find_placeholders(numbers[k], name, table.origin)
    notes = []
    unread = {key_of(cell) for k, cell in enumerate(table.header) if k not in numbers}
    if ACTUAL_DEMAND in unread and ACTUAL_DEMAND not in wanted.names:
        notes.append(describe_unused_demand(table.origin))
    values = pd.DataFrame(columns, rows.index)
    return Part(source, table.origin, table.place, table.header, values, notes, faults)


def _with_times(
    part: Part, table: Table, rows: pd.DataFrame, positions: _Positions, is_history: bool
) -> Part:
    """The part with the start of each period, and with only the latest forecast for each."""
    cells = {k: rows[k].rename(table.name_of(k)) for k in positions.of_times}
    ends = None if positions.ends is None else cells[positions.ends]
    issued = None if positions.issued is None else cells[positions.issued]
    times = read_times([cells[k] for k in positions.time], part.source, part.origin, ends, issued)
    _check_follows_the_clocks(part.values, times, part.origin)
    values = part.values.copy(deep=False)
    values.insert(0, "time", times.starts)
    if issued is not None:
        values, issued = latest_forecasts(values, issued, part.source, part.origin)
    if is_history:
        values = without_duplicates(values, part.origin)
    used = [*positions.numbers, *positions.time]
    return replace(
        part,
        source=times.source,
        values=values,
        time_columns=[table.name_of(k) for k in positions.time],
        zone=times.zone,
        has_clock=times.has_clock,
        repeated=explain_repeated(table, values.time, used, times.has_clock),
        issued=issued,
    )


def _check_follows_the_clocks(values: pd.DataFrame, times: Times, origin: Origin) -> None:
    """Refuse a file that seems to keep one offset all year, since its summer would be shifted.

    Some publishers keep an empty row for the hour that is skipped, and that is harmless.
    """
    filled = values[times.is_skipped].dropna(how="all")
    if len(filled):
        raise InputError(
            f"{origin.name}: the clocks skip the time in {origin.rows(filled.index)}, so the file "
            "does not seem to follow them. If it keeps one offset all year, give that in its "
            '[[history]] table, as in timezone = "+01:00". Otherwise remove those rows.'
        )


def _add_up(parts: Sequence[Part]) -> Part:
    """The sum of several parts of one file. A period that one of them lacks is empty."""
    first = parts[0]
    file = first.origin.name
    if "time" not in first.values:
        raise InputError(f"{file}: a list in where needs times to add the rows up by.")
    for part in parts:
        if part.repeated:
            raise InputError(f"{part.repeated} Rows are added up by time, so each must occur once.")
    rows = pd.concat([part.values for part in parts])
    periods = rows.groupby("time", sort=False, dropna=False)
    notes = list(first.notes)
    faults = [fault for part in parts for fault in part.faults]
    for name in rows.columns.drop("time"):
        if rows[name].any() and periods[name].nunique().max() == 1:
            finding = f"{file}: {name} is the same in the {len(parts)} rows of each period"
            remedy = "If it is their total, read it in a table of its own"
            if rows[name].nunique() >= _NO_COINCIDENCE:
                faults.append(f"{finding}. {remedy}. If each is an equal share, also set a scale.")
            else:
                notes.append(f"{finding}, and they are added up. {remedy}.")
    total = periods.sum(min_count=len(parts)).reset_index()
    values = total.set_axis(rows.index[~rows.time.duplicated()])
    return replace(first, values=values, notes=notes, faults=faults, issued=last_issue_times(parts))
