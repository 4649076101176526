"""The Network of a MATPOWER case, by the conventions of MATPOWER's DC OPF."""

import numpy as np
import pandas as pd

from pomodel.checks import LARGEST
from pomodel.errors import InputError, listing, unknown
from pomodel.grid.costs import checked_curve
from pomodel.grid.network import MAX_BUSES, Network
from pomodel.grid.ptdf import BASE_MVA
from pomodel.grid.readers.case import COLUMNS, Case, Unknown
from sensitivity.sparse import Array

ISOLATED = 4
PIECEWISE, POLYNOMIAL = 1, 2
_UNLIMITED = {"RATE_A": np.inf, "PMAX": np.inf, "PMIN": -np.inf}


def matpower_network(case: Case, dc_lines: bool = False, angle_limits: bool = False) -> Network:
    """Everything in service. Tables are indexed by their row in the file until they are named."""
    bus = _buses(case)
    live = bus.BUS_I[bus.BUS_TYPE != ISOLATED]
    gen = _in_service(case, "gen", "GEN_STATUS", ["GEN_BUS"], bus.BUS_I, live)
    branch = _in_service(case, "branch", "BR_STATUS", ["F_BUS", "T_BUS"], bus.BUS_I, live)
    bus = bus.loc[live.index]
    _check_finite(case, "bus", bus)
    buses = pd.DataFrame({"demand_mw": bus.PD, "shunt_mw": bus.GS}).set_axis(_names(bus.BUS_I))
    lines = _lines(case, branch)
    prices, curves = _costs(case, gen.index)
    _refuse(case, "gen", gen.PMIN > gen.PMAX, "generator G{} has PMIN above PMAX. Correct either.")
    generators = prices.assign(
        bus=_names(gen.GEN_BUS),
        pmin_mw=gen.PMIN,
        pmax_mw=gen.PMAX,
        reserve_eligible=~((gen.PMIN < 0) & (gen.PMAX <= 0)),
    )
    return Network(buses, lines, generators.rename(index=lambda row: f"G{row + 1}"), curves)


def left_out(case: Case, network: Network, dc_lines: bool, angle_limits: bool) -> list[str]:
    """What the case holds that bears on a dispatch, but is not in the network."""
    notes = []
    dcline = case.fields.get("dcline")
    if isinstance(dcline, np.ndarray) and dcline.shape[1] > 2:
        if count := np.count_nonzero(dcline[:, 2]):
            notes.append(f"its DC lines ({count}) are left out, as in MATPOWER's default.")
    elif any(_holds(case, name) for name in ("dcline", "dcbranch", "branchdc")):
        notes.append("its DC lines are left out, as in MATPOWER's default.")
    if extras := [name for name in ("A", "N") if _holds(case, name)]:
        notes.append(f"its user constraints or costs (field {listing(extras)}) are left out.")
    if len(tight := _angle_limited(case, network.lines)):
        notes.append(
            f"angle-difference limits are left out, though on line {listing(tight, 3)} they are "
            "tighter than the rating. Lower RATE_A to impose them."
        )
    return notes


def _holds(case: Case, name: str) -> bool:
    value = case.fields.get(name)
    return isinstance(value, Unknown) or (value is not None and value.size > 0)


def _angle_limited(case: Case, lines: pd.DataFrame) -> pd.Index:
    """θ_from − θ_to = flow · x + shift. An angle limit of 0 or of 360° or more means none."""
    table = _matrix(case, "branch")
    if table.shape[1] < 13:
        return lines.index[:0]
    low, high = table[[int(name[1:]) - 1 for name in lines.index], 11:13].T
    swing = np.degrees(lines.limit_mw * lines.reactance.abs() / BASE_MVA)
    below = (low != 0) & (low > -360) & (lines.shift_deg - swing < low)
    above = (high != 0) & (high < 360) & (lines.shift_deg + swing > high)
    return lines.index[below | above]


def _matrix(case: Case, name: str) -> Array:
    value = case.fields.get(name)
    if isinstance(value, Unknown):
        raise InputError(value.message)
    if value is None:
        raise InputError(
            f"it has no mpc.{name}. A MATPOWER case needs baseMVA, bus, gen, branch and gencost."
        )
    return np.asarray(value, dtype=float)


def _table(case: Case, name: str) -> pd.DataFrame:
    matrix, columns = _matrix(case, name), COLUMNS[name]
    width = max(columns.values())
    if not matrix.size:
        matrix = np.zeros((0, width))
    if matrix.shape[1] < width:
        raise InputError(
            f"{case.place(name, 0)}: the table has {matrix.shape[1]} columns, but needs at least "
            f"{width}. Add the missing ones."
        )
    return pd.DataFrame({column: matrix[:, k - 1] for column, k in columns.items()})


def _refuse(case: Case, table: str, wrong: pd.Series, message: str) -> None:
    """Name the first wrong row; {} in the message is its number."""
    if wrong.any():
        row = int(wrong.idxmax())
        more = f" Rows with this fault: {wrong.sum():,}." if wrong.sum() > 1 else ""
        raise InputError(f"{case.place(table, row)}: {message.format(row + 1)}{more}")


def _check_finite(case: Case, name: str, table: pd.DataFrame) -> None:
    for column, cells in table.items():
        endless = cells * np.sign(_UNLIMITED.get(column, np.nan)) > 0
        wrong = ~((cells.abs() <= LARGEST) | endless)
        if wrong.any():
            what = f"{column} (column {COLUMNS[name][column]})"
            need = f"must be a number within ±{LARGEST:g}, not {cells[wrong].iloc[0]:g}."
            _refuse(case, name, wrong, f"{what} {need}")


def _names(numbers: pd.Series) -> list[str]:
    return [str(int(number)) for number in numbers]


def _buses(case: Case) -> pd.DataFrame:
    bus = _table(case, "bus")
    if not 0 < len(bus) <= MAX_BUSES:
        raise InputError(f"a network has 1 to {MAX_BUSES:,} buses, not {len(bus):,}.")
    whole = bus.BUS_I.between(0, 2**53) & (bus.BUS_I.round() == bus.BUS_I)
    _refuse(case, "bus", ~whole, "the bus number must be a whole number, 0 or more.")
    _refuse(case, "bus", bus.BUS_I.duplicated(), "an earlier bus has this number. Renumber one.")
    _refuse(case, "bus", ~bus.BUS_TYPE.isin([1, 2, 3, 4]), "the bus type must be 1, 2, 3 or 4.")
    if (bus.BUS_TYPE == ISOLATED).all():
        raise InputError("every bus is isolated (type 4). Put at least one in service.")
    return bus


def _in_service(
    case: Case, name: str, status: str, ends: list[str], buses: pd.Series, live: pd.Series
) -> pd.DataFrame:
    table = _table(case, name)
    _check_finite(case, name, table[[status]])
    if name == "branch":
        _refuse(case, name, ~table[status].isin([0, 1]), "the status (column 11) must be 0 or 1.")
    table = table[table[status] > 0]
    for end in ends:
        for row, number in table[end][~table[end].isin(buses)].items():
            raise unknown("bus", f"{number:.15g}", _names(buses), case.place(name, row))
        table = table[table[end].isin(live)]
    _check_finite(case, name, table.drop(columns=ends))
    return table


def _lines(case: Case, branch: pd.DataFrame) -> pd.DataFrame:
    base = _matrix(case, "baseMVA")
    if base.size != 1 or not 1e-9 < base.item() < LARGEST:
        raise InputError("baseMVA must be one positive number, such as 100.")
    reactance = branch.BR_X * branch.TAP.replace(0, 1) * BASE_MVA / base.item()
    zero = "line L{} has zero reactance. Merge its buses, or give it a small reactance."
    _refuse(case, "branch", reactance.abs() < 1e-12, zero)
    _refuse(case, "branch", branch.RATE_A < 0, "line L{} has a negative rating. Use 0 for none.")
    lines = {
        "from_bus": _names(branch.F_BUS),
        "to_bus": _names(branch.T_BUS),
        "reactance": reactance,
        "limit_mw": branch.RATE_A.replace(0, np.inf),
        "shift_deg": branch.SHIFT,
    }
    return pd.DataFrame(lines).rename(index=lambda row: f"L{row + 1}")


def _costs(case: Case, rows: pd.Index) -> tuple[pd.DataFrame, dict[str, Array]]:
    """The active cost of the given generators. Any second half of the table is reactive."""
    if not _holds(case, "gencost"):
        raise InputError(
            "it has no cost table (mpc.gencost), so it describes a power flow only. Add a row for "
            "each generator, such as '2 0 0 2 30 0' for 30 $/MWh."
        )
    table, count = _matrix(case, "gencost"), len(_matrix(case, "gen"))
    if len(table) not in (count, 2 * count) or table.shape[1] < 5:
        raise InputError(
            f"{case.place('gencost', 0)}: the table has {len(table)} rows of {table.shape[1]} "
            f"numbers. Give one row of at least 5 for each of the {count} generators."
        )
    prices, curves = np.zeros((len(rows), 3)), {}
    for k, row in enumerate(rows):
        name = f"G{row + 1}"
        try:
            terms = _cost_terms(name, table[row])
            if table[row, 0] == PIECEWISE:
                curves[name] = checked_curve(name, terms.reshape(-1, 2))
            else:
                prices[k] = _polynomial(name, terms)
        except InputError as error:
            raise InputError(f"{case.place('gencost', row)}: {error}") from None
    return pd.DataFrame(prices, rows, ["quadratic_price", "energy_price", "fixed_cost"]), curves


def _cost_terms(name: str, row: Array) -> Array:
    """The coefficients or points, without the padding after them."""
    model, count = row[0], row[3]
    if model not in (PIECEWISE, POLYNOMIAL):
        raise InputError(
            f"The cost model of generator {name} must be 1 (piecewise linear) or 2 (polynomial), "
            f"not {model:g}."
        )
    each = 2 if model == PIECEWISE else 1
    if not (0 <= count <= (len(row) - 4) // each and count.is_integer()):
        raise InputError(
            f"NCOST (column 4) of generator {name} is {count:g}, but its row has room for "
            f"{(len(row) - 4) // each} terms. Correct it, or add the missing numbers."
        )
    return row[4 : 4 + each * int(count)]


def _polynomial(name: str, terms: Array) -> Array:
    """(c₂, c₁, c₀) from coefficients that start at the highest power."""
    terms = np.concatenate([np.zeros(3), terms])
    if not (np.abs(terms) <= LARGEST).all():
        raise InputError(f"The cost of generator {name} must be numbers within ±{LARGEST:g}.")
    if terms[:-3].any():
        raise InputError(
            f"The cost of generator {name} is cubic or of higher degree. Give a quadratic or a "
            "piecewise-linear cost."
        )
    if terms[-3] < 0:
        raise InputError(
            f"The cost of generator {name} is not convex: its quadratic coefficient is "
            f"{terms[-3]:g}. Make it 0 or more."
        )
    return terms[-3:]
