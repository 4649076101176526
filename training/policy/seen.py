"""Which periods a policy was trained on, so that it is never scored on them.

Periods with times are recorded as stretches, "first/last", in UTC if they have a zone. Others are
recorded by a fingerprint of each row's values.
"""

from base64 import b64decode, b64encode
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError
from sensitivity.core import Index, Mask
from training.data.copies import with_copies
from training.data.fingerprints import fingerprints, is_distinctive
from training.data.history import History, timeline_of
from training.data.steps import seconds_of
from training.data.zones import zone

Record = Mapping[str, Any]
"""The entry `trained_on` of a policy's details."""

_MOST_STRETCHES = 10_000
"""Beyond this many, the shortest gaps count as trained on."""


def periods_record(history: History, earlier: Record) -> dict[str, list[str]]:
    """Return the entry of a record for these periods and those of an `earlier` record."""
    if history.time is None:
        hashes = np.union1d(fingerprints(history), _hashes(earlier))
        return {"rows": [b64encode(hashes.astype("<u8").tobytes()).decode()]}
    bounds = np.vstack([_stretches(history.time), _bounds(earlier)])
    texts = _merge(bounds).astype("M8[s]").astype(str)
    return {"periods": [f"{first}/{last}" for first, last in texts]}


def seen_rows(record: Record, timezone: str | None, history: History) -> Mask:
    """Return the rows that a policy with this `timezone` was trained on, and their copies."""
    seen = np.zeros(len(history), dtype=bool)
    if "periods" in record and history.time is not None:
        seen |= _seen_by_time(record, _in_the_records_zone(history, timezone), history)
    if "rows" in record:
        seen |= _seen_by_value(record, history)
    return with_copies(history, seen)


def is_exactly(record: Record, history: History) -> bool:
    """Return whether a policy was trained on these rows without times, and on no others."""
    if "periods" in record:
        return False
    return np.array_equal(_hashes(record), np.unique(fingerprints(history)))


def check_periods(record: Record) -> None:
    """Refuse a record whose periods cannot be read."""
    try:
        _bounds(record)
        _hashes(record)
    except ValueError:
        raise InputError("details.trained_on has periods or rows that cannot be read.") from None


def _stretches(time: pd.DatetimeIndex) -> Index:
    """Return a row (first, last) in seconds for each run of periods without a gap."""
    seconds = np.unique(seconds_of(time))
    gaps = np.diff(seconds)
    usual = np.median(gaps) if len(gaps) else 0
    widest = np.argsort(-gaps, kind="stable")[:_MOST_STRETCHES]
    lasts = np.sort(widest[gaps[widest] > usual])
    firsts = np.append(0, lasts + 1)
    return np.column_stack([seconds[firsts], seconds[np.append(lasts, -1)]])


def _merge(bounds: Index) -> Index:
    """Sort stretches, and merge those that overlap."""
    firsts, lasts = bounds[np.argsort(bounds[:, 0], kind="stable")].T
    reached = np.maximum.accumulate(lasts)
    begins = np.r_[True, firsts[1:] > reached[:-1]]
    return np.column_stack([firsts[begins], reached[np.roll(begins, -1)]])


def _bounds(record: Record) -> Index:
    texts: Sequence[str] = record.get("periods", [])
    pairs = np.array([text.split("/") for text in texts], dtype="M8[s]")
    return pairs.reshape(len(texts), 2).astype(np.int64)


def _hashes(record: Record) -> np.ndarray:
    return np.frombuffer(b64decode("".join(record.get("rows", []))), dtype="<u8")


def _in_the_records_zone(history: History, timezone: str | None) -> Index:
    """Return the history's times in seconds. If only one side has a zone, both are local times."""
    time = history.time
    assert time is not None
    if timezone is None and time.tz is not None:
        time = time.tz_convert(zone(history.timezone)).tz_localize(None)
    elif timezone is not None and time.tz is None:
        is_summer = ~time.duplicated()
        time = time.tz_localize(zone(timezone), is_summer, nonexistent="shift_forward")
    return seconds_of(time)


def _seen_by_time(record: Record, starts: Index, history: History) -> Mask:
    """Return the periods that overlap a trained one, which may be longer or shorter."""
    timeline = timeline_of(history)
    assert timeline is not None
    firsts, lasts = _merge(_bounds(record)).T
    ends = starts + (timeline.step or 1)
    latest = firsts.searchsorted(ends) - 1
    return (latest >= 0) & (starts < lasts[latest] + record.get("period_seconds", 1))


def _seen_by_value(record: Record, history: History) -> Mask:
    """Return the rows whose fingerprints are in the record.

    Rows such as those of a night match by chance, so the nearest distinctive row on one side or the
    other must match too.
    """
    matches = np.isin(fingerprints(history), _hashes(record))
    distinctive_matches = pd.Series(matches, dtype=float).where(is_distinctive(history))
    neighbours = np.fmax(distinctive_matches.ffill(), distinctive_matches.bfill())
    return matches & np.asarray(neighbours != 0)
