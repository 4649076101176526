"""What may change in a grid from one period to the next, and the columns that say so."""

import difflib
import re
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, unknown, warn
from sensitivity.core import Array, Index

PREFIXES = {
    "pmin": ("generator",),
    "pmax": ("generator",),
    "on": ("generator",),
    "price": ("generator",),
    "reserve_price": ("generator",),
    "limit": ("line", "link"),
    "in_service": ("line", "link"),
}
"""A column is named `<prefix>_<element>`, for an element of these kinds."""

Quantity = tuple[str, str]
"""A kind of element and what changes, such as ("generator", "pmax")."""


class Grid(NamedTuple):
    """One period's grid: values for the Params of these names, and the lines that are `out`.

    A NaN leaves that entry of a Param as it is. Only AC needs to know which generators are `on`,
    and each line's `rating` apart from its angle limits. These are NaN too where nothing is given.
    """

    params: Mapping[str, Array]
    out: tuple[int, ...] = ()
    on: Array | None = None
    rating: Array | None = None


class Step(NamedTuple):
    """A period's place in time. It `begins` a horizon, and `follows` the period before it.

    Without `hours`, it is as long as the network's snapshots, or else an hour. Its `weight` in
    the objective is by default that of its snapshot, or else its hours.
    """

    snapshot: int | None = None
    hours: float | None = None
    label: str | None = None
    begins: bool = True
    follows: bool = False
    weight: float | None = None


class Snapshots(NamedTuple):
    """A network's own series. Each table has a row for each snapshot, and a column for each name.

    Attributes:
        series: What changes a period's grid, for the elements in which the snapshots differ.
        demand_mw: The demand at every bus.
        weights: Each snapshot's weight in the objective.
        refusal: Why the series cannot be used, if something varies that no period can change.
        intertemporal: The data of ramps, storage and commitment in which the snapshots differ.
        hours: The time for which each snapshot charges or discharges a storage.
    """

    series: Mapping[Quantity, pd.DataFrame]
    demand_mw: pd.DataFrame
    weights: pd.Series
    refusal: str | None
    intertemporal: Mapping[Quantity, pd.DataFrame]
    hours: Array

    def rows_at(self, times: pd.DatetimeIndex | None) -> Index | None:
        """Return the snapshot of each time, by its local clock. None if no time has one."""
        own = self.weights.index.get_level_values(-1)
        if times is None or not isinstance(own, pd.DatetimeIndex):
            return None
        clock = times.tz_localize(None)
        is_found = clock.isin(own)
        if not is_found.any():
            return None
        advice = "To use one snapshot for all periods, pin it with snapshot or --snapshot."
        if not is_found.all():
            raise InputError(
                f"Only {is_found.sum():,} of {len(times):,} periods have a snapshot of the "
                f"network, which has those from {own.min()} to {own.max()}. There is none for "
                f"{listing(clock[~is_found], 3)}. {advice}"
            )
        if self.refusal:
            raise InputError(f"{self.refusal} {advice}")
        if own.is_unique:
            return own.get_indexer(clock)
        for table in (self.demand_mw, *self.series.values(), *self.intertemporal.values()):
            if (table.groupby(own).nunique(dropna=False) > 1).any(axis=None):
                raise InputError(f"Several snapshots have one time, and they differ. {advice}")
        firsts = np.flatnonzero(~own.duplicated())
        return firsts[own[firsts].get_indexer(clock)]

    def demand_at(self, rows: Index, buses: pd.Index) -> Array:
        """Return the demand in these snapshots. A bus that was added since has none."""
        table = self.demand_mw.iloc[rows].reindex(columns=buses, fill_value=0.0)
        return table.to_numpy(dtype=float, copy=True)

    def without_generators(self, names: pd.Index) -> "Snapshots":
        """Return these snapshots without the `series` of some generators."""
        series = dict(self.series)
        for (kind, quantity), table in self.series.items():
            if kind == "generator":
                series[kind, quantity] = table.drop(columns=names, errors="ignore")
        return self._replace(series=series)

    def with_series(self, quantity: Quantity, table: pd.DataFrame) -> "Snapshots":
        """Return these snapshots with further `series`, which replace any of the same elements."""
        if quantity in self.series:
            others = self.series[quantity].drop(columns=table.columns, errors="ignore")
            table = pd.concat([others, table], axis=1)
        return self._replace(series={**self.series, quantity: table})


class EarlierSolve(NamedTuple):
    """The results that another tool's solve has left in a network.

    Attributes:
        on: The statuses that are the same in all snapshots, by unit.
        storage: The `pmin_mw`, `pmax_mw` and `fixed_cost` that fix each storage at its dispatch.
        series: The statuses and the figures of storage that differ between snapshots.
    """

    on: pd.Series
    storage: pd.DataFrame
    series: Mapping[Quantity, pd.DataFrame]


def varying(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns of a table that do not have the same value in all rows."""
    cells = table.to_numpy(dtype=float)
    first = cells[:1]
    is_same = (cells == first) | (np.isnan(cells) & np.isnan(first))
    return table.loc[:, ~is_same.all(axis=0)]


class Columns:
    """The columns that can change one network. `places` has the quantity and position of each."""

    def __init__(self, names: Mapping[str, pd.Index]) -> None:
        self.places: dict[str, tuple[Quantity, int]] = {}
        self._names = names
        self._ambiguous: set[str] = set()
        self._elements = {str(name).casefold() for name in chain(*names.values())}
        for prefix, kinds in PREFIXES.items():
            for kind in kinds:
                for position, name in enumerate(names[kind]):
                    column = f"{prefix}_{name}"
                    if column in self.places:
                        self._ambiguous.add(column)
                    self.places[column] = ((kind, prefix), position)

    def check(self, columns: Iterable[Any], where: str) -> None:
        """Refuse a column that is nearly one of these, and name any that only begins like one."""
        ignored = []
        for column in map(str, columns):
            if column in self._ambiguous:
                raise InputError(f"{where}: {column} fits both a line and a link. Rename either.")
            if column in self.places:
                continue
            error = self._find_typo(column, f"{where}, column {column!r}")
            if error is not None:
                raise InputError(f"{error} Correct its name, or list it under covariates.")
            if looks_like_a_change(column) or self._is_reversed(column):
                ignored.append(column)
        if ignored:
            warn(
                f"{where}: ignored {listing(ignored)}. A column that changes the grid is named "
                "like pmax_<generator> or in_service_<line>, for an element of the network."
            )

    def _is_reversed(self, column: str) -> bool:
        """Return whether a column has the element first, as in G1_pmax."""
        found = re.fullmatch(rf"(.+?)_(?:{'|'.join(PREFIXES)})(?:_mw)?", column.casefold())
        return found is not None and found[1] in self._elements

    def _find_typo(self, column: str, where: str) -> InputError | None:
        """Return the error for a column whose element or whose prefix is misspelt."""
        column = column.strip()
        text = column.casefold()
        for prefix, kinds in PREFIXES.items():
            if not text.startswith(f"{prefix}_"):
                continue
            start = len(prefix) + 1
            known = [str(name) for kind in kinds for name in self._names[kind]]
            if text[start:] in self._elements or _is_near(text[start:], known):
                return unknown(" or ".join(kinds), column[start:], known, where)
        for mark in re.finditer(r"[\s_-]", text):
            prefix = text[: mark.start()]
            if text[mark.end() :] in self._elements and _is_near(prefix, [*PREFIXES, "status"]):
                return unknown("quantity", prefix, PREFIXES, where)
        return None


def looks_like_a_change(column: Any) -> bool:
    return str(column).casefold().startswith(tuple(f"{prefix}_" for prefix in PREFIXES))


def _is_near(name: str, known: Iterable[str]) -> bool:
    """Whether it differs from a known name only by a slip of typing, or in its digits."""
    folded = [each.casefold() for each in known]
    stem = re.sub(r"\d", "", name)
    if stem != name and any(stem == re.sub(r"\d", "", each) for each in folded):
        return True
    return bool(difflib.get_close_matches(name, folded, n=1, cutoff=0.8))
