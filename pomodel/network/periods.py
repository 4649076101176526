"""From what is given of some periods to their contexts: the demand at each bus, and the grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from pomodel.checks import LARGEST
from pomodel.errors import InputError, listing, warn
from pomodel.network.changes import Quantity, Step
from pomodel.network.differences import check_needs_no_snapshot, check_steady_demand
from pomodel.network.layout import Layout, reserve_prices
from pomodel.network.period_batch import Grids, Periods
from sensitivity.core import Array, Index, Mask


@dataclass(frozen=True)
class Given:
    """Each array has a row for each period, and NaN where nothing is given.

    `columns` are changes by the names of their columns, and win over the `snapshots` at these rows.
    `place` names a row in a message. If `is_strict`, periods without a snapshot are refused where
    they need a value that differs between the network's snapshots.
    """

    forecast_mw: Array
    total_mw: Array | None = None
    by_bus_mw: Array | None = None
    columns: Mapping[str, Array] = field(default_factory=dict)
    snapshots: Index | None = None
    place: Callable[[int], str] = lambda row: ""
    is_strict: bool = False


def periods_of(layout: Layout, given: Given) -> Periods:
    """Return the periods with the demand at each bus, and with their grids."""
    if given.is_strict and given.snapshots is None:
        check_needs_no_snapshot(layout, given.columns)
        check_steady_demand(layout, _takes_demand(layout, given))
    demand, forecast = _demand(layout, given)
    steps = None
    if layout.intertemporal.are_used and given.snapshots is not None:
        steps = [Step(int(row)) for row in given.snapshots]
    return Periods(demand, forecast, _Changes(layout, given).grids(), steps)


def note_odd_changes(layout: Layout, columns: Mapping[str, Array]) -> None:
    """Refuse columns that a plan cannot follow, and warn of those that may surprise a user."""
    table = layout.network.generators
    added = []
    idle = []
    for name in columns:
        (_, quantity), g = layout.columns.places[name]
        if quantity == "price" and table.index[g] in layout.network.cost_curves:
            added.append(name)
        elif quantity == "reserve_price" and g not in layout.providers:
            idle.append(table.index[g])
        elif quantity in ("pmin", "pmax") and g not in layout.providers:
            _check_stays_fixed(layout, columns, table.index[g])
    if added:
        warn(f"{listing(added)} is added to the generator's cost curve, and does not replace it.")
    if idle and layout.resource_names:
        warn(
            f"Generator {listing(idle)} holds no reserve in any period, since it is not eligible, "
            "or the network gives it no range between pmin and pmax."
        )


def _check_stays_fixed(layout: Layout, columns: Mapping[str, Array], name: str) -> None:
    """The model has a reserve only for the generators that have a range in the network."""
    generator = layout.network.generators.loc[name]
    if not (generator.reserve_eligible and layout.resource_names):
        return
    low = np.nan_to_num(columns.get(f"pmin_{name}", np.nan), nan=generator.pmin_mw)
    high = np.nan_to_num(columns.get(f"pmax_{name}", np.nan), nan=generator.pmax_mw)
    if np.any(high > low):
        raise InputError(
            f"Generator {name} gets a range between pmin and pmax, but has none in the network, so "
            "it could hold no reserve. Give it a range there too, or list it under no_reserve."
        )


def _takes_demand(layout: Layout, given: Given) -> Mask:
    """The buses whose demand is the network's, since nothing is given of it."""
    has_none = given.total_mw is None and given.by_bus_mw is None
    takes = np.full(len(layout.shunt_mw), has_none)
    for j, buses in layout.demand_buses.items():
        takes[buses] &= np.isnan(given.forecast_mw[0, j])
    return takes


def _demand(layout: Layout, given: Given) -> tuple[Array, Array]:
    """Buses with a figure of their own come first, then resources of demand, and then the total.

    Each shares out what is left among its other buses, as the snapshot or the network does.
    """
    nominal = layout.typical_demand_mw
    forecast = given.forecast_mw.copy()
    demand = np.tile(nominal, (len(forecast), 1))
    if given.snapshots is not None and layout.snapshots is not None:
        demand = layout.snapshots.demand_at(given.snapshots, layout.network.buses.index)
    is_open = np.ones(len(nominal), dtype=bool)
    if given.by_bus_mw is not None:
        is_open = np.isnan(given.by_bus_mw[0])
        demand[:, ~is_open] = given.by_bus_mw[:, ~is_open]

    def share_out(buses: Mask, total: Array, what: str) -> None:
        taken = demand[:, buses & ~is_open].sum(axis=1)
        rest = buses & is_open
        usual = demand[:, rest]
        usual = np.where(np.abs(usual.sum(axis=1, keepdims=True)) > 1e-9, usual, nominal[rest])
        has_room = np.abs(usual.sum(axis=1)) > 1e-9
        rounding = 0.005 * np.abs(total) + 0.5
        misfit = np.where(has_room, (taken - total) * (taken > 0), np.abs(taken - total))
        for row in np.flatnonzero(misfit > rounding)[:1]:
            raise InputError(
                f"{what} is {total[row]:,.6g} MW{given.place(row)}, but the demand that is given "
                f"for its buses adds up to {taken[row]:,.6g} MW. Keep only one of the two."
            )
        shares = usual / np.where(has_room, usual.sum(axis=1), np.inf)[:, None]
        demand[:, rest] = (total - taken)[:, None] * shares
        is_open[buses] = False

    for j, buses in layout.demand_buses.items():
        if not np.isnan(forecast[0, j]):
            share_out(buses, forecast[:, j], f"The forecast of {layout.resource_names[j]}")
    if given.total_mw is not None:
        share_out(np.ones(len(nominal), dtype=bool), given.total_mw, "The total demand")
    elif given.by_bus_mw is not None and given.snapshots is None:
        demand[:, is_open] = 0
    for j, buses in layout.demand_buses.items():
        forecast[:, j] = np.where(
            np.isnan(forecast[:, j]), demand[:, buses].sum(axis=1), forecast[:, j]
        )
    return demand, forecast


class _Changes:
    """The cells of each quantity, as periods × elements, and the Params that follow from them."""

    def __init__(self, layout: Layout, given: Given) -> None:
        self._layout = layout
        self._place = given.place
        self._count = len(given.forecast_mw)
        self._cells: dict[Quantity, Array] = {}
        if given.snapshots is not None and layout.snapshots is not None:
            for quantity, table in layout.snapshots.series.items():
                rows = table.iloc[given.snapshots].reindex(columns=layout.names[quantity[0]])
                self._cells[quantity] = rows.to_numpy(dtype=float, copy=True)
        for name, values in given.columns.items():
            quantity, position = layout.columns.places[name]
            for row in np.flatnonzero(np.abs(values) > LARGEST)[:1]:
                raise InputError(f"{name} must be a finite number{given.place(row)}, or be empty.")
            if quantity not in self._cells:
                self._cells[quantity] = self._get(*quantity)
            np.copyto(self._cells[quantity][:, position], values, where=~np.isnan(values))

    def grids(self) -> Grids | None:
        if not self._cells:
            return None
        network = self._layout.network
        is_on = self._status("generator", "on")
        is_linked = self._status("link", "in_service")
        is_switched = network.generators.index.isin(self._layout.intertemporal.switched)
        own = self._get("generator", "fixed_cost", network.generators.fixed_cost)
        fixed = (own * is_on) @ ~is_switched + is_linked @ network.links.fixed_cost.to_numpy()
        params = self._generators(is_on, is_switched) | self._links(is_linked) | self._ratings()
        status = self._get("generator", "on")[:, is_switched]
        params |= {"on_min": status, "on_max": status}
        params["no_load_cost"] = self._get("generator", "fixed_cost")[:, is_switched]
        usual = self._layout.fixed_cost
        params["fixed_cost"] = np.where(np.isclose(fixed, usual, 1e-12), np.nan, fixed)[:, None]
        params = {name: table for name, table in params.items() if not np.isnan(table).all()}
        in_service = self._status("line", "in_service")
        out = [tuple(np.flatnonzero(~row).tolist()) for row in in_service]
        on = self._cells.get(("generator", "on"))
        return Grids(params, out, on, self._cells.get(("line", "limit")))

    def _generators(self, is_on: Mask, is_switched: Mask) -> dict[str, Array]:
        layout = self._layout
        table = self._layout.network.generators
        low = self._get("generator", "pmin", table.pmin_mw)
        high = self._get("generator", "pmax", table.pmax_mw)
        fault = "Generator {0} has pmin above pmax{1}. To switch it off, set on_{0} to 0."
        self._refuse("generator", is_on & (low > high), fault)
        price = self._get("generator", "price")
        offer = self._get("generator", "reserve_price")
        self._refuse("generator", offer < 0, "reserve_price_{} is negative{}.")
        energy = self._get("generator", "price", table.energy_price)
        following = reserve_prices(layout.network, layout.prices, energy, low, high)
        offer = np.where(np.isnan(offer), _if_changed(following, layout.reserve_prices), offer)
        surcharge = self._get("generator", "surcharge", layout.intertemporal.surcharge)
        is_repriced = ~np.isnan(price) | (surcharge != layout.intertemporal.surcharge.to_numpy())
        is_on = is_on | is_switched  # Their variable `on` takes the limits to 0.
        low = np.where(is_on, low, 0)
        high = np.where(is_on, high, 0)
        usual = layout.generator_params(table.pmin_mw.to_numpy(), table.pmax_mw.to_numpy())
        found = layout.generator_params(low, high)
        with_curves = table.index.get_indexer(list(layout.network.cost_curves))
        return {name: _if_changed(found[name], usual[name]) for name in found} | {
            "energy_price": np.where(is_repriced, energy + surcharge, np.nan),
            "reserve_price": offer[:, layout.providers],
            "committed": np.where(is_on, np.nan, 0)[:, with_curves],
        }

    def _links(self, in_service: Mask) -> dict[str, Array]:
        table = self._layout.network.links
        rating = self._get("link", "limit")
        self._refuse("link", rating < 0, "limit_{} is negative{}.")
        low = self._get("link", "pmin", table.pmin_mw)
        high = self._get("link", "pmax", table.pmax_mw)
        low = np.where((rating >= 0) & (low < 0), -rating, low)
        high = np.where((rating >= 0) & (high > 0), rating, high)
        self._refuse("link", in_service & (low > high), "Link {} has pmin above its limit{}.")
        return {
            "link_pmin_mw": _if_changed(np.where(in_service, low, 0), table.pmin_mw),
            "link_pmax_mw": _if_changed(np.where(in_service, high, 0), table.pmax_mw),
            "link_loss_mw": np.where(in_service, np.nan, 0),
            "link_loss_share": self._get("link", "loss_share"),
            "link_price": self._get("link", "price"),
        }

    def _ratings(self) -> dict[str, Array]:
        """An emergency rating follows the normal one, unless the network states it."""
        if ("line", "limit") not in self._cells:
            return {}
        lines = self._layout.network.lines
        limits = self._layout.limits
        rating = self._get("line", "limit")
        fault = "limit_{0} must be positive{1}. To take the line out, set in_service_{0} to 0."
        self._refuse("line", rating <= 0, fault)
        fault = "Line {} gets a limit{}, but has none in the network. Give it one there too."
        self._refuse("line", np.isfinite(rating) & np.isinf(lines.limit_mw.to_numpy()), fault)
        lower, upper = limits.range_with(rating)
        center = np.zeros(len(lines))
        center[limits.rated] = limits.lines.center_mw
        fault = "The limit of line {} cannot change{}, since its angle limits differ by direction."
        self._refuse("line", np.abs((upper + lower) / 2 - center) > 1e-9, fault)
        params = {"line_limit_mw": ((upper - lower) / 2)[:, limits.rated]}
        if limits.has_outages:
            following = np.where(lines.emergency_limit_mw.isna(), rating, np.nan)
            params["emergency_limit_mw"] = following[:, limits.outages.secured]
        return params

    def _get(self, kind: str, quantity: str, default: object = np.nan) -> Array:
        shape = self._count, len(self._layout.names[kind])
        cells = self._cells.get((kind, quantity), np.full(shape, np.nan))
        return np.where(np.isnan(cells), np.asarray(default, dtype=float), cells)

    def _status(self, kind: str, quantity: str) -> Mask:
        cells = self._get(kind, quantity, 1)
        self._refuse(kind, (cells != 0) & (cells != 1), quantity + "_{} must be 0 or 1{}.")
        return cells == 1

    def _refuse(self, kind: str, is_wrong: Mask, fault: str) -> None:
        for row, position in np.argwhere(is_wrong)[:1]:
            raise InputError(fault.format(self._layout.names[kind][position], self._place(row)))


def _if_changed(values: Array, usual: object) -> Array:
    return np.where(values == np.asarray(usual), np.nan, values)
