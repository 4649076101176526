"""From dates as text to their fields.

Cells that differ only in their digits share a shape, such as '00.00.0000 00:00'. One match of
the shape says where each field stands, and all those cells are then read at once.
"""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from cases.histories.table import is_missing, shown
from pomodel.errors import InputError
from training.data.origin import Origin

FIELDS = (
    "year", "month", "day", "seconds", "clocked", "second", "offset", "zoned", "open", "dotted",
    "short_year", "may_be_range",
)  # fmt: skip
"""`offset` is in seconds east of UTC. Where the order is `open`, `day` is the first number.
`second` marks a repeated hour that is written as such: 2B:00, 02:00* or 02:00 DST."""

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
_ZONE_PAIRS = {"cet/cest": "Europe/Berlin", "mez/mesz": "Europe/Berlin"}
_ZONE_PAIRS |= {
    "eet/eest": "Europe/Athens",
    "wet/west": "Europe/Lisbon",
    "gmt/bst": "Europe/London",
}
_PAIR = rf"(?:\s*\(?(?P<pair>{'|'.join(_ZONE_PAIRS)})\)?)?"
_ZONES = "|".join(_ZONE_HOURS)
_CLOCK = (
    r"(?:(?:t|_|:|,?\s*(?:at\s)?)(?P<hour>00?)(?:(?P<letter>[ab])(?=:))?"
    r"(?:[:.h]?(?P<minute>00)(?:[:.]?(?P<second>00)(?:[.,](?P<tenth>0)0*)?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?|uhr|(?P<again>dst|\*))?"
    rf"\s*\(?(?P<zone>{_ZONES})?"
    r"(?:(?P<sign>[-+−])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?\)?)?"
)
# An interval, as in '… 00:00 - … 01:00 (UTC)', counts by its start.
_END = rf"(?:(?:\s[-–]\s|[–/])[-+0./: t]+(?:[ap]m)?\s*(?:\(?(?P<end_zone>{_ZONES})\)?)?)?"
_PATTERNS = [re.compile(rf"\s*'?{_WEEKDAY}{date}{_CLOCK}{_END}{_PAIR}\s*", re.I) for date in _DATES]
_UTC = r"(?:(?<!m)gmt|(?<!o)utc(?!h))"  # but not as in mgmt, outcome or Dutch
_ZEROS = str.maketrans("123456789", "0" * 9)


def named_zone(header: str) -> str | None:
    """The zone in a column's name, such as 'MTU (UTC)', 'GMTIntervalEnd' or 'Time (CET/CEST)'."""
    words = words_of(header)
    if match := re.search(rf"{_UTC}\s*([+-]\d\d?(?::\d\d)?)", words):
        return match[1]
    for pair, name in _ZONE_PAIRS.items():
        if re.search(rf"(?<![a-z])(?:{pair}|{pair.replace('/', '_')})", words):
            return name
    return "UTC" if re.search(_UTC, words) else None


def words_of(header: str) -> str:
    """In lower case, with a space wherever a capital letter began a word."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", header).casefold()


def date_fields(cells: pd.Series, origin: Origin) -> tuple[pd.DataFrame, str | None]:
    """`FIELDS` for each cell that is not empty, by position, and a zone that the cells name.

    An impossible clock has seconds −1.
    """
    zone = None
    texts = np.array([str(cell) for cell in cells.tolist()], dtype=object)
    codes, shapes = pd.factorize(np.array([text.translate(_ZEROS) for text in texts], dtype=object))
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))
    fields, given = np.zeros((len(texts), len(FIELDS)), dtype=np.int32), np.ones(len(texts), bool)
    for shape, rows in zip(shapes, groups, strict=False):
        matches = (pattern.fullmatch(shape) for pattern in _PATTERNS if len(shape) <= 80)
        if match := next(filter(None, matches), None):
            for k, values in enumerate(_read(match, texts[rows])):
                fields[rows, k] = values
            zone = zone or _ZONE_PAIRS.get((match["pair"] or "").casefold())
        elif is_missing(shape):
            given[rows] = False
        else:
            raise InputError(
                f"{origin.at(cells.index[rows[0]], cells.name)}: {shown(texts[rows[0]])} is not a "
                "date in a known spelling. Write it as 2020-01-31 13:00 or 2020-01-31 13:00+01:00 "
                "(in a spreadsheet, format the cells as dates). Remove a row that is no period, "
                "such as a total, and a column that holds no dates."
            )
    table = pd.DataFrame(fields, columns=list(FIELDS), copy=False)[given]
    if _are_ranges(table):
        return table.assign(offset=0, zoned=0), zone
    return table.assign(seconds=table.seconds.where(table.offset.abs() <= 14 * 3600, -1)), zone


def _are_ranges(fields: pd.DataFrame) -> bool:
    """06:00-07:00 is an hour, and no offset, if each second clock follows shortly on its first.

    One such cell after an ISO date has an offset, as that standard says.
    """
    length = (-fields.offset - fields.seconds) % (24 * 3600)
    fits = (fields.may_be_range > 0) & (length > 0) & (length <= 6 * 3600)
    varies = fields.offset.nunique() > 1 or fields.open.any() or fields.offset.min() < -12 * 3600
    return bool(len(fields) and fits.mean() > 0.9 and varies)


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
    zone, order = parts.get("zone", parts.get("end_zone")), parts.get("open")
    offset = 3600 * _ZONE_HOURS.get(zone or "z", 0) + (
        shift if parts.get("sign") == "+" else -shift
    )
    is_second = parts.get("letter") == "b" or "again" in parts
    may_be_range = parts.get("sign") == "-" and "zone_minute" in parts and zone is None
    return (
        year, month, number("day"), _seconds(number, parts.get("half")), "hour" in parts, is_second,
        offset, zone is not None or "sign" in parts, bool(order), order == ".", short_year,
        may_be_range,
    )  # fmt: skip


def _seconds(number: Callable[[str], np.ndarray], half: str | None) -> np.ndarray:
    """Since midnight, rounded, because times filled down in a spreadsheet drift by milliseconds."""
    hour, minute, second = number("hour"), number("minute"), number("second")
    valid = (minute < 60) & (second <= 60)
    if half:
        valid &= hour <= 12
        hour = hour % 12 + (12 if half == "p" else 0)
    second = np.where(number("tenth") >= 5, second + 1, second)
    seconds = 3600 * hour + 60 * minute + second
    return np.where(valid & ((seconds <= 24 * 3600) | (seconds == 25 * 3600)), seconds, -1)
