"""A drawing of the network."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.sparse.csgraph import shortest_path

from cases.plots.style import BLUE, GREEN, GREY, label_of, legend_above, styled_axes
from pomodel import InputError, System
from pomodel.errors import listing
from pomodel.network.system import layout_of
from sensitivity.core import Array, Index

MAX_BUSES = 500
LABELLED_BUSES = 12


def network_diagram(system: System, ax: Axes | None = None) -> Axes:
    """Buses, lines, generators and uncertain resources. Up to 12 buses get names and MW too.

    DC links are dashed.

    Args:
        system: A system of up to 500 buses.
        ax: The axes to draw on; by default, new ones.
    """
    ax = styled_axes(ax)
    network = system.network
    if len(network.buses) > MAX_BUSES:
        raise InputError(f"A diagram shows up to {MAX_BUSES} buses, not {len(network.buses):,}.")
    line_ends = _end_buses(network.buses, network.lines)
    link_ends = _end_buses(network.buses, network.links)
    place = _place_buses(len(network.buses), np.vstack([line_ends, link_ends]))
    is_small = len(network.buses) <= LABELLED_BUSES
    width = 1.5 if is_small else 0.8
    for ends, dashes in ((line_ends, "solid"), (link_ends, "dashed")):
        segments = LineCollection(
            list(place[ends]), colors=GREY, zorder=1, linewidths=width, linestyles=dashes
        )
        ax.add_collection(segments)
    _draw_buses(ax, system, place, is_small)
    if is_small:
        _label_lines(ax, network.lines, place[line_ends].mean(axis=1))
        _label_buses(ax, system, place)
    margins = (1.9, 1.25) if is_small else (1.05, 1.08)
    right, top = np.abs(place).max(axis=0) * margins + 0.05
    ax.set(xlim=(-right, right), ylim=(-top, top))
    ax.set_axis_off()
    legend_above(ax)
    legend = ax.get_legend()
    assert legend is not None
    for handle in legend.legend_handles:
        handle.set_markersize(9)  # type: ignore[union-attr]
    return ax


def _end_buses(buses: pd.DataFrame, branches: pd.DataFrame) -> Index:
    """The positions of the two buses of each line or link."""
    starts = buses.index.get_indexer(branches.from_bus)
    ends = buses.index.get_indexer(branches.to_bus)
    return np.column_stack([starts, ends])


def _draw_buses(ax: Axes, system: System, place: Array, is_small: bool) -> None:
    layout = layout_of(system)
    size = 22 if is_small else 7
    ax.plot(*place.T, "o", ms=size if is_small else size / 2, mfc="white", mec="black", label="bus")
    fill = "#cfe6f5" if is_small else BLUE
    generators = place[layout.generator_bus]
    ax.plot(*generators.T, "o", ms=size, mfc=fill, mec=BLUE, label="with a generator")
    # A demand that is spread over several buses is drawn at none of them.
    resources = place[layout.spread.max(axis=0, initial=0) == 1]
    label = "with an uncertain resource"
    ax.plot(*resources.T, "s", ms=size + 7, mfc="none", mec=GREEN, mew=2, label=label)


def _label_lines(ax: Axes, lines: pd.DataFrame, middles: Array) -> None:
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    for (name, limit), (x, y) in zip(lines.limit_mw.items(), middles, strict=True):
        label = label_of(name)
        if np.isfinite(limit):
            label += f"\n{limit:g} MW"
        ax.text(x, y, label, fontsize=8, ha="center", va="center", bbox=box)


def _label_buses(ax: Axes, system: System, place: Array) -> None:
    for bus, (x, y) in zip(system.network.buses.index, place, strict=True):
        is_right = x >= 0
        ax.text(x, y, label_of(bus, 4), ha="center", va="center")
        ax.annotate(
            "\n".join(_bus_notes(system, bus)),
            (x, y),
            (20 if is_right else -20, 0),
            textcoords="offset points",
            fontsize=8,
            ha="left" if is_right else "right",
            va="center",
        )


def _bus_notes(system: System, bus: str) -> list[str]:
    """A line of text for the demand, each generator and each resource at a bus."""
    generators = system.network.generators
    capacities = generators.pmax_mw[generators.bus == bus]
    notes = [f"{label_of(name)}: {mw:g} MW" for name, mw in capacities.items()]
    for resource in system.resources:
        if resource.bus == bus:
            notes.append(f"{label_of(resource.name)}: {resource.capacity_mw:g} MW {resource.kind}")
    if len(notes) >= 4:
        notes = [listing(notes, 1)]
    demand_mw = system.network.buses.demand_mw[bus]
    if demand_mw:
        notes.insert(0, f"demand {demand_mw:g} MW")
    return notes


def _place_buses(count: int, ends: Index) -> Array:
    """A point for each bus, such that distances follow the number of lines between the buses."""
    graph = sp.csr_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    hops = shortest_path(graph, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1

    # Classical multidimensional scaling gives a start, and noise parts the points that coincide.
    centring = np.eye(count) - 1 / count
    variances, directions = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    place = (directions * np.sqrt(np.abs(variances)))[:, [-1, -2 % count]]
    place += 0.01 * np.random.default_rng(0).standard_normal(place.shape)

    # Stress majorisation: each point moves halfway to the mean of where the others want it.
    weight = (hops > 0) / np.maximum(hops, 1) ** 2
    for _ in range(100 if count > 1 else 0):
        apart = place[:, None] - place
        distance = np.maximum(np.linalg.norm(apart, axis=2), 1e-9)
        wanted = place + apart * (hops / distance)[..., None]
        mean = np.einsum("ik,ikx->ix", weight, wanted) / weight.sum(axis=1)[:, None]
        place = (place + mean) / 2
    return place - place.mean(axis=0)
