"""Rows that were copied from others. A split must not put a copy opposite its original.

A stretch is found for each resource alone, by hashing windows of its rows. A single row counts as
a copy only if all its values recur, and chance cannot explain that.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pomodel.errors import listing, warn
from sensitivity.sparse import Array, Index, Mask
from training.data.fingerprints import RARE, chance_twins, fingerprints
from training.data.history import History, provenance_of
from training.data.origin import Origin
from training.data.steps import seconds_of

WINDOW = 16
DISTINCT = 12
"""A copy repeats `WINDOW` changes of (forecast, actual), among `DISTINCT` different pairs."""

BEYOND_CHANCE = 10
"""Single rows are copies if so many times more of them recur than chance would give, plus one."""

_ODD = np.uint64(0x9E3779B97F4A7C15)
_CONSEQUENCE = "A row is not trained on where its copy is tested."


class _Repeats(NamedTuple):
    """One resource's repeated windows. A run is a sequence of rows with the same values.

    `firsts` has the first row of each run. The windows that begin at the runs `again` repeat those
    that begin at the runs `sources`.
    """

    firsts: Index
    again: Index
    sources: Index


def found_copies(history: History, origin: Origin) -> pd.DataFrame | None:
    """The `copies` of a `Provenance`, with a note on them. `history` is in order of time."""
    repeats = {}
    for j, name in enumerate(history.resources):
        found = _repeats(history.forecast_mw[:, j], history.errors_mw[:, j])
        if len(found.again):
            repeats[name] = found
    groups = [_groups(each, len(history)) for each in repeats.values()]
    single = _single_rows(history)
    if repeats:
        _note_stretches(repeats, history, origin)
    elif single.max() >= 0:
        again = history.table.index[(single >= 0) & pd.Index(single).duplicated()]
        warn(f"{origin.name}: earlier values recur in {origin.rows(again)}. {_CONSEQUENCE}")
    else:
        return None
    return pd.concat(_listed([*groups, single], _keys(history)), ignore_index=True)


def with_copies(history: History, marked: Mask) -> Mask:
    """The marked rows, and all that are copies or originals of them."""
    copies = provenance_of(history).copies
    if copies is None:
        return marked
    keys = pd.Index(_keys(history))
    groups = copies.group[copies.key.isin(keys[marked])]
    return marked | keys.isin(copies.key[copies.group.isin(groups)])


def _keys(history: History) -> Index:
    """What identifies a row in any part of the history."""
    if history.time is None:
        return fingerprints(history).astype(np.int64)
    return seconds_of(history.time)


def _listed(groupings: list[Index], keys: Index) -> Iterator[pd.DataFrame]:
    """Each grouping has a number for each row, or −1. Its groups get numbers of their own."""
    for k, groups in enumerate(groupings):
        rows = np.flatnonzero(groups >= 0)
        yield pd.DataFrame({"key": keys[rows], "group": groups[rows] + k * len(keys)})


def _repeats(forecast: Array, error: Array) -> _Repeats:
    pairs = pd.DataFrame({"forecast": forecast, "error": error})
    hashes = pd.util.hash_pandas_object(pairs, index=False).to_numpy()
    # A night or an outage counts as one value, so a flat stretch is never a copy.
    firsts = np.flatnonzero(np.r_[True, hashes[1:] != hashes[:-1]])
    if len(firsts) <= WINDOW:
        return _Repeats(firsts, firsts[:0], firsts[:0])
    windows = sliding_window_view(hashes[firsts], WINDOW)
    keys = np.zeros(len(windows), dtype=np.uint64)
    for column in windows.T:
        keys = keys * _ODD + column
    codes, _ = pd.factorize(keys)
    is_new = ~pd.Index(codes).duplicated()
    has_errors = sliding_window_view(error[firsts] != 0, WINDOW).any(axis=1)
    again = np.flatnonzero(~is_new & has_errors)
    ordered = np.sort(windows[again], axis=1)
    again = again[(ordered[:, 1:] != ordered[:, :-1]).sum(axis=1) + 1 >= DISTINCT]
    return _Repeats(firsts, again, np.flatnonzero(is_new)[codes[again]])


def _groups(repeats: _Repeats, count: int) -> Index:
    """A number that each of `count` rows shares with its copies, or −1 if it has none."""
    copies = np.add.outer(repeats.again, np.arange(WINDOW)).ravel()
    originals = np.add.outer(repeats.sources, np.arange(WINDOW)).ravel()
    runs = len(repeats.firsts)
    links = coo_array((np.ones(len(copies), dtype=bool), (copies, originals)), (runs, runs))
    _, groups = connected_components(links, directed=False)
    groups = np.where(np.bincount(groups)[groups] > 1, groups, -1)
    return np.repeat(groups, np.diff(repeats.firsts, append=count))


def _single_rows(history: History) -> Index:
    """As `_groups`, for rows that recur alone. A value that only lasts a while does not recur."""
    codes, _ = pd.factorize(fingerprints(history))
    none = np.full(len(history), -1)
    recurs = pd.Index(codes).duplicated() & (np.diff(codes, prepend=-1) != 0)
    if not recurs.any():
        return none
    expected = chance_twins(history)
    is_rare = expected < RARE
    recurs &= is_rare
    if recurs.sum() <= 1 + BEYOND_CHANCE * expected[is_rare].sum() / 2:
        return none
    return np.where(np.isin(codes, codes[recurs]), codes, -1)


def _note_stretches(repeats: dict[str, _Repeats], history: History, origin: Origin) -> None:
    stretches = max(
        map(_stretches, repeats.values()), key=lambda each: np.ptp(each[:, :2], 1).max()
    )
    first, last, source = stretches[np.argmax(stretches[:, 1] - stretches[:, 0])]

    def label(row: int) -> str:
        place = f"{origin.unit} {history.table.index[row]}"
        if history.time is None:
            return place
        return f"{history.time[row]}" + ("" if origin.unit == "period" else f" ({place})")

    more = f" It is the longest of {len(stretches):,} such stretches." if stretches[1:].size else ""
    warn(
        f"{origin.name}: for {listing(repeats)}, a stretch repeats an earlier one: the "
        f"{last - first + 1:,} rows from {label(first)} to {label(last)} equal those from "
        f"{label(source)} on.{more} {_CONSEQUENCE}"
    )


def _stretches(repeats: _Repeats) -> Index:
    """A row (first, last, first of the original) for each copied stretch, as positions."""
    firsts, again, sources = repeats
    is_start = np.diff(again, prepend=-2 * WINDOW) > WINDOW
    is_end = np.roll(is_start, -1)
    starts = again[is_start]
    originals = sources[is_start]
    # The first values may last longer in one stretch than in the other; the shorter one counts.
    lengths = np.diff(firsts)
    lead = np.minimum(lengths[starts], lengths[originals])
    lasts = firsts[again[is_end] + WINDOW - 1]
    return np.column_stack([firsts[starts + 1] - lead, lasts, firsts[originals + 1] - lead])
