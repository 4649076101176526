"""Recognise a period by its values, where it has no time or has been given another."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sensitivity.core import Array, Index, Mask
from training.data.history import History, demand_of

RARE = 0.05
"""A row is distinctive if chance is expected to give fewer others than this with its values."""

HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""2⁶⁴ over the golden ratio, as in Fibonacci hashing."""

_HALF_THE_BITS = np.uint64(32)
_STEPS_PER_MW = 10_000


def fingerprints(history: History) -> NDArray[np.uint64]:
    """A hash of each row's total demand, forecasts and errors. Policy files store these."""
    hashes = np.zeros(len(history), dtype=np.uint64)
    for column in _rounded_values(history).T:
        hashes = (hashes + column.astype(np.uint64)) * HASH_MULTIPLIER
        hashes ^= hashes >> _HALF_THE_BITS
    return hashes


def expected_matches(history: History) -> Array:
    """How many rows would have each row's values by chance. It is infinite without any error.

    Only a row's three rarest values count, since columns such as those of solar farms move
    together. Columns that follow from each other, such as a demand and its forecast, count once.
    """
    frequencies = {}
    for column in _rounded_values(history).T:
        codes, _ = pd.factorize(column)
        frequencies[codes.tobytes()] = np.bincount(codes)[codes] / len(history)
    rarest = np.sort(np.column_stack(list(frequencies.values())))[:, :3]
    expected = len(history) * rarest.prod(axis=1)
    return np.where(history.errors_mw.any(axis=1), expected, np.inf)


def is_distinctive(history: History) -> Mask:
    """The rows whose values identify them, unlike those of a night or of a calm."""
    return expected_matches(history) < RARE


def _rounded_values(history: History) -> Index:
    """Each row's values as whole numbers, so that the last bits of a float do not matter."""
    values = np.column_stack([demand_of(history).total_mw, history.forecast_mw, history.errors_mw])
    return np.rint(values * _STEPS_PER_MW).astype(np.int64)
