"""Find the column that holds the time, or the two that hold the date and the clock."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from cases.histories.header import find_positions, key_of, required_positions
from cases.histories.source import Source, as_list
from cases.histories.table import Table, is_missing
from cases.histories.times.parsing import parse_fields
from cases.histories.times.spellings import split_words, zone_in_name
from pomodel.errors import InputError, warn
from training.data.origin import Origin

CLOCK = re.compile(r"\s*\d\d?[AB]?:\d\d.{0,30}", re.I)

_SAMPLE_ROWS = 50
_WORDS = "(?:utc|gmt|local|interval|period|hour|date|time|stamp|delivery|settlement|trading)*"
_END = re.compile(rf"(?<![a-z])(?:{_WORDS}end(?:ing|s|e)?{_WORDS}|to|bis|until|stop|he)(?![a-z])")
_START = re.compile("start|begin|from|von")
_LIKE_TIME = re.compile(r"(?<![a-z])(?:date|datum|time|zeit|mtu|interval|utc)|utc$")
_NO_PERIOD = re.compile("publi|issue|creat|updat|modif|export|vintage|init|erstellt")


def find_time_columns(table: Table, source: Source, taken: Collection[int]) -> list[int]:
    """The position of the time column, or those of a date and a clock; none if there are none."""
    if source.time is not None:
        return [required_positions(table, [name])[0] for name in as_list(source.time)]
    header = dict(enumerate(table.header))
    named = find_positions(header, ["time"], table.place).get("time")
    others = [k for k in header if k not in taken][:200]
    candidates = [k for k in others if not _NO_PERIOD.search(key_of(header[k]))]
    # A start comes before an end, and UTC before local time, which repeats in autumn.
    candidates.sort(
        key=lambda k: (k != named, names_an_end(header[k]), not zone_in_name(header[k]))
    )
    sample = table.sample(candidates, _SAMPLE_ROWS)
    kinds = {k: _kind_of(sample[k], table.origin) for k in candidates}
    clocks = [k for k in candidates if kinds[k] == "clock"]
    for k in candidates:
        if kinds[k] == "date" and clocks:
            return [k, clocks[0]]
        if k == named and kinds[k] != "clock":
            return [k]
    like_time = [k for k in candidates if _LIKE_TIME.search(key_of(header[k]))]
    for kind in ("time", "date"):
        for k in candidates:
            varies = sample[k].nunique() > 1 or len(sample) == 1
            if kinds[k] == kind and (varies or k in like_time):
                return [k]
    if named is not None:
        return [named]
    starts = [k for k in candidates if _START.fullmatch(key_of(header[k]))]
    suspects = like_time or starts or clocks
    if suspects:
        warn(
            f"{table.place}: {table.name_of(suspects[0])!r} holds no dates in a known spelling, "
            "so the rows are taken in their order and without times."
        )
    return []


def find_end_column(
    table: Table, source: Source, time_columns: list[int], taken: Collection[int]
) -> int | None:
    """A column of ends, if it may tell whether the times name the start or the end of a period."""
    if not time_columns or source.hour_ending is not None:
        return None
    name = table.header[time_columns[-1]]
    if names_an_end(name) or _START.search(split_words(name)):
        return None
    ends = [k for k, cell in enumerate(table.header) if k not in taken and names_an_end(cell)]
    kind = "clock" if len(time_columns) == 2 else "time"
    for k in ends[:20]:
        if _kind_of(table.sample([k], _SAMPLE_ROWS)[k], table.origin) == kind:
            return k
    return None


def names_an_end(name: str) -> bool:
    """Whether a column is named like 'Interval End' or 'bis'."""
    words = split_words(name)
    return bool(_END.search(words)) and "from" not in words


def _kind_of(cells: pd.Series, origin: Origin) -> str | None:
    """What the cells hold, if that is a "time", a "date" or a "clock"."""
    if cells.dtype.kind == "M":
        times = cells.dropna()
        return "date" if (times == times.dt.normalize()).all() else "time"
    texts = [str(cell) for cell in cells.tolist() if not is_missing(cell)]
    if len(texts) > 2:
        # The first may be a unit, and a stray cell further down is reported later. But a few
        # whole numbers can pass for dates by chance.
        texts = texts[1:] if texts[1].strip().isdecimal() else texts[1:3]
    if not texts:
        return None
    if all(CLOCK.fullmatch(text) and not re.search(r"\d{4}", text) for text in texts):
        return "clock"
    try:
        fields = parse_fields(pd.Series(texts, dtype=object), origin)
    except InputError:
        return None
    day_and_month = np.sort(fields[["day", "month"]])
    are_possible = (day_and_month >= 1).all() and (day_and_month <= [12, 31]).all()
    if not (are_possible and fields.year.between(1900, 2200).all()):
        return None
    return "time" if fields.seconds.any() else "date"
