"""Why a time occurs more than once in a file."""

import json
import re

import pandas as pd

from cases.histories.table import Table
from cases.histories.times.spellings import split_times
from pomodel.errors import InputError
from training.data.checks.repeated_times import ONE_ROW_EACH, describe_repeated
from training.data.steps import is_clock_change


def explain_repeated(table: Table, time: pd.Series, used: list[int], has_clock: bool) -> str | None:
    """Sentences that name the column which tells the rows apart, and the key that handles it.

    There are none if each time occurs once, or only repeats when the clocks go back. The last of
    the `used` columns holds the time.
    """
    if is_clock_change(time):
        return None
    time = time.dropna().dt.floor("s")
    finding = describe_repeated(time, table.origin)
    unused = [k for k in range(len(table.header)) if k not in used][:200]
    if not unused or not time.index.is_unique:
        return f"{finding} {ONE_ROW_EACH}"
    first_repeats = time[time.duplicated()].head(50)
    time = time[time.isin(first_repeats)].head(2_000)
    cells = table.read(unused)
    cells = cells[cells.index.isin(time.index)].map(str)
    distinguishing = [
        k for k in unused if not pd.concat([time, cells[k]], axis=1).duplicated().any()
    ]
    if not distinguishing:
        return f"{finding} {ONE_ROW_EACH}"
    k = min(distinguishing, key=lambda k: cells[k].nunique())
    remedy = _remedy(table, cells[k], table.name_of(k), table.name_of(used[-1]), has_clock)
    return f"{finding} The column {table.name_of(k)!r} tells those rows apart. {remedy}"


def _remedy(table: Table, cells: pd.Series, name: str, date_name: str, has_clock: bool) -> str:
    """The keys to set for a column of hours, of times of issue, or of anything else."""
    if not has_clock and cells.str.fullmatch(r"\s*\d{1,3}(\.0|:\d\d.*)?\s*").all():
        keys = f"time = [{_toml(date_name)}, {_toml(name)}]"
        has_zero = cells.str.match(r"\s*0+\b").any()
        if re.search("end|^he$", name, re.I) or not has_zero:
            keys += " and hour_ending = true"
        return f"Set {keys} in the study's [[history]] table."
    try:
        split_times(cells, table.origin)
    except InputError:
        choice = f"where = {{ {_toml(name)} = {_toml(cells.iloc[0].strip())} }}"
        return f"Pick one of its values with {choice} in the study's [[history]] table."
    return (
        f"If it says when a forecast was made, set issued = {_toml(name)} and lead_hours = 12 or "
        "the like in the study's [[history]] table. To pick rows by a value, use where."
    )


def _toml(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
