"""A schedule over time: generation, reserves, prices and the lines that bind."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cases.plots.horizons import of_a_horizon
from cases.plots.periods import steps, time_axis
from cases.plots.style import BLUE, COLOURS, DASHES, GREEN, GREY, RED, SKY, legend_above, text
from pomodel import checks
from pomodel.explain.wording import line_name
from pomodel.network.system import layout_of
from training import Schedule
from training.operation.schedule import binding_outages

MOST_GENERATORS = 8
MOST_LINES = 6
_UNITS = ("#0072B2", "#E69F00", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#332288", "#882255")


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
    draws = [generation, reserves, prices, lines, *of_a_horizon(schedule)]
    size = 8, 2.5 * len(draws)
    figure, panels = plt.subplots(len(draws), figsize=size, sharex=True, layout="constrained")
    for draw, ax in zip(draws, panels, strict=True):
        draw(schedule, ax)
    return figure


def generation(schedule: Schedule, ax: Axes) -> None:
    """The largest generators by name, the rest together, and wind and sun after curtailment."""
    planned = schedule.dispatch_mw.clip(lower=0)
    named = planned.mean().nlargest(MOST_GENERATORS)
    named = named.index[named > 1e-6]
    layers = {text(name): planned[name] for name in named}
    colours = list(_UNITS[: len(layers)])
    others = planned.sum(axis=1, skipna=False) - planned[named].sum(axis=1)
    if others.max() > 1e-6:
        layers["other generators"], colours = others, [*colours, "#bbbbbb"]
    supplies = layout_of(schedule.system).sign > 0
    used = (schedule.resources.forecast_mw - schedule.resources.curtailment_mw).to_numpy()
    layers["wind and sun"] = used[:, supplies].sum(axis=1)
    stack = [steps(layer) for layer in layers.values()]
    when = time_axis(schedule, ax, "MW")
    ax.stackplot(when, stack, labels=list(layers), colors=[*colours, GREEN], step="post", lw=0)
    is_load = [resource.kind == "load" for resource in schedule.system.resources]
    loads = schedule.resources.forecast_mw.to_numpy()[:, is_load].sum(axis=1)
    demand = steps(schedule.periods.demand_mw + loads)
    ax.step(when, demand, where="post", color="black", linewidth=1.2, label="demand")
    if not schedule.energy_mwh.empty:
        charging = schedule.dispatch_mw[schedule.energy_mwh.columns].clip(upper=0).sum(axis=1)
        ax.fill_between(when, steps(charging), step="post", color=GREY, lw=0, label="charging")
    legend_above(ax)


def reserves(schedule: Schedule, ax: Axes) -> None:
    """Upward is what generators must add. The intervals are summed over the resources."""
    table, sign = schedule.resources, layout_of(schedule.system).sign
    ends = [
        -sign * (table[name] - table.forecast_mw).to_numpy() for name in ("lower_mw", "upper_mw")
    ]
    low, high = (steps(end(*ends).sum(axis=1)) for end in (np.minimum, np.maximum))
    when = time_axis(schedule, ax, "MW to make up")
    ax.fill_between(when, low, high, step="post", color=SKY, alpha=0.4, lw=0, label="intervals")
    for label, held, colour in (
        ("up reserve", schedule.reserve_up_mw, BLUE),
        ("down reserve", -schedule.reserve_down_mw, RED),
    ):
        total = steps(held.sum(axis=1, skipna=False))
        ax.step(when, total, where="post", color=colour, label=label)
    if "actual_mw" in table:
        real = steps((table.forecast_mw - table.actual_mw).to_numpy() @ sign)
        ax.step(when, real, where="post", color="black", linewidth=0.8, label="what happened")
    ax.axhline(0, color=GREY, linewidth=0.6)
    legend_above(ax)


def prices(schedule: Schedule, ax: Axes) -> None:
    price, when = schedule.price, time_axis(schedule, ax, r"price (\$/MWh)")
    low, middle, high = (steps(price.quantile(q, axis=1)) for q in (0, 0.5, 1))
    ax.fill_between(when, low, high, step="post", color=SKY, alpha=0.4, lw=0, label="all buses")
    ax.step(when, middle, where="post", color=BLUE, label="median bus")
    ax.ticklabel_format(axis="y", useOffset=False)
    if price.notna().any(axis=None) and np.nanmax(high) - np.nanmin(low) < 1:
        ax.set_ylim(np.nanmin(low) - 1, np.nanmax(high) + 1)
    legend_above(ax)


def lines(schedule: Schedule, ax: Axes) -> None:
    """Those that bind most often; if none does, the three that come nearest.

    A line that binds after an outage gets a mark in each period in which it does.
    """
    loading, when = 100 * schedule.loading, time_axis(schedule, ax, "worst-case loading (%)")
    pairs = binding_outages(schedule.outages).index[: MOST_LINES // 2]
    binding = (loading > 100 - 1e-4).sum()
    shown = binding[binding > 0].nlargest(MOST_LINES - len(pairs)).index
    if not len(shown):
        shown = loading.max().nlargest(3).index
    for k, (line, outage) in enumerate(pairs):
        rows = schedule.outages[
            (schedule.outages.line == line) & (schedule.outages.outage == outage)
        ]
        starts = when[rows.index]
        middles = starts + (k + 1) / (len(pairs) + 1) * (when[1] - when[0])
        label, colour = text(f"{line} after the loss of {outage}", 40), COLOURS[len(shown) + k]
        worst = 100 * rows.worst_flow_mw / rows.limit_mw
        ax.plot(middles, worst, "os^"[k], ms=4, color=colour, label=label)
    for k, name in enumerate(shown):
        colour, dash = COLOURS[k], DASHES[k % len(DASHES)]
        label = text(line_name(layout_of(schedule.system), name))
        ax.step(when, steps(loading[name]), where="post", label=label, color=colour, ls=dash)
    ax.axhline(100, color=GREY, linewidth=0.6, label="limit")
    ax.set_ylim(top=max(ax.get_ylim()[1], 105), bottom=min(ax.get_ylim()[0], 90))
    legend_above(ax, 3 if len(pairs) else 4)
