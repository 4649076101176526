"""The contexts of many periods, as arrays."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np

from pomodel import checks
from pomodel.network.changes import Grid, Step
from pomodel.network.resources import Context, Period
from sensitivity.core import Array, Index

_OWN_FIELDS = {each.name for each in fields(Period)}


@dataclass(frozen=True, eq=False)
class Grids:
    """The fields of each period's `Grid`. Every array has a row for each period."""

    params: Mapping[str, Array]
    out: Sequence[tuple[int, ...]]
    on: Array | None = None
    rating: Array | None = None

    @classmethod
    def of(cls, grids: Sequence[Grid]) -> "Grids":
        names = dict.fromkeys(name for grid in grids for name in grid.params)
        params = {name: _stacked([grid.params.get(name) for grid in grids]) for name in names}
        on = _stacked([grid.on for grid in grids])
        rating = _stacked([grid.rating for grid in grids])
        return cls(params, [grid.out for grid in grids], on, rating)

    def take(self, rows: Index) -> "Grids":
        params = {name: table[rows] for name, table in self.params.items()}
        out = [self.out[row] for row in rows.tolist()]
        return Grids(params, out, _rows_of(self.on, rows), _rows_of(self.rating, rows))

    def at(self, row: int) -> Grid:
        params = {name: table[row] for name, table in self.params.items()}
        return Grid(params, self.out[row], _rows_of(self.on, row), _rows_of(self.rating, row))


@dataclass(frozen=True, eq=False)
class Periods:
    """A batch of contexts. Every array has a row for each period.

    Attributes:
        grids: How each period's grid differs from the network; None if none does.
        steps: Each period's place in time; None if the system plans no horizons.
        further: The further fields of a user's own kind of context, by name.
    """

    demand_mw: Array
    forecast_mw: Array
    grids: Grids | None = None
    steps: Sequence[Step] | None = None
    further: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, contexts: Sequence[Context]) -> "Periods":
        """Stack some contexts."""
        periods = cls(
            np.array([context.demand_mw for context in contexts], dtype=float),
            np.array([context.forecast_mw for context in contexts], dtype=float),
        )
        if any(context.grid is not None for context in contexts):
            grids = Grids.of([context.grid or Grid({}) for context in contexts])
            periods = replace(periods, grids=grids)
        if any(context.step is not None for context in contexts):
            periods = replace(periods, steps=[context.step or Step() for context in contexts])
        own = [_further_fields(context) for context in contexts]
        names = dict.fromkeys(name for each in own for name in each)
        further = {name: _stacked([each.get(name) for each in own]) for name in names}
        return replace(periods, further=further)

    def __len__(self) -> int:
        return len(self.demand_mw)

    def __iter__(self) -> Iterator[Context]:
        return map(self.at, range(len(self)))

    def __getitem__(self, rows: Index | slice) -> "Periods":
        rows = np.arange(len(self))[rows]
        return Periods(
            self.demand_mw[rows],
            self.forecast_mw[rows],
            None if self.grids is None else self.grids.take(rows),
            None if self.steps is None else [self.steps[row] for row in rows.tolist()],
            {name: table[rows] for name, table in self.further.items()},
        )

    def at(self, row: int) -> Context:
        """Return the context of one period."""
        grid = None if self.grids is None else self.grids.at(row)
        step = None if self.steps is None else self.steps[row]
        return Context(self.demand_mw[row], self.forecast_mw[row], grid=grid, step=step)

    @property
    def lines_out(self) -> Sequence[tuple[int, ...]]:
        """The positions of the lines that are out of service in each period."""
        return [()] * len(self) if self.grids is None else self.grids.out

    @property
    def grid_params(self) -> Mapping[str, Array]:
        """The values that the periods' grids give to Params, with NaN for no change."""
        return {} if self.grids is None else self.grids.params

    def horizons(self, minimum: int = 1) -> list[slice]:
        """Return the rows of each horizon, or of runs of them with a `minimum` number of rows.

        A period without a place in time is a horizon by itself.
        """
        if self.steps is None:
            return runs_of(np.ones(len(self), dtype=bool), minimum)
        return runs_of([step.begins for step in self.steps], minimum)


def runs_of(begins: Any, minimum: int) -> list[slice]:
    """Cut rows where `begins` allows it, into runs of a `minimum` length but for the last."""
    edges = [0]
    for row in np.flatnonzero(begins).tolist():
        if row >= edges[-1] + minimum:
            edges.append(row)
    return [slice(*pair) for pair in pairwise([*edges, len(begins)])]


def with_step(context: Context, **changes: Any) -> Context:
    """Return a copy of a context, with these fields of its `Step` replaced."""
    other = copy.copy(context)
    checks.set_frozen(other, step=(context.step or Step())._replace(**changes))
    return other


def _further_fields(context: Context) -> dict[str, Array]:
    names = [each.name for each in fields(context) if each.name not in _OWN_FIELDS]
    values = {name: np.ravel(getattr(context, name)) for name in names}
    # What is no number can be no Param's value, so it counts as not given.
    return {k: own if own.dtype.kind in "biuf" else np.full(1, np.nan) for k, own in values.items()}


def _stacked(rows: Sequence[Array | None]) -> Any:
    """Stack the rows, with NaN for each that is None. The result is None if all are."""
    known = [row for row in rows if row is not None]
    if not known:
        return None
    blank = np.full(len(known[0]), np.nan)
    return np.array([blank if row is None else row for row in rows], dtype=float)


def _rows_of(table: Array | None, rows: Index | int) -> Array | None:
    return None if table is None else table[rows]
