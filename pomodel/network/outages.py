"""What the outage of one line does to the flows on the others.

After the loss of line o, line l carries f[l] + LODF[l, o]·f[o]. The matrix of these line outage
distribution factors is never held whole: a grid of 2,000 buses has some ten million. Each line
keeps its largest few and a bound on the rest, which are computed again only if that bound lets the
line reach its limit. So no pair is missed.

A line of several circuits loses only one. The rest of it then has a flow and a limit too.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pomodel.network.graph import bridges
from pomodel.network.ptdf import PowerFlow
from sensitivity.core import Array, Index, Mask

KEPT_FACTORS = 32
_LINES_AT_ONCE = 128


class Pairs(NamedTuple):
    """Positions in `Outages.secured` and in `Outages.lines`, with the LODF of each such pair."""

    secured: Index
    outage: Index
    factor: Array


class _LargestFactors(NamedTuple):
    """Each secured line's largest `factors`, their `outages`, and a `bound` on its other ones."""

    outages: Index
    factors: Array
    bound: Array


class Outages:
    """`lines` may fail, and `secured` lines must then keep their limits. Both are positions.

    `splitting` are the lines that were asked for, but whose loss would split the grid. `kept` is
    the share of each of the `lines` that stays in service after its outage. `remnants` pairs each
    secured line that keeps a share with its own outage.
    """

    def __init__(
        self, power_flow: PowerFlow, circuits: Array, asked: Index, secured: Index
    ) -> None:
        self._power_flow = power_flow
        self.splitting = splitting(power_flow, power_flow.in_service, circuits, asked)
        self.lines = np.setdiff1d(asked[power_flow.in_service[asked]], self.splitting)
        self.secured = secured if len(self.lines) else secured[:0]
        self.kept = 1 - 1 / circuits[self.lines]
        # The share of a transfer between a line's ends that avoids the circuit that is lost.
        self.detour = self.kept.copy()
        for chunk in _chunks(np.arange(len(self.lines))):
            self.detour[chunk] += (1 - self.kept[chunk]) * power_flow.detours(self.lines[chunk])
        outage = np.flatnonzero((self.kept > 0) & np.isin(self.lines, self.secured))
        own_factor = self.kept[outage] / self.detour[outage] - 1
        self.remnants = Pairs(self.secured.searchsorted(self.lines[outage]), outage, own_factor)

    def factors(self, secured: Index) -> Array:
        """Return the rows of the LODF matrix at these positions in `secured`."""
        lines = self.secured[secured]
        factors = self._power_flow.transfers(lines, self.lines) * (1 - self.kept) / self.detour
        factors[np.abs(factors) < 1e-12] = 0
        # A line that is lost whole carries nothing: its own factor is −1.
        return np.where(lines[:, None] == self.lines, self.kept / self.detour - 1, factors)

    def near(self, low: Array, high: Array, limits: Array) -> Pairs:
        """Return every pair that may reach its limit while all flows are between `low` and `high`.

        `limits` has an entry for each secured line.
        """
        middle = (high + low) / 2
        half_width = (high - low) / 2
        size = np.abs(middle) + half_width

        def near_among(secured: Index, outages: Index, factors: Array) -> Pairs:
            """`outages` and `factors` have a row for each of the `secured` lines."""
            line = self.secured[secured, None]
            lost = self.lines[outages]
            spread = half_width[line] + np.abs(factors) * half_width[lost]
            worst_flow = np.abs(middle[line] + factors * middle[lost]) + spread
            is_near: Mask = (worst_flow >= limits[secured, None]) & (line != lost)
            rows = np.nonzero(is_near)[0]
            return Pairs(secured[rows], outages[is_near], factors[is_near])

        largest = self._largest_factors
        needs_all = size[self.secured] + largest.bound * size[self.lines].max() >= limits
        others = np.flatnonzero(~needs_all)
        found = [near_among(others, largest.outages[others], largest.factors[others])]
        for chunk in _chunks(np.flatnonzero(needs_all)):
            every = np.broadcast_to(np.arange(len(self.lines)), (len(chunk), len(self.lines)))
            found.append(near_among(chunk, every, self.factors(chunk)))

        secured, outage, factor = self.remnants  # Their flow and limit both shrink with `kept`.
        is_near = size[self.lines[outage]] / np.abs(self.detour[outage]) >= limits[secured]
        found.append(Pairs(secured[is_near], outage[is_near], factor[is_near]))
        columns = zip(*found, strict=True)
        return Pairs._make(np.concatenate(column) for column in columns)

    @cached_property
    def _largest_factors(self) -> _LargestFactors:
        count = min(KEPT_FACTORS, len(self.lines))
        outages = np.zeros((len(self.secured), count), dtype=np.intp)
        largest = np.zeros(outages.shape)
        bound = np.zeros(len(self.secured))
        for chunk in _chunks(np.arange(len(self.secured))):
            factors = self.factors(chunk)
            outages[chunk] = np.argpartition(-np.abs(factors), count - 1)[:, :count]
            largest[chunk] = np.take_along_axis(factors, outages[chunk], axis=1)
            np.put_along_axis(factors, outages[chunk], 0, axis=1)
            bound[chunk] = np.abs(factors).max(axis=1)
        return _LargestFactors(outages, largest, bound)


def splitting(power_flow: PowerFlow, in_service: Mask, circuits: Array, asked: Index) -> Index:
    """Return the lines among the `asked` ones whose loss would split the grid."""
    if not len(asked):
        return asked
    is_bridge = bridges(len(power_flow.island), power_flow.ends[:, in_service])
    return np.intersect1d(asked[circuits[asked] == 1], np.flatnonzero(in_service)[is_bridge])


def _chunks(positions: Index) -> Iterator[Index]:
    for first in range(0, len(positions), _LINES_AT_ONCE):
        yield positions[first : first + _LINES_AT_ONCE]
