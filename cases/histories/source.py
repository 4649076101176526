"""One file of a history, with all that it takes to read it as its publisher wrote it."""

import glob
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import Field, InstanceOf

from pomodel.checks import LARGEST
from pomodel.errors import InputError, unknown
from pomodel.validation import Flag, Number, Text, between, check_fields, expecting, validate
from training.data.zones import zone

MAX_FILES = 10_000

_File = Annotated[
    Text | InstanceOf[PathLike] | InstanceOf[pd.DataFrame], expecting("a path or a DataFrame")
]
_Name = Annotated[Text, Field(pattern=r"\S")]
_Names = Annotated[
    _Name | Annotated[Sequence[_Name], Field(min_length=1)],
    expecting("a column's name, or a list of them"),
]
_TimeNames = Annotated[
    _Name | Annotated[Sequence[_Name], Field(min_length=1, max_length=2)],
    expecting("the name of one column, or those of a date and a clock"),
]
_Value = InstanceOf[str] | InstanceOf[int] | InstanceOf[float]
_Values = Annotated[Sequence[_Value], Field(min_length=1)]
_Choice = Annotated[_Value | _Values, expecting("a number, text in quotes, or a list of those")]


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
    columns: Mapping[Text, _Names] = field(default_factory=dict)
    scale: Mapping[Text, Annotated[Number, between(-LARGEST, LARGEST)]] = field(
        default_factory=dict
    )
    where: Mapping[str, _Choice] = field(default_factory=dict)
    time: _TimeNames | None = None
    timezone: Text | None = None
    hour_ending: Flag | None = None
    step_minutes: Annotated[Number, between(1 / 60, 7 * 24 * 60)] | None = None
    issued: Text | None = None
    lead_hours: Annotated[Number, between(0, 10_000)] | None = None
    day_first: Flag | None = None
    decimal: Literal[".", ","] | None = None
    sheet: Text | None = None
    missing: Annotated[_Values, expecting('a list such as ["M", -999]')] | None = None
    period_minutes: Annotated[Number, between(1, 12 * 60)] | None = None

    def __post_init__(self) -> None:
        validate(_File, self.file, "file")
        check_fields(self)
        if self.timezone is not None:
            zone(self.timezone)
        if self.lead_hours and self.issued is None:
            raise InputError(
                "lead_hours needs issued, the column that says when a forecast was made."
            )
        for name, factor in self.scale.items():
            if factor == 0:
                raise InputError(f"The scale of {name} must not be 0.")
        for name, choice in self.where.items():
            values = [str(value).strip().casefold() for value in as_list(choice)]
            if len(set(values)) < len(values):
                raise InputError(f"where: {name} needs a list of different ones, not {choice!r}.")

    @property
    def name(self) -> str:
        """The file's path as text, or "The DataFrame", as messages name it."""
        return "The DataFrame" if isinstance(self.file, pd.DataFrame) else str(self.file)


def as_list(value: Any) -> list[Any]:
    """The values of a key that may hold none, one, or a list of them."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def as_sources(given: Any, **defaults: Any) -> list[Source]:
    """Sources from a file, a `Source`, a dict of its fields, or a list of those.

    The `defaults` fill the fields that a source leaves open.
    """
    entries = given if isinstance(given, list | tuple) else [given]
    if not entries:
        raise InputError("The list of history files is empty.")
    sources = []
    for entry in entries:
        source = _as_source(entry)
        unset = {key: value for key, value in defaults.items() if getattr(source, key) is None}
        sources.append(replace(source, **unset))
    return sources


def _as_source(entry: Any) -> Source:
    if isinstance(entry, Source):
        return entry
    if not isinstance(entry, Mapping):
        return Source(entry)
    # The values stay as they were given. pydantic would turn 60 into 60.0, and so change digests.
    keys = [each.name for each in fields(Source)]
    for key in entry:
        if key not in keys:
            raise unknown("key", key, keys)
    if "file" not in entry:
        raise InputError("The key 'file' is missing.")
    return Source(**entry)


def as_table(source: Source) -> dict[str, Any]:
    """The fields that are set, as JSON. Of the file's path, only its name is kept."""
    table = {"file": Path(source.name).name}
    for each in fields(source):
        value = getattr(source, each.name)
        if each.name != "file" and value not in (None, {}):
            table[each.name] = value
    return table


def files_of(source: Source) -> list[Any]:
    """The files that a source's pattern matches, or its one file or DataFrame.

    A file or folder that exists is no pattern, even if its name holds a bracket.
    """
    file = source.file
    if isinstance(file, pd.DataFrame) or not glob.has_magic(str(file)) or Path(file).exists():
        return [file]
    folder = next(filter(Path.is_dir, Path(file).parents), Path())
    pattern = str(Path(file).relative_to(folder))
    found = sorted(folder / name for name in glob.glob(pattern, root_dir=folder))
    if not found:
        raise InputError(f"{file}: no file matches this pattern.")
    if len(found) > MAX_FILES:
        raise InputError(f"{file} matches more than the limit of {MAX_FILES:,} files.")
    return found
