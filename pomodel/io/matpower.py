"""The Network of a MATPOWER case, by the conventions of MATPOWER's DC OPF."""

import numpy as np
import pandas as pd

from pomodel.checks import LARGEST
from pomodel.errors import InputError
from pomodel.io.case import (
    ANGLE_COLUMNS,
    EMERGENCY_COLUMNS,
    ISOLATED,
    REFERENCE,
    Case,
    bus_names,
)
from pomodel.io.imported import ImportedNetwork
from pomodel.io.matpower_ac import ac_tables, with_some_reactance
from pomodel.io.matpower_costs import generator_costs
from pomodel.io.matpower_links import read_links
from pomodel.io.matpower_unmodelled import (
    refuse_further_fields,
    why_no_ac_opf,
    why_no_outages,
)
from pomodel.network.network import MAX_BUSES, MIN_REACTANCE, Network
from pomodel.network.ptdf import BASE_MVA


def matpower_network(case: Case, dc_lines: bool, angle_limits: bool, ac: bool) -> Network:
    """Everything in service. Tables are indexed by their row in the file until they are named."""
    bus = _buses(case)
    gen = case.in_service("gen", "GEN_STATUS", ["GEN_BUS"])
    branch = case.in_service("branch", "BR_STATUS", ["F_BUS", "T_BUS"])
    case.check_finite("bus", bus)
    buses = pd.DataFrame({"demand_mw": bus.PD, "shunt_mw": bus.GS}).set_axis(bus_names(bus.BUS_I))
    matrix = case.matrix("bus")[bus.index]
    for name, number in {"zone": 11, "area": 7}.items():
        if number <= matrix.shape[1]:
            buses[name] = matrix[:, number - 1]
    lines = _lines(case, with_some_reactance(case, branch) if ac else branch)
    if angle_limits:
        lines = lines.join(_checked_angle_limits(case, branch.index))
    case.refuse("gen", gen.PMIN > gen.PMAX, "generator G{} has PMIN above PMAX. Correct either.")
    prices, curves = generator_costs(case, gen)
    generators = prices.assign(
        bus=bus_names(gen.GEN_BUS),
        pmin_mw=gen.PMIN,
        pmax_mw=gen.PMAX,
        reserve_eligible=~((gen.PMIN < 0) & (gen.PMAX <= 0)),
    )
    links = read_links(case) if dc_lines else pd.DataFrame()
    refuse_further_fields(case, dc_lines)
    return ImportedNetwork(
        buses,
        lines.rename(index=lambda row: f"L{row + 1}"),
        generators.rename(index=lambda row: f"G{row + 1}"),
        curves,
        links,
        no_outages=why_no_outages(case, branch),
        no_ac_opf=why_no_ac_opf(case, gen),
        **ac_tables(case, bus, branch, gen, links.index),
    )


def _buses(case: Case) -> pd.DataFrame:
    """The buses in service."""
    bus = case.table("bus")
    if not 0 < len(bus) <= MAX_BUSES:
        raise InputError(f"a network has 1 to {MAX_BUSES:,} buses, not {len(bus):,}.")
    whole = bus.BUS_I.between(0, 2**53) & (bus.BUS_I.round() == bus.BUS_I)
    case.refuse("bus", ~whole, "the bus number must be a whole number, 0 or more.")
    case.refuse("bus", bus.BUS_I.duplicated(), "an earlier bus has this number. Renumber one.")
    case.refuse(
        "bus",
        ~bus.BUS_TYPE.isin([1, 2, REFERENCE, ISOLATED]),
        "the bus type (column 2) must be 4 for an isolated bus, and else 1, 2 or 3.",
    )
    if (bus.BUS_TYPE == ISOLATED).all():
        raise InputError("every bus is isolated (type 4). Put at least one in service.")
    return bus[bus.BUS_TYPE != ISOLATED]


def _lines(case: Case, branch: pd.DataFrame) -> pd.DataFrame:
    base = case.matrix("baseMVA")
    if base.size != 1 or not 1e-9 < base.item() < LARGEST:
        raise InputError("baseMVA must be one positive number, such as 100.")
    reactance = branch.BR_X * branch.TAP.replace(0, 1) * BASE_MVA / base.item()
    zero = "line L{} has zero reactance. Merge its buses, or give it a small reactance."
    case.refuse("branch", reactance.abs() < MIN_REACTANCE, zero)
    case.refuse("branch", branch.RATE_A < 0, "line L{} has a negative rating. Use 0 for none.")
    ratings = case.table("branch", EMERGENCY_COLUMNS).loc[branch.index]
    given = ratings.where(ratings > 0)
    lines = {
        "from_bus": bus_names(branch.F_BUS),
        "to_bus": bus_names(branch.T_BUS),
        "reactance": reactance,
        "limit_mw": branch.RATE_A.replace(0, np.inf),
        "shift_deg": branch.SHIFT,
        "emergency_limit_mw": given.RATE_C.fillna(given.RATE_B),  # NaN stands for limit_mw.
    }
    return pd.DataFrame(lines)


def _angle_columns(case: Case, rows: pd.Index) -> pd.DataFrame:
    """ANGMIN and ANGMAX, or 0 and 0, which mean no limit, if the table has no such columns.

    MATPOWER drops them from any case of version 1. Here only a solved one loses them, since its 15
    or 17 columns have flows in their place.
    """
    width = case.matrix("branch").shape[1]
    if width < ANGLE_COLUMNS["ANGMAX"] or (width in (15, 17) and _is_version_1(case)):
        return pd.DataFrame(0.0, rows, list(ANGLE_COLUMNS))
    return case.table("branch", ANGLE_COLUMNS).loc[rows]


def _is_version_1(case: Case) -> bool:
    """As MATPOWER's `loadcase` decides it. The `gen` of version 2 has 21 columns or more."""
    version = case.fields.get("version")
    if version is None:
        return case.matrix("gen").shape[1] < 21
    return isinstance(version, np.ndarray) and version.tolist() == [[1]]


def _angle_limits(columns: pd.DataFrame) -> pd.DataFrame:
    """The limits as MATPOWER's `makeAang` reads them. A single 0 is a limit, but two are none."""
    low, high = columns.ANGMIN, columns.ANGMAX
    unlimited = ((low == 0) & (high == 0)) | ((low <= -360) & (high >= 360))
    limits = {
        "min_angle_deg": low.mask(unlimited | (low < -360), -np.inf),
        "max_angle_deg": high.mask(unlimited | (high > 360), np.inf),
    }
    return pd.DataFrame(limits)


def _checked_angle_limits(case: Case, rows: pd.Index) -> pd.DataFrame:
    columns = _angle_columns(case, rows)
    case.check_finite("branch", columns)
    limits = _angle_limits(columns)
    # MATPOWER also accepts equal limits, but a line here needs a range of flows.
    case.refuse(
        "branch",
        limits.min_angle_deg >= limits.max_angle_deg,
        "ANGMIN (column 12) of line L{} must be below its ANGMAX. Use -360 and 360 for no limit.",
    )
    return limits
