"""The grid as a graph: what is connected to what, whatever the reactances are."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from sensitivity.core import Index, Mask


def ends_of(buses: pd.Index, lines: pd.DataFrame) -> Index:
    """Return the positions of the lines' from-buses in one row, and of their to-buses below."""
    return np.array([buses.get_indexer(lines.from_bus), buses.get_indexer(lines.to_bus)])


def islands(bus_count: int, ends: Index) -> Index:
    """Return the number of each bus's island, or connected component."""
    return connected_components(_adjacency(bus_count, ends), directed=False)[1]


def closes_a_loop(bus_count: int, ends: Index) -> Mask:
    """Return whether the ends of each line are already joined by the lines before it."""
    merged_into = list(range(bus_count))
    closes = []
    for start, end in ends.T.tolist():
        one = _find_root(merged_into, start)
        other = _find_root(merged_into, end)
        closes.append(one == other)
        merged_into[one] = other
    return np.array(closes, dtype=bool)


def bridges(bus_count: int, ends: Index) -> Mask:
    """Return whether each line is the only path between its ends.

    A line of a spanning tree is a bridge unless a chord, which is a line outside the tree, leads
    around it.
    """
    is_chord = closes_a_loop(bus_count, ends)
    order, parent = _search_forest(bus_count, ends[:, ~is_chord])
    depth = np.zeros(bus_count + 1, dtype=np.intp)
    for bus in order:
        depth[bus] = depth[parent[bus]] + 1
    # A bus whose line to its parent lies on a loop is merged into that parent.
    merged_into = list(range(bus_count + 1))
    for start, end in ends[:, is_chord].T.tolist():
        while True:
            one = _find_root(merged_into, start)
            other = _find_root(merged_into, end)
            if one == other:
                break
            deeper = one if depth[one] > depth[other] else other
            merged_into[deeper] = parent[deeper]
    child = np.where(parent[ends[0]] == ends[1], ends[0], ends[1])
    return ~is_chord & (np.array(merged_into)[child] == child)


def paths_from_roots(bus_count: int, ends: Index) -> sp.csr_matrix:
    """Mark in row b the buses on the way to b from its island's first. The lines form no loop."""
    order, parent = _search_forest(bus_count, ends)
    paths: dict[int, list[int]] = {bus_count: []}
    rows: list[int] = []
    columns: list[int] = []
    for bus in order:
        paths[bus] = [*paths[parent[bus]], bus]
        rows += [bus] * len(paths[bus])
        columns += paths[bus]
    return sp.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(bus_count, bus_count))


def _find_root(merged_into: list[int], bus: int) -> int:
    """Return the bus that stands for a merged group: the find of union-find, with path halving."""
    while merged_into[bus] != bus:
        merged_into[bus] = merged_into[merged_into[bus]]
        bus = merged_into[bus]
    return bus


def _search_forest(bus_count: int, ends: Index) -> tuple[list[int], Index]:
    """Return the buses of a forest in breadth-first order, and each one's parent.

    The parent of an island's first bus is the number `bus_count`, which is no bus.
    """
    firsts = np.unique(islands(bus_count, ends), return_index=True)[1]
    joined = np.hstack([ends, [np.full(len(firsts), bus_count), firsts]])
    order, parent = breadth_first_order(_adjacency(bus_count + 1, joined), bus_count, False)
    return order[1:].tolist(), parent


def _adjacency(bus_count: int, ends: Index) -> sp.csr_matrix:
    return sp.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(bus_count, bus_count))
