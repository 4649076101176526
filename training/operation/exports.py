"""Write a plan into a copy of the user's network, as set points for that tool's own power flow."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel import Context, System, from_pandapower
from pomodel.errors import DataWarning, InputError, listing, warn
from pomodel.grid.readers.imported import ImportedNetwork, optional
from pomodel.grid.resources import consumes, lines_out
from sensitivity.sparse import Array


class SetPoints(NamedTuple):
    """A row for each period. `resources` has what each makes or uses, after curtailment."""

    system: System
    contexts: Sequence[Context]
    generators: pd.DataFrame
    resources: pd.DataFrame
    links: pd.DataFrame

    @property
    def injections(self) -> pd.DataFrame:
        """Of the generators, with those that resources stand for."""
        replacing = [each for each in self.system.resources if each.replaces]
        columns = {
            str(each.replaces): self.resources[each.name] * (-1 if consumes(each) else 1)
            for each in replacing
        }
        return pd.concat([self.generators, pd.DataFrame(columns, self.generators.index)], axis=1)

    @property
    def added(self) -> list[Any]:
        """The resources that the user's network has no element for."""
        return [r for r in self.system.resources if not r.replaces and r.kind != "demand"]

    @property
    def demand(self) -> pd.DataFrame:
        rows = [context.demand_mw for context in self.contexts]
        return pd.DataFrame(rows, self.generators.index, self.system.network.buses.index)


def into_pypsa(
    plan: SetPoints,
    n: Any,
    flows: pd.DataFrame,
    prices: pd.DataFrame,
    on: pd.DataFrame,
    energy: pd.DataFrame,
) -> Any:
    if not isinstance(n, optional("pypsa").Network):
        raise InputError(f"Expected a pypsa.Network, not {type(n).__name__}.")
    if n.has_scenarios or n.has_investment_periods:
        raise InputError("A plan cannot be written into scenarios or investment periods.")
    _check_same(plan.system.network.buses.index, n.buses.index, "bus")
    n, times = _with_snapshots(n, plan.generators.index)

    def write(kind: str, columns: Sequence[str], table: pd.DataFrame) -> None:
        for column in columns:
            old = n.components[kind].dynamic[column].reindex(n.snapshots)
            static = n.components[kind].static.get(column, pd.Series(np.nan, table.columns))
            new = old.reindex(columns=old.columns.union(table.columns, sort=False))
            for name in table.columns.difference(old.columns):
                new[name] = static[name]
            new.loc[times, table.columns] = table.to_numpy()
            n.components[kind].dynamic[column] = new.rename_axis(columns=old.columns.name)

    injections, placed = plan.injections, []
    for resource in plan.added:
        name = f"{resource.name} (plan)" if resource.name in n.generators.index else resource.name
        sign = -1.0 if consumes(resource) else 1.0
        n.add("Generator", name, bus=resource.bus, p_nom=resource.capacity_mw, sign=sign)
        injections[name] = sign * plan.resources[resource.name]
    for kind in ("Generator", "StorageUnit", "Store"):
        found = _of_kind(injections, kind, n.components[kind].static.index)
        write(kind, ["p_set", "p"], found / n.components[kind].static.sign[found.columns])
        placed.append(found.shape[1])
    if sum(placed) != injections.shape[1]:
        _check_same(injections.columns, n.generators.index, "generator")
    committable = n.generators.index[n.generators.committable]
    write("Generator", ["status"], _of_kind(on, "Generator", committable))
    for kind, column in (("StorageUnit", "state_of_charge"), ("Store", "e")):
        static = n.components[kind].static
        stored = _of_kind(energy, kind, static.index)
        write(kind, [column], stored / static.sign[stored.columns])
    write("Link", ["p_set", "p0"], plan.links)
    write("Load", ["p_set", "p"], _loads_of_pypsa(n, times, plan.demand))
    write("Bus", ["marginal_price"], prices)
    out, has_all_snapshots = _lines_out(plan), len(times) == len(n.snapshots)
    for kind in ("Line", "Transformer"):
        static = n.components[kind].static
        write(kind, ["p0"], _of_kind(flows, kind, static.index))
        write(kind, ["p1"], -_of_kind(flows, kind, static.index))
        always = _of_kind(out, kind, static.index).all() & has_all_snapshots
        static.loc[always.index[always], "active"] = False
    if len(names := out.columns[out.any() & ~(out.all() & has_all_snapshots)]):
        warn(
            f"Line {listing(names)} is out in only some snapshots, which PyPSA cannot state. The "
            "plan's flows are in lines_t.p0, but to compute them again, deactivate the line there."
        )
    return n


def _with_snapshots(n: Any, periods: pd.Index) -> tuple[Any, pd.Index]:
    """A copy that has the periods among its snapshots. If it had not, each is like its first."""
    times = periods.tz_localize(None) if isinstance(periods, pd.DatetimeIndex) else periods
    if not times.is_unique:
        raise InputError(
            f"Snapshots must differ, but the time {times[times.duplicated()][0]} repeats."
        )
    n = _copy_of(n)
    if isinstance(times, pd.DatetimeIndex) and times.isin(n.snapshots).all():
        return n, times
    first = {
        (kind, column): series.loc[n.snapshots[0]]
        for kind in n.all_components
        for column, series in n.components[kind].dynamic.items()
        if not series.empty
    }
    n.set_snapshots(times)
    for (kind, column), row in first.items():
        n.components[kind].dynamic[column] = pd.DataFrame([row] * len(times), n.snapshots)
    return n, times


def _copy_of(n: Any) -> Any:
    """PyPSA refuses to copy a network while its model holds a solver."""
    model = vars(n).get("_model")
    try:
        vars(n)["_model"] = None
        return n.copy()
    finally:
        vars(n)["_model"] = model


def _of_kind(table: pd.DataFrame, kind: str, names: pd.Index) -> pd.DataFrame:
    """The columns of one kind of component, under PyPSA's names."""
    ours = {f"{kind} {name}" if f"{kind} {name}" in table else name: name for name in names}
    return table[[name for name in ours if name in table]].rename(columns=ours)


def _loads_of_pypsa(n: Any, times: pd.Index, demand: pd.DataFrame) -> pd.DataFrame:
    """The loads of each bus keep their proportions. A bus that needs a load gets one."""
    for bus in demand.columns[demand.any()].difference(n.loads.bus[n.loads.active]):
        n.add("Load", f"{bus} (plan)", bus=bus)
    loads = n.loads[n.loads.active]
    usual = -loads.sign * n.get_switchable_as_dense("Load", "p_set").loc[times, loads.index]
    shares = _shares(usual.to_numpy(), loads.bus.to_numpy())
    return pd.DataFrame(shares * demand[loads.bus].to_numpy(), times, loads.index) / -loads.sign


def _shares(mw: Array, buses: Any) -> Array:
    """Each load's share of its bus, in each row. They are equal where the bus has no demand."""
    by_bus = pd.DataFrame(mw.T).groupby(buses)
    total, count = by_bus.transform("sum").to_numpy().T, by_bus.transform("count").to_numpy().T
    return np.divide(mw, total, 1 / count, where=np.abs(total) > 1e-9)


def _lines_out(plan: SetPoints) -> pd.DataFrame:
    lines = plan.system.network.lines.index
    rows = [np.isin(np.arange(len(lines)), lines_out(context)) for context in plan.contexts]
    return pd.DataFrame(rows, columns=lines, dtype=bool)


def into_pandapower(plan: SetPoints, net: Any, row: int) -> Any:
    pandapower = optional("pandapower")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        own = from_pandapower(net)
    assert isinstance(own, ImportedNetwork)
    net, injections = copy.deepcopy(net), plan.injections.iloc[row]
    _check_same(plan.system.network.buses.index, own.buses.index, "bus")
    _check_same(injections.index, own.generators.index, "generator")
    # The net's demand is net of its fixed sgens, and ours only of those that no resource replaces.
    extra = plan.demand.iloc[row] - own.buses.demand_mw
    for name, (bus, mw) in own.embedded.items():
        extra[bus] -= mw * (name not in plan.generators)
    _add_demand(pandapower, net, extra[extra.abs() > 1e-9], own.generators.index)
    for name, mw in injections.items():
        table, k = _element(name)
        if table != "ext_grid":  # It takes what is left, which is its planned output.
            net[table].loc[k, ["p_mw", "scaling"]] = -mw if table in ("load", "storage") else mw, 1
    for resource in plan.added:
        create = pandapower.create_load if consumes(resource) else pandapower.create_sgen
        create(net, int(resource.bus), plan.resources[resource.name].iloc[row], name=resource.name)
    for name, mw in plan.links.iloc[row].items():
        net.dcline.loc[_element(name)[1], "p_mw"] = mw
    if net.dcline[net.dcline.in_service][["loss_percent", "loss_mw"]].any(axis=None):
        warn("rundcpp counts the losses of DC lines otherwise than rundcopp, so flows will differ.")
    for name in plan.system.network.lines.index[list(lines_out(plan.contexts[row]))]:
        table, k = _element(name)
        if table == "trafo3w":
            side = net.trafo3w.loc[k, f"{name.split()[2]}_bus"]
            pandapower.create_switch(net, side, k, "t3", closed=False)
        else:
            net[table].loc[k, "closed" if table == "switch" else "in_service"] = False
    return net


def _add_demand(pandapower: Any, net: Any, extra: pd.Series, controlled: pd.Index) -> None:
    """The loads of a bus keep their proportions. A bus that needs a load gets one."""
    is_fixed = net.load.in_service & ~("load " + net.load.index.astype(str)).isin(controlled)
    for bus, mw in extra.items():
        loads = net.load[
            is_fixed.reindex(net.load.index, fill_value=False) & (net.load.bus == int(bus))
        ]
        usual = (loads.p_mw * loads.scaling).sum()
        if abs(usual) > 1e-9:
            net.load.loc[loads.index, "p_mw"] *= 1 + mw / usual
        else:
            pandapower.create_load(net, int(bus), mw, name="plan")


def _element(name: str) -> tuple[str, int]:
    table, index, *_ = name.split()
    return table, int(index)


def _check_same(ours: pd.Index, theirs: pd.Index, kind: str) -> None:
    if len(lacking := ours.difference(theirs)):
        raise InputError(f"The plan is for another network: this has no {kind} {listing(lacking)}.")
