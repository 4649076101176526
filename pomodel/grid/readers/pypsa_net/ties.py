"""Ramps, commitment and storage. PyPSA counts ramps and least times in snapshots, and we in hours.

In the tables that these functions take, a name may have a row for each snapshot.
"""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import listing
from pomodel.grid.readers.pypsa_net.snapshot import Tables, over_snapshots
from pomodel.grid.readers.pypsa_net.units import STORAGE

_RAMPS = ["ramp_limit_up", "ramp_limit_down"]
_ALL_RAMPS = [*_RAMPS, "ramp_limit_start_up", "ramp_limit_shut_down"]
_OF_ANY_STORAGE = ["p_set", "standing_loss", "marginal_cost", "marginal_cost_storage"]
TIED_SERIES = {
    "Generator": _RAMPS,
    "Link": _RAMPS,
    "Store": [*_OF_ANY_STORAGE, "e_min_pu", "e_max_pu", "e_set"],
    "StorageUnit": [
        *_OF_ANY_STORAGE, "p_min_pu", "p_max_pu", "p_dispatch_set", "p_store_set", "inflow",
        "efficiency_store", "efficiency_dispatch", "spill_cost", "state_of_charge_set",
    ],
}  # fmt: skip


def step_hours(n: Any) -> float:
    """By the snapshots' times, or else by their weights."""
    times = n.snapshots.get_level_values(-1)
    steps = n.snapshot_weightings.stores.to_numpy(dtype=float)
    if isinstance(times, pd.DatetimeIndex) and len(times) > 1:
        steps = np.diff(times) / pd.Timedelta(hours=1)
    steps = steps[steps > 0].astype(float)
    return float(pd.Series(steps).mode()[0]) if len(steps) else 1.0


def has_ties(n: Any, generators: pd.DataFrame) -> pd.Series:
    has_ramps = generators[_ALL_RAMPS].notna().any(axis=1)
    varying = [name for k in _RAMPS for name in over_snapshots(n, "Generator", k, generators.index)]
    return generators.committable | has_ramps | generators.index.isin(varying)


def units_of(table: pd.DataFrame, hours: float) -> pd.DataFrame:
    """A generator of the sign −1 raises its p by lowering what it injects."""
    size, injects, is_switched = table.p_nom * table.sign.abs(), table.sign > 0, table.committable
    up, down = (size * table[name] / hours for name in _RAMPS)
    # Where either limit of a direction is given, PyPSA takes the other to be p_nom.
    start = (size * table.ramp_limit_start_up).fillna(size.where(up.notna()))
    stop = (size * table.ramp_limit_shut_down).fillna(size.where(down.notna()))
    columns = {
        "committable": is_switched,
        "ramp_up_mw": up.where(injects, down).fillna(np.inf),
        "ramp_down_mw": down.where(injects, up).fillna(np.inf),
        "start_ramp_mw": start.where(injects),
        "stop_ramp_mw": stop.where(injects),
        "start_cost": table.start_up_cost.where(is_switched, 0.0),
        "stop_cost": table.shut_down_cost.where(is_switched, 0.0),
        "min_up_hours": (hours * table.min_up_time).where(is_switched, 0.0),
        "min_down_hours": (hours * table.min_down_time).where(is_switched, 0.0),
        "up_hours_before": hours * table.up_time_before,
        "down_hours_before": hours * table.down_time_before,
        "output_before_mw": table.sign * table.p_init,
    }
    return pd.DataFrame(columns)


def link_ramps(table: pd.DataFrame, hours: float) -> pd.DataFrame:
    up, down = ((table.p_nom * table[name] / hours).fillna(np.inf) for name in _RAMPS)
    before = table.p_init.where(table.up_time_before > 0, 0.0)
    return pd.DataFrame({"ramp_up_mw": up, "ramp_down_mw": down, "output_before_mw": before})


def stores_of(kind: str, table: pd.DataFrame) -> pd.DataFrame:
    """Unless it is cyclic, a storage may end at any level."""
    own = _of_a_store(table) if kind == "Store" else _of_a_storage_unit(table)
    own = own.assign(
        bus=table.bus,
        charge_mw=(-table.p_set).fillna(own.charge_mw),
        discharge_mw=table.p_set.fillna(own.discharge_mw),
        final_mwh=-np.inf,
        standing_loss=table.standing_loss,
        discharge_price=table.marginal_cost,
        holding_price=table.marginal_cost_storage,
    )
    for column in own:  # The sign is the size of PyPSA's unit of power.
        if column.endswith(("_mw", "_mwh", "_price")):
            own[column] *= table.sign.abs() ** (-1 if column.endswith("_price") else 1)
    return own


def _of_a_store(table: pd.DataFrame) -> pd.DataFrame:
    least, most = ((table.e_nom * s).mask(s == 0, 0.0) for s in (table.e_min_pu, table.e_max_pu))
    level = table.reindex(columns=["e_set"]).e_set
    columns = {
        "charge_mw": np.inf,
        "discharge_mw": np.inf,
        "least_mwh": level.fillna(least),
        "capacity_mwh": level.fillna(most),
        "initial_mwh": table.e_initial,
        "cyclic": table.e_cyclic,
        "charge_price": -table.marginal_cost,
    }
    return pd.DataFrame(columns)


def _of_a_storage_unit(table: pd.DataFrame) -> pd.DataFrame:
    """A set point in one direction rules the other out, unless it is 0."""
    given = table.reindex(columns=["p_store_set", "p_dispatch_set", "state_of_charge_set"])
    stored, sent, level = (given[name].astype(float) for name in given)
    columns = {
        "charge_mw": stored.fillna(-table.p_nom * table.p_min_pu).mask(sent > 0, -sent),
        "discharge_mw": sent.fillna(table.p_nom * table.p_max_pu).mask(stored > 0, -stored),
        "least_mwh": level.fillna(0.0),
        "capacity_mwh": level.fillna(table.p_nom * table.max_hours),
        "initial_mwh": table.state_of_charge_initial,
        "cyclic": table.cyclic_state_of_charge,
        "efficiency_in": table.efficiency_store,
        "efficiency_out": table.efficiency_dispatch,
        "inflow_mw": table.inflow,
        "spill_price": table.spill_cost,
    }
    return pd.DataFrame(columns)


def why_untied(n: Any, tables: Tables) -> str | None:
    """These do no harm while storage is held and no ramp counts."""
    for kind in STORAGE:
        table, name = tables[kind], "marginal_cost_quadratic"
        varying = over_snapshots(n, kind, name, table.index).any()
        is_quadratic = (table[name] != 0) | table.index.isin(varying.index[varying])
        for is_wrong, fault in ((is_quadratic, f"a {name}"), (table.sign <= 0, "a negative sign")):
            if is_wrong.any():
                return (
                    f"{kind} {listing(table.index[is_wrong])} has {fault}, which storage may not."
                )
    table = tables["Generator"]
    has_ramps = table[_ALL_RAMPS].notna().any(axis=1)
    if len(names := table.index[table.committable & has_ramps & (table.sign < 0)]):
        return (
            f"Generator {listing(names)} has a negative sign, so it may have ramps or be "
            "committable, but not both."
        )
    return None
