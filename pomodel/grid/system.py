"""The system: all that stays the same from one period to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pomodel import checks
from pomodel.errors import InputError, listing
from pomodel.grid.layout import Layout
from pomodel.grid.network import Network
from pomodel.grid.resources import Context, Prices, Resource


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
        layout_of(self)  # This checks that the resources fit the network.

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
        demand = checks.by_name(demand_mw, "demand_mw", "bus", list(buses.index), unlisted)
        forecast = checks.by_name(
            forecast_mw, "forecast_mw", "resource", self.resource_names, nominal
        )
        for resource, value in zip(self.resources, forecast, strict=True):
            checks.number(float(value), f"forecast_mw of {resource.name}", 0, resource.capacity_mw)
        return Context(demand, forecast)

    @property
    def reserve_prices(self) -> pd.Series:
        """Each generator's own offer, or the factor times its mean price over its range."""
        return layout_of(self).reserve_prices


def layout_of(system: System) -> Layout:
    """The system by position. It is made anew if the network's tables have been edited."""
    layout = vars(system).get("_layout")
    if layout is None or layout.edit_in(system.network):
        layout = Layout(system.network, system.resources, system.prices)
        vars(system)["_layout"] = layout
    return layout
