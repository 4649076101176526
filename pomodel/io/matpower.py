"""The Network of a MATPOWER case, by the conventions of MATPOWER's DC OPF.

Tables are indexed by their row in the file until they are named. A cell of the AC tables that the
case lacks is NaN, which only AC refuses.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from pomodel.checks import LARGEST
from pomodel.errors import InputError
from pomodel.files import PathLike, decode, read_bytes
from pomodel.io import matpower_tables as tables
from pomodel.io import matpower_unmodelled as unmodelled
from pomodel.io.case import (
    COLUMNS,
    DC_COLUMNS,
    ISOLATED,
    MAX_FILE_MB,
    PQ,
    PV,
    REFERENCE,
    Case,
    bus_names,
)
from pomodel.io.m_parser import parse_m
from pomodel.io.mat_file import load_mat
from pomodel.io.matpower_costs import read_generator_costs, read_link_costs
from pomodel.network.network import MAX_BUSES, MIN_REACTANCE, Network


def read_matpower(path: PathLike, dc_lines: bool, angle_limits: bool, ac: bool) -> Network:
    """Read a .m or .mat file, with the options of `read_network`."""
    data = read_bytes(path, MAX_FILE_MB)
    suffix = Path(path).suffix.lower()
    is_binary = suffix == ".mat" or data.startswith(b"MATLAB ")
    if not (is_binary or suffix in (".m", ".txt", "") or b"mpc." in data):
        raise InputError(
            f"{path} is no network that can be read. Give a MATPOWER .m or .mat file, a pandapower "
            ".json file, a PyPSA .nc file or CSV folder, or an RTS-GMLC folder. From Python, "
            "from_pandapower and from_pypsa take those tools' own objects."
        )
    text = "" if is_binary else decode(data, path)
    try:
        # Whatever overflows becomes inf or NaN, which the checks then name.
        with np.errstate(all="ignore"):
            case = load_mat(data) if is_binary else parse_m(text)
            network = _convert_case(case, dc_lines, angle_limits, ac)
    except InputError as error:
        separator = "," if re.match(r"line \d|\w+ row \d", str(error)) else ":"
        raise InputError(f"{path}{separator} {error}") from None
    unmodelled.warn_of_gains(network.links, path)
    unmodelled.warn_of_several_references(network, path)
    return network


def _convert_case(case: Case, dc_lines: bool, angle_limits: bool, ac: bool) -> Network:
    bus = _select_buses(case)
    gen = case.in_service("gen", "GEN_STATUS", ["GEN_BUS"])
    branch = case.in_service("branch", "BR_STATUS", ["F_BUS", "T_BUS"])
    case.check_finite("bus", bus[DC_COLUMNS["bus"]])
    base_mva = _read_base(case)

    lines = _read_lines(case, branch, base_mva, ac)
    if angle_limits:
        lines = lines.join(_read_angle_limits(case, branch))
    ac_lines = tables.convert_ac_lines(branch, base_mva)
    ac_lines["reactance"] = branch.BR_X.where(branch.BR_X == 0)

    case.refuse("gen", gen.PMIN > gen.PMAX, "generator G{} has PMIN above PMAX. Correct either.")
    prices, curves = read_generator_costs(case, gen)
    generators = tables.convert_generators(gen).join(prices).assign(bus=bus_names(gen.GEN_BUS))
    holds_voltage = gen.GEN_BUS.isin(bus.BUS_I[bus.BUS_TYPE != PQ])
    sources = [_name_rows(tables.convert_ac_generators(gen.fillna({"VG": 0}), holds_voltage), "G")]

    links = pd.DataFrame()
    if dc_lines and case.holds("dcline"):
        dcline = case.in_service("dcline", "BR_STATUS", ["F_BUS", "T_BUS"])
        links = _name_rows(_read_links(case, dcline), "DC")
        sources += _read_converters(_name_rows(dcline, "DC"))
    unmodelled.refuse_further_fields(case, dc_lines)

    return Network(
        _read_buses(case, bus).set_axis(bus_names(bus.BUS_I)),
        _name_rows(lines, "L"),
        _name_rows(generators, "G"),
        curves,
        links,
        ac_buses=tables.convert_ac_buses(bus).set_axis(bus_names(bus.BUS_I)),
        ac_lines=_name_rows(ac_lines, "L"),
        ac_generators=pd.concat(sources),
        no_outages=unmodelled.why_no_outages(branch),
        no_ac_opf=unmodelled.why_no_ac_opf(case, gen),
    )


def _name_rows(table: pd.DataFrame, prefix: str) -> pd.DataFrame:
    return table.set_axis([f"{prefix}{row + 1}" for row in table.index])


def _read_base(case: Case) -> float:
    base = case.matrix("baseMVA")
    if base.size != 1 or not 1e-9 < base.item() < LARGEST:
        raise InputError("baseMVA must be one positive number, such as 100.")
    return base.item()


def _select_buses(case: Case) -> pd.DataFrame:
    """Check the buses' numbers and types, and return the buses in service."""
    bus = case.table("bus")
    if not 0 < len(bus) <= MAX_BUSES:
        raise InputError(f"a network has 1 to {MAX_BUSES:,} buses, not {len(bus):,}.")
    is_whole = bus.BUS_I.between(0, 2**53) & (bus.BUS_I.round() == bus.BUS_I)
    case.refuse("bus", ~is_whole, "the bus number must be a whole number, 0 or more.")
    case.refuse("bus", bus.BUS_I.duplicated(), "an earlier bus has this number. Renumber one.")
    case.refuse(
        "bus",
        ~bus.BUS_TYPE.isin([PQ, PV, REFERENCE, ISOLATED]),
        "the bus type (column 2) must be 4 for an isolated bus, and else 1, 2 or 3.",
    )
    if (bus.BUS_TYPE == ISOLATED).all():
        raise InputError("every bus is isolated (type 4). Put at least one in service.")
    return bus[bus.BUS_TYPE != ISOLATED]


def _read_buses(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    buses = tables.convert_buses(bus)
    for name, column in {"zone": "ZONE", "area": "BUS_AREA"}.items():
        if COLUMNS["bus"][column] <= case.matrix("bus").shape[1]:
            buses[name] = bus[column]
    return buses


def _read_lines(case: Case, branch: pd.DataFrame, base_mva: float, ac: bool) -> pd.DataFrame:
    if ac:  # A line's margin needs a DC flow, so the resistance stands in for a reactance of 0.
        branch = branch.assign(BR_X=branch.BR_X.mask(branch.BR_X == 0, branch.BR_R.fillna(0)))
    lines = tables.convert_lines(branch, base_mva)
    case.refuse(
        "branch",
        lines.reactance.abs() < MIN_REACTANCE,
        "line L{} has zero reactance. Merge its buses, or give it a small reactance.",
    )
    case.refuse("branch", branch.RATE_A < 0, "line L{} has a negative rating. Use 0 for none.")
    rate_b = branch.RATE_B.where(branch.RATE_B > 0)
    return lines.assign(
        from_bus=bus_names(branch.F_BUS),
        to_bus=bus_names(branch.T_BUS),
        emergency_limit_mw=branch.RATE_C.where(branch.RATE_C > 0, rate_b),
    )


def _read_angle_limits(case: Case, branch: pd.DataFrame) -> pd.DataFrame:
    """Read the limits as MATPOWER's `makeAang` does. A single 0 is a limit, but two are none."""
    if not _has_angle_columns(case):
        return pd.DataFrame(index=branch.index)
    case.check_finite("branch", branch[["ANGMIN", "ANGMAX"]])
    low = branch.ANGMIN
    high = branch.ANGMAX
    is_unlimited = ((low == 0) & (high == 0)) | ((low <= -360) & (high >= 360))
    low = low.mask(is_unlimited | (low < -360), -np.inf)
    high = high.mask(is_unlimited | (high > 360), np.inf)
    # MATPOWER also accepts equal limits, but a line here needs a range of flows.
    case.refuse(
        "branch",
        low >= high,
        "ANGMIN (column 12) of line L{} must be below its ANGMAX. Use -360 and 360 for no limit.",
    )
    return pd.DataFrame({"min_angle_deg": low, "max_angle_deg": high})


def _has_angle_columns(case: Case) -> bool:
    """Return whether columns 12 and 13 of the branches are ANGMIN and ANGMAX.

    MATPOWER drops them from any case of version 1. Here only a solved one loses them, since its 15
    or 17 columns have flows in their place.
    """
    width = case.matrix("branch").shape[1]
    if width in (15, 17):
        return not _is_version_1(case)
    return width >= COLUMNS["branch"]["ANGMAX"]


def _is_version_1(case: Case) -> bool:
    """Decide as MATPOWER's `loadcase` does. The `gen` of version 2 has 21 columns or more."""
    version = case.fields.get("version")
    if version is None:
        return case.matrix("gen").shape[1] < 21
    return isinstance(version, np.ndarray) and version.tolist() == [[1]]


def _read_links(case: Case, dcline: pd.DataFrame) -> pd.DataFrame:
    """Read DC lines as MATPOWER's `toggle_dcline` does.

    A link takes p at its from-bus, and delivers p − LOSS0 − LOSS1·p at its to-bus.
    """
    case.refuse(
        "dcline", dcline.PMIN > dcline.PMAX, "DC line DC{} has PMIN above PMAX. Correct either."
    )
    case.refuse(
        "dcline",
        dcline.LOSS1 >= 1,
        "DC line DC{} loses all of its flow. Give LOSS1 (column 17) as a share: 0.02 for 2 %.",
    )

    def at_from_bus(limit: pd.Series) -> pd.Series:
        # A limit holds at the end that sends, so a negative one bounds what is delivered.
        return limit.where(limit >= 0, (limit + dcline.LOSS0) / (1 - dcline.LOSS1))

    low = at_from_bus(dcline.PMIN)
    high = at_from_bus(dcline.PMAX)
    case.refuse(
        "dcline",
        low > high,
        "DC line DC{} cannot cover LOSS0 (column 16) within PMIN and PMAX. Widen them.",
    )
    return read_link_costs(case, low, high).assign(
        from_bus=bus_names(dcline.F_BUS),
        to_bus=bus_names(dcline.T_BUS),
        pmin_mw=low,
        pmax_mw=high,
        loss_mw=dcline.LOSS0,
        loss_share=dcline.LOSS1,
    )


def _read_converters(dcline: pd.DataFrame) -> list[pd.DataFrame]:
    """Return the sources of reactive power at the from-ends of DC lines, and at their to-ends."""
    if not len(dcline):
        return []
    parts = []
    for end, letter in {"from": "F", "to": "T"}.items():
        columns = {
            "bus": bus_names(dcline[f"{letter}_BUS"]),
            "voltage_pu": dcline[f"V{letter}"],
            "qmin_mvar": dcline[f"QMIN{letter}"],
            "qmax_mvar": dcline[f"QMAX{letter}"],
            "output_mvar": 0.0,
        }
        parts.append(pd.DataFrame(columns).set_axis(dcline.index + f" {end}"))
    return parts
