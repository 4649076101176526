"""Fill in the tables of a `Schedule`, from the plans of its periods and their real time."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pomodel import RobustOPF
from pomodel.ac_check.check import check_ac
from pomodel.ac_check.result import CASE_COLUMNS, VIOLATION_COLUMNS
from pomodel.errors import warn
from pomodel.network.period_batch import Periods
from pomodel.network.system import layout_of, plans_horizons, zones_of
from pomodel.opf import compile_opf, plans_on_dc
from pomodel.planning.solved import SEARCH_FIGURES, PlacedPlan, Solved
from pomodel.planning.tables import PlanTables
from pomodel.realtime import Operation, Outcomes, operate
from pomodel.set_batch import Sets
from pomodel.status import Statuses
from sensitivity.core import Array, Index
from training.operation.schedule import EMERGENCIES, Replay, Schedule

ZONE_COLUMNS = ["demand_mw", "generation_mw", "reserve_up_mw", "reserve_down_mw", "net_export_mw"]
_OF_STORAGE = ["energy_mwh", "lowest_energy_mwh", "highest_energy_mwh"]
_LISTS = {
    "outages": ["line", "outage", "flow_mw", "worst_flow_mw", "limit_mw", "shortfall_mw"],
    "ramps": ["unit", "direction", "price"],
    "ac_check": ["case", *CASE_COLUMNS],
    "ac_violations": VIOLATION_COLUMNS,
}
"""The tables that have any number of rows for a period."""


class _Rows:
    """Tables with a row for each period, which is NaN until it is given."""

    def __init__(self, index: pd.Index, columns: Mapping[str, pd.Index]) -> None:
        self._index = index
        self._columns = dict(columns)
        self._values = {
            name: np.full((len(index), len(own)), np.nan) for name, own in columns.items()
        }

    def put(self, rows: Index, tables: Mapping[str, Any]) -> None:
        for name, values in tables.items():
            self._values[name][rows] = np.reshape(values, (len(rows), len(self._columns[name])))

    def tables(self) -> dict[str, pd.DataFrame]:
        # Rounding removes the solver's noise, and adding 0 turns −0 into 0.
        return {
            name: pd.DataFrame(values.round(9) + 0.0, self._index, self._columns[name])
            for name, values in self._values.items()
        }


class ScheduleTables:
    """The schedule of some periods, which have these `labels`, and these `positions` among all."""

    def __init__(
        self,
        opf: RobustOPF,
        periods: Periods,
        sets: Sets,
        actual_mw: Array | None,
        labels: pd.Index,
        positions: Index,
    ) -> None:
        self._system = opf.system
        self._periods = periods
        self._sets = sets
        self._actual_mw = actual_mw
        self._labels = labels
        self._positions = positions
        self._statuses = Statuses(len(periods))
        self._planned = _Rows(labels, _plan_columns(opf))
        self._replayed = _Rows(labels, _replay_columns(opf))
        self._replay_costs: dict[str, Array] = defaultdict(lambda: np.full(len(periods), np.nan))
        self._is_replayed = np.zeros(len(periods), dtype=bool)
        self._lists: dict[str, dict[int, pd.DataFrame]] = defaultdict(dict)

    def put(self, solved: Solved, checks_ac: bool) -> None:
        """Enter the periods of one solve."""
        self._statuses.put_solved(solved)
        for placed in solved.plans:
            self._put_plan(placed)
            self._put_real_time(placed)
            if checks_ac:
                self._put_ac_checks(placed)
        if solved.failures or not solved.search:
            return
        search = [solved.search[name] for name in SEARCH_FIGURES]
        tables = {name: solved.tables[name] for name in ("on", *_OF_STORAGE)}
        self._planned.put(solved.rows, tables | {"search": [search] * len(solved.rows)})
        for t, ramps in solved.tables["ramps"].groupby("period"):
            self._lists["ramps"][solved.rows[t]] = ramps

    def _put_plan(self, placed: PlacedPlan) -> None:
        plan = placed.plan
        own = PlanTables(placed)
        _, zones = own.zones(zones_of(self._system))
        costs = [plan.scheduled_cost, *plan.paid_costs.values(), plan.cost("shortfall_penalty")]
        tables = own.generators | {
            "participation": plan["participation"],
            "flow_mw": own.lines["flow_mw"],
            "loading": own.loading,
            "link_mw": plan["link_flow"],
            "price": own.buses["price"],
            "voltage_pu": own.buses.get("voltage_pu", []),
            "curtailment_mw": plan["curtailment"],
            "zones": np.hstack([zones[name] for name in ZONE_COLUMNS]),
            "costs": np.transpose(costs),
            "shortfall_mw": [sum(places.values()) for places in own.shortfalls],
        }
        self._planned.put(placed.rows, tables)
        if plan.layout.limits.has_outages:
            for period, row in enumerate(placed.rows.tolist()):
                self._lists["outages"][row] = own.outages(period).reset_index()

    def _put_ac_checks(self, placed: PlacedPlan) -> None:
        for period, row in enumerate(placed.rows.tolist()):
            check = check_ac(placed.take(np.array([period])))
            self._lists["ac_check"][row] = check.cases.reset_index()
            self._lists["ac_violations"][row] = check.violations

    def _put_real_time(self, placed: PlacedPlan) -> None:
        """Replay the periods whose actuals are all known."""
        if self._actual_mw is None:
            return
        errors = (self._actual_mw - self._periods.forecast_mw)[placed.rows]
        known = np.flatnonzero(~np.isnan(errors).any(axis=1))
        if not len(known):
            return
        rows = placed.rows[known]
        outcomes = Outcomes.of(list(errors[known, None]))
        statuses = Statuses(len(known))
        for operation in operate(placed.plan.take(known), outcomes, placed.solved.solver):
            statuses.put_operation(operation)
            self._put_operation(rows[operation.outcomes.period], operation)
        self._is_replayed[rows] = statuses.is_solved
        for period, row in enumerate(rows.tolist()):
            note = statuses.note(period)
            if not self._is_replayed[row]:
                warn(f"Real time could not be replayed for {self._labels[row]}. {note}")
            elif note:
                self._statuses.add_note(row, note)

    def _put_operation(self, rows: Index, operation: Operation) -> None:
        tables = {
            "output_mw": operation.output_mw,
            "flow_mw": operation.line_columns["flow_mw"],
            "link_mw": operation.decisions["link_flow"],
            "price": operation.prices(),
            "spill_mw": operation.decisions["spill"],
        }
        self._replayed.put(rows, tables)
        reserve_cost = operation.plan.cost("reserve_cost")[operation.outcomes.period]
        costs = {"reserve_cost": reserve_cost} | operation.costs
        totals = operation.totals
        del totals["spill_mw"]
        columns = {"operating_cost": np.sum(list(costs.values()), axis=0)} | costs
        columns |= {name: totals[name].round(9) + 0.0 for name in (*EMERGENCIES, *totals)}
        for name, values in columns.items():
            self._replay_costs[name][rows] = values

    def schedule(self) -> Schedule:
        tables = self._planned.tables()
        tables["resources"] = self._resources(tables.pop("curtailment_mw"))
        tables["periods"] = self._period_table(tables.pop("shortfall_mw"), tables.pop("search"))
        tables |= {name: self._listed(name) for name in _LISTS}
        return Schedule(
            system=self._system, _batches=[self._periods], real_time=self._replay(), **tables
        )

    def _resources(self, curtailment_mw: pd.DataFrame) -> pd.DataFrame:
        capacity = layout_of(self._system).capacity_mw
        forecast = self._periods.forecast_mw
        center, half_width = self._sets.intervals(len(capacity))
        columns = {
            "forecast_mw": forecast,
            "lower_mw": (forecast + center - half_width).clip(0, capacity),
            "upper_mw": (forecast + center + half_width).clip(0, capacity),
        }
        if self._actual_mw is not None:
            columns["actual_mw"] = self._actual_mw
        columns["curtailment_mw"] = curtailment_mw.to_numpy()
        pairs = [list(columns), curtailment_mw.columns]
        labels = pd.MultiIndex.from_product(pairs, names=["quantity", "resource"])
        return pd.DataFrame(np.hstack(list(columns.values())), self._labels, labels)

    def _period_table(self, shortfall: pd.DataFrame, search: pd.DataFrame) -> pd.DataFrame:
        columns = {
            "demand_mw": self._periods.demand_mw.sum(axis=1).round(9),
            "shortfall_mw": shortfall.to_numpy()[:, 0],
            **self._statuses.columns,
            **{name: search[name].to_numpy() for name in search},
            "replayed": self._is_replayed,
        }
        return pd.DataFrame(columns, self._labels)

    def _listed(self, name: str) -> pd.DataFrame:
        """Return the rows of each period's table, one below the other."""
        rows = []
        for row, table in sorted(self._lists[name].items()):
            place = self._positions[row], self._labels[row]
            rows += [(*place, *own) for own in table[_LISTS[name]].round(9).itertuples(index=False)]
        listed = pd.DataFrame(rows, columns=["context", "time", *_LISTS[name]]).set_index("context")
        return listed if self._labels.name == "time" else listed.drop(columns="time")

    def _replay(self) -> Replay | None:
        if not self._is_replayed.any():
            return None
        tables = self._replayed.tables()
        tables["costs"] = pd.DataFrame(self._replay_costs, self._labels)
        return Replay(**{name: table[self._is_replayed] for name, table in tables.items()})


def _plan_columns(opf: RobustOPF) -> dict[str, pd.Index]:
    """Return the columns of each table of a plan that has one row for each period."""
    system = opf.system
    network = system.network
    generators = network.generators.index
    resources = pd.Index(system.resource_names, name="resource")
    pairs = [list(opf.model.providers), resources]
    zone_of_bus = zones_of(system)
    zones = [] if zone_of_bus is None else zone_of_bus.dropna().unique()
    intertemporal = layout_of(system).intertemporal
    on_ac = slice(0) if plans_on_dc(opf) else slice(None)
    return {
        "dispatch_mw": generators,
        "reserve_up_mw": generators,
        "reserve_down_mw": generators,
        "participation": pd.MultiIndex.from_product(pairs, names=["generator", "resource"]),
        "flow_mw": network.lines.index,
        "loading": network.lines.index,
        "link_mw": network.links.index,
        "price": network.buses.index,
        "voltage_pu": network.buses.index[on_ac],
        "reactive_mvar": generators[on_ac],
        "curtailment_mw": resources,
        "zones": pd.MultiIndex.from_product([ZONE_COLUMNS, zones], names=["quantity", "zone"]),
        "on": pd.Index(intertemporal.switched, name="generator"),
        **dict.fromkeys(_OF_STORAGE, intertemporal.storage.index),
        "costs": pd.Index(["scheduled_cost", *compile_opf(opf).paid_names, "shortfall_penalty"]),
        "shortfall_mw": pd.Index(["shortfall_mw"]),
        "search": pd.Index(SEARCH_FIGURES if plans_horizons(system) else []),
    }


def _replay_columns(opf: RobustOPF) -> dict[str, pd.Index]:
    network = opf.system.network
    return {
        "output_mw": network.generators.index,
        "flow_mw": network.lines.index,
        "link_mw": network.links.index,
        "price": network.buses.index,
        "spill_mw": pd.Index(opf.system.resource_names, name="resource"),
    }
