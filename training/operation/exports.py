"""A plan as the set points that are written into a copy of the user's own network."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pomodel import Resource, System
from pomodel.errors import InputError, listing
from pomodel.network.ac_tables import mvar_per_mw
from pomodel.network.period_batch import Periods
from pomodel.network.resources import consumes
from sensitivity.core import Array


@dataclass(frozen=True, eq=False)
class PlanInputs:
    """The inputs of a plan, which are known before it is solved. Tables have a row per label."""

    system: System
    labels: pd.Index
    periods: Periods

    @property
    def demand_mw(self) -> pd.DataFrame:
        """Each bus's demand."""
        return self._table(self.periods.demand_mw, self.system.network.buses.index)

    @property
    def more_demand_mvar(self) -> pd.DataFrame:
        """By how much each bus's reactive demand is above the network's, as AC takes it."""
        network = self.system.network
        return (self.demand_mw - network.buses.demand_mw) * mvar_per_mw(network)

    @property
    def lines_out(self) -> pd.DataFrame:
        """Whether each line is out of service."""
        lines = self.system.network.lines.index
        rows = [np.isin(np.arange(len(lines)), out) for out in self.periods.lines_out]
        return pd.DataFrame(rows, self.labels, lines, dtype=bool)

    @property
    def links_out(self) -> pd.DataFrame:
        """Whether each link is out of service, which is the only change to its fixed loss."""
        losses = self.periods.grid_params.get("link_loss_mw")
        return self._table(losses, self.system.network.links.index).notna()

    @property
    def ratings_mw(self) -> pd.DataFrame:
        """Each line's rating, which is NaN where a period keeps that of the network."""
        grids = self.periods.grids
        return self._table(None if grids is None else grids.rating, self.system.network.lines.index)

    @property
    def on(self) -> pd.DataFrame:
        """Each generator's status, which is NaN where a period does not state it."""
        grids = self.periods.grids
        return self._table(
            None if grids is None else grids.on, self.system.network.generators.index
        )

    @property
    def added_resources(self) -> list[Resource]:
        """The resources that the user's network has no element for."""
        return [r for r in self.system.resources if not r.replaces and r.kind != "demand"]

    def check_is_for(self, buses: pd.Index, generators: pd.Index) -> None:
        """Refuse a network that lacks a bus or a generator. A storage that it lacks is added."""
        network = self.system.network
        replaced = [str(each.replaces) for each in self.system.resources if each.replaces]
        needed = network.generators.index.difference(network.storage.index).union(replaced)
        lacking = {
            "bus": network.buses.index.difference(buses),
            "generator": needed.difference(generators),
        }
        for kind, names in lacking.items():
            if len(names):
                raise InputError(
                    f"The plan is for another network: this has no {kind} {listing(names)}."
                )

    def _table(self, values: Array | None, names: pd.Index) -> pd.DataFrame:
        """Label an array. None gives a table of NaN."""
        return pd.DataFrame(values, self.labels, names, dtype=float, copy=True)


@dataclass(frozen=True, eq=False)
class SetPoints:
    """The tables of a `Schedule` that are written. `used_mw` is forecast less curtailment."""

    inputs: PlanInputs
    dispatch_mw: pd.DataFrame
    used_mw: pd.DataFrame
    link_mw: pd.DataFrame
    flow_mw: pd.DataFrame
    price: pd.DataFrame
    on: pd.DataFrame
    energy_mwh: pd.DataFrame
    voltage_pu: pd.DataFrame
    reactive_mvar: pd.DataFrame

    @property
    def injections_mw(self) -> pd.DataFrame:
        """What each generator injects, with the generators that resources replace."""
        injections = self.dispatch_mw.copy()
        for resource in self.inputs.system.resources:
            if resource.replaces:
                injections[str(resource.replaces)] = self.injection_of(resource)
        return injections

    @property
    def is_off(self) -> pd.DataFrame:
        """For each generator, whether the plan or its period has switched it off."""
        return self.inputs.on.fillna(self.on) == 0

    def injection_of(self, resource: Resource) -> pd.Series:
        """Return what a resource injects, which is negative for one that consumes."""
        sign = -1.0 if consumes(resource) else 1.0
        return sign * self.used_mw[resource.name]
