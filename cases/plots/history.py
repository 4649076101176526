"""A history at a glance: each resource's output over time, and its errors."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from cases.plots.style import BLUE, GREY, RED, label_of, legend_above, styled_axes
from sensitivity.core import Array
from training import History
from training.data.blocks import stratified_sample
from training.data.steps import in_words
from training.data.zones import zone

MAX_RESOURCES = 12
_POINTS = 400


def history_figure(history: History) -> Figure:
    """A row for each resource. Of many, those with the largest errors are shown."""
    shown = np.sort(np.argsort(-history.errors_mw.std(axis=0))[:MAX_RESOURCES])
    figure = Figure(figsize=(13, 0.6 + 2.1 * len(shown)), layout="constrained")
    grid = figure.subplots(len(shown), 3, squeeze=False, width_ratios=[3, 1, 1.3])
    sample = stratified_sample(history, 2000)
    time = history.time
    if time is not None and time.tz is not None:
        time = time.tz_convert(zone(history.timezone)).tz_localize(None)
    for row, column in zip(grid, shown, strict=True):
        left, middle, right = map(styled_axes, row)
        forecast = history.forecast_mw[:, column]
        errors = history.errors_mw[:, column]
        _draw_output(left, pd.DataFrame({"forecast": forecast, "actual": forecast + errors}, time))
        left.set(ylabel=f"{label_of(history.resources[column], 20)} (MW)")
        _draw_scatter(middle, sample.forecast_mw[:, column], sample.errors_mw[:, column])
        if time is None:
            right.hist(errors, bins=40, color=GREY)
            right.set(xlabel="error (MW)", ylabel="periods")
        else:
            _draw_errors_by_hour(right, errors, time)
    legend_above(grid[0, 0])
    if time is not None:
        legend_above(grid[0, 2])
    return figure


def _draw_output(ax: Axes, output: pd.DataFrame) -> None:
    means = _means(output)
    ax.plot(means.index, means.forecast, color=BLUE, linewidth=0.9, label="forecast")
    ax.plot(means.index, means.actual, color=RED, linewidth=0.9, label="actual")
    if isinstance(means.index, pd.DatetimeIndex):
        days = (means.index[-1] - means.index[-2]).days if len(means) > 1 else 0
        if days > 0:
            ax.set(xlabel=f"means over {in_words(86_400 * days)}")
        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))


def _draw_scatter(ax: Axes, forecast: Array, errors: Array) -> None:
    ax.scatter(forecast, forecast + errors, s=4, color=GREY, alpha=0.5, linewidths=0)
    ax.axline((0, 0), slope=1, color=BLUE, linewidth=0.9)
    ax.set(xlabel="forecast (MW)", ylabel="actual (MW)")


def _draw_errors_by_hour(ax: Axes, errors: Array, time: pd.DatetimeIndex) -> None:
    by_hour = pd.Series(errors).groupby(time.hour)
    low = by_hour.quantile(0.1)
    high = by_hour.quantile(0.9)
    ax.fill_between(low.index, low, high, color=GREY, alpha=0.4, lw=0, label="10% to 90%")
    ax.plot(low.index, by_hour.median(), color=BLUE, label="median")
    ax.set(xlabel="hour of the day", ylabel="error (MW)", xticks=range(0, 24, 6))


def _means(table: pd.DataFrame) -> pd.DataFrame:
    """Average a long history to a few hundred points, over whole days. A gap stays a gap."""
    if not isinstance(table.index, pd.DatetimeIndex):
        width = 1 + len(table) // _POINTS
        return table.groupby(table.index // width * width).mean()
    days = (table.index.max() - table.index.min()).days
    return table.resample(f"{1 + days // _POINTS}D").mean() if days > 30 else table
