"""The values of a horizon's Params: the length of its periods, its limits, and how it begins."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel.horizon.energy_limits import kept_limits
from pomodel.horizon.lengths import lengths_of
from pomodel.horizon.model import Outline, periods_in
from pomodel.network.changes import Step
from pomodel.network.layout import Layout
from pomodel.network.network import refuse
from pomodel.network.resources import Context
from pomodel.network.ties import OF_STORAGE, SWITCHING_COSTS, check_storage
from sensitivity.sparse import Array


class Past(NamedTuple):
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

    @property
    def on(self) -> pd.Series:
        is_known = self.up_hours.notna() | (self.down_hours > 0)
        return (1.0 * (self.up_hours > 0)).where(is_known)


def stated_past(layout: Layout) -> Past:
    """The one that the network gives."""
    units, storage = layout.ties.units, layout.ties.storage
    has_output = (units.output_before_mw.fillna(0) != 0) & units.down_hours_before.isna()
    up_hours = units.up_hours_before.mask(units.up_hours_before.isna() & has_output, np.inf)
    output, links = units.output_before_mw, layout.ties.ramped_links.output_before_mw
    levels = (storage[name].mask(storage.cyclic) for name in ("initial_mwh", "final_mwh"))
    past = Past(up_hours, units.down_hours_before, output, output, links, *levels)
    output = output.mask(past.on == 0, 0.0)
    return past._replace(bottom_mw=output, top_mw=output)


class HorizonData:
    """`values` has an array for each Param of the ties. Tables have a column for each period."""

    def __init__(self, layout: Layout, contexts: Sequence[Context], past: Past | None) -> None:
        self._layout, self._contexts, self._ties = layout, contexts, layout.ties
        self._steps = [context.step or Step() for context in contexts]
        self.labels = [step.label or f"period {t}" for t, step in enumerate(self._steps)]
        self.past = past or stated_past(layout)
        lengths = lengths_of(layout, contexts)
        self.step_hours = lengths.step_hours
        self.hours = lengths.hours
        self.weights = lengths.weights
        self._rows = lengths.rows
        self.values: dict[str, Array] = {"hours": self.hours, "weight": lengths.solved_weights}
        rising, falling = self._add_ramps()
        self.outline = Outline(
            len(contexts),
            self.step_hours,
            rising,
            falling,
            kept_limits(self._ties, lengths),
            tuple(np.flatnonzero(self.weights == 0).tolist()),
        )
        self._add_units()
        self._add_links()
        self._add_storage(is_stated=past is None)

    @property
    def span(self) -> str:
        first, last = self.labels[0], self.labels[-1]
        return first if first == last else f"{first} to {last}"

    def statuses(self) -> tuple[Array, Array]:
        """The least and the most `on` of each unit. A given status wins over least times."""
        units, past = self._ties.units, self.past
        given = self._of_periods("on_least", self._ties.status[units.index].to_numpy())
        least, most = np.zeros_like(given), np.ones_like(given)
        owed_up = (units.min_up_hours - past.up_hours).where(past.up_hours > 0, 0).clip(lower=0)
        owed_down = (units.min_down_hours - past.down_hours).where(past.down_hours > 0, 0)
        for g, (up, down) in enumerate(zip(owed_up, owed_down.clip(lower=0), strict=True)):
            least[g, : periods_in(up, self.step_hours)] = 1
            most[g, : periods_in(down, self.step_hours)] = 0
        is_open = np.isnan(given)
        return np.where(is_open, least, given), np.where(is_open, most, given)

    def _add_units(self) -> None:
        for name in SWITCHING_COSTS:
            self.values[name] = self._table("unit", self._ties.units, name)
        self.values["on_before_least"] = self.past.on.fillna(0).to_numpy()
        self.values["on_before_most"] = self.past.on.fillna(1).to_numpy()

    def _add_ramps(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Returns the units whose ramps up may bind, and those whose ramps down may."""
        ties, past, generators = self._ties, self.past, self._layout.network.generators
        units, places = ties.units, generators.index.get_indexer(ties.switched)
        usual = generators[["pmin_mw", "pmax_mw"]].to_numpy().T
        low = self._of_periods("pmin_mw", usual[0])[places]
        high = self._of_periods("pmax_mw", usual[1])[places]
        # With the network's own limits among them, most horizons have the same outline.
        lowest = np.minimum(low.min(axis=1), usual[0, places])[:, None]
        highest = np.maximum(high.max(axis=1), usual[1, places])[:, None]
        lowest = np.fmin(lowest, past.bottom_mw.to_numpy()[:, None])
        highest = np.fmax(highest, past.top_mw.to_numpy()[:, None])
        span, names = np.maximum(highest, 0) - np.minimum(lowest, 0), []
        # A netted unit must make the excess of one ramp over the other, where it starts or stops.
        is_netted = units.index.isin(getattr(self._layout.network, "netted_units", ()))[:, None]
        is_netted &= (units.committable | (past.on == 0)).to_numpy()[:, None]
        for limited, ramp_name, edge_name in (
            (ties.rising, "ramp_up_mw", "start_ramp_mw"),
            (ties.falling, "ramp_down_mw", "stop_ramp_mw"),
        ):
            ramp = self.step_hours * self._table("unit", units, ramp_name)
            edge = self._table("unit", units, edge_name)
            edge = np.where(np.isnan(edge), np.maximum(np.minimum(ramp, span), low), edge)
            unlimited = np.maximum(span, edge - is_netted * np.minimum(lowest, 0))
            ramp = np.where(np.isinf(ramp), unlimited, ramp)
            is_tight = (np.minimum(ramp, edge) < span) | (is_netted & (edge - ramp > lowest))
            may_bind = units.index.isin(limited) & is_tight.any(axis=1)
            self.values |= {ramp_name: ramp[may_bind], edge_name: edge[may_bind]}
            names.append(tuple(units.index[may_bind]))
        rising, falling = names
        self.values["bottom_before_mw"] = past.bottom_mw[list(rising)].fillna(np.inf).to_numpy()
        self.values["top_before_mw"] = past.top_mw[list(falling)].fillna(-np.inf).to_numpy()
        return rising, falling

    def _add_links(self) -> None:
        """In the first period, the limits are on the flow itself."""
        links, before = self._ties.ramped_links, self.past.link_mw.to_numpy()
        for name, column, sign in (("most", "ramp_up_mw", 1), ("least", "ramp_down_mw", -1)):
            change = sign * self.step_hours * self._table("link", links, column)
            change[:, 0] = np.where(np.isnan(before), sign * np.inf, before + change[:, 0])
            self.values[f"link_{name}_mw"] = change

    def _add_storage(self, is_stated: bool) -> None:
        storage, level, final = self._ties.storage, self.past.energy_mwh, self.past.final_mwh
        tables = {name: self._table("storage", storage, name) for name in OF_STORAGE}
        if self._rows is not None and len(storage):
            each = storage.iloc[np.repeat(np.arange(len(storage)), len(self._steps))]
            check_storage(each.assign(**{name: table.ravel() for name, table in tables.items()}))
        if is_stated:
            tables["standing_loss"][level.notna() & self._ties.has_opening_level, 0] = 0
        # A set point is a limit below 0 in the other direction, and the period keeps to it.
        for name in ("charge_mw", "discharge_mw"):
            tables[name] = tables[name].clip(0)
        self.values |= tables | {
            "initial_least_mwh": level.fillna(-np.inf).to_numpy(),
            "initial_most_mwh": level.fillna(np.inf).to_numpy(),
            "final_mwh": final.fillna(-np.inf).to_numpy(),
            "cycle_gap_mwh": np.where(level.isna(), 0, np.inf),
        }

    def _table(self, kind: str, table: pd.DataFrame, column: str) -> Array:
        """A column of the network's, or the snapshots' series of it."""
        values = np.repeat(table[column].to_numpy(dtype=float)[:, None], len(self._steps), axis=1)
        snapshots = self._layout.snapshots
        if self._rows is None or snapshots is None or (kind, column) not in snapshots.tied:
            return values
        series = snapshots.tied[kind, column].filter(table.index).iloc[self._rows]
        values[table.index.get_indexer(series.columns)] = series.T
        if kind != "storage":
            refuse((series < 0).any(), f"{column} of {kind} {{}} must not be negative.")
        return values

    def _of_periods(self, param: str, usual: Array) -> Array:
        grids = [context.grid for context in self._contexts]
        values = np.array([usual if g is None else g.params.get(param, usual) for g in grids]).T
        return np.where(np.isnan(values), usual[:, None], values)
