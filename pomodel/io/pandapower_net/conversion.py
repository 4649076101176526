"""pandapower's own conversion gives the impedances, taps and topology, so the two cannot drift.

That conversion has no public form, and only this module and `ac` read its private tables.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel.errors import InputError
from pomodel.io.case import COLUMNS
from pomodel.io.pandapower_net.ac import SWITCH_RX_RATIO, ac_tables, table_of
from pomodel.network.ptdf import BASE_MVA


class Converted(NamedTuple):
    """The tables without costs, and our name for each of the net's buses that has a supply."""

    buses: pd.DataFrame
    lines: pd.DataFrame
    generators: pd.DataFrame
    bus_of: pd.Series
    ac: dict[str, pd.DataFrame]


def converted(net: Any) -> Converted:
    work, case, live = _cases(net)
    names = _bus_names(work, len(live["bus"]))
    bus, branch, gen = (table_of(case[name], COLUMNS[name]) for name in ("bus", "branch", "gen"))
    bus = bus.loc[names.index]
    buses = pd.DataFrame({"demand_mw": bus.PD, "shunt_mw": bus.GS}).set_axis(names)
    lines, generators = _lines(work, branch, names), _generators(work, gen, names)
    in_service = live["internal"]["branch_is"]
    ac = ac_tables(case, names, pd.Series(lines.index)[in_service], generators.index)
    lines = lines[in_service].dropna(subset=["from_bus", "to_bus"])
    indices = work.bus.index[work.bus.in_service.astype(bool)]
    bus_of = pd.Series(work["_pd2ppc_lookups"]["bus"][indices], indices).map(names).dropna()
    return Converted(buses, lines, generators.dropna(subset="bus"), bus_of, ac)


def _cases(net: Any) -> tuple[Any, Any, Any]:
    """A copy with pandapower's lookups, its case, and the part of that which is in service."""
    from pandapower import create_poly_cost
    from pandapower.auxiliary import _init_rundcopp_options
    from pandapower.pd2ppc import _pd2ppc

    work = copy.deepcopy(net)
    # Costs are read from `net`: pandapower would refuse a mix of quadratic and piecewise ones.
    for table in ("poly_cost", "pwl_cost", "dcline"):
        work[table] = work[table].iloc[:0].copy()
    try:
        create_poly_cost(work, 0, "ext_grid", 0, check=False)
        _init_rundcopp_options(
            work,
            check_connectivity=True,
            switch_rx_ratio=SWITCH_RX_RATIO,
            delta=0,
            trafo3w_losses="hv",
        )
        return work, *_pd2ppc(work)
    except (ArithmeticError, LookupError, TypeError, ValueError, UserWarning) as error:
        raise InputError(
            f"pandapower cannot convert this net ({type(error).__name__}: {error}). "
            "Its diagnostic function finds the element at fault."
        ) from error


def _bus_names(work: Any, live: int) -> pd.Series:
    """Names by position in the case. Buses joined by closed switches take the lowest index.

    The dead ends that pandapower adds for open switches and extended wards get no name.
    """
    lookups = work["_pd2ppc_lookups"]
    indices = np.sort(work.bus.index[work.bus.in_service.astype(bool)])
    stars = np.asarray(lookups.get("aux", {}).get("trafo3w", []), dtype=int)
    names = [*map(str, indices), *(f"trafo3w {k}" for k in work.trafo3w.index)]
    named = pd.Series(names, lookups["bus"][np.concatenate([indices, stars])], dtype=object)
    return named[~named.index.duplicated() & (named.index >= 0) & (named.index < live)]


def _lines(work: Any, branch: pd.DataFrame, buses: pd.Series) -> pd.DataFrame:
    names, circuits = np.empty(len(branch), dtype=object), np.ones(len(branch))
    for kind, (start, stop) in work["_pd2ppc_lookups"]["branch"].items():
        index = work[kind].index
        if kind == "switch":
            index = index[work["_impedance_bb_switches"]]
        if kind in ("line", "trafo"):
            circuits[start:stop] = work[kind].parallel.clip(lower=1)
        sides = (" hv", " mv", " lv") if kind == "trafo3w" else ("",)
        names[start:stop] = [f"{kind} {k}{side}" for side in sides for k in index]
    lines = pd.DataFrame(
        {
            "from_bus": branch.F_BUS.astype(int).map(buses),
            "to_bus": branch.T_BUS.astype(int).map(buses),
            "reactance": branch.BR_X * branch.TAP.replace(0, 1) * BASE_MVA / work.sn_mva,
            "limit_mw": branch.RATE_A.fillna(0).replace(0, np.inf),
            "shift_deg": branch.SHIFT,
            "circuits": circuits,
        }
    )
    return lines.set_axis(names)


def _generators(work: Any, gen: pd.DataFrame, buses: pd.Series) -> pd.DataFrame:
    """A controllable load or storage is a generator whose output is minus its consumption."""
    names, consumes = [], []
    for group in work["_gen_order"]:
        kind = group.removesuffix("_controllable")
        index = work[kind].index[work["_is_elements"][group]]
        names += [f"{kind} {k}" for k in index]
        consumes += [kind in ("load", "storage")] * len(index)
    columns = {
        "bus": gen.GEN_BUS.astype(int).map(buses),
        "pmin_mw": gen.PMIN,
        "pmax_mw": gen.PMAX,
        "reserve_eligible": ~(np.array(consumes, bool) | ((gen.PMIN < 0) & (gen.PMAX <= 0))),
    }
    return pd.DataFrame(columns).set_axis(names)
