"""From dates as text to their fields.

Cells that differ only in their digits share a shape, such as '00.00.0000 00:00'. One match of
the shape says where each field stands, and all those cells are then read at once.
"""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from cases.histories.table import Origin, is_missing, shown
from pomodel.errors import InputError

FIELDS = ("year", "month", "day", "seconds", "offset", "zoned", "open", "dotted", "short_year")
"""`offset` is in seconds east of UTC. Where the order is `open`, `day` is the first number."""

_MONTH_NAMES = (
    "january januar jänner", "february februar", "march märz mrz", "april", "may mai",
    "june juni", "july juli", "august", "september sept", "october oktober", "november",
    "december dezember",
)  # fmt: skip
_MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3])
}
# CST, BST and IST each stand for several zones, so they are not here.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONE_HOURS |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "pst": -8, "pdt": -7}

_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,?\s+)?"
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})\.?"
_DAY, _YEAR = r"(?P<day>00?)(?:st|nd|rd|th)?", r"(?P<year>0000|00)(?![0:])"
_DATES = (
    r"(?P<year>0000)[-/.年] ?(?P<month>00?)[-/.月] ?(?P<day>00?)(?!0)[.日]?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?!0(?!000))",
    rf"(?P<day>00?)(?P<open>[-/.]) ?(?P<month>00?)(?P=open) ?{_YEAR}",
    rf"{_DAY}\.?[-/ ]?{_NAME}[-/, ]*{_YEAR}",
    rf"{_NAME}[- ]{_DAY}[-, ]+{_YEAR}",
)
_CLOCK = (
    r"(?:(?:t|_|:|,?\s*(?:at\s)?)(?P<hour>00?)"
    r"(?:[:.h]?(?P<minute>00)(?:[:.]?(?P<second>00)(?:[.,](?P<tenth>0)0*)?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?|uhr)?"
    rf"\s*\(?(?P<zone>{'|'.join(_ZONE_HOURS)})?"
    r"(?:(?P<sign>[-+−])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?\)?)?"
)
# An interval, as in '… 00:00 - … 01:00', counts by its start.
_END = r"(?:\s[-–]\s[-0./: ]+)?"
_PATTERNS = [re.compile(rf"\s*'?{_WEEKDAY}{date}{_CLOCK}{_END}\s*", re.I) for date in _DATES]
_ZEROS = str.maketrans("123456789", "0" * 9)


def date_fields(cells: pd.Series, origin: Origin) -> pd.DataFrame:
    """`FIELDS` for each cell that is not empty, by position. An impossible clock has seconds −1."""
    texts = np.array([str(cell) for cell in cells.tolist()], dtype=object)
    codes, shapes = pd.factorize(np.array([text.translate(_ZEROS) for text in texts], dtype=object))
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))
    fields, given = np.zeros((len(texts), len(FIELDS)), dtype=np.int32), np.ones(len(texts), bool)
    for shape, rows in zip(shapes, groups, strict=False):
        matches = (pattern.fullmatch(shape) for pattern in _PATTERNS if len(shape) <= 80)
        if match := next(filter(None, matches), None):
            for k, values in enumerate(_read(match, texts[rows])):
                fields[rows, k] = values
        elif is_missing(shape):
            given[rows] = False
        else:
            raise InputError(
                f"{origin.at(cells.index[rows[0]], 'time')}: {shown(texts[rows[0]])} is not a date "
                "in a known spelling. Write it as 2020-01-31 13:00 or 2020-01-31 13:00+01:00 (in a "
                "spreadsheet, format the cells as dates). Remove a row that is no period, such as "
                "a total, and a column that holds no dates."
            )
    return pd.DataFrame(fields, columns=list(FIELDS), copy=False)[given]


def _read(match: re.Match[str], texts: np.ndarray) -> tuple[np.ndarray | int, ...]:
    characters = np.frombuffer("".join(texts).encode("ascii", "replace"), np.uint8)
    characters = characters.reshape(len(texts), -1)
    parts = {name: text.casefold() for name, text in match.groupdict().items() if text}

    def number(name: str) -> np.ndarray:
        start, end = match.span(name) if name in parts else (0, 0)
        return (characters[:, start:end] - ord("0")) @ 10 ** np.arange(end - start)[::-1]

    year, short_year = number("year"), len(parts["year"]) == 2
    if short_year:
        year += np.where(year < 69, 2000, 1900)  # As in POSIX.
    month = _MONTHS.get(parts["name"], 0) if "name" in parts else number("month")
    shift = 3600 * number("zone_hour") + 60 * number("zone_minute")
    offset = 3600 * _ZONE_HOURS.get(parts.get("zone", "z"), 0)
    offset += shift if parts.get("sign") == "+" else -shift
    zoned, order = "zone" in parts or "sign" in parts, parts.get("open")
    seconds = np.where(shift <= 14 * 3600, _seconds(number, parts.get("half")), -1)
    return year, month, number("day"), seconds, offset, zoned, bool(order), order == ".", short_year


def _seconds(number: Callable[[str], np.ndarray], half: str | None) -> np.ndarray:
    """Since midnight, rounded, because times filled down in a spreadsheet drift by milliseconds."""
    hour, minute, second = number("hour"), number("minute"), number("second")
    valid = (minute < 60) & (second <= 60)
    if half:
        valid &= hour <= 12
        hour = hour % 12 + (12 if half == "p" else 0)
    second = np.where(number("tenth") >= 5, second + 1, second)
    seconds = 3600 * hour + 60 * minute + second
    return np.where(valid & (seconds <= 24 * 3600), seconds, -1)
