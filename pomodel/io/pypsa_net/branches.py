"""Lines and transformers."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError
from pomodel.io.pypsa_net.installed import offline_pypsa, release
from pomodel.io.pypsa_net.tables import BRANCHES, Tables, our_names, scale, select_series
from pomodel.network.changes import varying
from pomodel.network.graph import closes_a_loop, ends_of, islands
from pomodel.network.network import MIN_REACTANCE, refuse, warn_of
from pomodel.network.ptdf import BASE_MVA, PowerFlow

NO_FLOW_MW = 1e-9
"""The limit of a line with a rating of 0, since a limit must be positive."""


def with_impedances(n: Any, tables: Tables) -> Tables:
    """Let PyPSA work out standard types, taps and the T model, per unit of 1 MVA."""
    with offline_pypsa() as pypsa, np.errstate(all="ignore"):
        scratch = pypsa.Network(ignore_standard_types=True)
        for kind in ("Bus", "LineType", "TransformerType", *BRANCHES):
            scratch.components[kind].static = tables[kind].copy()
        try:
            scratch.calculate_dependent_values()
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"PyPSA cannot work out the impedances: {error}") from error
    lines = scratch.components["Line"].static.assign(phase_shift=0.0)
    transformers = scratch.components["Transformer"].static
    # A standard type sets the static phase shift, but a series takes precedence over that.
    series = n.components["Transformer"].dynamic.get("phase_shift", pd.DataFrame())
    has_series = transformers.index.isin(series.columns)
    transformers.loc[has_series, "phase_shift"] = tables["Transformer"].phase_shift[has_series]
    return tables | {"Line": lines, "Transformer": transformers}


def find_sub_networks(tables: Tables) -> pd.Series:
    """Return the number of each bus's island, which PyPSA calls its sub-network."""
    buses = tables["Bus"].index
    ends = pd.concat([tables[kind][["bus0", "bus1"]] for kind in BRANCHES])
    ends = ends.set_axis(["from_bus", "to_bus"], axis=1)
    return pd.Series(islands(len(buses), ends_of(buses, ends)), buses)


def is_on_ac(tables: Tables, kind: str) -> pd.Series:
    """Return whether each branch is in an AC grid. That goes by the carrier of its first bus."""
    carrier = tables["Bus"].carrier.groupby(find_sub_networks(tables)).transform("first")
    return tables[kind].bus0.map(carrier) == "AC"


def read_ratings(table: pd.DataFrame) -> pd.DataFrame:
    limit = scale(table.s_nom, table.s_max_pu)
    return limit.mask(limit == 0, NO_FLOW_MW).to_frame("limit_mw")


def read_lines(n: Any, tables: Tables) -> pd.DataFrame:
    """Return our table of lines, with the lines and the transformers."""
    parts = [_read_branches(n, tables, kind).rename(our_names(tables, kind)) for kind in BRANCHES]
    lines = pd.concat([part for part in parts if len(part)] or parts[:1])
    buses = tables["Bus"].index
    if release() < (1, 3):
        _refuse_shifted_loops(lines, buses)
    return _fill_zero_reactances(lines, buses).drop(columns="rating_varies")


def _read_branches(n: Any, tables: Tables, kind: str) -> pd.DataFrame:
    table = tables[kind]
    # In a DC grid, the resistance shares out the flows as the reactance does in an AC grid.
    impedance = table.x_pu_eff.where(is_on_ac(tables, kind), table.r_pu_eff)
    has_no_circuit = (table.type != "") & (table.num_parallel == 0)
    is_open = has_no_circuit | np.isinf(impedance) | (impedance.isna() & (table.s_nom == 0))
    table = table[~is_open]
    impedance = impedance[~is_open]
    limit = read_ratings(table).limit_mw
    warn_of(
        limit == NO_FLOW_MW,
        kind + " {} has a rating of 0. As in PyPSA's optimize, it carries nothing and holds its "
        "buses at the same angle. If it is not there, deactivate it.",
    )
    s_max_pu = select_series(n, kind, "s_max_pu", table.index)
    largest_pu = s_max_pu.max().reindex(table.index).astype(float).fillna(table.s_max_pu)
    angle = _read_angle_limits(kind, table, table.s_nom * largest_pu)
    angle = (angle * (impedance / table.x_pu_eff).abs().fillna(1.0)).fillna(np.inf)
    columns = {
        "from_bus": table.bus0,
        "to_bus": table.bus1,
        "reactance": impedance * BASE_MVA,
        "limit_mw": limit,
        "shift_deg": table.phase_shift,
        "min_angle_deg": -angle,
        "max_angle_deg": angle,
        "circuits": table.num_parallel.fillna(1).clip(lower=1),
        "rating_varies": table.index.isin(varying(s_max_pu).columns),
    }
    return pd.DataFrame(columns)


def _read_angle_limits(kind: str, table: pd.DataFrame, largest_mw: pd.Series) -> pd.Series:
    """Return `v_ang_max`, which limits the angle in both directions since PyPSA 1.4.

    A limit that `optimize` leaves out is refused, unless the rating keeps the angle within it.
    """
    applies = pd.Series(release() >= (1, 4), table.index, dtype=bool)
    if kind == "Line":
        applies &= table.carrier == "AC"
    limit = table.v_ang_max.where(applies, np.inf)
    at_rating = np.degrees(largest_mw * table.x_pu_eff.abs())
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


def _refuse_shifted_loops(lines: pd.DataFrame, buses: pd.Index) -> None:
    """Refuse phase shifts that drive a flow, since `optimize` leaves them out before PyPSA 1.3."""
    if lines.shift_deg.any():
        circulating = PowerFlow(buses, lines.assign(reactance=1.0)).shift_flow
        refuse(
            (lines.shift_deg != 0) & (np.abs(circulating) > 1e-6),
            "The phase_shift of Transformer {} changes the flows, but the installed PyPSA's "
            "optimize leaves it out. Install PyPSA 1.3 or later, or set it to 0.",
        )


def _fill_zero_reactances(lines: pd.DataFrame, buses: pd.Index) -> pd.DataFrame:
    """Give each line without reactance next to none, which also holds its buses at one angle.

    PyPSA lets power take any way around a loop of such lines. Only parallel lines can carry as much
    here, and only if they share the flow in proportion to their true ratings.
    """
    is_short = (lines.reactance.abs() < MIN_REACTANCE) & (lines.shift_deg == 0)
    warn_of(
        is_short,
        "Line {} has no reactance, so its buses have one angle, as in PyPSA's optimize. If its x "
        "is only missing, fill it in.",
    )
    short = lines[is_short]
    rating = short.limit_mw.clip(1, 1e5)
    ends = ends_of(buses, short)
    pairs = np.sort(ends, axis=0)
    is_parallel = pd.DataFrame(pairs.T).duplicated().to_numpy()
    has_true_rating = (rating == short.limit_mw) & ~short.rating_varies
    fill_together = has_true_rating.groupby(list(pairs)).transform("all")
    refuse(
        closes_a_loop(len(buses), ends) & ~(is_parallel & fill_together),
        "Line {} closes a loop of lines without reactance, so its flow is undefined. Give them "
        "their x, or make them Links.",
    )
    lines.loc[short.index, "reactance"] = MIN_REACTANCE * (rating.max() / rating)
    return lines
