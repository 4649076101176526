"""Blocks of time. Errors an hour apart are alike, so splits and resampling keep blocks whole."""

import numpy as np

from pomodel import InputError
from sensitivity.sparse import Index, Mask
from training.data.checks.repeats import with_copies
from training.data.history import History, horizons_of, timeline_of, with_timeline
from training.data.steps import DAY, HOUR

_LENGTHS = ((7 * DAY, 16), (DAY, 8))
"""A block is a week, or else a day, if the history spans at least this many of them."""

GAP_HOURS = 6

_LEAST_LEFT = 0.1
"""The share of the training rows that must be left once the copies of held rows are taken out."""


def blocks(history: History, fewest: int = 0) -> Index:
    """A block number for each row: weeks, days, or else 16 equal runs of rows."""
    if history.time is not None:
        seconds = _seconds(history)
        for length, needed in _LENGTHS:
            names, number = np.unique(seconds // length, return_inverse=True)
            if len(names) >= (fewest or needed):
                return number
    return np.arange(len(history)) * min(16, len(history)) // len(history)


def split(
    history: History, every: int, offset: int = -1, gap_hours: float = GAP_HOURS
) -> tuple[History, History]:
    """(rest, held out), holding out one of `every` blocks.

    The neighbours of the held rows go to neither part, and nor do their copies.
    """
    held = blocks(history) % every == offset % every
    rest = ~_near(history, held, gap_hours) if gap_hours else ~held
    if not held.any() or not rest.any():
        raise InputError(f"{len(history)} rows are too few to set some of them aside.")
    known = with_copies(history, held)
    if (rest & ~known).sum() <= _LEAST_LEFT * rest.sum():
        raise InputError(
            "Nearly all rows of the history are copies of others, so none can be set aside to "
            "test on. Remove the copies."
        )
    past = history.take(rest & ~known)
    future = history.take(held)
    timeline = timeline_of(history)
    if timeline is not None:  # No held-out actual may reach the rest, even as an earlier error.
        past = with_timeline(past, timeline.hiding(history.take(known).time))
    return past, future


def _near(history: History, held: Mask, gap_hours: float) -> Mask:
    """The held rows, the rows next to them, and those within `gap_hours` of one."""
    near = np.convolve(held, [1, 1, 1])[1:-1] > 0
    if history.time is not None and held.any():
        seconds = _seconds(history)
        marks = np.sort(seconds[held])
        # Short histories have short blocks, and the gap must leave most of them standing.
        gap = min(gap_hours * HOUR, np.ptp(seconds) / 100)
        near |= marks.searchsorted(seconds + gap, "right") > marks.searchsorted(seconds - gap)
    return near


def _seconds(history: History) -> Index:
    """Seconds since midnight, in UTC if there is a zone, before the first row."""
    assert history.time is not None
    seconds = history.time.as_unit("s").asi8
    return seconds - seconds.min() // DAY * DAY


def thinned(history: History, most: int, horizon: int = 1) -> History:
    """One row, or one whole horizon, from each of `most` equal stretches.

    Even steps might always hit the same hour.
    """
    groups = groups_of(history, horizon)
    if len(groups) <= most:
        return history
    edges = np.arange(most + 1) * len(groups) // most
    chosen = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    return history.take(np.concatenate([groups[k] for k in chosen]))


def groups_of(history: History, horizon: int) -> list[Index] | Index:
    """The rows of each horizon."""
    return np.arange(len(history))[:, None] if horizon == 1 else horizons_of(history, horizon).rows
