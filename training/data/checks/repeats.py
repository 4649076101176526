"""Stretches that were copied from an earlier one, found by hashing windows in linear time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from pomodel.errors import listing, warn
from training.data.origin import Origin

WINDOW = 16
DISTINCT = 12
"""A copy repeats `WINDOW` changes of (forecast, actual), among `DISTINCT` different pairs."""

_ODD = np.uint64(0x9E3779B97F4A7C15)


def note_repeats(table: pd.DataFrame, resources: Sequence[str], origin: Origin) -> None:
    found = {name: _copies(table[[f"{name}_forecast", f"{name}_actual"]]) for name in resources}
    found = {name: copies for name, copies in found.items() if len(copies)}
    if not found:
        return
    copies = max(found.values(), key=lambda each: (each[:, 1] - each[:, 0]).max())
    first, last, source = copies[np.argmax(copies[:, 1] - copies[:, 0])]

    def label(row: int) -> str:
        place = f"{origin.unit} {table.index[row]}"
        if "time" not in table:
            return place
        return f"{table.time.iloc[row]}" + ("" if origin.unit == "period" else f" ({place})")

    more = f" It is the longest of {len(copies):,} such stretches." if len(copies) > 1 else ""
    warn(
        f"{origin.name}: for {listing(found)}, a stretch repeats an earlier one: the "
        f"{last - first + 1:,} rows from {label(first)} to {label(last)} equal those from "
        f"{label(source)} on.{more} A copy leaks between training and test, so remove it."
    )


def _copies(pairs: pd.DataFrame) -> np.ndarray:
    """A row (first, last, first of the original) for each copy, as positions."""
    hashes = pd.util.hash_pandas_object(pairs, index=False).to_numpy()
    # A night or an outage counts as one value, so a flat stretch is never a copy.
    changes = np.flatnonzero(np.r_[True, hashes[1:] != hashes[:-1]])
    if len(changes) <= WINDOW:
        return np.empty((0, 3), dtype=int)
    windows = sliding_window_view(hashes[changes], WINDOW)
    keys = np.zeros(len(windows), dtype=np.uint64)
    for column in windows.T:
        keys = keys * _ODD + column
    codes, _ = pd.factorize(keys)
    is_new = ~pd.Index(codes).duplicated()
    again = np.flatnonzero(~is_new)
    ordered = np.sort(windows[again], axis=1)
    again = again[(ordered[:, 1:] != ordered[:, :-1]).sum(axis=1) + 1 >= DISTINCT]
    starts = again[np.diff(again, prepend=-2 * WINDOW) > WINDOW]
    ends = again[np.diff(again, append=len(windows) + 2 * WINDOW) > WINDOW] + WINDOW - 1
    sources = np.flatnonzero(is_new)[codes[starts]]
    # The first values may last longer in one stretch than in the other; the shorter one counts.
    lead = np.minimum(*(changes[k + 1] - changes[k] for k in (starts, sources)))
    return np.column_stack([changes[starts + 1] - lead, changes[ends], changes[sources + 1] - lead])
