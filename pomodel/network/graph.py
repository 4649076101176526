"""The grid as a graph: what is connected to what, whatever the reactances are."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from sensitivity.sparse import Index, Mask


def ends_of(buses: pd.Index, lines: pd.DataFrame) -> Index:
    """A row with the position of each line's from-bus, and a row with that of its to-bus."""
    return np.array([buses.get_indexer(lines.from_bus), buses.get_indexer(lines.to_bus)])


def islands(bus_count: int, ends: Index) -> Index:
    """For each bus, a number that it shares with the buses that these lines join it to."""
    return connected_components(_adjacency(bus_count, ends), directed=False)[1]


def closes_a_loop(bus_count: int, ends: Index) -> Mask:
    """Whether the ends of each line are already joined by the lines before it."""
    merged_into, closes = list(range(bus_count)), []
    for start, end in ends.T.tolist():
        one, other = _top(merged_into, start), _top(merged_into, end)
        closes.append(one == other)
        merged_into[one] = other
    return np.array(closes, dtype=bool)


def bridges(bus_count: int, ends: Index) -> Mask:
    """Whether each line is the only path between its ends.

    A line of a spanning tree is a bridge unless a line outside the tree leads around it.
    """
    is_spare = closes_a_loop(bus_count, ends)
    order, parent = _rooted(bus_count, ends[:, ~is_spare])
    depth = np.zeros(bus_count + 1, dtype=np.intp)
    for bus in order:
        depth[bus] = depth[parent[bus]] + 1
    # A bus whose line to its parent lies on a loop is merged into that parent.
    merged_into = list(range(bus_count + 1))
    for start, end in ends[:, is_spare].T.tolist():
        while (one := _top(merged_into, start)) != (other := _top(merged_into, end)):
            deeper = one if depth[one] > depth[other] else other
            merged_into[deeper] = parent[deeper]
    child = np.where(parent[ends[0]] == ends[1], ends[0], ends[1])
    return ~is_spare & (np.array(merged_into)[child] == child)


def paths_from_roots(bus_count: int, ends: Index) -> sp.csr_matrix:
    """For lines without a loop: row b marks the buses on the way from its island's first to b."""
    order, parent = _rooted(bus_count, ends)
    paths: dict[int, list[int]] = {bus_count: []}
    for bus in order:
        paths[bus] = [*paths[parent[bus]], bus]
    rows = [bus for bus in order for _ in paths[bus]]
    columns = [other for bus in order for other in paths[bus]]
    return sp.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(bus_count, bus_count))


def _top(merged_into: list[int], bus: int) -> int:
    """The bus that stands for all that were merged with this one. The way there is shortened."""
    while merged_into[bus] != bus:
        merged_into[bus] = merged_into[merged_into[bus]]
        bus = merged_into[bus]
    return bus


def _rooted(bus_count: int, ends: Index) -> tuple[list[int], Index]:
    """The buses of a forest, each after its parent, and each one's parent.

    That of an island's first bus is the number `bus_count`, which is no bus.
    """
    firsts = np.unique(islands(bus_count, ends), return_index=True)[1]
    joined = np.hstack([ends, [np.full(len(firsts), bus_count), firsts]])
    order, parent = breadth_first_order(_adjacency(bus_count + 1, joined), bus_count, False)
    return order[1:].tolist(), parent


def _adjacency(bus_count: int, ends: Index) -> sp.csr_matrix:
    return sp.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(bus_count, bus_count))
