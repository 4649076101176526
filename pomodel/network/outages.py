"""What the outage of one line does to the flows on the others.

After the loss of line o, line l carries f[l] + LODF[l, o]·f[o]. The matrix of these line outage
distribution factors is never held whole: a grid of 2,000 buses has some ten million. Each line
keeps its largest few and a bound on the rest, which are computed again only if that bound lets the
line reach its limit. So the screen misses no pair.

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
        for part in _parts(np.arange(len(self.lines))):
            self.detour[part] += (1 - self.kept[part]) * power_flow.detours(self.lines[part])
        outage = np.flatnonzero((self.kept > 0) & np.isin(self.lines, self.secured))
        own_factor = self.kept[outage] / self.detour[outage] - 1
        self.remnants = Pairs(self.secured.searchsorted(self.lines[outage]), outage, own_factor)

    def factors(self, secured: Index) -> Array:
        """The rows of the LODF matrix at these positions in `secured`."""
        lines = self.secured[secured]
        factors = self._power_flow.transfers(lines, self.lines) * (1 - self.kept) / self.detour
        factors[np.abs(factors) < 1e-12] = 0
        # A line that is lost whole carries nothing: its own factor is −1.
        return np.where(lines[:, None] == self.lines, self.kept / self.detour - 1, factors)

    def near(self, low: Array, high: Array, limits: Array) -> Pairs:
        """Every pair that may reach its limit while each line's flow is between `low` and `high`.

        `limits` has an entry for each secured line.
        """
        middle, half = (high + low) / 2, (high - low) / 2

        def reaching(secured: Index, outages: Index, factors: Array) -> Pairs:
            line, lost = self.secured[secured, None], self.lines[outages]
            spread = half[line] + np.abs(factors) * half[lost]
            largest = np.abs(middle[line] + factors * middle[lost]) + spread
            reaches: Mask = (largest >= limits[secured, None]) & (line != lost)
            rows = np.nonzero(reaches)[0]
            return Pairs(secured[rows], outages[reaches], factors[reaches])

        outages, factors, others = self._largest
        size = np.abs(middle) + half
        is_doubtful = size[self.secured] + others * size[self.lines].max() >= limits
        clear = np.flatnonzero(~is_doubtful)
        found = [reaching(clear, outages[clear], factors[clear])]
        for part in _parts(np.flatnonzero(is_doubtful)):
            every = np.broadcast_to(np.arange(len(self.lines)), (len(part), len(self.lines)))
            found.append(reaching(part, every, self.factors(part)))
        secured, outage, factor = self.remnants  # Their flow and limit both shrink with `kept`.
        reaches = size[self.lines[outage]] / np.abs(self.detour[outage]) >= limits[secured]
        found.append(Pairs(secured[reaches], outage[reaches], factor[reaches]))
        return Pairs(*map(np.concatenate, zip(*found, strict=True)))

    @cached_property
    def _largest(self) -> tuple[Index, Array, Array]:
        """For each secured line: the outages that matter most, their factors, and a bound on the
        size of all its other factors."""
        shape = len(self.secured), min(KEPT_FACTORS, len(self.lines))
        outages, kept, others = np.zeros(shape, dtype=np.intp), np.zeros(shape), np.zeros(shape[0])
        for part in _parts(np.arange(len(self.secured))):
            factors = self.factors(part)
            outages[part] = np.argpartition(-np.abs(factors), shape[1] - 1)[:, : shape[1]]
            kept[part] = np.take_along_axis(factors, outages[part], axis=1)
            np.put_along_axis(factors, outages[part], 0, axis=1)
            others[part] = np.abs(factors).max(axis=1)
        return outages, kept, others


def splitting(power_flow: PowerFlow, in_service: Mask, circuits: Array, asked: Index) -> Index:
    """Those of the lines that were `asked` for whose loss would split the grid."""
    if not len(asked):
        return asked
    is_bridge = bridges(len(power_flow.island), power_flow.ends[:, in_service])
    return np.intersect1d(asked[circuits[asked] == 1], np.flatnonzero(in_service)[is_bridge])


def _parts(positions: Index) -> Iterator[Index]:
    for first in range(0, len(positions), _LINES_AT_ONCE):
        yield positions[first : first + _LINES_AT_ONCE]
