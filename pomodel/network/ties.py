"""What ties a system's periods together: which units are switched, ramp, store or may be lost."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel import checks
from pomodel.errors import InputError, listing, unknown
from pomodel.network.changes import Snapshots, varying
from pomodel.network.costs import curve_cost
from pomodel.network.earlier_solve import as_solved
from pomodel.network.energy_limits import EnergyLimit, total_surcharge
from pomodel.network.network import Network, check_known, label, refuse

COMMITMENTS = ("optimise", "given")
LONGEST_HORIZON = 10_000
RAMPS = ["ramp_up_mw", "ramp_down_mw", "start_ramp_mw", "stop_ramp_mw"]
SWITCHING_COSTS = ["start_cost", "stop_cost"]
OF_STORAGE = (
    "charge_mw", "discharge_mw", "capacity_mwh", "least_mwh", "efficiency_in", "efficiency_out",
    "standing_loss", "inflow_mw", "discharge_price", "charge_price", "holding_price", "spill_price",
)  # fmt: skip
"""The columns of a storage that may differ from one snapshot to the next."""

_OF_LOSSES = ["efficiency_in", "efficiency_out", "charge_price", "discharge_price"]
_WHILE_ON = ["pmin_mw", "pmax_mw", "fixed_cost"]


class Rules(NamedTuple):
    """The fields of a `System` that have these names."""

    horizon: int = 1
    commitment: str | None = None
    quick_start: Sequence[str] = ()
    reserve_minutes: float | None = None
    generator_outages: Sequence[str] | str = ()
    mip_gap: float = 1e-4
    mip_seconds: float = 60.0


def checked_rules(given: Rules) -> Rules:
    if given.commitment not in (None, *COMMITMENTS):
        raise unknown("commitment", given.commitment, COMMITMENTS)
    minutes, outages = given.reserve_minutes, given.generator_outages
    if not (isinstance(outages, str) and outages in ("largest", "all")):
        outages = _names(outages, 'generator_outages must be "largest", "all" or')
    return Rules(
        checks.whole_number(given.horizon, "horizon", 1, LONGEST_HORIZON),
        given.commitment,
        _names(given.quick_start, "quick_start must be"),
        None if minutes is None else checks.number(minutes, "reserve_minutes", 0),
        outages,
        checks.number(given.mip_gap, "mip_gap", 0, 0.5),
        checks.number(given.mip_seconds, "mip_seconds", 1e-3),
    )


def _names(names: Any, demand: str) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"{demand} a list of generators, not {names!r}.")
    return tuple(dict.fromkeys(map(label, names)))


class Ties:
    """If `are_used`, periods are planned by `pomodel.horizon`. Otherwise all lists are empty.

    `switched` generators have a variable `on`, and `units` has a row for each of them. `status` is
    each generator's where a period gives none, and NaN if the plan decides it. `network` is as the
    models take it, with the limits that storage has while it moves. `surcharge` is what the prices
    of the `energy_limits` add to each generator's, where a period has no snapshot.

    With `keeps_limits`, a network of one snapshot is planned as a horizon if it has such a limit.
    """

    def __init__(self, network: Network, rules: Rules, keeps_limits: bool = False) -> None:
        if rules.commitment == "given":
            network = as_solved(network)
        self.energy_limits: Sequence[EnergyLimit] = getattr(network, "energy_limits", ())
        surcharges = total_surcharge(self.energy_limits).filter(network.generators.index)
        self.surcharge = surcharges[:1].sum().reindex(network.generators.index, fill_value=0.0)
        self.rules = rules
        self.network = network = _with_own_series(network, varying(surcharges))
        generators, links, is_long = network.generators.index, network.links, rules.horizon > 1
        self._committable = network.units.index[network.units.committable]
        self.status = self._statuses()
        self.quick_start = list(rules.quick_start)
        check_known("generator", self.quick_start, generators, "quick_start")
        has_a_choice = self.quick_start or rules.generator_outages or self.status.isna().any()
        is_limited = keeps_limits and any(map(_is_of_one_period, self.energy_limits))
        self.are_used = bool(is_long or has_a_choice or is_limited)
        self.storage = network.storage if is_long else network.storage[:0]
        self.rising = self._limited("unit", "ramp_up_mw", "start_ramp_mw") if is_long else []
        self.falling = self._limited("unit", "ramp_down_mw", "stop_ramp_mw") if is_long else []
        self.ramped_links = links.loc[self._limited("link", *RAMPS[:2]) if is_long else []]
        chosen = [*self._committable, *self.quick_start, *self.rising, *self.falling]
        self.switched = list(generators[generators.isin(chosen)]) if self.are_used else []
        blanks_added = network.units.reindex(network.units.index.union(self.switched, sort=False))
        self.units = replace(network, units=blanks_added).units.loc[self.switched]
        if self.are_used:
            self._check()
            self.network = self._while_running()
        elif (self.status == 0).any():
            self.network = _switched_off(network, generators[self.status == 0])
        self.lossy = self._lossy()
        self.lost = _lost(self.network.generators, rules.generator_outages)

    def _statuses(self) -> pd.Series:
        status = pd.Series(1.0, self.network.generators.index)
        if self.rules.commitment != "given":
            status.loc[self._committable] = np.nan
        status.update(pd.Series(getattr(self.network, "status", {}), dtype=float))
        return status

    def _limited(self, kind: str, *columns: str) -> list[str]:
        """The units or links that have any of these limits, in the network or in a snapshot."""
        table = self.network.units if kind == "unit" else self.network.links
        is_limited = np.isfinite(table[list(columns)]).any(axis=1)
        if (snapshots := getattr(self.network, "snapshots", None)) is not None:
            for column in columns:
                series = snapshots.tied.get((kind, column), pd.DataFrame())
                is_limited |= np.isfinite(series).any().reindex(table.index, fill_value=False)
        return list(table.index[is_limited])

    def _lossy(self) -> list[str]:
        """The storage that `is_lossy` in the network or in any snapshot."""
        is_ever_lossy = is_lossy(self.storage)
        snapshots = getattr(self.network, "snapshots", None)
        tied = {} if snapshots is None else snapshots.tied
        series = {k: tied["storage", k] for k in _OF_LOSSES if ("storage", k) in tied}
        for name, static in self.storage[~is_ever_lossy].iterrows():
            if own := {column: table[name] for column, table in series.items() if name in table}:
                is_ever_lossy[name] = is_lossy(pd.DataFrame(static.to_dict() | own)).any()
        return list(self.storage.index[is_ever_lossy])

    def _while_running(self) -> Network:
        generators, storage = self.network.generators.copy(), self.storage
        generators.loc[storage.index, "pmin_mw"] = -storage.charge_mw
        generators.loc[storage.index, "pmax_mw"] = storage.discharge_mw
        generators.loc[storage.index, "fixed_cost"] = 0.0
        network = replace(self.network, generators=generators)
        if (snapshots := getattr(network, "snapshots", None)) is not None:
            vars(network)["snapshots"] = self._running_series(snapshots)
        return network

    def _running_series(self, snapshots: Snapshots) -> Snapshots:
        series, stored = dict(snapshots.series), self.storage.index
        for key in (key for key in series if key[0] == "generator"):
            series[key] = series[key].drop(columns=stored, errors="ignore")
        for quantity, column, sign in (("pmin", "charge_mw", -1), ("pmax", "discharge_mw", 1)):
            if len(stored) and ("storage", column) in snapshots.tied:
                limits = sign * snapshots.tied["storage", column].filter(stored)
                key = "generator", quantity
                series[key] = pd.concat([series.get(key), limits], axis=1)
        return snapshots._replace(series=series)

    def _check(self) -> None:
        if self.rules.horizon > 1 and (refusal := getattr(self.network, "untied", None)):
            raise InputError(
                f"A horizon cannot be planned. {refusal} To plan each period alone, give "
                "horizon = 1."
            )
        units, storage = self.units, self.storage
        limits = self.network.generators.loc[self.switched, ["pmin_mw", "pmax_mw"]]
        refuse(np.isinf(limits).any(axis=1), "Unit {} needs a finite pmin_mw and pmax_mw.")
        refuse(units.index.to_series().isin(storage.index), "Storage {} cannot be a unit too.")
        for column in units.columns.drop(["committable", "output_before_mw"]):
            refuse(units[column] < 0, f"{column} of unit {{}} must not be negative.")
        for column in RAMPS[:2]:
            refuse(self.ramped_links[column] < 0, f"{column} of link {{}} must not be negative.")
        check_storage(storage)
        _check_initial_levels(storage[~storage.cyclic & ~self.has_opening_level])

    @property
    def has_opening_level(self) -> pd.Series:
        """Whether each storage's `initial_mwh` is one of its network's `opening_mwh`."""
        opening = pd.Series(getattr(self.network, "opening_mwh", {}), dtype=float)
        return self.storage.initial_mwh == opening.reindex(self.storage.index)

    def start_prices(self) -> dict[str, float]:
        """Each quick-start unit's mean cost in $/MWh beyond its energy price.

        That is for one hour at full load, with its start.
        """
        prices = {}
        for g in self.quick_start:
            unit, curve = self.network.generators.loc[g], self.network.cost_curves.get(g)
            cost = (
                self.units.start_cost[g] + unit.fixed_cost + unit.quadratic_price * unit.pmax_mw**2
            )
            cost += 0 if curve is None else curve_cost(curve, unit.pmax_mw)
            prices[g] = float(cost / max(unit.pmax_mw, 1e-9))
        return prices

    def left_out(self) -> str | None:
        """A sentence on what periods lose if each is planned alone."""
        network, parts = self.network, []
        if self.rules.horizon > 1:
            return None
        if len(network.storage):
            solved = ", or else at its solved dispatch" * (self.rules.commitment == "given")
            parts.append(
                f"storage {listing(network.storage.index)} holds no reserve, and is held at its "
                f"set point{solved}, or else at 0 MW"
            )
        if ramped := [*self._limited("unit", *RAMPS), *self._limited("link", *RAMPS[:2])]:
            parts.append(f"the ramp limits of {listing(ramped)} do not tie the periods")
        if len(self._committable) and self.are_used:
            parts.append(f"{listing(self._committable)} is committed without looking ahead")
        elif len(self._committable):
            parts.append(
                f"the costs of starting and stopping {listing(self._committable)} are left out"
            )
        if spanning := [limit.name for limit in self.energy_limits if len(limit.per_mw) > 1]:
            parts.append(f"{listing(spanning)} can count only at a solved price")
        advice = "To plan several together, give a horizon, such as horizon = 24 or --horizon 24."
        return f"Each period is planned alone, so {'; '.join(parts)}. {advice}" if parts else None


def _is_of_one_period(limit: EnergyLimit) -> bool:
    return limit.is_complete and len(limit.per_mw) == 1


def _with_own_series(network: Any, surcharges: pd.DataFrame) -> Any:
    """With the `surcharges` among its series, and without those that a table's edit replaces."""
    snapshots = getattr(network, "snapshots", None)
    if snapshots is None:
        return network
    tables = {"unit": network.units, "storage": network.storage, "link": network.links}
    tied = {}
    for (kind, column), table in snapshots.tied.items():
        stated = tables[kind][column].reindex(table.columns).astype(float)
        tied[kind, column] = table.loc[:, np.isclose(stated, table.iloc[0], equal_nan=True)]
    series = dict(snapshots.series)
    if len(surcharges.columns):
        series["generator", "surcharge"] = surcharges
    network = copy.copy(network)  # Its tables need no second check.
    vars(network)["snapshots"] = snapshots._replace(series=series, tied=tied)
    return network


def _switched_off(network: Any, names: pd.Index) -> Any:
    """With these generators at 0 MW and at no cost, in all snapshots."""
    generators = network.generators.copy()
    generators.loc[names, _WHILE_ON] = 0.0
    curves = {g: curve for g, curve in network.cost_curves.items() if g not in names}
    snapshots = network.snapshots
    if snapshots is not None:
        series = dict(snapshots.series)
        for key in (key for key in series if key[0] == "generator"):
            series[key] = series[key].drop(columns=names, errors="ignore")
        snapshots = snapshots._replace(series=series)
    return replace(network, generators=generators, cost_curves=curves, snapshots=snapshots)


def _check_initial_levels(storage: pd.DataFrame) -> None:
    """One below `least_mwh` is possible, if the first period can make up for it."""
    level = storage.initial_mwh
    refuse(level > storage.capacity_mwh, "Storage {} has initial_mwh above its capacity.")
    refuse(level < storage.least_mwh.clip(upper=0), "initial_mwh of storage {} is below empty.")


def check_storage(storage: pd.DataFrame) -> None:
    for column in ("efficiency_in", "efficiency_out", "standing_loss"):
        is_share = storage[column].between(0, 1)
        refuse(~is_share, f"{column} of storage {{}} must be a share between 0 and 1.")
    refuse(storage.efficiency_out == 0, "efficiency_out of storage {} must be above 0.")
    refuse(storage.inflow_mw < 0, "inflow_mw of storage {} must not be negative.")
    refuse(storage.least_mwh > storage.capacity_mwh, "Storage {} has least_mwh above its capacity.")
    refuse(storage.final_mwh > storage.capacity_mwh, "Storage {} has final_mwh above its capacity.")
    power = storage.charge_mw + storage.discharge_mw
    refuse(power < 0, "charge_mw and discharge_mw of storage {} must not be negative.")
    refuse(np.isinf(power) & is_lossy(storage), "Storage {} has losses, so it needs finite powers.")


def is_lossy(storage: pd.DataFrame) -> pd.Series:
    """Whether to charge and discharge at once would differ from doing only the rest of either."""
    has_a_price = storage.charge_price + storage.discharge_price != 0
    return (storage.efficiency_in * storage.efficiency_out != 1) | has_a_price


def _lost(generators: pd.DataFrame, outages: Sequence[str] | str) -> list[str]:
    """A generator without a limit stands for a neighbouring grid, and is lost only by name."""
    consumes = generators.pmin_mw < 0
    if not isinstance(outages, str):
        names = list(outages)
        check_known("generator", names, generators.index, "generator_outages")
        refuse(consumes[names], "generator_outages: {} can draw power, and so cannot be listed.")
        return names
    size = generators.pmax_mw[~consumes & np.isfinite(generators.pmax_mw)]
    if not len(size):
        raise InputError("generator_outages: no generator has a limit and only makes power.")
    return list(size.index if outages == "all" else size.index[size == size.max()])
