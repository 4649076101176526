"""Ramps and commitment. PyPSA counts ramps and minimum times in snapshots, and we in hours.

In the tables that these functions take, a name may have a row for each snapshot.
"""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import warn
from pomodel.io.pypsa_net.installed import release
from pomodel.io.pypsa_net.tables import STORAGE, Tables, select_series
from pomodel.network.network import refuse, warn_of

_UP = ["ramp_limit_up", "ramp_limit_start_up"]
_DOWN = ["ramp_limit_down", "ramp_limit_shut_down"]


def step_hours(n: Any) -> float:
    """Return the usual length of a snapshot, by the snapshots' times or else by their weights."""
    times = n.snapshots.get_level_values(-1)
    if isinstance(times, pd.DatetimeIndex) and len(times) > 1:
        return _most_common(np.diff(times) / pd.Timedelta(hours=1))
    return _most_common(n.snapshot_weightings.stores)


def _most_common(hours: Any) -> float:
    positive = pd.Series(hours[hours > 0], dtype=float)
    return float(positive.mode()[0]) if len(positive) else 1.0


def warn_of_two_lengths(n: Any, tables: Tables) -> None:
    """Warn if storage charges for another time than that between the snapshots."""
    weighted = _most_common(n.snapshot_weightings.stores)
    if any(len(tables[kind]) for kind in STORAGE) and not np.isclose(weighted, step_hours(n)):
        warn(
            f"The snapshots are {step_hours(n):g} h apart, but as in PyPSA's optimize, storage "
            f"charges for {weighted:g} h in each. If that is not meant, correct "
            "snapshot_weightings.stores."
        )


def has_ramps(n: Any, kind: str, table: pd.DataFrame) -> pd.Series:
    found = table[_UP + _DOWN].notna().any(axis=1)
    for column in ("ramp_limit_up", "ramp_limit_down"):
        found |= table.index.isin(select_series(n, kind, column, table.index).columns)
    return found


def with_initial_state(n: Any, tables: Tables) -> Tables:
    """Decide whether each generator and link was up or down before, as the installed PyPSA does.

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
        _check_up_and_down(generators, (up > 0) & (down > 0))
        generators["has_start_ramps"] = generators.committable | (up > 0) | _counts_start_ramps(n)
    # A unit that has neither time has been off for long enough to start.
    down = down.where(down > 0, generators.min_down_time).mask(up > 0, 0)
    generators = generators.assign(up_time_before=up, down_time_before=down)
    return tables | {"Generator": generators, "Link": links}


def _check_up_and_down(generators: pd.DataFrame, has_both: pd.Series) -> None:
    """Check units that were up and down. Before PyPSA 1.4 they were on, and yet owe time down."""
    fault = (
        "Generator {} has both an up_time_before, which is 1 by default, and a down_time_before."
    )
    remedy = "If it was off, set up_time_before to 0."
    owes_time = generators.min_down_time > generators.down_time_before
    refuse(has_both & owes_time, f"{fault} {remedy}")
    warn_of(has_both, f"{fault} The installed PyPSA takes it as on. {remedy}")


def _counts_start_ramps(n: Any) -> bool:
    """Return whether a PyPSA before 1.4 uses the ramps of starts and stops in this network.

    It does only if some generator of a fixed size is committable. Without them, a generator that
    was off and has a ramp limit makes nothing at first.
    """
    static = n.components["Generator"].static
    return bool((static.committable & ~static.p_nom_extendable).any())


def _ramp_shares(table: pd.DataFrame) -> pd.DataFrame:
    """Return the four ramp limits. If one of a direction is given, PyPSA takes the other as 1."""
    shares = table[_UP + _DOWN].astype(float)
    for pair in (_UP, _DOWN):
        is_limited = shares[pair].notna().any(axis=1)
        for column in pair:
            shares[column] = shares[column].mask(is_limited & shares[column].isna(), 1.0)
    return shares


def read_units(table: pd.DataFrame, hours: float) -> pd.DataFrame:
    """Return our table of units, for snapshots that are so many `hours` long."""
    injects = table.sign > 0  # A generator of the sign −1 raises its p by injecting less.
    committable = table.committable
    limits = _ramp_shares(table).mul(table.p_nom * table.sign.abs(), axis=0)
    up = limits.ramp_limit_up / hours
    down = limits.ramp_limit_down / hours
    columns = {
        "committable": committable,
        "ramp_up_mw": up.where(injects, down).fillna(np.inf),
        "ramp_down_mw": down.where(injects, up).fillna(np.inf),
        "start_ramp_mw": (table.has_start_ramps * limits.ramp_limit_start_up).where(injects),
        "stop_ramp_mw": (table.has_start_ramps * limits.ramp_limit_shut_down).where(injects),
        "start_cost": table.start_up_cost.where(committable, 0.0),
        "stop_cost": table.shut_down_cost.where(committable, 0.0),
        "min_up_hours": (hours * table.min_up_time).where(committable, 0.0),
        "min_down_hours": (hours * table.min_down_time).where(committable, 0.0),
        "up_hours_before": hours * table.up_time_before,
        "down_hours_before": hours * table.down_time_before,
        "output_before_mw": table.sign * table.p_init,
    }
    return pd.DataFrame(columns)


def read_link_ramps(table: pd.DataFrame, hours: float) -> pd.DataFrame:
    limits = _ramp_shares(table).mul(table.p_nom / hours, axis=0).fillna(np.inf)
    columns = {
        "ramp_up_mw": limits.ramp_limit_up,
        "ramp_down_mw": limits.ramp_limit_down,
        "output_before_mw": table.p_init,
    }
    return pd.DataFrame(columns)
