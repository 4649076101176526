"""The Network of one snapshot of a PyPSA network, as `Network.optimize` sees it."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, unknown, warn
from pomodel.grid.network import MAX_BUSES, Network
from pomodel.grid.ptdf import BASE_MVA

_UNMODELLED = ("links", "processes", "storage_units", "stores", "global_constraints")
_BRANCHES = {"Line": "lines", "Transformer": "transformers"}


def from_pypsa(n: Any, snapshot: Any = None) -> Network:
    """The network of one snapshot of a PyPSA network, with PyPSA's names.

    Args:
        n: The `pypsa.Network`, which is left unchanged.
        snapshot: One of `n.snapshots`. It may be left out if there is only one.

    Raises:
        InputError: An active element cannot be modelled, such as a link, a store or an extendable
            generator.
    """
    try:
        import pypsa
    except ImportError:
        raise InputError("from_pypsa needs: pip install 'pomodel[pypsa]'") from None
    if not isinstance(n, pypsa.Network):
        raise InputError(f"Expected a pypsa.Network, not {type(n).__name__}.")
    if n.has_scenarios or n.has_investment_periods:
        raise InputError("Scenarios and investment periods cannot be modelled. Select one first.")
    if not 0 < len(n.buses) <= MAX_BUSES:
        raise InputError(f"A network has 1 to {MAX_BUSES:,} buses, not {len(n.buses):,}.")
    row = _snapshot_row(n.snapshots, snapshot)
    kinds = ("generators", "loads", "shunt_impedances", *_BRANCHES.values(), *_UNMODELLED)
    tables = {kind: _active(n, kind, row) for kind in kinds if hasattr(n, kind)}
    _refuse_unmodelled(tables)
    buses = _buses(n.buses.index, tables["loads"])
    lines = _lines(n, tables, pypsa.Network())
    for kind, column in (("transformers", "phase_shift"), ("shunt_impedances", "g")):
        if len(names := tables[kind].index[tables[kind][column] != 0]):
            warn(
                f"The {column} of {kind} {listing(names)} is left out, as in PyPSA 1.2's optimize. "
                "To model it, set shift_deg or shunt_mw in the tables of the Network."
            )
    return Network(buses, lines, _generators(tables["generators"]))


def _snapshot_row(snapshots: pd.Index, snapshot: Any) -> int:
    if snapshot is None:
        if len(snapshots) != 1:
            raise InputError(
                f"The network has {len(snapshots):,} snapshots. Choose one, as in "
                "from_pypsa(n, n.snapshots[0])."
            )
        return 0
    try:
        rows = np.atleast_1d(np.arange(len(snapshots))[snapshots.get_loc(snapshot)])
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        rows = np.zeros(0, dtype=int)
    if len(rows) != 1:
        raise unknown("snapshot", snapshot, snapshots)
    return int(rows[0])


def _active(n: Any, kind: str, row: int) -> pd.DataFrame:
    """The active elements, with each time series in place of its static value."""
    table = getattr(n, kind).copy()
    for column, series in getattr(n, f"{kind}_t", {}).items():
        if column in table and not series.empty:
            names = series.columns.intersection(table.index)
            table.loc[names, column] = series.iloc[row][names]
    return table[table.active] if "active" in table else table


def _refuse_unmodelled(tables: dict[str, pd.DataFrame]) -> None:
    generators = tables["generators"]
    found = {kind: tables[kind].index for kind in _UNMODELLED if kind in tables}
    for what, rows in {
        "extendable": generators.p_nom_extendable,
        "committable": generators.committable,
        "ramp-limited": generators[["ramp_limit_up", "ramp_limit_down"]].notna().any(axis=1),
        "energy-limited": np.isfinite(generators[["e_sum_min", "e_sum_max"]]).any(axis=1),
    }.items():
        found[f"{what} generators"] = generators.index[rows]
    for kind in _BRANCHES.values():
        found[f"extendable {kind}"] = tables[kind].index[tables[kind].s_nom_extendable]
    if parts := [f"{what} {listing(names)}" for what, names in found.items() if len(names)]:
        raise InputError(
            f"The network has elements that cannot be modelled: {'; '.join(parts)}. Remove or "
            "deactivate them, or give them a fixed capacity and no link between hours."
        )


def _buses(names: pd.Index, loads: pd.DataFrame) -> pd.DataFrame:
    for name, bus in loads.bus[~loads.bus.isin(names)].items():
        raise unknown("bus", bus, names, f"Load {name}")
    demand = -loads.sign * loads.p_set
    if demand.isna().any():
        raise InputError(f"p_set of load {listing(loads.index[demand.isna()])} is not a number.")
    return pd.DataFrame({"demand_mw": demand.groupby(loads.bus).sum().reindex(names, fill_value=0)})


def _lines(n: Any, tables: dict[str, pd.DataFrame], scratch: Any) -> pd.DataFrame:
    """PyPSA works out standard types, taps and the T model in `scratch`, per unit of 1 MVA."""
    scratch.line_types, scratch.transformer_types = n.line_types.copy(), n.transformer_types.copy()
    scratch.buses = n.buses.copy()
    for kind in _BRANCHES.values():
        setattr(scratch, kind, tables[kind].copy())
    try:
        scratch.calculate_dependent_values()
    except (KeyError, ValueError) as error:
        raise InputError(f"PyPSA cannot work out the impedances: {error}") from error
    shared = set(tables["lines"].index) & set(tables["transformers"].index)
    parts = []
    for title, kind in _BRANCHES.items():
        table = getattr(scratch, kind)
        alternating = table.bus0.map(n.buses.carrier) == "AC"
        columns = {
            "from_bus": table.bus0,
            "to_bus": table.bus1,
            "reactance": table.x_pu_eff.where(alternating, table.r_pu_eff) * BASE_MVA,
            "limit_mw": table.s_nom * table.s_max_pu,
        }
        parts.append(pd.DataFrame(columns).rename({name: f"{title} {name}" for name in shared}))
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def _generators(table: pd.DataFrame) -> pd.DataFrame:
    """The injection is sign · p, and a p_set fixes p."""
    low, high = ((table.p_nom * s).mask(s == 0, 0.0) for s in (table.p_min_pu, table.p_max_pu))
    outside = (table.p_set < low - 1e-9) | (table.p_set > high + 1e-9)
    if outside.any():
        raise InputError(f"p_set of generator {listing(table.index[outside])} is past its limits.")
    low, high = (table.sign * table.p_set.fillna(end) for end in (low, high))
    pmin, pmax = low.where(table.sign > 0, high), high.where(table.sign > 0, low)
    columns = {
        "bus": table.bus,
        "pmin_mw": pmin,
        "pmax_mw": pmax,
        "energy_price": table.marginal_cost / table.sign,
        "quadratic_price": table.marginal_cost_quadratic / table.sign**2,
        "reserve_eligible": ~((pmin < 0) & (pmax <= 0)),
    }
    return pd.DataFrame(columns)
