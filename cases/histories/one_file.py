"""Read one file into our columns, with its rows picked, summed and scaled as its source says."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cases.histories.checks.plausibility import placeholders
from cases.histories.header import Wanted, mapped_columns, positions
from cases.histories.numbers import decimal_mark, to_numbers
from cases.histories.source import Source
from cases.histories.table import Origin, Table, check_length, is_missing
from cases.histories.times.column import read_times, time_columns
from cases.histories.times.parsing import to_stamps
from cases.histories.times.placing import placed
from cases.histories.times.repeated import explain_repeated
from pomodel.errors import DataWarning, InputError, listing

_UNIT = re.compile(r"\s*[(\[]?[^\d\s.,+-]{1,12}(?:\s[^\d\s]+)?[)\]]?\s*")


@dataclass(frozen=True, eq=False)
class Part:
    """A file's numbers by row, with NaN for an empty cell, and `time` if it has one.

    `notes` hold unless the values are refused anyway. `repeated` says why a time occurs twice, if
    that is not because the clocks go back.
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
    origin, ours = table.origin, mapped_columns(table, source, wanted)
    numeric = sorted({k for places in ours.values() for k in places})
    if not numeric:
        return Part(source, origin, table.place, table.header, pd.DataFrame(), [])
    filters = positions(table, list(source.where), required=True)
    issued = list(positions(table, [source.issued] if source.issued else [], True).values())
    timed = time_columns(table, source, [*numeric, *filters.values(), *issued])
    numbers, texts = _read(table, source, numeric, [*timed, *issued], filters)
    columns, notes = {}, list[str]()
    for name, places in ours.items():
        total = numbers[places].sum(axis=1, skipna=False) if places[1:] else numbers[places[0]]
        notes += placeholders(total.rename(name), origin)
        columns[name] = total * source.scale[name] if name in source.scale else total
    values = pd.DataFrame(columns, numbers.index)
    if not timed:
        return Part(source, origin, table.place, table.header, values, notes)
    names = [table.header[k].strip() for k in (*timed, *issued)]
    cells = [texts[k].rename(name) for k, name in zip((*timed, *issued), names, strict=True)]
    times = read_times(cells[: len(timed)], source, origin)
    values.insert(0, "time", times.starts)
    if issued:
        values = _latest(values, cells[-1], source, origin)
    repeated = explain_repeated(table, values, [*numeric, *timed], times.has_clock)
    found = names[: len(timed)], times.zone, times.has_clock, repeated
    return Part(source, origin, table.place, table.header, values, notes, *found)


def _read(
    table: Table, source: Source, numeric: list[int], textual: list[int], filters: dict[str, int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """(numbers, raw cells) by position. Only a whole column shows the order of day and month."""
    names = {k: table.header[k].strip() for k in numeric}

    def blocks(others: list[int]) -> Iterator[pd.DataFrame]:
        needed = dict.fromkeys([*numeric, *others, *filters.values()])
        for count, block in enumerate(table.blocks({k: k for k in needed})):
            block = block if count else _without_units(block, numeric, others)
            for name, k in filters.items():
                block = block[_equals(block[k], source.where[name])]
            if len(block):
                yield block

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The second pass gives the same notes.
        labelled = (block[numeric].rename(columns=names) for block in blocks(textual))
        mark = source.decimal or decimal_mark(labelled, table)
    numbers, texts = [], []
    for block in blocks(textual):
        columns = {k: to_numbers(block[k].rename(names[k]), mark, table.origin) for k in numeric}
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
    issued = placed(to_stamps(cells, source.day_first, origin), plain, cells.index, origin).starts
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
    return values.assign(time=starts).iloc[np.sort(early[~starts[early].duplicated()])]
