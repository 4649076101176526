"""A horizon: consecutive periods, the state that they begin in, and the parts that link them.

Periods are linked through their ranges [p − r⁻, p + r⁺], so that any redispatch within those can
be followed. docs/horizons.md numbers the equations.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pomodel.formulation.lengths import lengths_of
from pomodel.formulation.part import Part
from pomodel.network.changes import Step
from pomodel.network.layout import Layout
from pomodel.network.network import refuse
from pomodel.network.period_batch import Periods
from sensitivity.core import Array


class InitialState(NamedTuple):
    """Where a horizon begins. Each entry is by name, and NaN where that is open.

    `bottom_mw` and `top_mw` are a unit's last range, and `final_mwh` is where storage is to end.
    """

    up_hours: pd.Series
    down_hours: pd.Series
    bottom_mw: pd.Series
    top_mw: pd.Series
    link_mw: pd.Series
    energy_mwh: pd.Series
    final_mwh: pd.Series

    @classmethod
    def of_network(cls, layout: Layout) -> "InitialState":
        """Return the state that the network gives."""
        units = layout.intertemporal.units
        storage = layout.intertemporal.storage
        output = units.output_before_mw
        has_output = (output.fillna(0) != 0) & units.down_hours_before.isna()
        state = cls(
            up_hours=units.up_hours_before.mask(units.up_hours_before.isna() & has_output, np.inf),
            down_hours=units.down_hours_before,
            bottom_mw=output,
            top_mw=output,
            link_mw=layout.intertemporal.ramped_links.output_before_mw,
            energy_mwh=storage.initial_mwh.mask(storage.cyclic),
            final_mwh=storage.final_mwh.mask(storage.cyclic),
        )
        output = output.mask(state.on == 0, 0.0)
        return state._replace(bottom_mw=output, top_mw=output)

    @property
    def on(self) -> pd.Series:
        """1 or 0 for each unit whose status is known."""
        is_known = self.up_hours.notna() | (self.down_hours > 0)
        return (1.0 * (self.up_hours > 0)).where(is_known)


class Horizon:
    """The data of one horizon. Its tables have a row for each element and a column for each period.

    Without a `state`, it begins as the network says.
    """

    def __init__(self, layout: Layout, periods: Periods, state: InitialState | None) -> None:
        self.layout = layout
        self.periods = periods
        steps = periods.steps or [Step()] * len(periods)
        self.labels = [step.label or f"period {t}" for t, step in enumerate(steps)]
        self.begins_as_stated = state is None
        self.state = InitialState.of_network(layout) if state is None else state
        self.lengths = lengths_of(layout, periods, steps)

    def __len__(self) -> int:
        return len(self.periods)

    @property
    def span(self) -> str:
        """The first and the last period, in words."""
        first = self.labels[0]
        last = self.labels[-1]
        return first if first == last else f"{first} to {last}"

    def network_column(self, kind: str, table: pd.DataFrame, column: str) -> Array:
        """Return a column of one of the network's tables, or the snapshots' series of it."""
        values = np.repeat(table[column].to_numpy(dtype=float)[:, None], len(self), axis=1)
        snapshots = self.layout.snapshots
        rows = self.lengths.rows
        if rows is None or snapshots is None or (kind, column) not in snapshots.intertemporal:
            return values
        series = snapshots.intertemporal[kind, column].filter(table.index).iloc[rows]
        values[table.index.get_indexer(series.columns)] = series.T
        if kind != "storage":
            refuse((series < 0).any(), f"{column} of {kind} {{}} must not be negative.")
        return values

    def grid_param(self, name: str, usual: Array) -> Array:
        """Return the values that the periods' grids give to a Param, or else the `usual` ones."""
        given = self.periods.grid_params.get(name, np.full((len(self), len(usual)), np.nan))
        return np.where(np.isnan(given), usual, given).T


class HorizonSolution(Protocol):
    """What a linking part reads off a solved horizon. Tables have a row for each period."""

    @property
    def horizon(self) -> Horizon: ...

    @property
    def tie_break(self) -> float:
        """A price this small may be due to the regularisation alone."""

    def of_periods(self, name: str, keys: list[str]) -> pd.DataFrame:
        """Return a variable of the periods, with 0 for a key that it lacks."""

    def of_links(self, name: str, keys: list[str]) -> pd.DataFrame:
        """Return a variable of the linking model, with 0 for a key that it lacks."""

    def multipliers(self, name: str) -> dict[Any, float]:
        """Return those of a constraint of the linking model, by its index."""


class LinkData(NamedTuple):
    """A linking part's `values` of its Params, and the `outline` that decides its constraints."""

    values: dict[str, Array]
    outline: Hashable = ()


class Linking(Part):
    """A part with intertemporal constraints. They go on a model whose `period[t]` is a period."""

    def data(self, horizon: Horizon) -> LinkData:
        raise NotImplementedError

    def period_variables(self, outline: Any) -> dict[str, list[Any]]:
        """Return the variables of a period that the constraints use: their indices, by name."""
        return {}

    def link(self, model: Any, outline: Any) -> None:
        """Add the part's Params, variables and constraints."""
        raise NotImplementedError

    def hourly_cost(self, model: Any, outline: Any, t: int) -> Any:
        """Return what the part costs in period t, in $/h."""
        return 0

    def lump_cost(self, model: Any, outline: Any, t: int) -> Any:
        """Return what it costs there in $, however long the period is."""
        return 0

    def tables(self, solution: HorizonSolution) -> dict[str, pd.DataFrame]:
        """Return the part's result tables, by name."""
        return {}

    def final_state(self, solution: HorizonSolution) -> dict[str, pd.Series]:
        """Return the part's fields of the `InitialState` of the next horizon."""
        return {}
