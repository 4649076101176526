"""How the methods learned."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cases.plots.style import COLOURS, DASHES, GREY, legend_above, styled_axes
from cases.runs.results import Results


def training_curves(results: Results, ax: Axes | None = None) -> Axes:
    """Each trained method's cost on its fixed sample, as a change since the start.

    With a risk target, it is the rate of exceedance there instead. A cross marks a candidate that
    was given up, and a star the start of another kind of set.

    Args:
        results: The result of `run_study`.
        ax: The axes to draw on; by default, new ones.
    """
    ax = styled_axes(ax)
    has_risk_target = results.settings.objective == "chance"
    tables = {method: run.scores for method, run in results.trainings.items() if len(run.scores)}
    for k, (method, scores) in enumerate(tables.items()):
        values = scores.exceedance_rate if has_risk_target else _change(scores.operating_cost)
        colour = COLOURS[k % len(COLOURS)]
        dash = DASHES[k % len(DASHES)]
        for stage, kind in enumerate(scores.set.unique()):
            line = values[scores.kept & (scores.set == kind)]
            ax.plot(line, ".", color=colour, linestyle=dash, label=method if stage == 0 else "")
            if stage > 0:
                ax.plot(line.head(1), "*", color=colour, markersize=10)
        ax.plot(values[~scores.kept], "x", color=colour, alpha=0.6)
    if has_risk_target:
        ax.axhline(results.settings.risk, color=GREY, linestyle="--", label="risk target")
    ax.set_xlabel("epoch")
    ax.set_ylabel("exceedance rate" if has_risk_target else "change in operating cost")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    if tables:
        legend_above(ax, 5)
    return ax


def _change(costs: pd.Series) -> pd.Series:
    """Each cost's difference to the first, as a share of the first."""
    first = costs.iloc[0]
    return (costs - first) / max(abs(first), 1e-9)
