"""A system by position: the form in which the models and the solvers use it."""

import copy
import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing
from pomodel.network.ac_tables import ACData, read_ac_data
from pomodel.network.changes import Columns, Snapshots, varying
from pomodel.network.costs import curve_cost
from pomodel.network.intertemporal import IntertemporalData, Rules
from pomodel.network.limits import Limits
from pomodel.network.network import AC_TABLES, Network, check_known
from pomodel.network.outages import splitting
from pomodel.network.ptdf import PowerFlow
from pomodel.network.resources import Prices, Resource, capacities, consumes
from sensitivity.core import Array, Index, Mask

_TABLES = ("buses", "lines", "generators", "links", "units", "storage")


class Layout:
    """Where each generator and resource is, in a checked copy of the network.

    `providers` are the generators that may hold reserve, and `rated` the lines that have a limit.
    `sign` is +1 for a resource that injects and −1 for one that consumes. `spread` has each
    resource's share at each bus, and `demand_buses` the buses of each one that is a demand.
    With `is_ac`, real time follows AC physics.
    """

    def __init__(
        self,
        network: Network,
        resources: Sequence[Resource],
        prices: Prices,
        contingencies: Sequence[str] | str,
        rules: Rules,
        is_ac: bool = False,
    ) -> None:
        self.is_ac = is_ac
        tables = (*_TABLES, *AC_TABLES) if is_ac else _TABLES
        self._given = {name: getattr(network, name).copy() for name in tables}
        self._given_curves = {name: np.array(curve) for name, curve in network.cost_curves.items()}
        checked = replace(network)  # This checks and copies the tables.
        self.intertemporal = IntertemporalData(checked, rules, keeps_limits=not is_ac)
        network = self.intertemporal.network
        self.network = network
        self.prices = prices
        self._contingencies = contingencies
        self.token = uuid.uuid4().hex
        self.snapshots: Snapshots | None = network.snapshots
        generators = network.generators
        self.names = {
            "generator": generators.index,
            "line": network.lines.index,
            "link": network.links.index,
        }
        self.shunt_mw = network.buses.shunt_mw.to_numpy()

        self.resource_names = [resource.name for resource in resources]
        self.capacity_mw = capacities(resources)
        self.sign = np.array([-1.0 if consumes(resource) else 1.0 for resource in resources])
        self._place_resources(resources)

        self.generator_bus = network.buses.index.get_indexer(pd.Index(generators.bus))
        can_move = generators.reserve_eligible & _has_a_range(generators, self.snapshots)
        needs_reserve = bool(resources or self.intertemporal.lost)
        self.providers = np.flatnonzero(can_move & needs_reserve)
        energy_price, low, high = generators[["energy_price", "pmin_mw", "pmax_mw"]].to_numpy().T
        offers = reserve_prices(network, prices, energy_price, low, high)
        self.reserve_prices = pd.Series(offers, generators.index, name="reserve_price")

        self._set_topology(())
        self.rated = self.limits.rated
        self.rated_names = list(network.lines.index[self.rated])
        self._check_resources_have_providers()

    def _place_resources(self, resources: Sequence[Resource]) -> None:
        """Set `spread`, `nominal_mw` and `demand_buses`."""
        demand = self.network.buses.demand_mw
        self.spread = np.zeros((len(resources), len(demand)))
        self.nominal_mw = np.array([resource.nominal_mw or 0 for resource in resources], float)
        self.demand_buses: dict[int, Mask] = {}
        for j, resource in enumerate(resources):
            is_own = buses_of(resource, demand.index)
            weights = is_own.astype(float)
            if resource.kind == "demand":
                weights *= self.typical_demand_mw.clip(min=0)
                if any((is_own & other).any() for other in self.demand_buses.values()):
                    raise InputError(f"The demand {resource.name} has a bus of another demand.")
                if demand[is_own].sum() <= 0 or not weights.any():
                    raise InputError(f"The network has no demand at the buses of {resource.name}.")
                self.demand_buses[j] = is_own
                self.nominal_mw[j] = demand[is_own].sum()
            self.spread[j] = weights / weights.sum()

    def _check_resources_have_providers(self) -> None:
        covered = self.island[self.generator_bus[self.providers]]
        for name, shares in zip(self.resource_names, self.spread, strict=True):
            if not np.isin(self.island[shares > 0], covered).all():
                links = " A DC link does not follow errors." if len(self.network.links) else ""
                raise InputError(
                    f"No generator that may hold reserve is connected to resource {name}.{links}"
                )

    def _set_topology(self, out: tuple[int, ...]) -> None:
        """Set the power flow, the limits and the islands for a grid with these lines out."""
        lines = self.network.lines
        self.out = out
        self.power_flow = PowerFlow(self.network.buses.index, lines, out)
        self.limits = Limits(lines, self.power_flow, self._contingencies)
        if len(self.limits.outages.lines) and self.network.no_outages:
            raise InputError(self.network.no_outages)
        self.island = self.power_flow.island
        self.islands = range(self.island.max() + 1)

    def without(self, out: tuple[int, ...]) -> "Layout":
        """Return the layout with these lines out of service."""
        other = copy.copy(self)
        other._set_topology(out)
        return other

    def splitting_without(self, out: tuple[int, ...]) -> Index:
        """Return the outages that would split the grid while these lines are out of service."""
        lines = self.network.lines
        in_service = ~np.isin(np.arange(len(lines)), out)
        return splitting(
            self.power_flow, in_service, lines.circuits.to_numpy(), self.limits.outages.lines
        )

    @cached_property
    def typical_demand_mw(self) -> Array:
        """Each bus's demand in the network, or its mean over the snapshots where those differ."""
        demand = self.network.buses.demand_mw.copy()
        if self.snapshots is not None:
            demand.update(varying(self.snapshots.demand_mw).mean())
        return demand.to_numpy()

    @cached_property
    def ac_data(self) -> ACData:
        return read_ac_data(self.network)

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.names)

    @property
    def fixed_cost(self) -> float:
        """The fixed cost of the links and of the generators that have no variable `on`, in $/h."""
        generators = self.network.generators.drop(self.intertemporal.switched)
        return generators.fixed_cost.sum() + self.network.links.fixed_cost.sum()

    def islands_of(self, resource: int) -> list[int]:
        """Return the islands in which a resource has a share."""
        return np.unique(self.island[self.spread[resource] > 0]).tolist()

    def generator_params(self, low: Array, high: Array) -> dict[str, Array]:
        """Return the Params that follow from the generators' limits, of one period or of many."""
        span = (high - low)[..., self.providers]
        return {
            "pmin_mw": low,
            "pmax_mw": high,
            "span_mw": np.where(np.isinf(span), 0, span),
            "share_limit": np.where(span > 0, np.inf, 0),
        }

    def edit_in(self, network: Network) -> str | None:
        """Name what has been edited in `network` since this layout was made, if anything."""
        for name, old in self._given.items():
            new = getattr(network, name)
            if not old.equals(new):
                return f"network.{name}{_changed_columns(old, new)}"
        old_curves = self._given_curves
        new_curves = network.cost_curves
        for name in {*old_curves, *new_curves}:
            if not np.array_equal(old_curves.get(name, ()), new_curves.get(name, ())):
                return f"network.cost_curves[{name!r}]"
        return None


def _changed_columns(old: pd.DataFrame, new: pd.DataFrame) -> str:
    if not (old.index.equals(new.index) and old.columns.equals(new.columns)):
        return ""
    return f" ({listing(name for name in old if not old[name].equals(new[name]))})"


def buses_of(resource: Resource, buses: pd.Index) -> Mask:
    """Mark a resource's buses. A demand that names none has them all."""
    names = list(resource.buses or buses) if resource.kind == "demand" else [resource.bus]
    check_known("bus", names, buses, f"Resource {resource.name}")
    return buses.isin(names)


def _has_a_range(generators: pd.DataFrame, snapshots: Snapshots | None) -> pd.Series:
    """Mark the generators whose limits differ, in the network or in any of its snapshots."""
    has_range = generators.pmax_mw > generators.pmin_mw
    if snapshots is None:
        return has_range
    low = snapshots.series.get(("generator", "pmin"), pd.DataFrame()).filter(generators.index)
    high = snapshots.series.get(("generator", "pmax"), pd.DataFrame()).filter(generators.index)
    for name in low.columns.union(high.columns):
        span = high.get(name, generators.pmax_mw[name]) - low.get(name, generators.pmin_mw[name])
        has_range[name] |= (span > 0).any()
    return has_range


def reserve_prices(
    network: Network, prices: Prices, energy_price: Array, low: Array, high: Array
) -> Array:
    """Return each generator's reserve price.

    One that states none gets a multiple of its mean energy price between `low` and `high`.
    """
    generators = network.generators
    low = np.where(np.isfinite(low), low, 0.0)
    high = np.where(np.isfinite(high), high, low)
    energy = energy_price + generators.quadratic_price.to_numpy() * (low + high)
    for name, curve in network.cost_curves.items():
        g = generators.index.get_loc(name)
        span = np.maximum(high[..., g] - low[..., g], 1e-3)
        rise = curve_cost(curve, low[..., g] + span) - curve_cost(curve, low[..., g])
        energy[..., g] += rise / span
    own = generators.reserve_price.to_numpy()
    return np.where(np.isnan(own), prices.reserve_factor * energy.clip(0), own)
