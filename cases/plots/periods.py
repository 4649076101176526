"""Draw figures that hold for a whole period each, along a schedule's time."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from cases.plots.style import axes
from training import Schedule


def steps(values: pd.Series | np.ndarray) -> np.ndarray:
    """The last value twice, so that the last period has a width too."""
    array = np.asarray(values, dtype=float)
    return np.append(array, array[-1])


def time_axis(schedule: Schedule, ax: Axes, label: str) -> np.ndarray | pd.DatetimeIndex:
    """The edges of the periods. Times that are not evenly spaced give way to positions."""
    index = schedule.periods.index
    axes(ax).set(ylabel=label)
    ax.margins(x=0)
    gaps = np.diff(index) if isinstance(index, pd.DatetimeIndex) else np.zeros(0)
    if not len(gaps) or (gaps != gaps[0]).any() or index[1] <= index[0]:
        ax.set(xlabel="period")
        return np.arange(len(index) + 1)
    locator = AutoDateLocator(tz=index.tz)
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=index.tz))
    return index.append(index[-1:] + gaps[0])
