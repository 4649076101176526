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
from sensitivity.sparse import Index, Mask
from training.data.checks.repeats import with_copies
from training.data.fingerprints import fingerprints, is_distinctive
from training.data.history import History, timeline_of
from training.data.steps import seconds_of
from training.data.zones import zone

Record = Mapping[str, Any]
"""The entry `trained_on` of a policy's details."""

_MOST_STRETCHES = 10_000
"""Beyond this many, the shortest gaps count as trained on."""


def periods_record(history: History, earlier: Record) -> dict[str, list[str]]:
    """The entry of a record for these periods, together with those of an `earlier` record."""
    if history.time is None:
        hashes = np.union1d(fingerprints(history), _hashes(earlier))
        return {"rows": [b64encode(hashes.astype("<u8").tobytes()).decode()]}
    bounds = np.vstack([_stretches(history.time), _bounds(earlier)])
    texts = _merged(bounds).astype("M8[s]").astype(str)
    return {"periods": [f"{first}/{last}" for first, last in texts]}


def seen_rows(record: Record, timezone: str | None, history: History) -> Mask:
    """The rows that a policy was trained on, and their copies. `timezone` is the policy's."""
    seen = np.zeros(len(history), dtype=bool)
    if "periods" in record and history.time is not None:
        seen |= _seen_by_time(record, _in_the_records_zone(history, timezone), history)
    if "rows" in record:
        seen |= _seen_by_value(record, history)
    return with_copies(history, seen)


def is_exactly(record: Record, history: History) -> bool:
    """Whether a policy was trained on these rows without times, and on no others."""
    return "periods" not in record and np.array_equal(
        _hashes(record), np.unique(fingerprints(history))
    )


def check_periods(record: Record) -> None:
    """Refuse a record whose periods cannot be read."""
    try:
        _bounds(record)
        _hashes(record)
    except ValueError:
        raise InputError("details.trained_on has periods or rows that cannot be read.") from None


def _stretches(time: pd.DatetimeIndex) -> Index:
    """A row (first, last) in seconds for each run of periods without a gap."""
    seconds = np.unique(seconds_of(time))
    gaps = np.diff(seconds)
    usual = np.median(gaps) if len(gaps) else 0
    widest = np.argsort(-gaps, kind="stable")[:_MOST_STRETCHES]
    lasts = np.sort(widest[gaps[widest] > usual])
    return np.column_stack([seconds[np.r_[0, lasts + 1]], seconds[np.r_[lasts, -1]]])


def _merged(bounds: Index) -> Index:
    """The same stretches in order, with those that overlap made one."""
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
    """The history's times in seconds. Where only one side has a zone, both are local times."""
    time = history.time
    assert time is not None
    if timezone is None and time.tz is not None:
        time = time.tz_convert(zone(history.timezone)).tz_localize(None)
    elif timezone is not None and time.tz is None:
        is_summer = ~time.duplicated()
        time = time.tz_localize(zone(timezone), is_summer, nonexistent="shift_forward")
    return seconds_of(time)


def _seen_by_time(record: Record, starts: Index, history: History) -> Mask:
    """The periods that overlap a trained one, which may be longer or shorter."""
    timeline = timeline_of(history)
    assert timeline is not None
    firsts, lasts = _merged(_bounds(record)).T
    ends = starts + (timeline.step or 1)
    latest = firsts.searchsorted(ends) - 1
    return (latest >= 0) & (starts < lasts[latest] + record.get("period_seconds", 1))


def _seen_by_value(record: Record, history: History) -> Mask:
    """Rows such as those of a night match by chance, so they also need a neighbour that matches.

    That neighbour is the nearest distinctive row on either side.
    """
    matches = np.isin(fingerprints(history), _hashes(record))
    telling = pd.Series(matches, dtype=float).where(is_distinctive(history))
    neighbours = np.fmax(telling.ffill(), telling.bfill())
    return matches & np.asarray(neighbours != 0)
