"""A history at a glance: each resource's output over time, and its errors."""

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from cases.plots.style import BLUE, GREY, RED, axes, legend_above, text
from training import History
from training.data.blocks import thinned
from training.data.steps import in_words
from training.data.zones import zone

MOST_RESOURCES = 12
_POINTS = 400


def history_figure(history: History) -> Figure:
    """A row for each resource. Of many, those with the largest errors are shown."""
    shown = np.sort(np.argsort(-history.errors_mw.std(axis=0))[:MOST_RESOURCES])
    figure = Figure(figsize=(13, 0.6 + 2.1 * len(shown)), layout="constrained")
    grid = figure.subplots(len(shown), 3, squeeze=False, width_ratios=[3, 1, 1.3])
    time, sample = history.time, thinned(history, 2000)
    if time is not None and time.tz is not None:
        time = time.tz_convert(zone(history.timezone)).tz_localize(None)
    for row, j in zip(grid, shown, strict=True):
        over_time, against, by_hour = map(axes, row)
        forecast, errors = history.forecast_mw[:, j], history.errors_mw[:, j]
        means = _means(pd.DataFrame({"forecast": forecast, "actual": forecast + errors}, time))
        for name, colour in (("forecast", BLUE), ("actual", RED)):
            over_time.plot(means.index, means[name], color=colour, linewidth=0.9, label=name)
        over_time.set(ylabel=f"{text(history.resources[j], 20)} (MW)")
        x = sample.forecast_mw[:, j]
        against.scatter(x, x + sample.errors_mw[:, j], s=4, color=GREY, alpha=0.5, linewidths=0)
        against.axline((0, 0), slope=1, color=BLUE, linewidth=0.9)
        against.set(xlabel="forecast (MW)", ylabel="actual (MW)")
        if time is None:
            by_hour.hist(errors, bins=40, color=GREY)
            by_hour.set(xlabel="error (MW)", ylabel="periods")
            continue
        if (days := (means.index[-1] - means.index[-2]).days if len(means) > 1 else 0) > 0:
            over_time.set(xlabel=f"means over {in_words(86_400 * days)}")
        over_time.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
        low, mid, high = (pd.Series(errors).groupby(time.hour).quantile(q) for q in (0.1, 0.5, 0.9))
        by_hour.fill_between(mid.index, low, high, color=GREY, alpha=0.4, lw=0, label="10% to 90%")
        by_hour.plot(mid.index, mid, color=BLUE, label="median")
        by_hour.set(xlabel="hour of the day", ylabel="error (MW)", xticks=range(0, 24, 6))
    legend_above(grid[0, 0])
    if time is not None:
        legend_above(grid[0, 2])
    return figure


def _means(table: pd.DataFrame) -> pd.DataFrame:
    """Over whole days if the history is long. A gap in it stays a gap in the line."""
    if not isinstance(table.index, pd.DatetimeIndex):
        width = 1 + len(table) // _POINTS
        return table.groupby(table.index // width * width).mean()
    days = (table.index.max() - table.index.min()).days
    return table.resample(f"{1 + days // _POINTS}D").mean() if days > 30 else table
