"""A schedule over time: generation, reserves, prices and the lines that bind."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cases.plots.horizons import commitment, ramps, stored_energy
from cases.plots.periods import steps, time_axis
from cases.plots.style import (
    BLUE,
    COLOURS,
    DASHES,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    RED,
    SKY,
    label_of,
    legend_above,
)
from pomodel import checks
from pomodel.formulation.wording import line_name
from pomodel.network.system import layout_of
from training import Schedule
from training.operation.schedule import binding_outages

MAX_GENERATORS = 8
MAX_LINES = 6
_GENERATOR_COLOURS = (BLUE, ORANGE, PINK, SKY, RED, "#F0E442", "#332288", "#882255")

Panel = Callable[[Schedule, Axes], None]


def day(schedule: Schedule) -> Figure:
    """Generation, reserves, prices and lines, one above the other.

    The commitment, the stored energy and the ramps that bind follow, if there are any.

    Args:
        schedule: The result of `Policy.dispatch`.

    Examples:
        ```python
        figure = plots.day(policy.dispatch(system, tomorrow))
        ```
    """
    import matplotlib.pyplot as plt

    checks.instance(schedule, Schedule, "schedule", "plots.day(policy.dispatch(system, contexts))")
    shown = panels(schedule)
    size = (8, 2.5 * len(shown))
    figure, rows = plt.subplots(len(shown), figsize=size, sharex=True, layout="constrained")
    for panel, ax in zip(shown, rows, strict=True):
        panel(schedule, ax)
    return figure


def panels(schedule: Schedule) -> list[Panel]:
    """The drawing functions that have something to show for a schedule."""
    shown: list[Panel] = [generation, reserves, prices, lines]
    if (schedule.on == 0).any(axis=None):
        shown.append(commitment)
    if schedule.energy_mwh.notna().any(axis=None):
        shown.append(stored_energy)
    if len(schedule.ramps):
        shown.append(ramps)
    return shown


def generation(schedule: Schedule, ax: Axes) -> None:
    """Stack the largest generators by name, the rest together, and the wind and sun in use."""
    planned = schedule.dispatch_mw.clip(lower=0)
    largest = planned.mean().nlargest(MAX_GENERATORS)
    named = largest.index[largest > 1e-6]
    layers = {label_of(name): planned[name] for name in named}
    colours = list(_GENERATOR_COLOURS[: len(layers)])
    others = planned.sum(axis=1, skipna=False) - planned[named].sum(axis=1)
    if others.max() > 1e-6:
        layers["other generators"] = others
        colours.append("#bbbbbb")
    kinds = np.array([resource.kind for resource in schedule.system.resources])
    forecast = schedule.resources.forecast_mw.to_numpy()
    used = forecast - schedule.resources.curtailment_mw.to_numpy()
    layers["wind and sun"] = used[:, np.isin(kinds, ["wind", "solar"])].sum(axis=1)
    colours.append(GREEN)

    edges = time_axis(schedule, ax, "MW")
    stack = [steps(layer) for layer in layers.values()]
    ax.stackplot(edges, stack, labels=list(layers), colors=colours, step="post", lw=0)
    demand = schedule.periods.demand_mw + forecast[:, kinds == "load"].sum(axis=1)
    ax.step(edges, steps(demand), where="post", color="black", linewidth=1.2, label="demand")
    if not schedule.energy_mwh.empty:
        charging = schedule.dispatch_mw[schedule.energy_mwh.columns].clip(upper=0).sum(axis=1)
        ax.fill_between(edges, steps(charging), step="post", color=GREY, lw=0, label="charging")
    legend_above(ax)


def reserves(schedule: Schedule, ax: Axes) -> None:
    """Draw the reserves over the sum of the intervals. Upward is what generators must add."""
    table = schedule.resources
    sign = layout_of(schedule.system).sign
    at_lower = sign * (table.forecast_mw - table.lower_mw).to_numpy()
    at_upper = sign * (table.forecast_mw - table.upper_mw).to_numpy()
    low = steps(np.minimum(at_lower, at_upper).sum(axis=1))
    high = steps(np.maximum(at_lower, at_upper).sum(axis=1))
    up = steps(schedule.reserve_up_mw.sum(axis=1, skipna=False))
    down = steps(schedule.reserve_down_mw.sum(axis=1, skipna=False))

    edges = time_axis(schedule, ax, "MW to make up")
    ax.fill_between(edges, low, high, step="post", color=SKY, alpha=0.4, lw=0, label="intervals")
    ax.step(edges, up, where="post", color=BLUE, label="up reserve")
    ax.step(edges, -down, where="post", color=RED, label="down reserve")
    if "actual_mw" in table:
        real = steps((table.forecast_mw - table.actual_mw).to_numpy() @ sign)
        ax.step(edges, real, where="post", color="black", linewidth=0.8, label="what happened")
    ax.axhline(0, color=GREY, linewidth=0.6)
    legend_above(ax)


def prices(schedule: Schedule, ax: Axes) -> None:
    """Draw the median and the range of the locational marginal prices."""
    price = schedule.price
    low = steps(price.min(axis=1))
    high = steps(price.max(axis=1))
    edges = time_axis(schedule, ax, r"price (\$/MWh)")
    ax.fill_between(edges, low, high, step="post", color=SKY, alpha=0.4, lw=0, label="all buses")
    ax.step(edges, steps(price.median(axis=1)), where="post", color=BLUE, label="median bus")
    ax.ticklabel_format(axis="y", useOffset=False)
    if price.notna().any(axis=None) and np.nanmax(high) - np.nanmin(low) < 1:
        ax.set_ylim(np.nanmin(low) - 1, np.nanmax(high) + 1)
    legend_above(ax)


def lines(schedule: Schedule, ax: Axes) -> None:
    """Draw the loading of the lines that bind most often, or else of the three that come nearest.

    A line that binds after an outage gets a mark in each period in which it does.
    """
    loading = 100 * schedule.loading
    pairs = binding_outages(schedule.outages).index[: MAX_LINES // 2]
    periods_binding = (loading > 100 - 1e-4).sum()
    shown = periods_binding[periods_binding > 0].nlargest(MAX_LINES - len(pairs)).index
    if not len(shown):
        shown = loading.max().nlargest(3).index

    edges = time_axis(schedule, ax, "worst-case loading (%)")
    outages = schedule.outages
    for k, (line, outage) in enumerate(pairs):
        rows = outages[(outages.line == line) & (outages.outage == outage)]
        # Each pair has its own place within a period, so that marks do not hide each other.
        offset = (k + 1) / (len(pairs) + 1) * (edges[1] - edges[0])
        ax.plot(
            edges[rows.index] + offset,
            100 * rows.worst_flow_mw / rows.limit_mw,
            "os^"[k],
            markersize=4,
            color=COLOURS[len(shown) + k],
            label=label_of(f"{line} after the loss of {outage}", 40),
        )
    for k, name in enumerate(shown):
        ax.step(
            edges,
            steps(loading[name]),
            where="post",
            color=COLOURS[k],
            linestyle=DASHES[k % len(DASHES)],
            label=label_of(line_name(layout_of(schedule.system), name)),
        )
    ax.axhline(100, color=GREY, linewidth=0.6, label="limit")
    bottom, top = ax.get_ylim()
    ax.set_ylim(min(bottom, 90), max(top, 105))
    legend_above(ax, 3 if len(pairs) else 4)
