"""What stays the same from hour to hour (the system), and what does not (the context)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pomodel import checks
from pomodel.errors import InputError, listing, unknown
from pomodel.grid.costs import curve_cost
from pomodel.grid.network import Network, label
from sensitivity.sparse import Array, Index

KINDS = ("wind", "solar", "load")


@dataclass(frozen=True)
class Resource:
    """An uncertain wind farm, solar plant or load. Its error is actual − forecast.

    `nominal_mw` is the forecast where none is given; by default, half the capacity.
    """

    name: str
    bus: str
    capacity_mw: float
    kind: str = "wind"
    nominal_mw: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A resource needs a name in text, not {self.name!r}.")
        if self.kind not in KINDS:
            raise unknown("kind", self.kind, KINDS, f"Resource {self.name}")
        capacity = checks.number(self.capacity_mw, f"capacity_mw of {self.name}", 1e-6)
        nominal = capacity / 2 if self.nominal_mw is None else self.nominal_mw
        nominal = checks.number(nominal, f"nominal_mw of {self.name}", 0, capacity)
        vars(self).update(bus=label(self.bus), capacity_mw=capacity, nominal_mw=nominal)


@dataclass(frozen=True, kw_only=True)
class Prices:
    """Prices in $/MWh. Each kind of exceedance costs `exceedance` unless it has its own price.

    A generator without a reserve price offers at `reserve_factor` times its energy price.
    """

    reserve_factor: float = 2.0
    exceedance: float = 10_000.0
    shortfall: float = 1_000.0
    curtailment: float = 100.0
    exceedance_up: float | None = None
    exceedance_down: float | None = None
    exceedance_line: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or not name.startswith("exceedance_"):
                checks.number(value, f"The price {name!r}", 1e-6 if name == "shortfall" else 0)

    def of_exceedance(self, kind: str) -> float:
        """The price of the kind 'up', 'down' or 'line'."""
        own = getattr(self, f"exceedance_{kind}")
        return float(self.exceedance if own is None else own)


@dataclass(frozen=True, eq=False)
class Context:
    """Demand by bus and forecast by resource, in the system's order. See `System.context`."""

    demand_mw: Array
    forecast_mw: Array


@dataclass(frozen=True, eq=False)
class System:
    """A network with its uncertain resources and its prices."""

    network: Network
    resources: Sequence[Resource] = ()
    prices: Prices = field(default_factory=Prices)

    def __post_init__(self) -> None:
        vars(self).update(resources=tuple(self.resources))
        names = pd.Index([name.casefold() for name in self.resource_names])
        if names.has_duplicates:
            twice = listing(np.array(self.resource_names)[names.duplicated()])
            raise InputError(f"More than one resource is named {twice}.")
        for resource in self.resources:
            if resource.bus not in self.network.buses.index:
                buses = self.network.buses.index
                raise unknown("bus", resource.bus, buses, f"Resource {resource.name}")
        island = self.network._power_flow.island
        covered = island[self._generator_bus[self._providers]]
        for resource, bus in zip(self.resources, self._resource_bus, strict=True):
            if island[bus] not in covered:
                raise InputError(
                    f"No generator that may hold reserve is connected to resource {resource.name}."
                )

    @cached_property
    def resource_names(self) -> list[str]:
        return [resource.name for resource in self.resources]

    def context(self, demand_mw: Any = None, forecast_mw: Any = None) -> Context:
        """A checked context, from lists or from maps by name; None means nominal.

        A bus that a map leaves out has no demand. A resource that it leaves out is nominal.
        """
        buses = self.network.buses
        nominal = np.array([resource.nominal_mw for resource in self.resources], dtype=float)
        unlisted = buses.demand_mw.to_numpy() if demand_mw is None else np.zeros(len(buses))
        demand = checks.by_name(demand_mw, "demand_mw", "bus", self._bus_names, unlisted)
        forecast = checks.by_name(
            forecast_mw, "forecast_mw", "resource", self.resource_names, nominal
        )
        for resource, value in zip(self.resources, forecast, strict=True):
            checks.number(float(value), f"forecast_mw of {resource.name}", 0, resource.capacity_mw)
        return Context(demand, forecast)

    @cached_property
    def reserve_prices(self) -> pd.Series:
        """Each generator's own offer, or the factor times its mean price over its range."""
        generators = self.network.generators
        low = generators.pmin_mw.where(np.isfinite(generators.pmin_mw), 0.0)
        high = generators.pmax_mw.where(np.isfinite(generators.pmax_mw), low)
        energy = generators.energy_price + generators.quadratic_price * (low + high)
        for name, curve in self.network.cost_curves.items():
            span = max(high[name] - low[name], 1e-3)
            rise = curve_cost(curve, low[name] + span) - curve_cost(curve, low[name])
            energy[name] += rise / span
        return generators.reserve_price.fillna(self.prices.reserve_factor * energy.clip(lower=0))

    @cached_property
    def _bus_names(self) -> list[str]:
        return list(self.network.buses.index)

    @cached_property
    def _capacity(self) -> Array:
        return np.array([resource.capacity_mw for resource in self.resources])

    @cached_property
    def _sign(self) -> Array:
        """+1 where a resource injects, −1 where it consumes."""
        return np.array([-1.0 if r.kind == "load" else 1.0 for r in self.resources])

    @cached_property
    def _resource_bus(self) -> Index:
        return self.network.buses.index.get_indexer(pd.Index([r.bus for r in self.resources]))

    @cached_property
    def _generator_bus(self) -> Index:
        return self.network.buses.index.get_indexer(pd.Index(self.network.generators.bus))

    @cached_property
    def _providers(self) -> Index:
        """The generators that may hold reserve; none if nothing is uncertain."""
        table = self.network.generators
        able = table.reserve_eligible & (table.pmax_mw > table.pmin_mw) & bool(self.resources)
        return np.flatnonzero(able)

    @cached_property
    def _rated(self) -> Index:
        """The lines that have a limit."""
        return np.flatnonzero(np.isfinite(self.network.lines.limit_mw))
