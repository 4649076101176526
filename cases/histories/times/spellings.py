"""The ways in which dates, clocks and zones are written.

pandas cannot read 24:00, 2B:00, intervals or German months, and guesses the order of day and month.
So a time is split here into its date and its clock, of which a file has few distinct ones.
"""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.histories.table import is_missing, quote
from pomodel.errors import InputError
from training.data.origin import Origin
from training.data.steps import DAY, HOUR

_MONTH_NAMES = (
    "january januar jänner",
    "february februar",
    "march märz mrz",
    "april",
    "may mai",
    "june juni",
    "july juli",
    "august",
    "september sept",
    "october oktober",
    "november",
    "december dezember",
)
_MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3])
}
# CST, BST and IST each stand for several zones, so they are not here.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONE_HOURS |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "pst": -8, "pdt": -7}
_ZONE_PAIRS = {
    "cet/cest": "Europe/Berlin",
    "mez/mesz": "Europe/Berlin",
    "eet/eest": "Europe/Athens",
    "wet/west": "Europe/Lisbon",
    "gmt/bst": "Europe/London",
}

_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,?\s+)?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTHS)})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)(?![\d:])"
_DATES = (
    # 2020-01-31
    r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)(?!\d)[.日]?",
    # 20200131, but not the start of ten digits, which may be seconds since 1970
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?!\d(?!\d{3}))",
    # 31.01.2020 or 1/31/20
    rf"(?P<day>\d\d?)(?P<separator>[-/.]) ?(?P<month>\d\d?)(?P=separator) ?{_YEAR}",
    # 31 Jan 2020
    rf"{_DAY}\.?[-/ ]?{_MONTH_NAME}[-/, ]*{_YEAR}",
    # January 31st, 2020
    rf"{_MONTH_NAME}[- ]{_DAY}[-, ]+{_YEAR}",
)
_ZONES = "|".join(_ZONE_HOURS)
_CLOCK = rf"""
    (?:
        (?: t | _ | : | ,?\s*(?:at\s)? )
        (?P<hour>\d\d?) (?: (?P<letter>[ab]) (?=:) )?
        (?: [:.h]? (?P<minute>\d\d) (?: [:.]? (?P<second>\d\d) (?: [.,] (?P<tenth>\d) \d* )? )? )?
        \s* (?: (?P<half>[ap]) \.?m\.? | uhr | (?P<again>dst|\*) )?
        \s* \(? (?P<zone>{_ZONES})?
        (?: (?P<sign>[-+−]) (?P<zone_hour>\d\d?) (?: :? (?P<zone_minute>\d\d) )? )? \)?
    )?
    (?P<interval_end>
        (?: \s[-–]\s | [–/] ) [-+\d./: t]+ (?:[ap]m)? \s* (?: \(? (?P<end_zone>{_ZONES}) \)? )?
    )?
    (?: \s* \(? (?P<pair>{"|".join(_ZONE_PAIRS)}) \)? )?
    \s*
"""
_DATE_PATTERNS = [re.compile(date, re.I) for date in _DATES]
_CLOCK_PATTERN = re.compile(_CLOCK, re.I | re.VERBOSE)
_TIME_PATTERNS = [
    re.compile(rf"\s*'?{_WEEKDAY}(?P<date>{date})(?x:{_CLOCK})", re.I) for date in _DATES
]
_UTC = r"(?:(?<!m)gmt|(?<!o)utc(?!h))"  # but not as in mgmt, outcome or Dutch
_TO_ZEROS = str.maketrans("123456789", "0" * 9)
_MAX_LENGTH = 80


class Date(NamedTuple):
    """The numbers of a date.

    A date such as 01/02/2020 has a `separator`. Its order is open, and `day` is its first number.
    """

    year: int
    month: int
    day: int
    separator: str
    has_short_year: bool


class Clock(NamedTuple):
    """What follows a date.

    Attributes:
        seconds: Those since midnight; NaN if there is no clock, and −1 if it is impossible.
        offset: The seconds east of UTC; NaN if none are given.
        is_second_pass: Whether it is marked as the repeated hour: 2B:00, 02:00* or 02:00 DST.
        may_be_interval: Whether its offset may be the end of an interval, as in 06:00-07:00.
        zone: The zone that a pair such as CET/CEST stands for, or "".
    """

    seconds: float
    offset: float
    is_second_pass: bool
    may_be_interval: bool
    zone: str


def split_times(cells: pd.Series, origin: Origin) -> tuple[np.ndarray, np.ndarray]:
    """The text of each cell's date and that of its clock. Both are "" for an empty cell.

    Cells that differ only in their digits share a shape, such as '00.00.0000 00:00', so each
    shape is matched once.
    """
    texts = np.array([str(cell) for cell in cells.tolist()], dtype=object)
    shapes = pd.Series([text.translate(_TO_ZEROS) for text in texts], dtype=object)
    dates = np.full(len(texts), "", dtype=object)
    clocks = dates.copy()
    for shape, rows in shapes.groupby(shapes, sort=False).indices.items():
        if is_missing(shape):
            continue
        match = _first_match(_TIME_PATTERNS, shape)
        if match is None:
            raise InputError(
                f"{origin.at(cells.index[rows[0]], cells.name)}: {quote(texts[rows[0]])} is not a "
                "date in a known spelling. Write it as 2020-01-31 13:00 or 2020-01-31 13:00+01:00 "
                "(in a spreadsheet, format the cells as dates). Remove a row that is no period, "
                "such as a total, and a column that holds no dates."
            )
        start, middle = match.span("date")
        # An interval counts by its start. With zeros for its end, clocks repeat from day to day.
        end = match.start("interval_end") if match["interval_end"] else len(shape)
        rest = shape[end:]
        dates[rows] = [text[start:middle] for text in texts[rows]]
        clocks[rows] = [text[middle:end] + rest for text in texts[rows]]
    return dates, clocks


def parse_date(text: str) -> Date:
    """The numbers of a date that `split_times` has found."""
    match = _first_match(_DATE_PATTERNS, text)
    assert match is not None
    year = int(match["year"])
    has_short_year = len(match["year"]) == 2
    if has_short_year:
        year += 2000 if year < 69 else 1900  # As in POSIX.
    month = match["month"].casefold()
    number = int(month) if month.isdecimal() else _MONTHS.get(month, 0)
    separator = match.groupdict().get("separator", "")
    return Date(year, number, int(match["day"]), separator, has_short_year)


def parse_clock(text: str) -> Clock:
    """The fields of a clock that `split_times` has found."""
    match = _CLOCK_PATTERN.fullmatch(text)
    assert match is not None
    parts = {name: part.casefold() for name, part in match.groupdict("").items()}
    zone = parts["zone"] or parts["end_zone"]
    offset = math.nan
    if zone or parts["sign"]:
        shift = HOUR * int(parts["zone_hour"] or 0) + 60 * int(parts["zone_minute"] or 0)
        offset = HOUR * _ZONE_HOURS.get(zone, 0) + (shift if parts["sign"] == "+" else -shift)
    return Clock(
        seconds=_seconds(parts) if parts["hour"] else math.nan,
        offset=offset,
        is_second_pass=parts["letter"] == "b" or bool(parts["again"]),
        may_be_interval=parts["sign"] == "-" and bool(parts["zone_minute"]) and not zone,
        zone=_ZONE_PAIRS.get(parts["pair"], ""),
    )


def _seconds(parts: dict[str, str]) -> int:
    """The seconds since midnight, or −1. A day of numbered hours may end at 24:00 or 25:00."""
    hour = int(parts["hour"])
    minute = int(parts["minute"] or 0)
    second = int(parts["second"] or 0)
    if minute >= 60 or second > 60 or (parts["half"] and hour > 12):
        return -1
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    if int(parts["tenth"] or 0) >= 5:  # Times filled down in a spreadsheet drift by milliseconds.
        second += 1
    seconds = HOUR * hour + 60 * minute + second
    return seconds if seconds <= DAY or seconds == DAY + HOUR else -1


def _first_match(patterns: list[re.Pattern[str]], text: str) -> re.Match[str] | None:
    if len(text) > _MAX_LENGTH:
        return None
    matches = (pattern.fullmatch(text) for pattern in patterns)
    return next(filter(None, matches), None)


def zone_in_name(name: str) -> str | None:
    """The zone in a column's name, such as 'MTU (UTC)', 'GMTIntervalEnd' or 'Time (CET/CEST)'."""
    words = split_words(name)
    offset = re.search(rf"{_UTC}\s*([+-]\d\d?(?::\d\d)?)", words)
    if offset:
        return offset[1]
    for pair, zone in _ZONE_PAIRS.items():
        if re.search(rf"(?<![a-z])(?:{pair}|{pair.replace('/', '_')})", words):
            return zone
    return "UTC" if re.search(_UTC, words) else None


def split_words(name: str) -> str:
    """A name in lower case, with a space wherever a capital letter began a word."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name).casefold()
