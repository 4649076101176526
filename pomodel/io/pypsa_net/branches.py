"""Lines and transformers."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, warn
from pomodel.io.pypsa_net.installed import offline_pypsa, release
from pomodel.io.pypsa_net.snapshot import Tables, over_snapshots
from pomodel.network.changes import varying
from pomodel.network.graph import closes_a_loop, ends_of, islands
from pomodel.network.network import MIN_REACTANCE, refuse
from pomodel.network.ptdf import BASE_MVA, PowerFlow

NO_FLOW_MW = 1e-9
"""The limit of a line with a rating of 0, since a limit must be positive."""

_KINDS = ("Line", "Transformer")


def with_impedances(n: Any, tables: Tables) -> Tables:
    """PyPSA works out standard types, taps and the T model, per unit of 1 MVA."""
    with offline_pypsa() as pypsa, np.errstate(all="ignore"):
        scratch = pypsa.Network(ignore_standard_types=True)
        for kind in ("Bus", "LineType", "TransformerType", *_KINDS):
            scratch.components[kind].static = tables[kind].copy()
        try:
            scratch.calculate_dependent_values()
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"PyPSA cannot work out the impedances: {error}") from error
    lines, transformers = (scratch.components[kind].static for kind in _KINDS)
    # A standard type sets the static phase shift, but a series takes precedence over that.
    series = n.components["Transformer"].dynamic.get("phase_shift", pd.DataFrame())
    has_series = transformers.index.isin(series.columns)
    transformers.loc[has_series, "phase_shift"] = tables["Transformer"].phase_shift[has_series]
    branches = {"Line": lines.assign(phase_shift=0.0), "Transformer": transformers}
    return tables | {kind: _with_range(n, kind, table) for kind, table in branches.items()}


def _with_range(n: Any, kind: str, table: pd.DataFrame) -> pd.DataFrame:
    """With the `largest_pu` of its rating in any snapshot, and whether that rating `varies`."""
    series = over_snapshots(n, kind, "s_max_pu", table.index)
    largest = series.max().reindex(table.index).astype(float).fillna(table.s_max_pu)
    return table.assign(largest_pu=largest, varies=table.index.isin(varying(series).columns))


def lines_of(tables: Tables) -> pd.DataFrame:
    is_ac = is_ac_bus(tables)
    parts = [_branches(k, tables[k], is_ac).rename(branch_names(tables, k)) for k in _KINDS]
    lines = pd.concat([part for part in parts if len(part)] or parts[:1])
    buses = tables["Bus"].index
    if release() < (1, 3):
        _refuse_shifted_loops(lines, buses)
    return _with_some_reactance(lines, buses).drop(columns="varies")


def branch_names(tables: Tables, kind: str) -> dict[str, str]:
    """Our names for those that a line and a transformer share."""
    shared = tables["Line"].index.intersection(tables["Transformer"].index)
    return {name: f"{kind} {name}" for name in shared}


def rating_of(table: pd.DataFrame) -> pd.Series:
    limit = (table.s_nom * table.s_max_pu).mask(table.s_max_pu == 0, 0.0)
    return limit.mask(limit == 0, NO_FLOW_MW)


def is_ac_bus(tables: Tables) -> pd.Series:
    """For each bus. As in PyPSA, the carrier of a sub-network is that of its first bus."""
    buses = tables["Bus"]
    ends = [tables[kind].rename(columns={"bus0": "from_bus", "bus1": "to_bus"}) for kind in _KINDS]
    island = islands(len(buses), np.hstack([ends_of(buses.index, each) for each in ends]))
    return buses.carrier.groupby(island).transform("first") == "AC"


def _with_some_reactance(lines: pd.DataFrame, buses: pd.Index) -> pd.DataFrame:
    """A line without reactance holds its buses at one angle, and so does one with next to none."""
    ties = lines[(lines.reactance.abs() < MIN_REACTANCE) & (lines.shift_deg == 0)]
    if len(ties):
        warn(
            f"Line {listing(ties.index)} has no reactance, so its buses have one angle, as in "
            "PyPSA's optimize. If its x is only missing, fill it in."
        )
    rating = ties.limit_mw.clip(1, 1e5)
    _refuse_free_loops(ties.assign(is_shared=(rating == ties.limit_mw) & ~ties.varies), buses)
    lines.loc[ties.index, "reactance"] = MIN_REACTANCE * (rating.max() / rating)
    return lines


def _refuse_free_loops(ties: pd.DataFrame, buses: pd.Index) -> None:
    """PyPSA lets power take any way around a loop of lines without reactance.

    Only parallel lines can carry as much here, and only if each `is_shared` by its true rating.
    """
    ends = ends_of(buses, ties)
    is_parallel = pd.DataFrame(np.sort(ends, axis=0).T).duplicated().to_numpy()
    fills_together = ties.is_shared.groupby([*np.sort(ends, axis=0)]).transform("all")
    refuse(
        closes_a_loop(len(buses), ends) & ~(is_parallel & fills_together),
        "Line {} closes a loop of lines without reactance, so its flow is undefined. Give them "
        "their x, or make them Links.",
    )


def _branches(kind: str, table: pd.DataFrame, is_ac: pd.Series) -> pd.DataFrame:
    # In a DC grid, the resistance shares out the flows as the reactance does in an AC grid.
    impedance = table.x_pu_eff.where(table.bus0.map(is_ac).astype(bool), table.r_pu_eff)
    limit = rating_of(table)
    has_no_circuit = (table.type != "") & (table.num_parallel == 0)
    is_open = has_no_circuit | np.isinf(impedance) | (impedance.isna() & (table.s_nom == 0))
    table, impedance, limit = table[~is_open], impedance[~is_open], limit[~is_open]
    if len(names := table.index[limit == NO_FLOW_MW]):
        warn(
            f"{kind} {listing(names)} has a rating of 0. As in PyPSA's optimize, it carries "
            "nothing and holds its buses at the same angle. If it is not there, deactivate it."
        )
    angle = _angle_limits(kind, table) * (impedance / table.x_pu_eff).abs().fillna(1.0)
    columns = {
        "from_bus": table.bus0,
        "to_bus": table.bus1,
        "reactance": impedance * BASE_MVA,
        "limit_mw": limit,
        "shift_deg": table.phase_shift,
        "min_angle_deg": -angle.fillna(np.inf),
        "max_angle_deg": angle.fillna(np.inf),
        "circuits": table.num_parallel.fillna(1).clip(lower=1),
        "varies": table.varies,
    }
    return pd.DataFrame(columns)


def _refuse_shifted_loops(lines: pd.DataFrame, buses: pd.Index) -> None:
    """Before PyPSA 1.3, `optimize` leaves phase shifts out. That is right if they drive no flow."""
    if lines.shift_deg.any():
        circulating = PowerFlow(buses, lines.assign(reactance=1.0)).shift_flow
        refuse(
            (lines.shift_deg != 0) & (np.abs(circulating) > 1e-6),
            "The phase_shift of Transformer {} changes the flows, but the installed PyPSA's "
            "optimize leaves it out. Install PyPSA 1.3 or later, or set it to 0.",
        )


def _angle_limits(kind: str, table: pd.DataFrame) -> pd.Series:
    """Since PyPSA 1.4, `v_ang_max` limits the angle in both directions.

    A limit that `optimize` leaves out is refused, unless the rating keeps the angle within it.
    """
    applies = pd.Series(release() >= (1, 4), table.index, dtype=bool)
    if kind == "Line":
        applies &= table.carrier == "AC"
    limit = table.v_ang_max.where(applies, np.inf)
    at_rating = np.degrees(table.s_nom * table.largest_pu * table.x_pu_eff.abs())
    widest = np.fmin(at_rating + table.phase_shift.abs(), limit).clip(upper=360)
    refuse(
        table.v_ang_max < widest,
        f"The v_ang_max of {kind} {{}} may bind, but the installed PyPSA's optimize leaves it out. "
        "It counts from PyPSA 1.4, on transformers and lines of the carrier AC. Upgrade PyPSA, or "
        "set it to inf.",
    )
    refuse(
        -table.v_ang_min < widest,
        f"The v_ang_min of {kind} {{}} may bind, but PyPSA's optimize leaves it out. Set it to "
        "-inf. From PyPSA 1.4, v_ang_max limits the angle in both directions.",
    )
    return limit
