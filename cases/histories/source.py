"""One file of a history, with all that it takes to read it as its publisher wrote it."""

import glob
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pomodel import InputError, checks
from pomodel.errors import unknown
from training.data.zones import zone

MOST_FILES = 10_000


@dataclass(frozen=True, eq=False)
class Source:
    """One file of a history, with all that it takes to read it as its publisher wrote it.

    It is what a `[[history]]` table is in a study file, and a dict with the same keys may take its
    place. `read_history` joins a list of sources on time. To read new files in the same way, pass
    that list to `read_contexts` as `like`. A study from a file has its own in `study.sources`.

    Attributes:
        file: A CSV file, an Excel workbook, a WIND Toolkit site or a DataFrame. A pattern such as
            `wind_*.csv` stacks its files.
        columns: For each of our columns, the file's name for it, or a list of columns to sum. One
            that no source maps is looked for under our name.
        scale: A factor for any of our columns, such as 0.001 for a file in kW.
        where: Only the rows that have these values in these columns are kept. With a list of
            values, such as several regions, their rows are added up for each period.
        time: The column of times, or those of a date and of a clock or a period's number. By
            default they are found by their names and content.
        timezone: The zone of times that are written without one, such as "Europe/Berlin".
        hour_ending: Whether a time names the end of its period. By default it does only if the
            column is named like `Interval End`, or the hours run from 1 to 24.
        step_minutes: The length of the periods that rows are averaged to. By default it is the
            coarsest step among the files.
        issued: The column that says when each forecast was made, if a period has several. The
            latest one that is early enough is kept.
        lead_hours: How long before its period such a forecast must have been made. It is needed
            wherever there is a choice.
        day_first: Whether 01/02/2025 is the first of February. By default the dates must show it.
        decimal: The decimal mark, "." or ",". By default it is detected.
        sheet: The name of the workbook's sheet. By default it is detected.
        missing: Further texts or numbers that mark a missing value, such as ["M", -999].
        period_minutes: The length of periods that are numbered through each day. By default the
            numbers must show it, as 1 to 48 do.

    Examples:
        ```python
        source = Source("wind.csv", columns={"W1_actual": "North kW"}, scale={"W1_actual": 0.001})
        ```
    """

    file: Any
    columns: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    scale: Mapping[str, float] = field(default_factory=dict)
    where: Mapping[str, Any] = field(default_factory=dict)
    time: str | Sequence[str] | None = None
    timezone: str | None = None
    hour_ending: bool | None = None
    step_minutes: float | None = None
    issued: str | None = None
    lead_hours: float | None = None
    day_first: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Sequence[str | float] | None = None
    period_minutes: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.file, str | PathLike | pd.DataFrame) or str(self.file) == "":
            raise InputError(f"file must be a path or a DataFrame, not {self.file!r}.")
        _check_columns(self)
        _check_times(self)
        if self.missing is not None and not _are_values(self.missing):
            raise InputError(f'missing must be a list such as ["M", -999], not {self.missing!r}.')
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}.')

    @property
    def name(self) -> str:
        """The file's path as text, or "The DataFrame", as messages name it."""
        return "The DataFrame" if isinstance(self.file, pd.DataFrame) else str(self.file)


def names_in(value: str | Sequence[str] | None) -> list[str]:
    return [value] if isinstance(value, str) else list(value or ())


def values_in(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def as_sources(given: Any, **defaults: Any) -> list[Source]:
    """From a file, a `Source`, a dict of its fields, or a list of those."""
    entries = given if isinstance(given, list | tuple) else [given]
    if not entries:
        raise InputError("The list of history files is empty.")
    sources = []
    for source in map(_source, entries):
        unset = {key: value for key, value in defaults.items() if getattr(source, key) is None}
        sources.append(replace(source, **unset))
    return sources


def as_table(source: Source) -> dict[str, Any]:
    """The fields that are set, as JSON. Of the file's path, only its name is kept."""
    given = {f.name: getattr(source, f.name) for f in fields(source)}
    table = {
        key: value for key, value in given.items() if key != "file" and value not in (None, {})
    }
    return {"file": Path(source.name).name} | table


def files_of(source: Source) -> list[Any]:
    """A name that exists is no pattern, even if it holds a bracket."""
    file = source.file
    if isinstance(file, pd.DataFrame) or not glob.has_magic(str(file)) or Path(file).exists():
        return [file]
    parts = Path(file).parts
    # A folder that exists is no pattern either.
    fixed = next((k for k in range(len(parts) - 1, 0, -1) if Path(*parts[:k]).is_dir()), 0)
    folder = Path(*parts[:fixed])
    found = sorted(folder / name for name in glob.glob(str(Path(*parts[fixed:])), root_dir=folder))
    if not found:
        raise InputError(f"{file}: no file matches this pattern.")
    if len(found) > MOST_FILES:
        raise InputError(f"{file} matches more than the limit of {MOST_FILES:,} files.")
    return found


def _source(entry: Any) -> Source:
    if isinstance(entry, Source):
        return entry
    if not isinstance(entry, Mapping):
        return Source(entry)
    keys = [f.name for f in fields(Source)]
    for key in entry:
        if key not in keys:
            raise unknown("key", key, keys)
    if "file" not in entry:
        raise InputError("The key 'file' is missing.")
    return Source(**entry)


def _check_columns(source: Source) -> None:
    for key in ("columns", "scale", "where"):
        table = getattr(source, key)
        if not isinstance(table, Mapping) or not all(isinstance(name, str) for name in table):
            raise InputError(f"{key} must be a table with column names as its keys, not {table!r}.")
    for name, theirs in source.columns.items():
        if not _are_names(theirs):
            raise InputError(f"columns: {name} needs a column's name, or a list of them.")
    for name, factor in source.scale.items():
        if checks.number(factor, f"The scale of {name}") == 0:
            raise InputError(f"The scale of {name} must not be 0.")
    for name, value in source.where.items():
        values = values_in(value)
        distinct = {str(each).strip().casefold() for each in values}
        if not _are_values(values) or len(distinct) < len(values):
            raise InputError(
                f"where: {name} needs a number, text in quotes, or a list of different ones, not "
                f"{value!r}."
            )


def _check_times(source: Source) -> None:
    if source.time is not None and not (_are_names(source.time) and len(names_in(source.time)) < 3):
        raise InputError(f"time must name one column, or a date and a clock, not {source.time!r}.")
    for key in ("issued", "sheet"):
        if not isinstance(value := getattr(source, key), str | None):
            raise InputError(f"{key} must be text in quotes, not {value!r}.")
    for key in ("hour_ending", "day_first"):
        if (value := getattr(source, key)) not in (None, True, False):
            raise InputError(f"{key} must be true or false, not {value!r}.")
    if source.timezone is not None:
        zone(source.timezone)
    if source.step_minutes is not None:
        checks.number(source.step_minutes, "step_minutes", 1 / 60, 7 * 24 * 60)
    if source.period_minutes is not None:
        checks.number(source.period_minutes, "period_minutes", 1, 12 * 60)
    if source.lead_hours is not None:
        checks.number(source.lead_hours, "lead_hours", 0, 10_000)
    if source.lead_hours and source.issued is None:
        raise InputError("lead_hours needs issued, the column that says when a forecast was made.")


def _are_names(value: Any) -> bool:
    names = [value] if isinstance(value, str) else value
    is_list = isinstance(names, list | tuple) and len(names) > 0
    return is_list and all(isinstance(name, str) and name.strip() for name in names)


def _are_values(values: Any) -> bool:
    is_list = isinstance(values, list | tuple) and len(values) > 0
    return is_list and all(isinstance(value, str | int | float) for value in values)
