"""A schedule's intertemporal constraints: commitment, stored energy and the ramps that bind."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cases.plots.periods import steps, time_axis
from cases.plots.style import BLUE, COLOURS, RED, label_of, legend_above
from training import Schedule

MAX_UNITS = 14
MAX_STORAGES = 4


def commitment(schedule: Schedule, ax: Axes) -> None:
    """Draw when the largest units that start or stop are on, each in a row of its own."""
    on = schedule.on.dropna(how="all")
    edges = time_axis(schedule, ax, "")
    switched = on.columns[on.nunique() > 1]
    shown = schedule.dispatch_mw[switched].max().nlargest(MAX_UNITS).index
    for row, name in enumerate(shown):
        height = 0.35 * steps(schedule.on[name].fillna(0))
        ax.fill_between(edges, row - height, row + height, step="post", color=BLUE, lw=0)
    _name_rows(ax, shown)
    counts = [f"{(on == 1).all().sum():,} throughout", f"{(on == 0).all().sum():,} never"]
    if len(switched) > len(shown):
        counts.append(f"{len(switched) - len(shown):,} smaller ones at times")
    ax.set_title(f"Other units that are on: {', '.join(counts)}", fontsize="small")


def stored_energy(schedule: Schedule, ax: Axes) -> None:
    """Draw the level of each storage at the end of each period, and its range under reserve."""
    energy = schedule.energy_mwh
    edges = time_axis(schedule, ax, "MWh")
    ends = edges[1:]
    shown = (energy.max() - energy.min()).nlargest(MAX_STORAGES).index
    for name, colour in zip(shown, COLOURS, strict=False):
        lowest = schedule.lowest_energy_mwh[name]
        highest = schedule.highest_energy_mwh[name]
        ax.fill_between(ends, lowest, highest, color=colour, alpha=0.2, lw=0)
        ax.plot(ends, energy[name], color=colour, marker=".", label=label_of(name))
    if len(ends) > 1:
        ax.set_xlim(left=edges[0])
    legend_above(ax)


def ramps(schedule: Schedule, ax: Axes) -> None:
    """Mark the ramps that bind, with a row for each of the units whose ramps cost the most."""
    table = schedule.ramps
    edges = time_axis(schedule, ax, "")
    shown = table.groupby("unit").price.sum().nlargest(MAX_UNITS).index
    for direction, marker, colour in (("up", "^", BLUE), ("down", "v", RED)):
        rows = table[(table.direction == direction) & table.unit.isin(shown)]
        places = shown.get_indexer(rows.unit)
        ax.plot(edges[rows.index], places, marker, color=colour, label=direction, clip_on=False)
    ax.set_xlim(edges[0], edges[-1])
    _name_rows(ax, shown)
    legend_above(ax)


def _name_rows(ax: Axes, names: pd.Index) -> None:
    ax.set_yticks(np.arange(len(names)), [label_of(name) for name in names], fontsize="x-small")
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
