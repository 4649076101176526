"""Rows that were copied from others. A split must not put a copy opposite its original.

A stretch is found for each resource alone, by hashing windows of its rows. A single row counts as
a copy only if all its values recur, and chance cannot explain that.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pomodel.errors import listing, warn
from sensitivity.core import Array, Index, Mask
from training.data.fingerprints import HASH_MULTIPLIER, RARE, expected_matches, fingerprints
from training.data.history import History, provenance_of
from training.data.origin import Origin
from training.data.steps import seconds_of

WINDOW = 16
DISTINCT = 12
"""A copy repeats `WINDOW` changes of (forecast, actual), among `DISTINCT` different pairs."""

BEYOND_CHANCE = 10
"""Single rows are copies if so many times more of them recur than chance would give, plus one."""

_CONSEQUENCE = "A row is not trained on where its copy is tested."


class _Repeats(NamedTuple):
    """One resource's repeated windows. A run is a sequence of rows with the same values.

    `firsts` has the first row of each run. The windows that begin at the runs `again` repeat those
    that begin at the runs `sources`.
    """

    firsts: Index
    again: Index
    sources: Index


def find_copies(history: History, origin: Origin) -> pd.DataFrame | None:
    """Find and warn of the `copies` of a `Provenance`. `history` is in order of time."""
    repeats = {}
    for j, name in enumerate(history.resources):
        found = _find_repeats(history.forecast_mw[:, j], history.errors_mw[:, j])
        if len(found.again):
            repeats[name] = found
    groups = [_groups(each, len(history)) for each in repeats.values()]
    single = _single_rows(history)
    if repeats:
        _warn_of_stretches(repeats, history, origin)
    elif single.max() >= 0:
        again = history.table.index[(single >= 0) & pd.Index(single).duplicated()]
        warn(f"{origin.name}: earlier values recur in {origin.rows(again)}. {_CONSEQUENCE}")
    else:
        return None
    return _list_groups([*groups, single], _keys(history))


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


def _list_groups(groupings: list[Index], keys: Index) -> pd.DataFrame:
    """A key and a group for each member of a group. A grouping gives each row a number, or −1."""
    groups = np.array(groupings)
    grouping, row = np.nonzero(groups >= 0)
    return pd.DataFrame({"key": keys[row], "group": groups[grouping, row] + grouping * len(keys)})


def _find_repeats(forecast: Array, error: Array) -> _Repeats:
    """The windows of one resource whose rolling hash has occurred before."""
    pairs = pd.DataFrame({"forecast": forecast, "error": error})
    hashes = pd.util.hash_pandas_object(pairs, index=False).to_numpy()
    # A night or an outage counts as one value, so a flat stretch is never a copy.
    firsts = np.flatnonzero(np.r_[True, hashes[1:] != hashes[:-1]])
    if len(firsts) <= WINDOW:
        return _Repeats(firsts, firsts[:0], firsts[:0])
    windows = sliding_window_view(hashes[firsts], WINDOW)
    keys = np.zeros(len(windows), dtype=np.uint64)
    for column in windows.T:
        keys = keys * HASH_MULTIPLIER + column
    codes, _ = pd.factorize(keys)
    is_new = ~pd.Index(codes).duplicated()
    has_errors = sliding_window_view(error[firsts] != 0, WINDOW).any(axis=1)
    again = np.flatnonzero(~is_new & has_errors)
    ordered = np.sort(windows[again], axis=1)
    distinct_pairs = 1 + np.count_nonzero(np.diff(ordered), axis=1)
    again = again[distinct_pairs >= DISTINCT]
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
    """A number that each row shares with its single copies, or −1. A run of equal rows has none."""
    codes, _ = pd.factorize(fingerprints(history))
    none = np.full(len(history), -1)
    recurs = pd.Index(codes).duplicated() & (np.diff(codes, prepend=-1) != 0)
    if not recurs.any():
        return none
    expected = expected_matches(history)
    is_rare = expected < RARE
    recurs &= is_rare
    if recurs.sum() <= 1 + BEYOND_CHANCE * expected[is_rare].sum() / 2:
        return none
    return np.where(np.isin(codes, codes[recurs]), codes, -1)


def _warn_of_stretches(repeats: dict[str, _Repeats], history: History, origin: Origin) -> None:
    """Warn of the longest stretch that any resource repeats."""
    stretches = max(map(_stretches, repeats.values()), key=lambda each: each.rows.max())
    first, rows, source = stretches.loc[stretches.rows.idxmax()]

    def label(row: int) -> str:
        place = f"{origin.unit} {history.table.index[row]}"
        if history.time is None:
            return place
        if origin.unit == "period":
            return str(history.time[row])
        return f"{history.time[row]} ({place})"

    more = ""
    if len(stretches) > 1:
        more = f" It is the longest of {len(stretches):,} such stretches."
    warn(
        f"{origin.name}: for {listing(repeats)}, a stretch repeats an earlier one: the "
        f"{rows:,} rows from {label(first)} to {label(first + rows - 1)} equal those from "
        f"{label(source)} on.{more} {_CONSEQUENCE}"
    )


def _stretches(repeats: _Repeats) -> pd.DataFrame:
    """The first row of each copied stretch, its number of rows, and the first of its original."""
    firsts, again, sources = repeats
    is_start = np.diff(again, prepend=-2 * WINDOW) > WINDOW
    is_end = np.roll(is_start, -1)
    starts = again[is_start]
    originals = sources[is_start]
    # The first values may last longer in one stretch than in the other; the shorter one counts.
    lengths = np.diff(firsts)
    lead = np.minimum(lengths[starts], lengths[originals])
    lasts = firsts[again[is_end] + WINDOW - 1]
    first = firsts[starts + 1] - lead
    source = firsts[originals + 1] - lead
    return pd.DataFrame({"first": first, "rows": lasts - first + 1, "source": source})
