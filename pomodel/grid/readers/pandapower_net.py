"""The Network of a pandapower net, as `pandapower.rundcopp` sees it.

pandapower's own conversion gives the impedances, taps and topology, so the two cannot drift apart.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, warn
from pomodel.grid.network import MAX_BUSES, Network
from pomodel.grid.ptdf import BASE_MVA
from pomodel.grid.readers.case import COLUMNS
from sensitivity.sparse import Array

_MODELLED = {"bus", "line", "trafo", "trafo3w", "impedance", "ext_grid", "gen", "sgen", "load"}
_MODELLED |= {"storage", "motor", "shunt", "ward", "xward", "asymmetric_load", "asymmetric_sgen"}
_NO_PART_OF_OPF = {"controller", "protection"}
_CONSUMERS = ("load", "storage")


def from_pandapower(net: Any) -> Network:
    """The network of a pandapower net, as `pandapower.rundcopp` sees it.

    Buses are named by their index, and other elements like "line 3", "trafo 0" or "gen 2".

    Args:
        net: The `pandapowerNet`, which is left unchanged.

    Raises:
        InputError: An element in service cannot be modelled, such as a DC line.
    """
    try:
        import pandapower
    except ImportError:
        raise InputError("from_pandapower needs: pip install 'pomodel[pandapower]'") from None
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"Expected a pandapower net, not {type(net).__name__}.")
    _refuse_unmodelled(net)
    work, case, live = _converted(net)
    names = _bus_names(work, len(live["bus"]))
    bus = _table(case, "bus").loc[names.index]
    buses = pd.DataFrame({"demand_mw": bus.PD, "shunt_mw": bus.GS}).set_axis(names)
    lines = _lines(work, _table(case, "branch"), live["internal"]["branch_is"], names)
    generators = _generators(work, _table(case, "gen"), names)
    if len(lost := _unsupplied_loads(work)):
        warn(f"Load {listing(lost)} has no path to a slack, and is left out as in pandapower.")
    if net.poly_cost.empty and net.pwl_cost.empty:
        warn("The net has no costs, so every MW costs 1 $/h, as in pandapower.")
        return Network(buses, lines, generators.assign(energy_price=1.0))
    _refuse_repeated_costs(net, generators.index)
    prices = _prices(net, generators.index)
    return Network(buses, lines, generators.join(prices), _curves(net, generators.index))


def _refuse_unmodelled(net: Any) -> None:
    if not 0 < len(net.bus) <= MAX_BUSES:
        raise InputError(f"A network has 1 to {MAX_BUSES:,} buses, not {len(net.bus):,}.")
    found = [
        f"{kind} {index}"
        for kind, table in net.items()
        if isinstance(table, pd.DataFrame) and "in_service" in table
        if kind not in _MODELLED | _NO_PART_OF_OPF and not kind.startswith(("_", "res_"))
        for index in table.index[table.in_service.astype(bool)]
    ]
    if found:
        raise InputError(
            f"The net has elements that cannot be modelled: {listing(found)}. Take them out of "
            "service, or replace them with fixed loads and static generators."
        )
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        raise InputError("The net has no slack in service. Add an ext_grid, or set gen.slack.")


def _converted(net: Any) -> tuple[Any, Any, Any]:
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
            work, check_connectivity=True, switch_rx_ratio=0.5, delta=0, trafo3w_losses="hv"
        )
        return work, *_pd2ppc(work)
    except (ArithmeticError, LookupError, TypeError, ValueError, UserWarning) as error:
        raise InputError(
            f"pandapower cannot convert this net ({type(error).__name__}: {error}). "
            "Its diagnostic function finds the element at fault."
        ) from error


def _table(case: Any, name: str) -> pd.DataFrame:
    return pd.DataFrame({key: case[name][:, k - 1].real for key, k in COLUMNS[name].items()})


def _bus_names(work: Any, live: int) -> pd.Series:
    """Names by position in the case. Buses joined by closed switches take the lowest index.

    The dead ends that pandapower adds for open switches and extended wards get no name.
    """
    lookups = work._pd2ppc_lookups
    indices = np.sort(work.bus.index[work.bus.in_service.astype(bool)])
    stars = np.asarray(lookups.get("aux", {}).get("trafo3w", []), dtype=int)
    names = [*map(str, indices), *(f"trafo3w {k}" for k in work.trafo3w.index)]
    named = pd.Series(names, lookups["bus"][np.concatenate([indices, stars])], dtype=object)
    return named[~named.index.duplicated() & (named.index >= 0) & (named.index < live)]


def _unsupplied_loads(work: Any) -> pd.Index:
    load, known = work.load, work._is_elements
    supplied = known["load"] | known.get("load_controllable", False)
    return load.index[load.in_service & load.bus.map(work.bus.in_service) & ~supplied]


def _lines(work: Any, branch: pd.DataFrame, in_service: Array, buses: pd.Series) -> pd.DataFrame:
    names = np.empty(len(branch), dtype=object)
    for kind, (start, stop) in work._pd2ppc_lookups["branch"].items():
        index = work[kind].index
        if kind == "switch":
            index = index[work._impedance_bb_switches]
        sides = (" hv", " mv", " lv") if kind == "trafo3w" else ("",)
        names[start:stop] = [f"{kind} {k}{side}" for side in sides for k in index]
    lines = pd.DataFrame(
        {
            "from_bus": branch.F_BUS.astype(int).map(buses),
            "to_bus": branch.T_BUS.astype(int).map(buses),
            "reactance": branch.BR_X * branch.TAP.replace(0, 1) * BASE_MVA / work.sn_mva,
            "limit_mw": branch.RATE_A.fillna(0).replace(0, np.inf),
            "shift_deg": branch.SHIFT,
        }
    )
    return lines.set_axis(names)[in_service].dropna(subset=["from_bus", "to_bus"])


def _generators(work: Any, gen: pd.DataFrame, buses: pd.Series) -> pd.DataFrame:
    """A controllable load or storage is a generator whose output is minus its consumption."""
    names, consumes = [], []
    for group in work._gen_order:
        kind = group.removesuffix("_controllable")
        index = work[kind].index[work._is_elements[group]]
        names += [f"{kind} {k}" for k in index]
        consumes += [kind in _CONSUMERS] * len(index)
    columns = {
        "bus": gen.GEN_BUS.astype(int).map(buses),
        "pmin_mw": gen.PMIN,
        "pmax_mw": gen.PMAX,
        "reserve_eligible": ~(np.array(consumes, bool) | ((gen.PMIN < 0) & (gen.PMAX <= 0))),
    }
    return pd.DataFrame(columns).set_axis(names).dropna(subset="bus")


def _named(costs: pd.DataFrame, generators: pd.Index) -> pd.DataFrame:
    """The rows that price the active power of a generator, indexed by its name."""
    if "power_type" in costs:
        costs = costs[costs.power_type == "p"]
    names = [f"{kind} {int(k)}" for kind, k in zip(costs.et, costs.element, strict=True)]
    costs = costs.set_axis(pd.Index(names, dtype=object))
    return costs[costs.index.isin(generators)]


def _refuse_repeated_costs(net: Any, generators: pd.Index) -> None:
    names = _named(net.poly_cost, generators).index.append(_named(net.pwl_cost, generators).index)
    if names.has_duplicates:
        raise InputError(f"{listing(names[names.duplicated()])} has more than one cost. Keep one.")


def _prices(net: Any, generators: pd.Index) -> pd.DataFrame:
    """rundcopp turns the sign of all three coefficients of a load or storage."""
    costs = _named(net.poly_cost, generators)
    columns = ["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]
    prices = costs[columns].mul(np.where(costs.et.isin(_CONSUMERS), -1, 1), axis=0)
    prices.columns = ["quadratic_price", "energy_price", "fixed_cost"]
    return prices.reindex(generators, fill_value=0.0)


def _curves(net: Any, generators: pd.Index) -> dict[str, Array]:
    """From rows of (from MW, to MW, price); the first price also holds from 0 MW."""
    curves = {}
    for name, cost in _named(net.pwl_cost, generators).iterrows():
        try:
            low, high, price = np.array(cost.points, dtype=float).reshape(len(cost.points), 3).T
        except (TypeError, ValueError):
            low = high = price = np.zeros(0)
        if not len(low) or (low[1:] != high[:-1]).any():
            raise InputError(
                f"The pwl_cost of {name} must be rows of [from MW, to MW, price] without gaps."
            )
        if cost.et in _CONSUMERS and len(set(price)) > 1:
            raise InputError(
                f"The pwl_cost of {name} has several prices, which rundcopp does not apply to "
                "consumption. Split it into one controllable element for each price."
            )
        price = -price if cost.et in _CONSUMERS else price
        total = np.cumsum([low[0] * price[0], *((high - low) * price)])
        curves[name] = np.column_stack([[low[0], *high], total])
    return curves
