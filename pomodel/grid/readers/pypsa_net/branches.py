"""Lines and transformers."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, warn
from pomodel.grid.graph import closes_a_loop, ends_of, islands
from pomodel.grid.network import LEAST_REACTANCE
from pomodel.grid.ptdf import BASE_MVA
from pomodel.grid.readers.pypsa_net.installed import offline_pypsa, release
from pomodel.grid.readers.pypsa_net.snapshot import Tables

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
    varying = transformers.index.isin(series.columns)
    transformers.loc[varying, "phase_shift"] = tables["Transformer"].phase_shift[varying]
    return tables | {"Line": lines.assign(phase_shift=0.0), "Transformer": transformers}


def lines_of(tables: Tables) -> pd.DataFrame:
    is_ac = is_ac_bus(tables)
    parts = [_branches(k, tables[k], is_ac).rename(branch_names(tables, k)) for k in _KINDS]
    lines = pd.concat([part for part in parts if len(part)] or parts[:1])
    return _with_some_reactance(lines, tables["Bus"].index)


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
    ties = lines[(lines.reactance.abs() < LEAST_REACTANCE) & (lines.shift_deg == 0)]
    if len(ties):
        warn(
            f"Line {listing(ties.index)} has no reactance, so its buses have one angle, as in "
            "PyPSA's optimize. If its x is only missing, fill it in."
        )
    if len(names := ties.index[closes_a_loop(len(buses), ends_of(buses, ties))]):
        warn(
            f"Line {listing(names)} closes a loop of lines without reactance. PyPSA's optimize "
            "lets power take any way around it. Here the lines share it by their ratings, so the "
            "cost may be higher. Give them their reactances, or make them Links."
        )
    rating = ties.limit_mw.clip(1, 1e5)
    lines.loc[ties.index, "reactance"] = LEAST_REACTANCE * (rating.max() / rating)
    return lines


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
        "shift_deg": _shifts(table),
        "min_angle_deg": -angle.fillna(np.inf),
        "max_angle_deg": angle.fillna(np.inf),
        "circuits": table.num_parallel.fillna(1).clip(lower=1),
    }
    return pd.DataFrame(columns)


def _shifts(table: pd.DataFrame) -> pd.Series:
    if release() >= (1, 3):
        return table.phase_shift
    if len(names := table.index[table.phase_shift != 0]):
        warn(
            f"The phase_shift of Transformer {listing(names)} is left out, as in the installed "
            "PyPSA's optimize. To model it, install PyPSA 1.3 or later."
        )
    return pd.Series(0.0, table.index)


def _angle_limits(kind: str, table: pd.DataFrame) -> pd.Series:
    """Since PyPSA 1.4, `v_ang_max` limits the angle in both directions."""
    applies = pd.Series(release() >= (1, 4), table.index, dtype=bool)
    if kind == "Line":
        applies &= table.carrier == "AC"
    if len(names := table.index[np.isfinite(table.v_ang_max) & ~applies]):
        warn(
            f"The v_ang_max of {kind} {listing(names)} is left out, as in the installed PyPSA's "
            "optimize. It counts from PyPSA 1.4, on transformers and lines of the carrier AC."
        )
    if len(names := table.index[np.isfinite(table.v_ang_min)]):
        warn(f"The v_ang_min of {kind} {listing(names)} is left out, as in PyPSA's optimize.")
    return table.v_ang_max.where(applies, np.inf)
