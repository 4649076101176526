"""Ramps and commitment. PyPSA counts ramps and least times in snapshots, and we in hours.

In the tables that these functions take, a name may have a row for each snapshot.
"""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import listing, warn
from pomodel.io.pypsa_net.installed import release
from pomodel.io.pypsa_net.snapshot import Tables, over_snapshots
from pomodel.io.pypsa_net.units import STORAGE
from pomodel.network.network import refuse

_RAMPS = ["ramp_limit_up", "ramp_limit_down"]
_ALL_RAMPS = [*_RAMPS, "ramp_limit_start_up", "ramp_limit_shut_down"]


def step_hours(n: Any) -> float:
    """By the snapshots' times, or else by their weights."""
    times = n.snapshots.get_level_values(-1)
    if isinstance(times, pd.DatetimeIndex) and len(times) > 1:
        return _usual(np.diff(times) / pd.Timedelta(hours=1))
    return _usual(n.snapshot_weightings.stores.to_numpy(dtype=float))


def _usual(hours: Any) -> float:
    hours = hours[hours > 0].astype(float)
    return float(pd.Series(hours).mode()[0]) if len(hours) else 1.0


def warn_of_two_lengths(n: Any, tables: Tables) -> None:
    weighted = _usual(n.snapshot_weightings.stores.to_numpy(dtype=float))
    if any(len(tables[kind]) for kind in STORAGE) and not np.isclose(weighted, step_hours(n)):
        warn(
            f"The snapshots are {step_hours(n):g} h apart, but as in PyPSA's optimize, storage "
            f"charges for {weighted:g} h in each. If that is not meant, correct "
            "snapshot_weightings.stores."
        )


def has_ramps(n: Any, kind: str, table: pd.DataFrame) -> pd.Series:
    varying = [name for column in _RAMPS for name in over_snapshots(n, kind, column, table.index)]
    return table[_ALL_RAMPS].notna().any(axis=1) | table.index.isin(varying)


def with_initial_state(n: Any, tables: Tables) -> Tables:
    """Each generator and link was up or down before, and not both, as the installed PyPSA has it.

    From PyPSA 1.4, a down time wins, and whatever is not committable was on. Before that, the up
    time alone decides.
    """
    generators = tables["Generator"].assign(has_start_ramps=True)
    links = tables["Link"]
    up = generators.up_time_before
    down = generators.down_time_before.where(generators.committable, 0)
    if release() >= (1, 4):
        up = up.mask(down > 0, 0).where(generators.committable, 1)
        links = links.assign(up_time_before=1)
    else:
        _check_up_and_down(generators[(up > 0) & (down > 0)])
        generators["has_start_ramps"] = generators.committable | (up > 0) | _counts_start_ramps(n)
    # A unit that has neither time has been off for long enough to start.
    down = down.where(down > 0, generators.min_down_time).mask(up > 0, 0)
    generators = generators.assign(up_time_before=up, down_time_before=down)
    return tables | {"Generator": generators, "Link": links}


def _check_up_and_down(both: pd.DataFrame) -> None:
    """Before PyPSA 1.4, such a unit was on, and yet it owes the rest of its time down."""
    fault = (
        "Generator {} has both an up_time_before, which is 1 by default, and a down_time_before."
    )
    remedy = "If it was off, set up_time_before to 0."
    refuse(both.min_down_time > both.down_time_before, f"{fault} {remedy}")
    if len(both):
        warn(f"{fault.format(listing(both.index))} The installed PyPSA takes it as on. {remedy}")


def _counts_start_ramps(n: Any) -> bool:
    """Before PyPSA 1.4, they count only if some generator of a fixed size is committable.

    Without them, a generator that was off and has a ramp limit makes nothing at first.
    """
    static = n.components["Generator"].static
    return bool((static.committable & ~static.p_nom_extendable).any())


def _ramp_shares(table: pd.DataFrame) -> pd.DataFrame:
    """Where either limit of a direction is given, PyPSA takes the other to be the whole p_nom."""
    shares = table[_ALL_RAMPS].astype(float)
    for pair in (_ALL_RAMPS[0::2], _ALL_RAMPS[1::2]):
        is_limited = shares[pair].notna().any(axis=1)
        for column in pair:
            shares[column] = shares[column].mask(is_limited & shares[column].isna(), 1.0)
    return shares


def units_of(table: pd.DataFrame, hours: float) -> pd.DataFrame:
    """A generator of the sign −1 raises its p by lowering what it injects."""
    injects = table.sign > 0
    is_switched = table.committable
    limits = _ramp_shares(table).mul(table.p_nom * table.sign.abs(), axis=0)
    up = limits.ramp_limit_up / hours
    down = limits.ramp_limit_down / hours
    columns = {
        "committable": is_switched,
        "ramp_up_mw": up.where(injects, down).fillna(np.inf),
        "ramp_down_mw": down.where(injects, up).fillna(np.inf),
        "start_ramp_mw": (table.has_start_ramps * limits.ramp_limit_start_up).where(injects),
        "stop_ramp_mw": (table.has_start_ramps * limits.ramp_limit_shut_down).where(injects),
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
    limits = _ramp_shares(table).mul(table.p_nom / hours, axis=0).fillna(np.inf)
    columns = {
        "ramp_up_mw": limits.ramp_limit_up,
        "ramp_down_mw": limits.ramp_limit_down,
        "output_before_mw": table.p_init,
    }
    return pd.DataFrame(columns)
