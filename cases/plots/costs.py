"""Methods against each other."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from cases.plots.style import (
    BLUE,
    COLOURS,
    COST,
    GREY,
    ORANGE,
    PINK,
    RED,
    SKY,
    exceedance_words,
    legend_above,
    styled_axes,
    thousands,
)
from cases.runs.formatting import PART_NAMES
from cases.runs.results import Results, is_redispatched
from pomodel.formulation.objective import ADDED_COST
from training.scoring.comparison import FLOOR, solved_by_all
from training.scoring.outcomes import COST_PARTS

_MARKERS = "osD^vP*Xh"


def cost_boxes(results: Results, ax: Axes | None = None) -> Axes:
    """Each method's costs over the test contexts. Whiskers reach 1.5 times the box's length.

    Args:
        results: The result of `run_study`.
        ax: The axes to draw on; by default, new ones.

    Examples:
        ```python
        ax = plots.cost_boxes(results)
        ax.figure.savefig("costs.png")
        ```
    """
    ax = styled_axes(ax)
    solved = solved_by_all(results.outcomes)
    costs = [table.operating_cost[solved] for table in results.outcomes.values()]
    places = np.arange(len(costs))
    ax.boxplot(
        costs,
        positions=places,
        orientation="horizontal",
        showfliers=False,
        widths=0.6,
        medianprops={"color": BLUE, "linewidth": 2},
        label="median",
    )
    ax.plot(results.table.operating_cost, places, "D", color=RED, label="mean")
    ax.set_yticks(places, list(results.outcomes))
    ax.set(xlabel=f"out-of-sample {COST}", ylim=(len(costs) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(thousands)
    legend_above(ax)
    return ax


def cost_parts(results: Results, ax: Axes | None = None) -> Axes:
    """Each method's mean operating cost, split into its parts.

    Args:
        results: The result of `run_study`.
        ax: The axes to draw on; by default, new ones.
    """
    ax = styled_axes(ax)
    table = results.table
    left = np.zeros(len(table))
    colours = dict(zip(COST_PARTS, (BLUE, SKY, ORANGE, RED), strict=True))
    if ADDED_COST in table:
        colours[ADDED_COST] = PINK
    for part, colour in colours.items():
        label = PART_NAMES[part] if is_redispatched(table) else part.removesuffix("_cost")
        bars = ax.barh(
            table.index, table[part], left=left, color=colour, edgecolor="white", label=label
        )
        left = left + table[part].to_numpy()
    ax.bar_label(bars, [f"{cost:,.0f}" for cost in left], padding=3, fontsize=9)
    if FLOOR in table and is_redispatched(table):
        ax.axvline(table[FLOOR].iloc[0], color="black", linestyle=":", label="perfect foresight")
    ax.set(
        xlabel=f"mean {COST}",
        ylim=(len(table) - 0.5, -0.5),
        xlim=(min(0, left.min()), 1.16 * max(left.max(), 1)),
    )
    ax.xaxis.set_major_formatter(thousands)
    ax.locator_params(axis="x", nbins=6)
    legend_above(ax, 6)
    return ax


def cost_against_risk(results: Results, ax: Axes | None = None) -> Axes:
    """Mean operating cost against the rate of exceedance. Towards the lower left is better.

    Args:
        results: The result of `run_study`.
        ax: The axes to draw on; by default, new ones.
    """
    ax = styled_axes(ax)
    for k, (method, row) in enumerate(results.table.iterrows()):
        ax.plot(
            row.exceedance_rate,
            row.operating_cost,
            color=COLOURS[k % len(COLOURS)],
            marker=_MARKERS[k % len(_MARKERS)],
            linestyle="",
            markersize=9,
            alpha=0.8,
            label=method,
        )
    if results.settings.objective == "chance":
        ax.axvline(results.settings.risk, color=GREY, linestyle="--", label="risk target")
    elif not results.table.exceedance_rate.any():  # Or the axis would show negative rates.
        ax.set_xlim(-0.0005, 0.01)
    ax.set(xlabel=f"how often {exceedance_words(results.settings)}", ylabel=f"mean {COST}")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.yaxis.set_major_formatter(thousands)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)
    return ax
