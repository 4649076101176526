"""pandapower's own conversion gives the impedances, taps and topology, so the two cannot drift.

That conversion has no public form, and only this module reads its private tables.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel.errors import InputError
from pomodel.io import matpower_tables as tables
from pomodel.io.case import COLUMNS, name_columns
from pomodel.io.pandapower_net.attributes import SWITCH_RX_RATIO, in_service
from pomodel.network.ptdf import BASE_MVA

_BRANCH_COLUMNS = COLUMNS["branch"] | {"BR_G": 24, "BR_G_ASYM": 25, "BR_B_ASYM": 26}
"""pandapower adds a conductance, and by how much the admittance at the to-end differs."""

_NO_LIMIT_PU = 2.0
"""What pandapower puts in the place of a bus's missing `max_vm_pu`."""


class Converted(NamedTuple):
    """The tables without costs. `bus_of` has our name for each of the net's supplied buses."""

    buses: pd.DataFrame
    lines: pd.DataFrame
    generators: pd.DataFrame
    ac_buses: pd.DataFrame
    ac_lines: pd.DataFrame
    ac_generators: pd.DataFrame
    bus_of: pd.Series


def convert_net(net: Any) -> Converted:
    net, case, live_case = _run_conversion(net)
    names = _name_buses(net, len(live_case["bus"]))
    bus = name_columns(case["bus"].real, COLUMNS["bus"]).loc[names.index]
    branch = name_columns(case["branch"].real, _BRANCH_COLUMNS)
    branch = branch.join(_name_branches(net, len(branch)))
    branch = branch[live_case["internal"]["branch_is"]].set_index("name")
    gen = name_columns(case["gen"].real, COLUMNS["gen"]).set_axis(_name_generators(net))

    lines = tables.convert_lines(branch, net.sn_mva).assign(
        from_bus=branch.F_BUS.astype(int).map(names),
        to_bus=branch.T_BUS.astype(int).map(names),
        circuits=branch.circuits,
    )
    generators = tables.convert_generators(gen).assign(bus=gen.GEN_BUS.astype(int).map(names))
    # A controllable load or storage is a generator whose output is minus its consumption.
    generators["reserve_eligible"] &= ~gen.index.str.match("load |storage ")

    open_ends = net.sn_mva * _admittance_of_open_ends(branch, bus.index).to_numpy()
    ac_buses = tables.convert_ac_buses(bus.replace({"VMAX": {_NO_LIMIT_PU: np.inf}}))
    ac_buses["shunt_mvar"] += open_ends.imag
    ac_buses.insert(4, "conductance_mw", open_ends.real)
    ac_lines = tables.convert_ac_lines(branch, net.sn_mva).assign(rated_by_current=True)
    ac_lines.insert(2, "conductance", branch.BR_G * (net.sn_mva / BASE_MVA))

    indices = in_service(net.bus).index
    positions = pd.Series(net["_pd2ppc_lookups"]["bus"][indices], indices)
    return Converted(
        buses=tables.convert_buses(bus).set_axis(names),
        lines=lines.dropna(subset=["from_bus", "to_bus"]),
        generators=generators.dropna(subset="bus"),
        ac_buses=ac_buses.set_axis(names),
        ac_lines=ac_lines,
        ac_generators=tables.convert_ac_generators(gen, gen.index.str.match("gen |ext_grid ")),
        bus_of=positions.map(names).dropna(),
    )


def _run_conversion(net: Any) -> tuple[Any, Any, Any]:
    """Return a copy of the net with lookups, its MATPOWER case, and the part that is in service."""
    from pandapower import create_poly_cost
    from pandapower.auxiliary import _init_rundcopp_options
    from pandapower.pd2ppc import _pd2ppc

    net = copy.deepcopy(net)
    # We read the costs ourselves: pandapower would refuse a mix of quadratic and piecewise ones.
    for table in ("poly_cost", "pwl_cost", "dcline"):
        net[table] = net[table].iloc[:0].copy()
    try:
        create_poly_cost(net, 0, "ext_grid", 0, check=False)
        _init_rundcopp_options(
            net,
            check_connectivity=True,
            switch_rx_ratio=SWITCH_RX_RATIO,
            delta=0,
            trafo3w_losses="hv",
        )
        return net, *_pd2ppc(net)
    except (ArithmeticError, LookupError, TypeError, ValueError, UserWarning) as error:
        raise InputError(
            f"pandapower cannot convert this net ({type(error).__name__}: {error}). "
            "Its diagnostic function finds the element at fault."
        ) from error


def _name_buses(net: Any, live_count: int) -> pd.Series:
    """Return our names by position in the case. Buses behind closed switches take the lowest index.

    The dead ends that pandapower adds for open switches and extended wards get no name.
    """
    lookups = net["_pd2ppc_lookups"]
    indices = np.sort(in_service(net.bus).index)
    star_points = np.asarray(lookups.get("aux", {}).get("trafo3w", []), dtype=int)
    positions = lookups["bus"][np.concatenate([indices, star_points])]
    texts = [str(k) for k in indices] + [f"trafo3w {k}" for k in net.trafo3w.index]
    names = pd.Series(texts, positions, dtype=object)
    return names[~names.index.duplicated() & (positions >= 0) & (positions < live_count)]


def _name_branches(net: Any, count: int) -> pd.DataFrame:
    """Return the `name` and the number of `circuits` of each of the case's branches."""
    names = np.empty(count, dtype=object)
    circuits = np.ones(count)
    for kind, (start, stop) in net["_pd2ppc_lookups"]["branch"].items():
        index = net[kind].index
        if kind == "switch":
            index = index[net["_impedance_bb_switches"]]
        sides = (" hv", " mv", " lv") if kind == "trafo3w" else ("",)
        names[start:stop] = [f"{kind} {k}{side}" for side in sides for k in index]
        if kind in ("line", "trafo"):
            circuits[start:stop] = net[kind].parallel.clip(lower=1)
    return pd.DataFrame({"name": names, "circuits": circuits})


def _name_generators(net: Any) -> list[str]:
    names = []
    for group in net["_gen_order"]:
        kind = group.removesuffix("_controllable")
        names += [f"{kind} {k}" for k in net[kind].index[net["_is_elements"][group]]]
    return names


def _admittance_of_open_ends(branch: pd.DataFrame, buses: pd.Index) -> pd.Series:
    """Return each bus's admittance from lines that are open at their far end, or are uneven."""
    impedance = branch.BR_R + 1j * branch.BR_X
    uneven = (branch.BR_G_ASYM + 1j * branch.BR_B_ASYM) / 2
    at_start = (branch.BR_G + 1j * branch.BR_B) / 2
    at_end = at_start + uneven
    seen_from_start = (at_start + at_end / (1 + impedance * at_end)) / branch.TAP.replace(0, 1) ** 2
    seen_from_end = at_end + at_start / (1 + impedance * at_start)
    parts = [
        seen_from_start.where(~branch.T_BUS.isin(buses), 0).set_axis(branch.F_BUS),
        uneven.where(branch.F_BUS.isin(buses), seen_from_end).set_axis(branch.T_BUS),
    ]
    return pd.concat(parts).groupby(level=0).sum().reindex(buses, fill_value=0j)
