"""Draw figures that hold for a whole period each, along a schedule's time."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from cases.plots.style import styled_axes
from training import Schedule


def steps(values: pd.Series | np.ndarray) -> np.ndarray:
    """The values with the last one repeated, so that a step plot gives the last period a width."""
    array = np.asarray(values, dtype=float)
    return np.append(array, array[-1])


def time_axis(schedule: Schedule, ax: Axes, label: str) -> np.ndarray | pd.DatetimeIndex:
    """Label the axes, and return the periods' edges: times if evenly spaced, or else positions."""
    index = schedule.periods.index
    styled_axes(ax).set(ylabel=label)
    ax.margins(x=0)
    if not _is_evenly_spaced(index):
        ax.set(xlabel="period")
        return np.arange(len(index) + 1)
    locator = AutoDateLocator(tz=index.tz)
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=index.tz))
    return index.append(index[-1:] + (index[1] - index[0]))


def _is_evenly_spaced(index: pd.Index) -> bool:
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return False
    gaps = np.diff(index.asi8)
    return bool(gaps[0] > 0 and (gaps == gaps[0]).all())
