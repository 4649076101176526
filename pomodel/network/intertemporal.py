"""A system's intertemporal data: its commitment, ramps and storage, and generator contingencies."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel import checks
from pomodel.errors import InputError, listing, unknown
from pomodel.network.changes import varying
from pomodel.network.costs import curve_cost
from pomodel.network.energy_limits import total_surcharge
from pomodel.network.network import Network, check_known, complete_units, label, refuse

COMMITMENTS = ("optimise", "given")
LONGEST_HORIZON = 10_000
RAMP_RATES = ["ramp_up_mw", "ramp_down_mw"]
RAMPS = [*RAMP_RATES, "start_ramp_mw", "stop_ramp_mw"]
SWITCHING_COSTS = ["start_cost", "stop_cost"]
STORAGE_SERIES = (
    "charge_mw",
    "discharge_mw",
    "capacity_mwh",
    "least_mwh",
    "efficiency_in",
    "efficiency_out",
    "standing_loss",
    "inflow_mw",
    "discharge_price",
    "charge_price",
    "holding_price",
    "spill_price",
)
"""The columns of a storage that may differ from one snapshot to the next."""


class Rules(NamedTuple):
    """The fields of a `System` that say how it plans. A run's digest holds this tuple's repr."""

    horizon: int = 1
    commitment: str | None = None
    quick_start: Sequence[str] = ()
    reserve_minutes: float | None = None
    generator_outages: Sequence[str] | str = ()
    mip_gap: float = 1e-4
    mip_seconds: float = 60.0


def check_rules(given: Rules) -> Rules:
    """Return the rules with every value checked, and of its proper type."""
    if given.commitment not in (None, *COMMITMENTS):
        raise unknown("commitment", given.commitment, COMMITMENTS)
    outages = given.generator_outages
    if not (isinstance(outages, str) and outages in ("largest", "all")):
        outages = _check_names(outages, 'generator_outages must be "largest", "all" or')
    minutes = given.reserve_minutes
    return Rules(
        horizon=checks.whole_number(given.horizon, "horizon", 1, LONGEST_HORIZON),
        commitment=given.commitment,
        quick_start=_check_names(given.quick_start, "quick_start must be"),
        reserve_minutes=None if minutes is None else checks.number(minutes, "reserve_minutes", 0),
        generator_outages=outages,
        mip_gap=checks.number(given.mip_gap, "mip_gap", 0, 0.5),
        mip_seconds=checks.number(given.mip_seconds, "mip_seconds", 1e-3),
    )


def _check_names(names: Any, must_be: str) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"{must_be} a list of generators, not {names!r}.")
    return tuple(dict.fromkeys(map(label, names)))


class IntertemporalData:
    """The intertemporal data of a network that count under some `rules`.

    With `keeps_limits`, a network of one snapshot that has an energy limit is planned as a horizon.

    Attributes:
        are_used: Whether periods are planned as horizons. If not, all lists of names are empty.
        network: The network as the models take it, with the limits that storage has while it moves.
        status: Each generator's status where a period gives none, and NaN if the plan decides it.
        switched: The generators that have a variable `on`.
        units: The intertemporal data of the `switched` generators.
        rising: The units with a limit on ramping up.
        falling: The units with a limit on ramping down.
        ramped_links: The links with a limit on ramping.
        storage: The storage that moves.
        lossy: The storage whose round trip loses energy or costs money.
        lost: The generators whose outage the reserves must cover.
        surcharge: What the prices of the `energy_limits` add to each generator's energy price, in
            a period without a snapshot.
    """

    def __init__(self, network: Network, rules: Rules, keeps_limits: bool = False) -> None:
        generators = network.generators.index
        if rules.commitment == "given":
            network = _apply_earlier_solve(network)
        surcharges = total_surcharge(network.energy_limits).filter(generators)
        network = _update_series(network, varying(surcharges))
        self.network = network
        self.rules = rules
        self.energy_limits = network.energy_limits
        self.surcharge = surcharges[:1].sum().reindex(generators, fill_value=0.0)
        self.quick_start = list(rules.quick_start)
        check_known("generator", self.quick_start, generators, "quick_start")

        self._committable = network.units.index[network.units.committable]
        self.status = pd.Series(1.0, generators)
        if rules.commitment != "given":
            self.status.loc[self._committable] = np.nan
        self.status.update(pd.Series(network.status, dtype=float))

        is_long = rules.horizon > 1
        self.storage = network.storage if is_long else network.storage[:0]
        self.rising = self._ramped("unit", ["ramp_up_mw", "start_ramp_mw"]) if is_long else []
        self.falling = self._ramped("unit", ["ramp_down_mw", "stop_ramp_mw"]) if is_long else []
        self.ramped_links = network.links.loc[self._ramped("link", RAMP_RATES) if is_long else []]

        has_a_choice = self.quick_start or rules.generator_outages or self.status.isna().any()
        has_a_limit = any(each.is_complete and len(each.per_mw) == 1 for each in self.energy_limits)
        self.are_used = bool(is_long or has_a_choice or (keeps_limits and has_a_limit))
        switchable = [*self._committable, *self.quick_start, *self.rising, *self.falling]
        self.switched = list(generators[generators.isin(switchable)]) if self.are_used else []
        self.units = complete_units(network.units.reindex(self.switched), generators)

        if self.are_used:
            self._check()
            self.network = _release_storage(network, self.storage)
        elif (self.status == 0).any():
            self.network = _switch_off(network, generators[self.status == 0])
        self.lossy = [name for name in self.storage.index if self._is_ever_lossy(name)]
        self.lost = _list_outages(self.network.generators, rules.generator_outages)

    def _series(self, kind: str, column: str) -> pd.DataFrame:
        """Return a column of intertemporal data by snapshot, for the elements where it varies."""
        snapshots = self.network.snapshots
        if snapshots is None or (kind, column) not in snapshots.intertemporal:
            return pd.DataFrame()
        return snapshots.intertemporal[kind, column]

    def _ramped(self, kind: str, columns: list[str]) -> list[str]:
        """List the units or links that have any of these limits, in the tables or in a snapshot."""
        table = self.network.units if kind == "unit" else self.network.links
        is_limited = np.isfinite(table[columns]).any(axis=1)
        for column in columns:
            in_a_snapshot = np.isfinite(self._series(kind, column)).any()
            is_limited |= in_a_snapshot.reindex(table.index, fill_value=False)
        return list(table.index[is_limited])

    def _is_ever_lossy(self, name: str) -> bool:
        """Return whether a storage is lossy in the tables or in any snapshot."""
        stated = self.storage.loc[name]
        by_snapshot = stated.to_dict()
        for column in ("efficiency_in", "efficiency_out", "charge_price", "discharge_price"):
            by_snapshot[column] = self._series("storage", column).get(name, stated[column])
        return bool(_is_lossy(stated) or np.any(_is_lossy(by_snapshot)))

    def _check(self) -> None:
        if self.rules.horizon > 1 and self.network.no_horizon:
            raise InputError(
                f"A horizon cannot be planned. {self.network.no_horizon} To plan each period "
                "alone, give horizon = 1."
            )
        units = self.units
        storage = self.storage
        limits = self.network.generators.loc[self.switched, ["pmin_mw", "pmax_mw"]]
        refuse(np.isinf(limits).any(axis=1), "Unit {} needs a finite pmin_mw and pmax_mw.")
        refuse(units.index.to_series().isin(storage.index), "Storage {} cannot be a unit too.")
        for column in units.columns.drop(["committable", "output_before_mw"]):
            refuse(units[column] < 0, column + " of unit {} must not be negative.")
        for column in RAMP_RATES:
            refuse(self.ramped_links[column] < 0, column + " of link {} must not be negative.")
        check_storage(storage)
        # A level below `least_mwh` is possible, if the first period can make up for it.
        storage = storage[~storage.cyclic & ~self.has_opening_level]
        level = storage.initial_mwh
        refuse(level > storage.capacity_mwh, "Storage {} has initial_mwh above its capacity.")
        refuse(level < storage.least_mwh.clip(upper=0), "initial_mwh of storage {} is below empty.")

    @property
    def has_opening_level(self) -> pd.Series:
        """Whether each storage's `initial_mwh` is one of its network's `opening_mwh`."""
        opening = pd.Series(self.network.opening_mwh, dtype=float)
        return self.storage.initial_mwh == opening.reindex(self.storage.index)

    def start_prices(self) -> dict[str, float]:
        """Return each quick-start unit's mean cost in $/MWh beyond its energy price.

        That is for one hour at full load, with its start.
        """
        prices = {}
        for name in self.quick_start:
            unit = self.network.generators.loc[name]
            cost = self.units.start_cost[name] + unit.fixed_cost
            cost += unit.quadratic_price * unit.pmax_mw**2
            if name in self.network.cost_curves:
                cost += curve_cost(self.network.cost_curves[name], unit.pmax_mw)
            prices[name] = float(cost / max(unit.pmax_mw, 1e-9))
        return prices

    def left_out(self) -> str | None:
        """Say which intertemporal data do not count, if each period is planned alone."""
        if self.rules.horizon > 1:
            return None
        parts = []
        if len(self.network.storage):
            solved = ", or else at its solved dispatch" if self.rules.commitment == "given" else ""
            parts.append(
                f"storage {listing(self.network.storage.index)} holds no reserve, and is held at "
                f"its set point{solved}, or else at 0 MW"
            )
        ramped = self._ramped("unit", RAMPS) + self._ramped("link", RAMP_RATES)
        if ramped:
            parts.append(f"the ramp limits of {listing(ramped)} do not tie the periods")
        committable = listing(self._committable)
        if len(self._committable) and self.are_used:
            parts.append(f"{committable} is committed without looking ahead")
        elif len(self._committable):
            parts.append(f"the costs of starting and stopping {committable} are left out")
        spanning = [limit.name for limit in self.energy_limits if len(limit.per_mw) > 1]
        if spanning:
            parts.append(f"{listing(spanning)} can count only at a solved price")
        advice = "To plan several together, give a horizon, such as horizon = 24 or --horizon 24."
        return f"Each period is planned alone, so {'; '.join(parts)}. {advice}" if parts else None


def _apply_earlier_solve(network: Network) -> Network:
    """Fix the statuses of units and the dispatch of storage as an earlier solve has left them."""
    solve = network.earlier_solve
    if solve is None:
        return network
    refuse(
        ~solve.on.isin([0, 1]),
        "The status of generator {} must be 0 or 1, if the commitment is given.",
    )
    generators = network.generators.copy()
    storage = solve.storage[solve.storage.index.isin(generators.index)]
    generators.loc[storage.index, storage.columns] = storage.astype(float)
    snapshots = network.snapshots
    if snapshots is not None:
        snapshots = snapshots.without_generators(storage.index)
        for quantity, table in solve.series.items():
            snapshots = snapshots.with_series(quantity, table)
    status = {**network.status, **solve.on}
    return replace(network, generators=generators, status=status, snapshots=snapshots)


def _update_series(network: Network, surcharges: pd.DataFrame) -> Network:
    """Add the `surcharges` to a network's series, and drop any series whose table was edited."""
    snapshots = network.snapshots
    if snapshots is None:
        return network
    tables = {"unit": network.units, "storage": network.storage, "link": network.links}
    unedited = {}
    for (kind, column), series in snapshots.intertemporal.items():
        stated = tables[kind][column].reindex(series.columns).astype(float)
        unedited[kind, column] = series.loc[:, np.isclose(stated, series.iloc[0], equal_nan=True)]
    if len(surcharges.columns):
        snapshots = snapshots.with_series(("generator", "surcharge"), surcharges)
    return replace(network, snapshots=snapshots._replace(intertemporal=unedited))


def _release_storage(network: Network, storage: pd.DataFrame) -> Network:
    """Let the generator of each storage range from its full charge to its full discharge."""
    if not len(storage):
        return network
    generators = network.generators.copy()
    generators.loc[storage.index, "pmin_mw"] = -storage.charge_mw
    generators.loc[storage.index, "pmax_mw"] = storage.discharge_mw
    generators.loc[storage.index, "fixed_cost"] = 0.0
    snapshots = network.snapshots
    if snapshots is not None:
        snapshots = snapshots.without_generators(storage.index)
        for quantity, column, sign in (("pmin", "charge_mw", -1), ("pmax", "discharge_mw", 1)):
            if ("storage", column) in snapshots.intertemporal:
                limits = sign * snapshots.intertemporal["storage", column].filter(storage.index)
                snapshots = snapshots.with_series(("generator", quantity), limits)
    return replace(network, generators=generators, snapshots=snapshots)


def _switch_off(network: Network, names: pd.Index) -> Network:
    """Fix some generators at 0 MW and at no cost, in all snapshots."""
    generators = network.generators.copy()
    generators.loc[names, ["pmin_mw", "pmax_mw", "fixed_cost"]] = 0.0
    curves = {name: curve for name, curve in network.cost_curves.items() if name not in names}
    snapshots = network.snapshots
    if snapshots is not None:
        snapshots = snapshots.without_generators(names)
    return replace(network, generators=generators, cost_curves=curves, snapshots=snapshots)


def check_storage(storage: pd.DataFrame) -> None:
    for column in ("efficiency_in", "efficiency_out", "standing_loss"):
        is_share = storage[column].between(0, 1)
        refuse(~is_share, column + " of storage {} must be a share between 0 and 1.")
    refuse(storage.efficiency_out == 0, "efficiency_out of storage {} must be above 0.")
    refuse(storage.inflow_mw < 0, "inflow_mw of storage {} must not be negative.")
    refuse(storage.least_mwh > storage.capacity_mwh, "Storage {} has least_mwh above its capacity.")
    refuse(storage.final_mwh > storage.capacity_mwh, "Storage {} has final_mwh above its capacity.")
    power = storage.charge_mw + storage.discharge_mw
    refuse(power < 0, "charge_mw and discharge_mw of storage {} must not be negative.")
    is_unlimited = np.isinf(power)
    refuse(is_unlimited & _is_lossy(storage), "Storage {} has losses, so it needs finite powers.")


def _is_lossy(storage: Any) -> Any:
    """Return whether a round trip through a storage loses energy or costs money."""
    has_losses = storage["efficiency_in"] * storage["efficiency_out"] != 1
    has_a_price = storage["charge_price"] + storage["discharge_price"] != 0
    return has_losses | has_a_price


def _list_outages(generators: pd.DataFrame, outages: Sequence[str] | str) -> list[str]:
    """List the generators that `generator_outages` stands for.

    One without a limit stands for a neighbouring grid, and is lost only if it is named.
    """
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
