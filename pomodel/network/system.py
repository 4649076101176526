"""The system: all that stays the same from one period to the next."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pomodel import checks
from pomodel.errors import InputError, listing, unknown, warn
from pomodel.network.ac_data import ac_data, check_for_opf
from pomodel.network.changes import Snapshots
from pomodel.network.layout import Layout, buses_of
from pomodel.network.network import Network, label
from pomodel.network.periods import Given, contexts_of, note_odd_changes
from pomodel.network.resources import Context, Prices, Replaced, Resource, as_period, consumes
from pomodel.network.ties import RAMPS, Rules, Ties, checked_rules
from pomodel.network.zones import zone_of_each_bus


@dataclass(frozen=True, eq=False)
class System:
    """A network with its uncertain resources and its prices: all that stays the same over time.

    Attributes:
        network: The buses, lines and generators.
        resources: The uncertain resources. Their order is that of every array of forecasts or
            errors, and of every set. Without any, the OPF is the plain DC OPF.
        prices: The prices of reserve, exceedance, shortfall and curtailment.
        contingencies: The lines and transformers whose outage the dispatch must survive without
            any action: "all", or a list of names. "all" leaves out those that would split the grid,
            with a `DataWarning`, and a list that names one is refused.
        zones: The groups of buses that results are added up for: a column of the network's buses,
            such as "area", or the buses of each, as in `{"north": [1, 2]}`.
        horizon: The number of periods that are planned together, with ramps and storage. A day's
            worth follows local days. By default it is a local day if the periods have times and
            the grid has ramps, storage or committable units, and otherwise 1.
        commitment: By default, or with "optimise", the plan switches every committable unit. With
            "given", each has the status that an earlier solve left in its PyPSA network, and is
            otherwise on. Storage that does not move then keeps its solved dispatch too. An `on_`
            column always wins.
        quick_start: The generators that real time may start if the plan has left them off.
        reserve_minutes: A unit's reserve is at most what it can ramp in this time.
        generator_outages: The generators whose loss the reserves must make up for, through the
            lines: "largest", "all", or a list of names.
        mip_gap: The search for a commitment ends once its cost is proved to be within this share of
            the best.
        mip_seconds: It also ends after this time for each horizon, with the best plan so far.
        ac: Whether plans and real time follow AC physics, with losses, reactive power and voltages.
            That needs the network's AC tables and the extra `ipopt`. Each period is planned alone,
            and without outages.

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
    zones: str | Mapping[str, Sequence[Any]] | None = None
    horizon: int | None = None
    commitment: str | None = None
    quick_start: Sequence[str] = ()
    reserve_minutes: float | None = None
    generator_outages: Sequence[str] | str = ()
    mip_gap: float = 1e-4
    mip_seconds: float = 60.0
    ac: bool = False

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
        rules = checked_rules(rules_of(self))._asdict()
        if self.horizon is None:
            del rules["horizon"]
        vars(self).update(rules)
        network = _without_replaced(self.network, self.resources)
        resources = tuple(_sized(as_placed(each), network) for each in self.resources)
        vars(self).update(network=network, resources=resources)
        checks.instance(self.ac, bool, "ac", "System(network, resources, ac=True)")
        if self.ac:
            _check_fits_ac(self)
        layout_of(self)  # This checks that the resources fit the network.
        zones_of(self)
        _warn_if_counted_twice(network, resources)
        _warn_of_unused_rules(self)
        _check_outages(self)

    @cached_property
    def resource_names(self) -> list[str]:
        """The names of the resources, in their order."""
        return [resource.name for resource in self.resources]

    @property
    def horizon_length(self) -> int:
        """The number of periods in one plan. That is `horizon`, or 1 while that is left open."""
        return 1 if self.horizon is None else self.horizon

    @property
    def outages(self) -> list[str]:
        """The names of the lines whose outage the dispatch is secured against."""
        return list(self.network.lines.index[layout_of(self).limits.outages.lines])

    @property
    def outages_left_out(self) -> list[str]:
        """Those of the `contingencies` that are left out, because they would split the grid."""
        return list(self.network.lines.index[layout_of(self).limits.outages.splitting])

    def context(
        self,
        demand_mw: Any = None,
        forecast_mw: Any = None,
        time: Any = None,
        changes: Mapping[str, float] | None = None,
    ) -> Context:
        """A checked context for one period.

        Args:
            demand_mw: A total, which is shared out as in the network; or a list, or a map by bus.
                A bus that a map leaves out has no demand. None is the network's demand.
            forecast_mw: A list, or a map by resource. One that is left out has its nominal value.
            time: The start of the period, for a policy that uses the hour or the season. If the
                network has a snapshot at that time, the period takes its demand and its grid.
                Without one, it is refused if it needs a value that differs between the snapshots.
            changes: What differs from the network or the snapshot, under the names of a history's
                columns, as in `{"pmax_G1": 20, "in_service_L3": 0}`.

        Examples:
            ```python
            system.context(900, {"W1": 80, "W2": 120}, time="2025-04-28 17:00")
            ```
        """
        layout = layout_of(self)
        rows = None if layout.snapshots is None else _snapshot_at(layout.snapshots, time)
        columns = _checked_changes(layout, changes)
        context = context_at(self, demand_mw, forecast_mw, rows, columns, is_strict=True)
        return context if time is None else as_period(context, {"time": time})

    @property
    def reserve_prices(self) -> pd.Series:
        """Each generator's reserve price in $/MWh: its own, or that from `reserve_factor`."""
        return layout_of(self).reserve_prices


def context_at(
    system: System,
    demand_mw: Any,
    forecast_mw: Any,
    snapshots: Any = None,
    changes: Any = None,
    is_strict: bool = False,
) -> Context:
    """As `System.context`, with the row of its snapshot in a list, and with checked changes.

    Only if it `is_strict` does it refuse to go without a snapshot where those differ.
    """
    layout, buses = layout_of(system), list(system.network.buses.index)
    usual = layout.nominal_mw.copy()
    usual[list(layout.demand_buses)] = np.nan
    forecast = checks.by_name(forecast_mw, "forecast_mw", "resource", system.resource_names, usual)
    given = Given(forecast[None], columns=changes or {}, snapshots=snapshots, is_strict=is_strict)
    if isinstance(demand_mw, str):
        raise InputError(
            f"demand_mw must be a number, or a list or a map by bus, not the text {demand_mw!r}."
        )
    if isinstance(demand_mw, Real):
        if abs(system.network.buses.demand_mw.sum()) < 1e-9 and given.snapshots is None:
            raise InputError("The network has no demand to share a total out by. Give it by bus.")
        given = replace(given, total_mw=np.array([checks.number(demand_mw, "demand_mw")]))
    elif demand_mw is not None:
        by_bus = checks.by_name(demand_mw, "demand_mw", "bus", buses, np.full(len(buses), np.nan))
        given = replace(given, by_bus_mw=by_bus[None])
    (context,) = contexts_of(layout, given)
    for resource, value in zip(system.resources, context.forecast_mw, strict=True):
        checks.number(float(value), f"forecast_mw of {resource.name}", 0, resource.capacity_mw)
    return context


def _checked_changes(layout: Layout, changes: Any) -> dict[str, Any]:
    if changes is None:
        return {}
    checks.instance(changes, (Mapping, pd.Series), "changes", 'changes={"pmax_G1": 20}')
    for name in changes.keys():  # noqa: SIM118, since a Series iterates over its values
        if name not in layout.columns.places:
            raise unknown("change", name, layout.columns.places)
    layout.columns.check(changes.keys(), "changes")
    values = {k: int(v) if isinstance(v, bool | np.bool_) else v for k, v in changes.items()}
    columns = {name: np.array([checks.number(value, name)]) for name, value in values.items()}
    note_odd_changes(layout, columns)
    return columns


def _snapshot_at(snapshots: Snapshots, time: Any) -> Any:
    times = None if time is None else pd.DatetimeIndex(pd.to_datetime([time], errors="coerce"))
    if times is not None and times.hasnans:
        raise InputError(f'time must be a date such as "2020-01-31 13:00", not {time!r}.')
    return snapshots.rows_at(times)


def zones_of(system: System) -> pd.Series | None:
    """The zone of each bus."""
    return None if system.zones is None else zone_of_each_bus(system.network.buses, system.zones)


def _sized(resource: Resource, network: Network) -> Resource:
    if resource.capacity_mw:
        return resource
    demand = network.buses.demand_mw
    nominal = demand[buses_of(resource, demand.index)].sum()
    return replace(resource, capacity_mw=float(f"{3 * max(nominal, 0):.6g}"))


def as_placed(resource: Resource) -> Resource:
    """The resource as a system holds it. It suits a network with or without its generator."""
    if resource.replaces is None:
        return resource
    return replace(resource, replaces=Replaced(label(resource.replaces)))


def _check_fits_ac(system: System) -> None:
    is_open = Ties(system.network, Rules(commitment=system.commitment)).are_used
    unsupported = {
        "a horizon": system.horizon_length > 1,
        "contingencies": system.contingencies,
        "generator_outages": system.generator_outages,
        "quick_start": system.quick_start,
        'a commitment that the plan chooses (use commitment = "given")': is_open,
    }
    if names := [name for name, is_used in unsupported.items() if is_used]:
        raise InputError(
            f"AC does not support {listing(names)}. Plan on DC, and check each period of the plan "
            "with --check-ac or check_ac."
        )
    check_for_opf(ac_data(layout_of(system)))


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
    units, storage = (t[t.index.isin(generators.index)] for t in (network.units, network.storage))
    # The plants stay, and so does their reactive power.
    sources, homes = network.ac_generators, network.generators.bus.drop(generators.index)
    if len(sources):
        sources = sources.assign(
            bus=homes.reindex(sources.index).fillna(sources.get("bus", np.nan))
        )
    tables = {"generators": generators, "units": units, "storage": storage}
    return replace(network, cost_curves=curves, ac_generators=sources, **tables)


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
        if len(twins) and not consumes(resource):
            warn(
                f"Resource {resource.name} comes on top of {listing(twins)} at bus {resource.bus}. "
                f'If they are the same plant, give the resource replaces="{twins[0]}".'
            )


def _check_outages(system: System) -> None:
    """N-1 security usually leaves out radial lines, but one that is named was asked for."""
    splitting = system.outages_left_out
    if not splitting:
        return
    if system.contingencies != "all":
        raise InputError(
            f"The loss of line {listing(splitting)} would split the grid, and no plan can be "
            "secured against that. Leave it out of the contingencies."
        )
    warn(
        f"Outages that would split the grid are left out ({len(splitting):,}): "
        f"line {listing(splitting)}."
    )


def _warn_of_unused_rules(system: System) -> None:
    units = system.network.units
    if system.reserve_minutes is not None and np.isinf(units[RAMPS[:2]]).all(axis=None):
        warn("reserve_minutes has no effect, since no generator has a ramp limit.")
    if system.commitment == "optimise" and not units.committable.any():
        warn('commitment = "optimise" has no effect, since no unit is committable.')


def rules_of(system: System) -> Rules:
    given = {name: getattr(system, name) for name in Rules._fields}
    return Rules(**given)._replace(horizon=system.horizon_length)


def needs_a_horizon(system: System) -> bool:
    """Whether it leaves `horizon` open, though ramps, storage or a commitment link its periods."""
    return system.horizon is None and layout_of(system).ties.left_out() is not None


def is_tied(system: System) -> bool:
    """Whether its periods are planned as horizons, even if each has only one."""
    return layout_of(system).ties.are_used


def layout_of(system: System) -> Layout:
    """The system by position. It is made anew if the network's tables have been edited."""
    layout = vars(system).get("_layout")
    if layout is None or layout.edit_in(system.network):
        parts = system.network, system.resources, system.prices, system.contingencies
        layout = Layout(*parts, rules_of(system), system.ac)
        vars(system)["_layout"] = layout
    return layout
