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
from pomodel.network.ac_tables import check_for_opf
from pomodel.network.changes import Snapshots
from pomodel.network.intertemporal import RAMP_RATES, IntertemporalData, Rules, check_rules
from pomodel.network.layout import Layout, buses_of
from pomodel.network.network import Network, label
from pomodel.network.periods import Given, note_odd_changes, periods_of
from pomodel.network.resources import Context, Prices, Replaced, Resource, as_period, consumes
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
    _layout: Layout | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        call = 'System(read_network("grid.m"), [Resource("north", bus=12, capacity_mw=300)])'
        checks.instance(self.network, Network, "network", f"{call}, or from_pandapower(net)")
        checks.instance(self.resources, Iterable, "resources", call)
        checks.instance(self.prices, Prices, "prices", "Prices(exceedance=5000)")
        checks.set_frozen(self, resources=tuple(self.resources))
        for resource in self.resources:
            checks.instance(resource, Resource, "Each resource", call)
        _check_names_differ(self.resource_names)

        call = 'System(network, resources, contingencies="all")'
        checks.instance(self.contingencies, Iterable, "contingencies", call)
        if not isinstance(self.contingencies, str):
            checks.set_frozen(self, contingencies=tuple(map(label, self.contingencies)))
        rules = check_rules(rules_of(self))._asdict()
        if self.horizon is None:
            del rules["horizon"]
        checks.set_frozen(self, **rules)

        network = _remove_replaced(self.network, self.resources)
        resources = [
            _with_default_capacity(mark_replaced(each), network) for each in self.resources
        ]
        checks.set_frozen(self, network=network, resources=tuple(resources))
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
        """The names of the contingencies that are left out, because they would split the grid."""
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
        columns = _check_changes(layout, changes)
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
    """Make a period's context from checked `changes`, and the row of its snapshot in a list.

    If it `is_strict`, a period without a snapshot is refused where it needs a series.
    """
    layout = layout_of(system)
    nominal = layout.nominal_mw.copy()
    nominal[list(layout.demand_buses)] = np.nan
    names = system.resource_names
    forecast = checks.by_name(forecast_mw, "forecast_mw", "resource", names, nominal)
    given = Given(forecast[None], columns=changes or {}, snapshots=snapshots, is_strict=is_strict)
    (context,) = periods_of(layout, _with_demand(given, demand_mw, system.network.buses))
    for resource, value in zip(system.resources, context.forecast_mw, strict=True):
        checks.number(float(value), f"forecast_mw of {resource.name}", 0, resource.capacity_mw)
    return context


def _with_demand(given: Given, demand_mw: Any, buses: pd.DataFrame) -> Given:
    """Add the argument `demand_mw`, which may be a total or by bus, to what is given."""
    if demand_mw is None:
        return given
    if isinstance(demand_mw, str):
        raise InputError(
            f"demand_mw must be a number, or a list or a map by bus, not the text {demand_mw!r}."
        )
    if isinstance(demand_mw, Real):
        if abs(buses.demand_mw.sum()) < 1e-9 and given.snapshots is None:
            raise InputError("The network has no demand to share a total out by. Give it by bus.")
        return replace(given, total_mw=np.array([checks.number(demand_mw, "demand_mw")]))
    missing = np.full(len(buses), np.nan)
    by_bus = checks.by_name(demand_mw, "demand_mw", "bus", list(buses.index), missing)
    return replace(given, by_bus_mw=by_bus[None])


def _check_changes(layout: Layout, changes: Any) -> dict[str, Any]:
    """Return the argument `changes` as columns of one row."""
    if changes is None:
        return {}
    checks.instance(changes, (Mapping, pd.Series), "changes", 'changes={"pmax_G1": 20}')
    columns = {}
    for name, value in changes.items():
        if name not in layout.columns.places:
            raise unknown("change", name, layout.columns.places)
        number = int(value) if isinstance(value, bool | np.bool_) else value
        columns[name] = np.array([checks.number(number, name)])
    layout.columns.check(columns, "changes")
    note_odd_changes(layout, columns)
    return columns


def _snapshot_at(snapshots: Snapshots, time: Any) -> Any:
    if time is None:
        return None
    times = pd.DatetimeIndex(pd.to_datetime([time], errors="coerce"))
    if times.hasnans:
        raise InputError(f'time must be a date such as "2020-01-31 13:00", not {time!r}.')
    return snapshots.rows_at(times)


def zones_of(system: System) -> pd.Series | None:
    """Return the zone of each bus, if the system has zones."""
    return None if system.zones is None else zone_of_each_bus(system.network.buses, system.zones)


def _check_names_differ(names: list[str]) -> None:
    is_repeated = pd.Index([name.casefold() for name in names]).duplicated()
    if is_repeated.any():
        repeated = np.array(names)[is_repeated]
        raise InputError(f"More than one resource is named {listing(repeated)}.")


def _with_default_capacity(resource: Resource, network: Network) -> Resource:
    """Give a demand without a capacity three times what the network has at its buses."""
    if resource.capacity_mw:
        return resource
    demand = network.buses.demand_mw
    nominal = demand[buses_of(resource, demand.index)].sum()
    return replace(resource, capacity_mw=float(f"{3 * max(nominal, 0):.6g}"))


def mark_replaced(resource: Resource) -> Resource:
    """Mark the generator that a resource replaces as found, so that a network may now lack it."""
    if resource.replaces is None:
        return resource
    return replace(resource, replaces=Replaced(label(resource.replaces)))


def _check_fits_ac(system: System) -> None:
    chooses_commitment = IntertemporalData(
        system.network, Rules(commitment=system.commitment)
    ).are_used
    unsupported = {
        "a horizon": system.horizon_length > 1,
        "contingencies": system.contingencies,
        "generator_outages": system.generator_outages,
        "quick_start": system.quick_start,
        'a commitment that the plan chooses (use commitment = "given")': chooses_commitment,
    }
    names = [name for name, is_used in unsupported.items() if is_used]
    if names:
        raise InputError(
            f"AC does not support {listing(names)}. Plan on DC, and check each period of the plan "
            "with --check-ac or check_ac."
        )
    check_for_opf(layout_of(system).ac_data)


def _remove_replaced(network: Network, resources: Sequence[Resource]) -> Network:
    """Return the network without the generators that resources replace."""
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
    removed = network.generators.drop(generators.index)
    if not len(removed):
        return network
    sources = network.ac_generators
    if len(sources):  # The plants stay, and so does their reactive power.
        buses = removed.bus.reindex(sources.index).fillna(sources.get("bus", np.nan))
        sources = sources.assign(bus=buses)
    return replace(
        network,
        generators=generators,
        cost_curves={g: c for g, c in network.cost_curves.items() if g not in removed.index},
        units=network.units.drop(removed.index, errors="ignore"),
        storage=network.storage.drop(removed.index, errors="ignore"),
        ac_generators=sources,
    )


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
    """Warn of a free pandapower `sgen` at a resource's bus, or a generator of its name there."""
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
    """Warn of the radial lines that "all" leaves out, and refuse any that was named."""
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
    if system.reserve_minutes is not None and np.isinf(units[RAMP_RATES]).all(axis=None):
        warn("reserve_minutes has no effect, since no generator has a ramp limit.")
    if system.commitment == "optimise" and not units.committable.any():
        warn('commitment = "optimise" has no effect, since no unit is committable.')


def rules_of(system: System) -> Rules:
    return Rules(
        horizon=system.horizon_length,
        commitment=system.commitment,
        quick_start=system.quick_start,
        reserve_minutes=system.reserve_minutes,
        generator_outages=system.generator_outages,
        mip_gap=system.mip_gap,
        mip_seconds=system.mip_seconds,
    )


def needs_a_horizon(system: System) -> bool:
    """Return whether a system leaves `horizon` open, though it has intertemporal data."""
    return system.horizon is None and layout_of(system).intertemporal.left_out() is not None


def plans_horizons(system: System) -> bool:
    """Return whether a system's periods are planned as horizons, even if each has only one."""
    return layout_of(system).intertemporal.are_used


def layout_of(system: System) -> Layout:
    """Return the system by position. It is made anew if the network's tables have been edited."""
    layout = system._layout
    if layout is None or layout.edit_in(system.network):
        layout = Layout(
            system.network,
            system.resources,
            system.prices,
            system.contingencies,
            rules_of(system),
            system.ac,
        )
        checks.set_frozen(system, _layout=layout)
    return layout
