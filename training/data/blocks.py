"""Blocks of time. Errors an hour apart are alike, so splits and resampling keep blocks whole."""

import numpy as np

from pomodel import InputError
from sensitivity.core import Index, Mask
from training.data.copies import with_copies
from training.data.history import History, horizons_of, timeline_of, with_timeline
from training.data.steps import DAY, HOUR, seconds_of

GAP_HOURS = 6

_BLOCK_LENGTHS = ((7 * DAY, 16), (DAY, 8))
"""A block is a week, or else a day, if the history spans at least this many of them."""

_MIN_SHARE_LEFT = 0.1
"""The share of the training rows that must be left once the copies of held rows are taken out."""


def blocks(history: History, fewest: int = 0) -> Index:
    """A block number for each row: weeks, days, or else 16 equal runs of rows."""
    if history.time is not None:
        seconds = _elapsed_seconds(history)
        for length, needed in _BLOCK_LENGTHS:
            distinct, numbers = np.unique(seconds // length, return_inverse=True)
            if len(distinct) >= (fewest or needed):
                return numbers
    return np.arange(len(history)) * min(16, len(history)) // len(history)


def split(
    history: History, every: int, offset: int = -1, gap_hours: float = GAP_HOURS
) -> tuple[History, History]:
    """Hold out one of `every` blocks, and return the rest and then the held-out part.

    The neighbours of the held rows go to neither part, and nor do their copies.
    """
    is_held = blocks(history) % every == offset % every
    is_apart = ~_is_near(history, is_held, gap_hours) if gap_hours else ~is_held
    if not is_held.any() or not is_apart.any():
        raise InputError(f"{len(history)} rows are too few to set some of them aside.")
    is_hidden = with_copies(history, is_held)
    is_kept = is_apart & ~is_hidden
    if is_kept.sum() <= _MIN_SHARE_LEFT * is_apart.sum():
        raise InputError(
            "Nearly all rows of the history are copies of others, so none can be set aside to "
            "test on. Remove the copies."
        )
    rest = history.take(is_kept)
    timeline = timeline_of(history)
    if history.time is not None and timeline is not None:
        # No held-out actual may reach the rest, even as an earlier error.
        rest = with_timeline(rest, timeline.without_errors_at(history.time[is_hidden]))
    return rest, history.take(is_held)


def stratified_sample(history: History, most: int, horizon: int = 1) -> History:
    """A stratified sample: one row, or one whole horizon, from each of `most` equal stretches.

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
    if horizon == 1:
        return np.arange(len(history))[:, None]
    return horizons_of(history, horizon).rows


def _is_near(history: History, is_held: Mask, gap_hours: float) -> Mask:
    """The held rows, the rows next to them, and those within `gap_hours` of one."""
    is_near = np.convolve(is_held, [1, 1, 1])[1:-1] > 0
    if history.time is None:
        return is_near
    seconds = _elapsed_seconds(history)
    held = np.sort(seconds[is_held])
    # Short histories have short blocks, and the gap must leave most of them standing.
    gap = min(gap_hours * HOUR, np.ptp(seconds) / 100)
    held_within_gap = held.searchsorted(seconds + gap, "right") - held.searchsorted(seconds - gap)
    return is_near | (held_within_gap > 0)


def _elapsed_seconds(history: History) -> Index:
    """The seconds since the midnight before the first row, in UTC if there is a zone."""
    seconds = seconds_of(history.time)
    return seconds - seconds.min() // DAY * DAY
