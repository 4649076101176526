"""The uncertain resources of a system, its prices, and the context of one period."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pomodel import checks
from pomodel.errors import InputError, unknown
from pomodel.network.changes import Grid, Step
from pomodel.network.network import label
from sensitivity.core import Array

KINDS = ("wind", "solar", "load", "demand")


class Replaced(str):
    """The name of a generator that a `System` has found and removed. A network may now lack it."""


@dataclass(frozen=True)
class Resource:
    """An uncertain wind farm, solar plant, load or demand. Its error is actual − forecast.

    Attributes:
        name: Its name. A history has the columns `<name>_forecast` and `<name>_actual`.
        bus: The name or number of its bus. A demand has `buses` instead.
        capacity_mw: Its largest output or consumption. For a demand, it is by default three times
            what the network has at its buses.
        kind: "wind", "solar", "load" or "demand". A load comes on top of the demand at its bus. A
            demand is the whole demand of its buses, which share its error as they share the
            network's demand.
        nominal_mw: The forecast where none is given; by default, half the capacity. That of a
            demand is always what its buses have.
        replaces: The name of a generator of the network that stands for this same plant, such as
            "sgen 0". A `System` removes that generator, so that the plant is not counted twice.
            So does any further system that is made with `system.resources` or `policy.resources`.
        buses: The buses of a demand; by default, all.
        quantiles: The column that holds each quantile of its output, in MW, by its level, such as
            `{0.1: "north_p10", 0.9: "north_p90"}`. It is kept as (level, column) pairs, in order.
        members: In place of quantiles, a pattern such as "north_m*" for the columns of an ensemble.
    """

    name: str
    bus: str = ""
    capacity_mw: float = 0.0
    kind: str = "wind"
    nominal_mw: float | None = None
    replaces: str | None = None
    buses: Sequence[str] = ()
    quantiles: Any = field(default=(), repr=False)
    members: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A resource needs a name in text, not {self.name!r}.")
        if self.kind not in KINDS:
            raise unknown("kind", self.kind, KINDS, f"Resource {self.name}")
        if isinstance(self.buses, str) or not isinstance(self.buses, Iterable):
            raise InputError(f"buses of {self.name} must be a list, not {self.buses!r}.")
        buses = tuple(dict.fromkeys(map(label, self.buses)))
        checks.set_frozen(self, buses=buses, quantiles=_check_quantiles(self))
        if self.kind == "demand":
            self._check_demand()
        else:
            self._check_plant()

    def _check_demand(self) -> None:
        if self.bus != "" or self.replaces is not None or self.nominal_mw is not None:
            raise InputError(
                f"The demand {self.name} takes a list of buses, and neither bus, replaces nor "
                "nominal_mw."
            )
        capacity = checks.number(self.capacity_mw, f"capacity_mw of {self.name}", 0)
        checks.set_frozen(self, capacity_mw=capacity)

    def _check_plant(self) -> None:
        if self.bus == "" or self.buses:
            raise InputError(f'Resource {self.name} needs one bus. Only kind = "demand" has buses.')
        capacity = checks.number(self.capacity_mw, f"capacity_mw of {self.name}", 1e-6)
        nominal = capacity / 2 if self.nominal_mw is None else self.nominal_mw
        nominal = checks.number(nominal, f"nominal_mw of {self.name}", 0, capacity)
        checks.set_frozen(self, bus=label(self.bus), capacity_mw=capacity, nominal_mw=nominal)


def _check_quantiles(resource: Resource) -> tuple[tuple[float, str], ...]:
    """Return a resource's quantiles as (level, column) pairs, in the order of their levels."""
    name = resource.name
    given = resource.quantiles
    members = resource.members
    if members is not None and not (isinstance(members, str) and members.strip()):
        raise InputError(f'members of {name} must be a pattern such as "{name}_m*".')
    try:
        items = given.items() if isinstance(given, Mapping) else given
        pairs = sorted((float(level), column) for level, column in items)
        is_valid = all(0 < level < 1 and isinstance(column, str) for level, column in pairs)
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid or len(pairs) == 1 or len(dict(pairs)) < len(pairs):
        raise InputError(
            f"quantiles of {name} needs two or more levels between 0 and 1, each with a column, as "
            f'in {{ "0.1" = "{name}_p10", "0.9" = "{name}_p90" }}, not {given!r}.'
        )
    if any(column.endswith("_actual") for _, column in pairs):
        raise InputError(f"An actual is not known ahead, so it is no quantile of {name}.")
    if pairs and members:
        raise InputError(f"Give {name} either quantiles or members.")
    return tuple(pairs)


def consumes(resource: Resource) -> bool:
    return resource.kind in ("load", "demand")


def capacities(resources: Sequence[Resource]) -> Array:
    return np.array([resource.capacity_mw for resource in resources])


@dataclass(frozen=True, kw_only=True)
class Prices:
    """The prices of a system that its network does not give. All but the factor are in $/MWh.

    Attributes:
        reserve_factor: A generator without a reserve price asks this multiple of its mean energy
            price between its minimum and its maximum output.
        exceedance: The price of each MW by which an error overruns a reserve or a line's limit. In
            a redispatch, it is the price of emergency action.
        shortfall: The penalty for each MW of a set that a dispatch leaves uncovered.
        curtailment: The price of each MW of wind or sun that is curtailed or spilled.
        exceedance_up: The price of overrunning an up reserve, or in a redispatch of shedding load.
            By default it is `exceedance`, as are the next three.
        exceedance_down: The price of overrunning a down reserve, or of dumping power.
        exceedance_line: The price of overloading a line.
        exceedance_voltage: On AC, the price in $/h of each 0.01 per unit by which a bus's voltage
            is beyond its limits.
    """

    reserve_factor: float = 2.0
    exceedance: float = 10_000.0
    shortfall: float = 1_000.0
    curtailment: float = 100.0
    exceedance_up: float | None = None
    exceedance_down: float | None = None
    exceedance_line: float | None = None
    exceedance_voltage: float | None = None

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is not None or not name.startswith("exceedance_"):
                checks.number(value, f"The price {name!r}", 1e-6 if name == "shortfall" else 0)

    def of_exceedance(self, kind: str) -> float:
        """The price of one kind of exceedance, in $/MWh: its own, or else `exceedance`.

        Args:
            kind: "up", "down", "line" or "voltage".
        """
        own = getattr(self, f"exceedance_{kind}")
        return float(self.exceedance if own is None else own)


@dataclass(frozen=True, eq=False)
class Context:
    """What is known of one period ahead of time. `System.context` makes one and checks it.

    Attributes:
        demand_mw: The demand at each bus, in the order of the network's buses.
        forecast_mw: The forecast of each resource, in the order of the system's resources.
        grid: How this period's grid differs from the network, in an internal form; often None.
        step: Its place in a horizon, in an internal form; None if the system plans none.
    """

    demand_mw: Array
    forecast_mw: Array
    grid: Grid | None = field(default=None, kw_only=True, repr=False)
    step: Step | None = field(default=None, kw_only=True, repr=False)


@dataclass(frozen=True, eq=False)
class Period(Context):
    """A context that also has what only a policy needs: its `time` and covariates, by name."""

    others: Mapping[str, Any]


def as_period(context: Context, others: Mapping[str, Any]) -> Period:
    return Period(
        context.demand_mw, context.forecast_mw, others, grid=context.grid, step=context.step
    )
