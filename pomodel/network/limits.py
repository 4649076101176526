"""Every limit on a flow, by number: each rated line, and then each line after each outage.

A limit keeps a flow within center ± rating. The center is 0 unless an angle limit is tighter in one
direction than in the other. There may be millions of limits, so no array has an entry for each.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.network.network import check_known
from pomodel.network.outages import Outages, Pairs
from pomodel.network.ptdf import BASE_MVA, PowerFlow
from sensitivity.core import Array, Index

NEAR_MW = 1e-4
_OPEN_SIDE_MW = 1e6
"""Stands for the missing limit of a line that has one in only one direction."""


class FlowLimit(NamedTuple):
    """One limit, as a model states it. Its flow is `ptdf` · injections + `shift_mw`.

    `per_angle` · angles is the same as the first term. `share` is less than 1 for a line that has
    lost one of its own circuits, and with it a part of its rating.
    """

    number: int
    name: str
    line: str
    outage: str | None
    rating: int
    center_mw: float
    ptdf: Array
    per_angle: Array
    shift_mw: float
    share: float


class FlowLimits(NamedTuple):
    """Some limits, as arrays. Each one's flow is f[line] + factor · f[outage].

    `rating` is a position among the normal ratings, followed by the emergency ones, and then by
    those of the lines that have lost one of several circuits.
    """

    numbers: Index
    line: Index
    outage: Index
    factor: Array
    center_mw: Array
    rating: Index

    def flows(self, on_lines: Array) -> Array:
        """Turn periods × lines × columns into periods × limits × columns."""
        flows = on_lines.take(self.line, axis=1)
        if self.factor.any():
            flows += self.factor[:, None] * on_lines.take(self.outage, axis=1)
        return flows

    def flows_transposed(self, weights: Array, lines: int) -> Array:
        """Carry a gradient by `flows` back to one by the flows on all of so many `lines`."""
        on_lines = np.zeros((len(weights), lines, weights.shape[2]))
        used = np.flatnonzero(weights.any(axis=(0, 2)))
        weights = weights[:, used].swapaxes(0, 1)
        by_line = on_lines.swapaxes(0, 1)
        np.add.at(by_line, self.line[used], weights)
        np.add.at(by_line, self.outage[used], self.factor[used, None, None] * weights)
        return on_lines

    def take(self, chosen: np.ndarray | slice) -> "FlowLimits":
        return FlowLimits._make(column[chosen] for column in self)


class Limits:
    """The limits of one topology.

    A pair is a secured line and an outage. The pairs are numbered after the rated lines, by their
    secured line first.

    Attributes:
        rated: The positions of the lines that have a limit in the intact grid.
        lines: The limits of those lines.
        normal_mw: Their ratings.
        emergency_mw: The rating of each secured line after an outage.
        count: The number of all limits.
    """

    def __init__(
        self, lines: pd.DataFrame, power_flow: PowerFlow, contingencies: Sequence[str] | str
    ) -> None:
        self._names = lines.index
        self._power_flow = power_flow
        self._by_angle = _angle_range(lines)

        lower, upper = self.range_with(lines.limit_mw.to_numpy())
        lower, upper = _two_sided(lines.index, lower, upper)
        rated = np.flatnonzero(np.isfinite(upper))
        self.rated = rated
        self.normal_mw = (upper[rated] - lower[rated]) / 2
        self.lines = FlowLimits(
            numbers=np.arange(len(rated)),
            line=rated,
            outage=rated,
            factor=np.zeros(len(rated)),
            center_mw=(upper[rated] + lower[rated]) / 2,
            rating=np.arange(len(rated)),
        )

        emergency = lines.emergency_limit_mw.fillna(lines.limit_mw).to_numpy()
        asked = _outage_positions(lines.index, contingencies)
        secured = np.flatnonzero(np.isfinite(emergency))
        self.outages = Outages(power_flow, lines.circuits.to_numpy(), asked, secured)
        _check_flows_are_unique(lines, self.outages)
        self.emergency_mw = emergency[self.outages.secured]
        self.count = len(rated) + len(self.outages.secured) * len(self.outages.lines)

    @property
    def has_outages(self) -> bool:
        return self.count > len(self.rated)

    def range_with(self, rating: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest flows that these ratings and the angle limits allow."""
        return np.maximum(self._by_angle[0], -rating), np.minimum(self._by_angle[1], rating)

    def near(self, low: Array, high: Array, ratings: Array) -> FlowLimits:
        """Return all rated lines, and each pair that may reach its limit in some period.

        The flows lie between `low` and `high`. All three arrays have a row for each period.
        """
        if not self.has_outages:
            return self.lines
        emergency = ratings.min(axis=0)[len(self.rated) :][: len(self.outages.secured)]
        near = self.outages.near(low.min(axis=0), high.max(axis=0), emergency - NEAR_MW)
        pairs = self._of_pairs(near)
        return _concatenate(self.lines, pairs.take(np.argsort(pairs.numbers)))

    def numbered(self, numbers: Iterable[int]) -> FlowLimits:
        """Return the limits that have these numbers, in rising order."""
        chosen = np.array(sorted(numbers), dtype=np.intp)
        is_pair = chosen >= len(self.rated)
        lines = self.lines.take(chosen[~is_pair])
        pairs = chosen[is_pair]
        if not len(pairs):
            return lines
        secured, outage = np.divmod(pairs - len(self.rated), len(self.outages.lines))
        distinct, row = np.unique(secured, return_inverse=True)
        factors = self.outages.factors(distinct)[row, outage]
        return _concatenate(lines, self._of_pairs(Pairs(secured, outage, factors)))

    def ranges(self, ratings: Array) -> tuple[Array, Array]:
        """Return the lowest and the highest flow of each line in the intact grid, by period."""
        lower = np.full((len(ratings), len(self._names)), -np.inf)
        upper = -lower
        normal = ratings[:, : len(self.rated)]
        lower[:, self.rated] = self.lines.center_mw - normal
        upper[:, self.rated] = self.lines.center_mw + normal
        return lower, upper

    def labels(self, pairs: FlowLimits) -> pd.MultiIndex:
        """Return the names of the line and of the outage of each pair."""
        names = [self._names[pairs.line], self._names[pairs.outage]]
        return pd.MultiIndex.from_arrays(names, names=["line", "outage"])

    def every(self) -> list[int]:
        """Return the numbers of all limits, except that of a line after its own whole loss."""
        limits = self.numbered(range(self.count))
        is_void = (limits.line == limits.outage) & (limits.factor == -1)
        return limits.numbers[~is_void].tolist()

    def one(self, number: int) -> FlowLimit:
        """Return one limit, with its row of the PTDF."""
        limit = self.numbered([number])
        line = limit.line[0]
        outage = limit.outage[0]
        factor = limit.factor[0]

        power_flow = self._power_flow
        ptdf = power_flow.row(line)
        shift = power_flow.shift_flow[line]
        if factor:
            ptdf = ptdf + factor * power_flow.row(outage)
            ptdf[np.abs(ptdf) < 1e-12] = 0
            shift += factor * power_flow.shift_flow[outage]

        share = 1.0
        if line == outage and number >= len(self.rated):
            share = float(self.outages.kept[self.outages.lines.searchsorted(line)])
        line_name, outage_name = self.parts(number)
        return FlowLimit(
            number=int(number),
            name=self.name(number),
            line=line_name,
            outage=outage_name,
            rating=int(limit.rating[0]),
            center_mw=float(limit.center_mw[0]),
            ptdf=ptdf,
            per_angle=power_flow.flow_per_angle[[line, outage]].T @ np.array([1, factor]),
            shift_mw=float(shift),
            share=share,
        )

    def parts(self, number: int) -> tuple[str, str | None]:
        """Return the name of a limit's line, and that of its outage if it has one."""
        if number < len(self.rated):
            return self._names[self.rated[number]], None
        secured, outage = divmod(number - len(self.rated), len(self.outages.lines))
        return self._names[self.outages.secured[secured]], self._names[self.outages.lines[outage]]

    def name(self, number: int) -> str:
        """Return a limit's name, such as "L1" or "L1 after L2"."""
        line, outage = self.parts(number)
        return line if outage is None else f"{line} after {outage}"

    def number(self, name: str) -> int | None:
        """Return the number of the limit that has this name, or None if there is none."""
        rated = self._names[self.rated]
        if name in rated:
            return int(rated.get_loc(name))
        secured = self._names[self.outages.secured]
        lost = self._names[self.outages.lines]
        words = name.split(" after ")
        for k in range(1, len(words)):  # A line's own name may hold that word.
            line = " after ".join(words[:k])
            outage = " after ".join(words[k:])
            if line in secured and outage in lost:
                return int(len(rated) + secured.get_loc(line) * len(lost) + lost.get_loc(outage))
        return None

    def _of_pairs(self, pairs: Pairs) -> FlowLimits:
        """Return the limit of each pair."""
        outages = self.outages
        first = len(self.rated)
        line = outages.secured[pairs.secured]
        outage = outages.lines[pairs.outage]
        is_remnant = (line == outage) & (outages.kept[pairs.outage] > 0)
        of_remnant = len(outages.secured) + outages.remnants.outage.searchsorted(pairs.outage)
        return FlowLimits(
            numbers=first + pairs.secured * len(outages.lines) + pairs.outage,
            line=line,
            outage=outage,
            factor=pairs.factor,
            center_mw=np.zeros(len(pairs.factor)),
            rating=first + np.where(is_remnant, of_remnant, pairs.secured),
        )


def _concatenate(first: FlowLimits, second: FlowLimits) -> FlowLimits:
    columns: list[np.ndarray] = [np.append(a, b) for a, b in zip(first, second, strict=True)]
    return FlowLimits(*columns)


def _angle_range(lines: pd.DataFrame) -> tuple[Array, Array]:
    """Return the range of flows that the angle limits allow: f = (θ_from − θ_to − shift) / x."""
    ends = [
        (np.radians(lines[column] - lines.shift_deg) * BASE_MVA / lines.reactance).to_numpy()
        for column in ("min_angle_deg", "max_angle_deg")
    ]
    return np.minimum(*ends), np.maximum(*ends)


def _two_sided(lines: pd.Index, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Give a line that has a limit in only one direction a far one in the other."""
    if (lower >= upper).any():
        names = listing(lines[lower >= upper])
        raise InputError(f"No flow keeps both the rating and the angle limits of line {names}.")
    lacks_lower = np.isinf(lower)
    lacks_upper = np.isinf(upper)
    lower = np.where(lacks_lower & ~lacks_upper, np.minimum(upper, 0) - _OPEN_SIDE_MW, lower)
    upper = np.where(lacks_upper & ~lacks_lower, np.maximum(lower, 0) + _OPEN_SIDE_MW, upper)
    return lower, upper


def _check_flows_are_unique(lines: pd.DataFrame, outages: Outages) -> None:
    undefined = outages.lines[np.abs(outages.detour) < 1e-14]
    if len(undefined) and (lines.reactance < 0).any():
        raise InputError(
            f"Without line {listing(lines.index[undefined])} there is no unique power flow: "
            "positive and negative reactances cancel. Leave it out of the contingencies."
        )


def _outage_positions(lines: pd.Index, contingencies: Sequence[str] | str) -> Index:
    if isinstance(contingencies, str):
        contingencies = lines if contingencies == "all" else [contingencies]
    check_known("line", contingencies, lines, "contingencies")
    return np.flatnonzero(lines.isin(contingencies))
