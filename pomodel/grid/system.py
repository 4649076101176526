"""The system: all that stays the same from one period to the next."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pomodel import checks
from pomodel.errors import InputError, listing, unknown, warn
from pomodel.grid.layout import Layout
from pomodel.grid.network import Network, label
from pomodel.grid.resources import Context, Period, Prices, Replaced, Resource


@dataclass(frozen=True, eq=False)
class System:
    """A network with its uncertain resources and its prices: all that stays the same over time.

    Attributes:
        network: The buses, lines and generators.
        resources: The uncertain resources. Their order is that of every array of forecasts or
            errors, and of every set. Without any, the OPF is the plain DC OPF.
        prices: The prices of reserve, exceedance, shortfall and curtailment.
        contingencies: The lines and transformers whose outage the dispatch must survive without
            any action: "all", or a list of names. An outage that would split the grid is left out,
            with a `DataWarning`.

    Examples:
        ```python
        farms = [Resource("north", bus="3", capacity_mw=200)]
        system = System(read_network("grid.m"), farms, Prices(exceedance=5000))
        ```
    """

    network: Network
    resources: Sequence[Resource] = ()
    prices: Prices = field(default_factory=Prices)
    contingencies: Sequence[str] | str = ()

    def __post_init__(self) -> None:
        call = 'System(read_network("grid.m"), [Resource("north", bus=12, capacity_mw=300)])'
        checks.instance(self.network, Network, "network", f"{call}, or from_pandapower(net)")
        checks.instance(self.resources, Iterable, "resources", call)
        checks.instance(self.prices, Prices, "prices", "Prices(exceedance=5000)")
        vars(self).update(resources=tuple(self.resources))
        for resource in self.resources:
            checks.instance(resource, Resource, "Each resource", call)
        names = pd.Index([name.casefold() for name in self.resource_names])
        if names.has_duplicates:
            twice = listing(np.array(self.resource_names)[names.duplicated()])
            raise InputError(f"More than one resource is named {twice}.")
        call = 'System(network, resources, contingencies="all")'
        checks.instance(self.contingencies, Iterable, "contingencies", call)
        if not isinstance(self.contingencies, str):
            vars(self).update(contingencies=tuple(map(label, self.contingencies)))
        network = _without_replaced(self.network, self.resources)
        resources = tuple(map(as_placed, self.resources))
        vars(self).update(network=network, resources=resources)
        layout_of(self)  # This checks that the resources fit the network.
        _warn_if_counted_twice(network, resources)
        if splitting := self.outages_left_out:
            warn(
                f"Outages that would split the grid are left out ({len(splitting):,}): "
                f"line {listing(splitting)}."
            )

    @cached_property
    def resource_names(self) -> list[str]:
        """The names of the resources, in their order."""
        return [resource.name for resource in self.resources]

    @property
    def outages(self) -> list[str]:
        """The names of the lines whose outage the dispatch is secured against."""
        return list(self.network.lines.index[layout_of(self).limits.outages.lines])

    @property
    def outages_left_out(self) -> list[str]:
        """Those of the `contingencies` that are left out, because they would split the grid."""
        return list(self.network.lines.index[layout_of(self).limits.outages.splitting])

    def context(self, demand_mw: Any = None, forecast_mw: Any = None, time: Any = None) -> Context:
        """A checked context for one period.

        Args:
            demand_mw: A total, which is shared out as in the network; or a list, or a map by bus.
                A bus that a map leaves out has no demand. None is the network's demand.
            forecast_mw: A list, or a map by resource. One that is left out has its nominal value.
            time: The start of the period, for a policy that uses the hour or the season.

        Examples:
            ```python
            system.context(900, {"W1": 80, "W2": 120}, time="2025-04-28 17:00")
            ```
        """
        buses = self.network.buses
        if isinstance(demand_mw, Real):
            if abs(buses.demand_mw.sum()) < 1e-9:
                raise InputError(
                    "The network has no demand to share a total out by. Give it by bus."
                )
            shares = buses.demand_mw / buses.demand_mw.sum()
            demand_mw = shares * checks.number(demand_mw, "demand_mw")
        nominal = np.array([resource.nominal_mw for resource in self.resources], dtype=float)
        unlisted = buses.demand_mw.to_numpy() if demand_mw is None else np.zeros(len(buses))
        demand = checks.by_name(demand_mw, "demand_mw", "bus", list(buses.index), unlisted)
        forecast = checks.by_name(
            forecast_mw, "forecast_mw", "resource", self.resource_names, nominal
        )
        for resource, value in zip(self.resources, forecast, strict=True):
            checks.number(float(value), f"forecast_mw of {resource.name}", 0, resource.capacity_mw)
        if time is None:
            return Context(demand, forecast)
        return Period(demand, forecast, {"time": time})

    @property
    def reserve_prices(self) -> pd.Series:
        """Each generator's reserve price in $/MWh: its own, or that from `reserve_factor`."""
        return layout_of(self).reserve_prices


def as_placed(resource: Resource) -> Resource:
    """The resource as a system holds it. It suits a network with or without its generator."""
    if resource.replaces is None:
        return resource
    return replace(resource, replaces=Replaced(label(resource.replaces)))


def _without_replaced(network: Network, resources: Sequence[Resource]) -> Network:
    generators = network.generators
    for resource in resources:
        if resource.replaces is None:
            continue
        name = label(resource.replaces)
        if name in generators.index:
            _warn_if_it_has_a_cost(network, name, resource)
            generators = generators.drop(name)
        elif not isinstance(resource.replaces, Replaced):
            raise unknown("generator", name, generators.index, f"Resource {resource.name}")
    if generators is network.generators:
        return network
    curves = {g: curve for g, curve in network.cost_curves.items() if g in generators.index}
    return replace(network, generators=generators, cost_curves=curves)


def _warn_if_it_has_a_cost(network: Network, name: str, resource: Resource) -> None:
    prices = network.generators.loc[name, ["energy_price", "quadratic_price", "fixed_cost"]]
    costs = [f"{column} {price:g}" for column, price in prices.items() if price]
    if name in network.cost_curves and network.cost_curves[name][:, 1].any():
        costs.append("a cost curve")
    if costs:
        warn(
            f"Resource {resource.name} replaces {name}, whose cost ({listing(costs)}) is left out: "
            "a resource's energy is free, and only its curtailment has a price."
        )


def _warn_if_counted_twice(network: Network, resources: Sequence[Resource]) -> None:
    """A pandapower `sgen` with free energy, or a generator of the resource's name, is suspect."""
    generators = network.generators[network.generators.pmax_mw > 0]
    names = generators.index.astype(str)
    is_free = (generators.energy_price == 0) & ~names.isin(list(network.cost_curves))
    for resource in resources:
        is_alike = (is_free & names.str.startswith("sgen ")) | (names == resource.name)
        twins = names[is_alike & (generators.bus == resource.bus)]
        if len(twins) and resource.kind != "load":
            warn(
                f"Resource {resource.name} comes on top of {listing(twins)} at bus {resource.bus}. "
                f'If they are the same plant, give the resource replaces="{twins[0]}".'
            )


def layout_of(system: System) -> Layout:
    """The system by position. It is made anew if the network's tables have been edited."""
    layout = vars(system).get("_layout")
    if layout is None or layout.edit_in(system.network):
        layout = Layout(system.network, system.resources, system.prices, system.contingencies)
        vars(system)["_layout"] = layout
    return layout
