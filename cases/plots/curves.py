"""How the methods learned."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cases.plots.style import COLOURS, DASHES, GREY, axes, legend_above
from cases.runs.results import Results


def training_curves(results: Results, ax: Axes | None = None) -> Axes:
    """Each trained method's cost on its fixed sample, as a change since the start.

    With a risk target, it is the rate of exceedance there instead. A cross marks a candidate that
    was given up, and a star the start of another kind of set.

    Args:
        results: The result of `run_study`.
        ax: The axes to draw on; by default, new ones.
    """
    ax, chance = axes(ax), results.settings.objective == "chance"
    tables = {method: run.scores for method, run in results.trainings.items() if len(run.scores)}
    for k, (method, scores) in enumerate(tables.items()):
        first = scores.operating_cost.iloc[0]
        change = (scores.operating_cost - first) / max(abs(first), 1e-9)
        values = scores.exceedance_rate if chance else change
        style: dict[str, Any] = {"color": COLOURS[k % len(COLOURS)]}
        for number, name in enumerate(scores.set.unique()):
            line = values[scores.kept & (scores.set == name)]
            label = "" if number else method
            ax.plot(line, ".", linestyle=DASHES[k % len(DASHES)], label=label, **style)
            if number:
                ax.plot(line.head(1), "*", markersize=10, **style)
        ax.plot(values[~scores.kept], "x", alpha=0.6, **style)
    if chance:
        ax.axhline(results.settings.risk, color=GREY, linestyle="--", label="risk target")
    ax.set(xlabel="epoch", ylabel="exceedance rate" if chance else "change in operating cost")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    if tables:
        legend_above(ax, 5)
    return ax
