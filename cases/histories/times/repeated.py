"""Why a time occurs more than once in a file."""

import json
import re

import pandas as pd

from cases.histories.table import Table
from cases.histories.times.spellings import date_fields
from pomodel.errors import InputError
from training.data.checks.repeated_times import ONE_ROW_EACH
from training.data.steps import is_clock_change

_LOOKED_AT = 2_000


def explain_repeated(
    table: Table, values: pd.DataFrame, used: list[int], has_clock: bool
) -> str | None:
    """A sentence that names the column which tells the rows apart, and the key that handles it."""
    if is_clock_change(values.time):
        return None
    wall = values.time.dropna().dt.floor("s")
    again, origin = wall[wall.duplicated()], table.origin
    finding = (
        f"{origin.name}: a time occurs again in {origin.rows(again.index)}, first {again.iloc[0]}."
    )
    rows = wall[wall.isin(again.iloc[:50])].iloc[:_LOOKED_AT]
    others = [k for k in range(len(table.header)) if k not in used][:200]
    unexplained = f"{finding} {ONE_ROW_EACH}"
    if not (others and values.index.is_unique):
        return unexplained
    blocks = table.blocks({k: k for k in others})
    cells = pd.concat([block[block.index.isin(rows.index)] for block in blocks]).astype(str)
    telling = [k for k in others if not pd.concat([rows, cells[k]], axis=1).duplicated().any()]
    if not telling:
        return unexplained
    k = min(telling, key=lambda k: cells[k].nunique())
    name, date = table.header[k].strip(), table.header[used[-1]].strip()
    remedy = _remedy(name, date, cells[k], has_clock, table)
    return f"{finding} The column {name!r} tells those rows apart. {remedy}"


def _remedy(name: str, date: str, cells: pd.Series, has_clock: bool, table: Table) -> str:
    key, first = json.dumps(name, ensure_ascii=False), cells.iloc[0].strip()
    if not has_clock and cells.str.fullmatch(r"\s*\d{1,3}(\.0|:\d\d.*)?\s*").all():
        is_ending = re.search("end|^he$", name, re.I) or not cells.str.match(r"\s*0+\b").any()
        lines = f"time = [{json.dumps(date, ensure_ascii=False)}, {key}]"
        lines += " and hour_ending = true" if is_ending else ""
        return f"Set {lines} in the study's [[history]] table."
    try:
        date_fields(cells, table.origin)
    except InputError:
        choice = f"where = {{ {key} = {json.dumps(first, ensure_ascii=False)} }}"
        return f"Pick one of its values with {choice} in the study's [[history]] table."
    return (
        f"If it says when a forecast was made, set issued = {key} and lead_hours = 12 or the like "
        "in the study's [[history]] table. To pick rows by a value, use where."
    )
