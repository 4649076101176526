"""From a source to a checked `History`."""

import warnings
from collections.abc import Sequence

import pandas as pd

from cases.histories import plausibility
from cases.histories.delimited import delimited_table
from cases.histories.header import Wanted, locate
from cases.histories.numbers import decimal_mark, to_numbers
from cases.histories.repeats import note_repeats
from cases.histories.table import MOST_MB, Origin, Table, check_length
from cases.histories.times import to_times
from cases.histories.workbook import OLD_EXCEL, ZIP, workbook_table
from pomodel import Resource
from pomodel.errors import DataWarning, InputError, listing, warn
from pomodel.files import PathLike, decode, read_bytes
from pomodel.grid.network import label
from training import History

_CALM_HISTORY_ROWS = 23
_CALM_CONTEXT_ROWS = 1_000
"""So many rows may all be below 1 MW before that counts as the wrong unit."""


def read_history(
    source: PathLike | pd.DataFrame,
    resources: Sequence[Resource],
    covariates: Sequence[str] = (),
    *,
    buses: Sequence[str] | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> History:
    """Past periods from a CSV file, a workbook or a DataFrame, in order of time.

    Rows with an empty cell are left out. The index is the line or row in the file, or the
    DataFrame's own. `demand_<bus>` columns are checked against `buses`. `day_first`, `decimal`
    and `sheet` settle what a file leaves open. Notes on the data are `DataWarning`s.
    """
    kinds, names = ("forecast", "actual"), [resource.name for resource in resources]
    raw = _open(source, _wanted(names, kinds, covariates, buses), sheet)
    table = _complete_rows(_values(raw, covariates, day_first, decimal, names), raw.origin)
    if "time" in table:
        table = table.sort_values("time", kind="stable")
        plausibility.note_repeated_times(table["time"], raw.origin)
    checked = _in_range(table, resources, kinds, raw.origin, _CALM_HISTORY_ROWS)
    note_repeats(checked, names, raw.origin)
    return History(checked, names, covariates)


def read_contexts(
    source: PathLike | pd.DataFrame,
    resources: Sequence[Resource],
    covariates: Sequence[str] = (),
    *,
    buses: Sequence[str] | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> History:
    """As `read_history`, but without actuals. Every row is kept, in its order, or refused."""
    kinds, names = ("forecast",), [resource.name for resource in resources]
    raw = _open(source, _wanted(names, kinds, covariates, buses), sheet)
    table = _values(raw, covariates, day_first, decimal, names)
    for row, cells in table[table.isna().any(axis=1)].head(1).iterrows():
        raise InputError(
            f"{raw.origin.at(row)} has no value for {listing(cells.index[cells.isna()])}. "
            "Every context needs one; fill it in or remove the row."
        )
    checked = _in_range(table, resources, kinds, raw.origin, _CALM_CONTEXT_ROWS)
    return History(checked, names, covariates)


def _wanted(
    names: Sequence[str],
    kinds: Sequence[str],
    covariates: Sequence[str],
    buses: Sequence[str] | None,
) -> Wanted:
    if isinstance(covariates, str) or not all(isinstance(c, str) and c.strip() for c in covariates):
        raise InputError(f"covariates must be a list of column names, not {covariates!r}.")
    for name in {"time", "demand"}.intersection(covariates):
        raise InputError(f"{name!r} is always read, so remove it from the covariates.")
    columns = [*(f"{name}_{kind}" for name in names for kind in kinds), *covariates]
    return Wanted(columns, None if buses is None else [label(bus) for bus in buses])


def _open(source: PathLike | pd.DataFrame, wanted: Wanted, sheet: str | None) -> Table:
    if isinstance(source, pd.DataFrame):
        return _frame_table(source, wanted)
    data, name = read_bytes(source, MOST_MB), str(source)
    if data.startswith(ZIP):
        return workbook_table(data, name, wanted, sheet)
    if data.startswith(OLD_EXCEL):
        raise InputError(
            f"{name} is an old Excel workbook (.xls) or has a password. "
            "Save it as .xlsx without a password, or as CSV."
        )
    return delimited_table(decode(data, name), name, wanted)


def _frame_table(frame: pd.DataFrame, wanted: Wanted) -> Table:
    origin = Origin("The DataFrame")
    check_length(len(frame), origin.name)
    header = [str(column) for column in frame.columns]
    timed = isinstance(frame.index, pd.DatetimeIndex) or str(frame.index.name).casefold() == "time"
    if timed and "time" not in (cell.strip().casefold() for cell in header):
        frame, header = frame.reset_index(allow_duplicates=True), ["time", *header]
    columns = locate(header, wanted, origin.name)
    cells = frame.iloc[:, list(columns.values())].set_axis(list(columns), axis=1)
    return Table(origin, lambda: [cells])


def _values(
    raw: Table,
    covariates: Sequence[str],
    day_first: bool | None,
    decimal: str | None,
    names: Sequence[str],
) -> pd.DataFrame:
    """Numbers and times, with NaN and NaT for empty cells, and demand in one form only."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if day_first not in (None, True, False):
        raise InputError(f"day_first must be true or false, not {day_first!r}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The second pass gives the same notes.
        mark = decimal or decimal_mark(raw)
    parts = [_block_values(block, mark, raw.origin) for block in raw.blocks() if len(block)]
    if not parts:
        raise InputError(f"{raw.origin.name} has a header, but no rows below it.")
    table = pd.concat(parts)
    check_length(len(table), raw.origin.name)
    if "time" in table:
        table["time"] = to_times(table["time"], day_first, raw.origin)
    own = {*covariates, *(f"{name}_{kind}" for name in names for kind in ("forecast", "actual"))}
    by_bus = [name for name in table if name.startswith("demand_") and name not in own]
    if by_bus and "demand" in table:
        plausibility.check_total(table.pop("demand"), table[by_bus], raw.origin)
    return table


def _block_values(block: pd.DataFrame, mark: str, origin: Origin) -> pd.DataFrame:
    """Times stay as they are: the order of day and month shows only in the whole column."""
    numbers = {name: to_numbers(block[name], mark, origin) for name in block if name != "time"}
    time = {"time": block["time"]} if "time" in block else {}
    return pd.DataFrame(time | numbers, index=block.index)


def _complete_rows(table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    empty = table.isna()
    gaps = empty.any(axis=1).to_numpy()
    if not gaps.any():
        return table
    counts = empty.sum().sort_values(ascending=False, kind="stable")
    columns = listing((f"{name}: {count:,}" for name, count in counts.items() if count), 4)
    if gaps.all():
        raise InputError(
            f"{origin.name}: every row has an empty cell ({columns}). Fill them in. If they are "
            "formulas, open the workbook in Excel and save it, so that it holds their values."
        )
    warn(
        f"{origin.name}: left out {gaps.sum():,} of {len(table):,} rows for empty cells "
        f"({columns}), in {origin.rows(table.index[gaps])}."
    )
    return table[~gaps]


def _in_range(
    table: pd.DataFrame,
    resources: Sequence[Resource],
    kinds: Sequence[str],
    origin: Origin,
    calm_rows: int,
) -> pd.DataFrame:
    table = table.copy()
    for resource in resources:
        for column in (f"{resource.name}_{kind}" for kind in kinds):
            plausibility.check_not_per_unit(table[column], resource, origin, calm_rows)
            table[column] = plausibility.within_capacity(table[column], resource, origin)
    plausibility.note_placeholders(table, origin)
    return table
