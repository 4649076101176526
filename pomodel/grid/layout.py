"""A system by position: the form in which the models and the solvers use it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, unknown
from pomodel.grid.costs import curve_cost
from pomodel.grid.limits import Limits
from pomodel.grid.network import Network
from pomodel.grid.ptdf import PowerFlow
from pomodel.grid.resources import Prices, Resource, capacities


class Layout:
    """Where each generator and resource is, in a checked copy of the network.

    `providers` are the generators that may hold reserve, and `rated` the lines that have a limit.
    `sign` is +1 for a resource that injects and −1 for one that consumes.
    """

    def __init__(
        self,
        network: Network,
        resources: Sequence[Resource],
        prices: Prices,
        contingencies: Sequence[str] | str,
    ) -> None:
        self._given = {name: getattr(network, name).copy() for name in _TABLES}
        self._given_curves = {name: np.array(curve) for name, curve in network.cost_curves.items()}
        self.network = network = replace(network)  # This checks and copies the tables.
        self.prices = prices
        buses, generators = network.buses.index, network.generators
        for resource in resources:
            if resource.bus not in buses:
                raise unknown("bus", resource.bus, buses, f"Resource {resource.name}")

        self.resource_names = [resource.name for resource in resources]
        self.capacity_mw = capacities(resources)
        self.nominal_mw = np.array([resource.nominal_mw for resource in resources], dtype=float)
        self.sign = np.array([-1.0 if resource.kind == "load" else 1.0 for resource in resources])
        self.resource_bus = buses.get_indexer(pd.Index([resource.bus for resource in resources]))
        self.shunt_mw = network.buses.shunt_mw.to_numpy()
        self.generator_bus = buses.get_indexer(pd.Index(generators.bus))
        can_move = generators.reserve_eligible & (generators.pmax_mw > generators.pmin_mw)
        self.providers = np.flatnonzero(can_move) if resources else np.zeros(0, dtype=np.intp)
        self.reserve_prices = _reserve_prices(network, prices)
        self.power_flow = PowerFlow(buses, network.lines)
        self.limits = Limits(network.lines, self.power_flow, contingencies)
        self.rated = self.limits.rated
        self.rated_names = list(network.lines.index[self.rated])
        self.island = self.power_flow.island
        self.islands = range(self.island.max() + 1)

        covered = self.island[self.generator_bus[self.providers]]
        for name, bus in zip(self.resource_names, self.resource_bus, strict=True):
            if self.island[bus] not in covered:
                links = " A DC link does not follow errors." if len(network.links) else ""
                raise InputError(
                    f"No generator that may hold reserve is connected to resource {name}.{links}"
                )

    def edit_in(self, network: Network) -> str | None:
        """What has been edited in `network` since this layout was made of it, if anything."""
        for name, old in self._given.items():
            new = getattr(network, name)
            if not old.equals(new):
                return f"network.{name}{_changed_columns(old, new)}"
        old_curves, new_curves = self._given_curves, network.cost_curves
        for name in {*old_curves, *new_curves}:
            if not np.array_equal(old_curves.get(name, ()), new_curves.get(name, ())):
                return f"network.cost_curves[{name!r}]"
        return None


_TABLES = ("buses", "lines", "generators", "links")


def _changed_columns(old: pd.DataFrame, new: pd.DataFrame) -> str:
    if not (old.index.equals(new.index) and old.columns.equals(new.columns)):
        return ""
    return f" ({listing(name for name in old if not old[name].equals(new[name]))})"


def _reserve_prices(network: Network, prices: Prices) -> pd.Series:
    generators = network.generators
    low = generators.pmin_mw.where(np.isfinite(generators.pmin_mw), 0.0)
    high = generators.pmax_mw.where(np.isfinite(generators.pmax_mw), low)
    energy = generators.energy_price + generators.quadratic_price * (low + high)
    for name, curve in network.cost_curves.items():
        span = max(high[name] - low[name], 1e-3)
        rise = curve_cost(curve, low[name] + span) - curve_cost(curve, low[name])
        energy[name] += rise / span
    return generators.reserve_price.fillna(prices.reserve_factor * energy.clip(lower=0))
