"""Recognise a period by its values, where it has no time or has been given another."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sensitivity.sparse import Array, Index, Mask
from training.data.history import History, demand_of

RARE = 0.05
"""A row is distinctive if chance is expected to give fewer others than this with its values."""

_ODD = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_PER_MW = 10_000


def fingerprints(history: History) -> NDArray[np.uint64]:
    """A hash of each row's total demand, forecasts and errors. Policy files store these."""
    hashes = np.zeros(len(history), dtype=np.uint64)
    for column in _whole_numbers(history).T:
        hashes = (hashes + column.astype(np.uint64)) * _ODD
        hashes ^= hashes >> _HALF
    return hashes


def chance_twins(history: History) -> Array:
    """How many rows would have each row's values by chance. It is infinite without any error.

    Only a row's three rarest values count, since columns such as those of solar farms move
    together. Columns that follow from each other, such as a demand and its forecast, count once.
    """
    codes = [pd.factorize(column)[0] for column in _whole_numbers(history).T]
    distinct = {each.tobytes(): each for each in codes}.values()
    shares = np.column_stack([np.bincount(each)[each] / len(history) for each in distinct])
    expected = len(history) * np.sort(shares)[:, :3].prod(axis=1)
    return np.where(history.errors_mw.any(axis=1), expected, np.inf)


def is_distinctive(history: History) -> Mask:
    """The rows whose values identify them, unlike those of a night or of a calm."""
    return chance_twins(history) < RARE


def _whole_numbers(history: History) -> Index:
    """Rounded, so that the last bits of a float do not matter."""
    values = np.column_stack([demand_of(history).total_mw, history.forecast_mw, history.errors_mw])
    return np.rint(values * _PER_MW).astype(np.int64)
