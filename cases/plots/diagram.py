"""A drawing of the network."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.sparse.csgraph import shortest_path

from cases.plots.style import BLUE, GREEN, GREY, axes, legend_above, text
from pomodel import InputError, System
from pomodel.errors import listing
from pomodel.network.system import layout_of
from sensitivity.sparse import Array, Index

MOST_BUSES = 500
LABELLED_BUSES = 12


def network_diagram(system: System, ax: Axes | None = None) -> Axes:
    """Buses, lines, generators and uncertain resources. Up to 12 buses get names and MW too.

    DC links are dashed.

    Args:
        system: A system of up to 500 buses.
        ax: The axes to draw on; by default, new ones.
    """
    network, ax = system.network, axes(ax)
    if len(network.buses) > MOST_BUSES:
        raise InputError(f"A diagram shows up to {MOST_BUSES} buses, not {len(network.buses):,}.")
    layout = layout_of(system)
    ends, links = (
        np.column_stack([network.buses.index.get_indexer(table[k]) for k in ("from_bus", "to_bus")])
        for table in (network.lines, network.links)
    )
    place = _places(len(network.buses), np.vstack([ends, links]))
    small = len(network.buses) <= LABELLED_BUSES
    for pairs, dashes in ((ends, "solid"), (links, "dashed")):
        style: dict[str, Any] = {"linewidths": 1.5 if small else 0.8, "linestyles": dashes}
        ax.add_collection(LineCollection(list(place[pairs]), colors=GREY, zorder=1, **style))
    size = 22 if small else 7
    ax.plot(*place.T, "o", ms=size * (1 if small else 0.5), mfc="white", mec="black", label="bus")
    ax.plot(
        *place[layout.generator_bus].T,
        "o",
        ms=size,
        mfc="#cfe6f5" if small else BLUE,
        mec=BLUE,
        label="with a generator",
    )
    ax.plot(
        *place[np.flatnonzero(layout.spread.max(axis=0, initial=0) == 1)].T,
        "s",
        ms=size + 7,
        mfc="none",
        mec=GREEN,
        mew=2,
        label="with an uncertain resource",
    )
    if small:
        _annotate(ax, system, place, ends)
    reach = np.abs(place).max(axis=0) * ((1.9, 1.25) if small else (1.05, 1.08)) + 0.05
    ax.set(xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]))
    ax.set_axis_off()
    legend_above(ax)
    legend = ax.get_legend()
    for handle in legend.legend_handles if legend else ():
        handle.set_markersize(9)  # type: ignore[union-attr]
    return ax


def _annotate(ax: Axes, system: System, place: Array, ends: Index) -> None:
    network, generators = system.network, system.network.generators
    for (name, limit), middle in zip(
        network.lines.limit_mw.items(), place[ends].mean(axis=1), strict=True
    ):
        label = text(name) + (f"\n{limit:g} MW" if np.isfinite(limit) else "")
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.text(middle[0], middle[1], label, fontsize=8, ha="center", va="center", bbox=box)
    for (bus, demand), point in zip(network.buses.demand_mw.items(), place, strict=True):
        here = generators.pmax_mw[generators.bus == bus]
        notes = [f"{text(name)}: {mw:g} MW" for name, mw in here.items()]
        notes += [
            f"{text(r.name)}: {r.capacity_mw:g} MW {r.kind}"
            for r in system.resources
            if r.bus == bus
        ]
        if len(notes) >= 4:
            notes = [listing(notes, 1)]
        if demand:
            notes.insert(0, f"demand {demand:g} MW")
        side = 1 if point[0] >= 0 else -1
        ax.text(point[0], point[1], text(bus, 4), ha="center", va="center")
        ax.annotate(
            "\n".join(notes),
            point,
            (20 * side, 0),
            textcoords="offset points",
            fontsize=8,
            ha="left" if side > 0 else "right",
            va="center",
        )


def _places(count: int, ends: Index) -> Array:
    """Points whose distances follow the number of lines between them, by stress majorisation."""
    links = sp.csr_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    hops = shortest_path(links, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centre = np.eye(count) - 1 / count
    spread, directions = np.linalg.eigh(-centre @ hops**2 @ centre / 2)
    place = (directions * np.sqrt(np.abs(spread)))[:, [-1, -2 % count]]
    place += 0.01 * np.random.default_rng(0).standard_normal(place.shape)
    weight = (hops > 0) / np.maximum(hops, 1) ** 2
    for _ in range(100 if count > 1 else 0):
        apart = place[:, None] - place
        wanted = place + apart * (hops / np.maximum(np.linalg.norm(apart, axis=2), 1e-9))[..., None]
        place = (place + np.einsum("ik,ikx->ix", weight, wanted) / weight.sum(axis=1)[:, None]) / 2
    return place - place.mean(axis=0)
