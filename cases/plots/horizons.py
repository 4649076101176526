"""What ties a schedule's periods together: commitment, stored energy and the ramps that bind."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cases.plots.periods import steps, time_axis
from cases.plots.style import BLUE, COLOURS, RED, legend_above, text
from training import Schedule

MOST_UNITS, MOST_STORES = 14, 4


def of_a_horizon(schedule: Schedule) -> list[Callable[..., None]]:
    """The drawings that this schedule has something for."""
    has: dict[Callable[..., None], bool] = {
        commitment: (schedule.on == 0).any(axis=None),
        stored_energy: schedule.energy_mwh.notna().any(axis=None),
        ramps: len(schedule.ramps) > 0,
    }
    return [draw for draw in has if has[draw]]


def commitment(schedule: Schedule, ax: Axes) -> None:
    """The largest units that start or stop each get a row."""
    on, when = schedule.on.dropna(how="all"), time_axis(schedule, ax, "")
    switched = on.columns[on.nunique() > 1]
    shown = schedule.dispatch_mw[switched].max().nlargest(MOST_UNITS).index
    for row, name in enumerate(shown):
        height = 0.35 * steps(schedule.on[name].fillna(0))
        ax.fill_between(when, row - height, row + height, step="post", color=BLUE, lw=0)
    _name_rows(ax, shown)
    counts = [f"{(on == 1).all().sum():,} throughout", f"{(on == 0).all().sum():,} never"]
    if len(switched) > len(shown):
        counts.append(f"{len(switched) - len(shown):,} smaller ones at times")
    ax.set_title(f"Other units that are on: {', '.join(counts)}", fontsize="small")


def stored_energy(schedule: Schedule, ax: Axes) -> None:
    """A level is that at the end of its period."""
    ends, energy = time_axis(schedule, ax, "MWh")[1:], schedule.energy_mwh
    for k, name in enumerate((energy.max() - energy.min()).nlargest(MOST_STORES).index):
        band = schedule.lowest_energy_mwh[name], schedule.highest_energy_mwh[name]
        ax.fill_between(ends, *band, color=COLOURS[k], alpha=0.2, lw=0)
        ax.plot(ends, energy[name], color=COLOURS[k], marker=".", label=text(name))
    ax.set_xlim(
        left=ends[0] - (ends[-1] - ends[0]) / max(len(ends) - 1, 1) if len(ends) > 1 else None
    )
    legend_above(ax)


def ramps(schedule: Schedule, ax: Axes) -> None:
    """The units whose ramps cost the most each get a row."""
    table, when = schedule.ramps, time_axis(schedule, ax, "")
    shown = table.groupby("unit").price.sum().nlargest(MOST_UNITS).index
    for direction, marker, colour in (("up", "^", BLUE), ("down", "v", RED)):
        rows = table[(table.direction == direction) & table.unit.isin(shown)]
        places = shown.get_indexer(rows.unit)
        ax.plot(when[rows.index], places, marker, color=colour, label=direction, clip_on=False)
    ax.set_xlim(when[0], when[-1])
    _name_rows(ax, shown)
    legend_above(ax)


def _name_rows(ax: Axes, names: pd.Index) -> None:
    ax.set_yticks(np.arange(len(names)), [text(name) for name in names], fontsize="x-small")
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
