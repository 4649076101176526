"""Write one period of a plan into a copy of a pandapower net, for `rundcpp` or `runpp`."""

import copy
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pomodel import Network, from_pandapower
from pomodel.errors import DataWarning, InputError
from pomodel.io.imported import import_optional
from pomodel.network.resources import consumes
from training.operation.exports import PlanInputs, SetPoints

_CONSUMERS = ("load", "storage")
_NOISE_MW = 1e-9


def read_net_for_export(inputs: PlanInputs, net: Any) -> Network:
    """Read a net, and refuse it if no plan for these periods can be written into it."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        own = from_pandapower(net)
    inputs.check_is_for(own.buses.index, own.generators.index)
    buses = {resource.name: str(resource.bus) for resource in inputs.added_resources}
    for name, bus in (buses | inputs.system.network.storage.bus.to_dict()).items():
        if not bus.isdigit():
            raise InputError(
                f"{name} is at the star point of {bus}, where pandapower can have no element. Put "
                "it at one of the transformer's buses."
            )
    return own


def into_pandapower(plan: SetPoints, net: Any, row: int) -> Any:
    """Return a copy of a net with the set points of the plan's period at this `row`."""
    own = read_net_for_export(plan.inputs, net)
    net = copy.deepcopy(net)
    _write_demand(net, own, plan.inputs, row)
    _write_outputs(net, own, plan, row)
    _write_links(net, plan, row)
    _write_lines(net, plan.inputs, row)
    if not plan.voltage_pu.empty:
        _write_voltages(net, plan.voltage_pu.iloc[row], own)
    _write_slacks(net, plan, row)
    return net


def _write_demand(net: Any, own: Network, inputs: PlanInputs, row: int) -> None:
    """Scale the loads of each bus to its demand. A bus that needs a load gets one."""
    network = inputs.system.network
    more_mw = inputs.demand_mw.iloc[row] - own.buses.demand_mw
    # The net's demand is net of its fixed sgens, and ours only of those that no resource replaces.
    for name, (bus, mw) in own.embedded.items():
        if name not in network.generators.index:
            more_mw[bus] -= mw
    is_controllable = ("load " + net.load.index.astype(str)).isin(own.generators.index)
    fixed = net.load[net.load.in_service & ~is_controllable]
    for column, more in {"p_mw": more_mw, "q_mvar": inputs.more_demand_mvar.iloc[row]}.items():
        for bus, amount in more[more.abs() > _NOISE_MW].items():
            loads = fixed[fixed.bus == int(bus)]
            usual = (loads[column] * loads.scaling).sum()
            if abs(usual) > _NOISE_MW:
                net.load.loc[loads.index, column] *= 1 + amount / usual
            else:
                powers = {"p_mw": 0.0, column: amount}
                import_optional("pandapower").create_load(net, int(bus), name="plan", **powers)


def _write_outputs(net: Any, own: Network, plan: SetPoints, row: int) -> None:
    pandapower = import_optional("pandapower")
    storage = plan.inputs.system.network.storage
    is_off = plan.is_off.iloc[row]
    reactive = plan.reactive_mvar.iloc[row]
    for name, mw in plan.injections_mw.iloc[row].items():
        if name not in own.generators.index:
            unit = storage.loc[name]
            pandapower.create_storage(net, int(unit.bus), -mw, unit.capacity_mwh, name=name)
            continue
        kind, index = _split_name(name)
        table = net[kind]
        sign = -1 if kind in _CONSUMERS else 1
        if is_off.get(name, False):
            table.at[index, "in_service"] = False
        _widen_limits(table, index, sign * mw)
        if kind == "ext_grid":  # It takes what is left, which is its planned output.
            continue
        _remove_scaling(table, index, is_fixed_sgen=name in own.embedded)
        table.at[index, "p_mw"] = sign * mw
        if name in reactive and kind != "gen" and name not in own.embedded:
            table.at[index, "q_mvar"] = sign * reactive[name]
    for resource in plan.inputs.added_resources:
        create = pandapower.create_load if consumes(resource) else pandapower.create_sgen
        create(net, int(resource.bus), plan.used_mw[resource.name].iloc[row], name=resource.name)


def _widen_limits(table: pd.DataFrame, index: int, mw: float) -> None:
    """Make an element's limits admit its set point, since a period may have had wider ones."""
    if "min_p_mw" in table and table.at[index, "min_p_mw"] > mw:
        table.at[index, "min_p_mw"] = mw
    if "max_p_mw" in table and table.at[index, "max_p_mw"] < mw:
        table.at[index, "max_p_mw"] = mw


def _remove_scaling(table: pd.DataFrame, index: int, is_fixed_sgen: bool) -> None:
    """Move `scaling` into the reactive power, and into the limits that clip a fixed sgen's."""
    scaled = ["q_mvar", "min_q_mvar", "max_q_mvar"] if is_fixed_sgen else ["q_mvar"]
    for column in table.columns.intersection(scaled):
        table.at[index, column] *= table.at[index, "scaling"]
    table.at[index, "scaling"] = 1.0


def _write_links(net: Any, plan: SetPoints, row: int) -> None:
    """Write the dclines. A power flow counts other losses than an OPF, so a load makes up."""
    links = plan.inputs.system.network.links
    is_out = plan.inputs.links_out.iloc[row]
    for name, taken in plan.link_mw.iloc[row].items():
        index = _split_name(name)[1]
        if is_out[name]:
            net.dcline.at[index, "in_service"] = False
            continue
        dcline = net.dcline.loc[index]
        efficiency = 1 - dcline.loss_percent / 100
        if dcline.p_mw > 0:  # Its sign is the direction, which a p_mw of 0 would turn.
            set_point = max(taken, _NOISE_MW)
            delivered = set_point * efficiency - dcline.loss_mw
        else:
            set_point = min((taken - dcline.loss_mw) / efficiency, 0.0)
            delivered = set_point
        net.dcline.at[index, "p_mw"] = set_point
        if dcline.max_p_mw < abs(taken):
            net.dcline.at[index, "max_p_mw"] = abs(taken)
        planned = taken - links.loss_mw[name] - links.loss_share[name] * taken
        if abs(delivered - planned) > 10 * _NOISE_MW:
            import_optional("pandapower").create_load(
                net, dcline.to_bus, delivered - planned, name=f"losses of {name}"
            )


def _write_lines(net: Any, inputs: PlanInputs, row: int) -> None:
    is_out = inputs.lines_out.iloc[row]
    for name in is_out.index[is_out]:
        kind, index = _split_name(name)
        if kind == "trafo3w":
            side = net.trafo3w.at[index, f"{name.split()[2]}_bus"]
            import_optional("pandapower").create_switch(net, side, index, "t3", closed=False)
        else:
            net[kind].at[index, "closed" if kind == "switch" else "in_service"] = False
    shares = inputs.ratings_mw.iloc[row] / inputs.system.network.lines.limit_mw
    for name, share in shares.dropna().items():
        kind, index = _split_name(name)
        if kind in ("line", "trafo"):
            net[kind].at[index, "max_loading_percent"] *= share


def _write_voltages(net: Any, voltage_pu: pd.Series, own: Network) -> None:
    for name, bus in own.generators.bus.items():
        kind, index = _split_name(name)
        if kind in ("gen", "ext_grid"):
            net[kind].at[index, "vm_pu"] = voltage_pu[bus]
    for name, link in own.links.iterrows():
        index = _split_name(name)[1]
        net.dcline.at[index, "vm_from_pu"] = voltage_pu[link.from_bus]
        net.dcline.at[index, "vm_to_pu"] = voltage_pu[link.to_bus]


def _write_slacks(net: Any, plan: SetPoints, row: int) -> None:
    """Leave each island one slack, and give any further ext_grid its angle under the plan.

    A power flow holds the angle of every slack, and drops each island that has none.
    """
    from pandapower import create_ext_grid
    from pandapower.topology import connected_components, create_nxgraph

    further = []
    supplied = {int(bus) for bus in plan.inputs.system.network.generators.bus}
    supplied |= {int(resource.bus) for resource in plan.inputs.added_resources}
    for island in connected_components(create_nxgraph(net, include_dclines=False)):
        grids = net.ext_grid.index[net.ext_grid.in_service & net.ext_grid.bus.isin(island)]
        gens = net.gen[net.gen.in_service & net.gen.bus.isin(island)]
        further += list(grids[1:])
        net.gen.loc[gens.index, "slack"] = False
        if len(grids):
            continue
        if len(gens):
            net.gen.at[gens.slack.idxmax(), "slack"] = True
        elif supplied & island:
            create_ext_grid(net, min(supplied & island), name="plan", min_p_mw=0, max_p_mw=0)
    if further:
        net.ext_grid.loc[further, "va_degree"] = _solve_angles(net, further, plan, row)


def _solve_angles(net: Any, grids: list[int], plan: SetPoints, row: int) -> Any:
    """Return the angles of a power flow in which these ext_grids give their planned outputs."""
    pandapower = import_optional("pandapower")
    net = copy.deepcopy(net)
    outputs = plan.injections_mw.iloc[row]
    net.ext_grid.loc[grids, "in_service"] = False
    for index, grid in net.ext_grid.loc[grids].iterrows():
        pandapower.create_gen(net, grid.bus, outputs[f"ext_grid {index}"], grid.vm_pu)
    if plan.voltage_pu.empty:
        pandapower.rundcpp(net)
    else:
        pandapower.runpp(net, numba=False)
    return np.array(net.res_bus.va_degree[net.ext_grid.bus[grids]])


def _split_name(name: str) -> tuple[str, int]:
    """Return the table and the index in a name such as "line 3"."""
    kind, index, *_ = name.split()
    return kind, int(index)
