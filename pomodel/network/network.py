"""A grid as tables, checked once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pomodel.checks import LARGEST
from pomodel.errors import InputError, listing, unknown
from pomodel.network.costs import convex_curve
from pomodel.network.ptdf import PowerFlow

MAX_BUSES = 100_000
LEAST_REACTANCE = 1e-12

LABELS = ["zone", "area", "country"]
"""Columns of text that the buses may have."""

_REQUIRED = object()
_COLUMNS: dict[str, dict[str, Any]] = {
    "bus": {"demand_mw": 0.0, "shunt_mw": 0.0},
    "line": {
        "from_bus": _REQUIRED,
        "to_bus": _REQUIRED,
        "reactance": _REQUIRED,
        "limit_mw": np.inf,
        "shift_deg": 0.0,
        "emergency_limit_mw": np.nan,
        "min_angle_deg": -np.inf,
        "max_angle_deg": np.inf,
        "circuits": 1.0,
    },
    "link": {
        "from_bus": _REQUIRED,
        "to_bus": _REQUIRED,
        "pmin_mw": 0.0,
        "pmax_mw": _REQUIRED,
        "loss_mw": 0.0,
        "loss_share": 0.0,
        "energy_price": 0.0,
        "quadratic_price": 0.0,
        "fixed_cost": 0.0,
        "ramp_up_mw": np.inf,
        "ramp_down_mw": np.inf,
        "output_before_mw": np.nan,
    },
    "generator": {
        "bus": _REQUIRED,
        "pmin_mw": 0.0,
        "pmax_mw": _REQUIRED,
        "energy_price": _REQUIRED,
        "quadratic_price": 0.0,
        "fixed_cost": 0.0,
        "reserve_price": np.nan,
        "reserve_eligible": True,
    },
    "unit": {
        "committable": np.nan,
        "ramp_up_mw": np.inf,
        "ramp_down_mw": np.inf,
        "start_ramp_mw": np.nan,
        "stop_ramp_mw": np.nan,
        "start_cost": 0.0,
        "stop_cost": 0.0,
        "min_up_hours": 0.0,
        "min_down_hours": 0.0,
        "up_hours_before": np.nan,
        "down_hours_before": np.nan,
        "output_before_mw": np.nan,
    },
    "storage": {
        "bus": _REQUIRED,
        "discharge_mw": _REQUIRED,
        "charge_mw": np.nan,
        "capacity_mwh": _REQUIRED,
        "least_mwh": 0.0,
        "initial_mwh": np.nan,
        "final_mwh": np.nan,
        "cyclic": False,
        "efficiency_in": 1.0,
        "efficiency_out": 1.0,
        "standing_loss": 0.0,
        "inflow_mw": 0.0,
        "discharge_price": 0.0,
        "charge_price": 0.0,
        "holding_price": 0.0,
        "spill_price": 0.0,
    },
    "AC bus": {
        "demand_mvar": 0.0,
        "shunt_mvar": 0.0,
        "conductance_mw": 0.0,
        "min_voltage_pu": 0.0,
        "max_voltage_pu": np.inf,
        "reference": False,
    },
    "AC line": {
        "resistance": _REQUIRED,
        "charging": 0.0,
        "conductance": 0.0,
        "tap": 1.0,
        "reactance": np.nan,
        "rated_by_current": False,
    },
    "AC generator": {
        "bus": _REQUIRED,
        "qmin_mvar": _REQUIRED,
        "qmax_mvar": _REQUIRED,
        "voltage_pu": np.nan,
        "output_mvar": 0.0,
    },
}
AC_TABLES = {"ac_buses": "AC bus", "ac_lines": "AC line", "ac_generators": "AC generator"}
UNIT_COLUMNS, STORAGE_COLUMNS = list(_COLUMNS["unit"]), list(_COLUMNS["storage"])
_FLAGS = ("reserve_eligible", "cyclic", "committable", "reference", "rated_by_current")
_UNLIMITED = {
    **dict.fromkeys(["limit_mw", "emergency_limit_mw", "max_angle_deg", "pmax_mw"], np.inf),
    **dict.fromkeys(["ramp_up_mw", "ramp_down_mw", "charge_mw", "discharge_mw"], np.inf),
    **dict.fromkeys(["min_angle_deg", "pmin_mw", "least_mwh", "final_mwh"], -np.inf),
    **dict.fromkeys(["capacity_mwh", "max_voltage_pu", "qmax_mvar"], np.inf),
    "qmin_mvar": -np.inf,
}


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Buses, lines, generators and DC links, each a DataFrame indexed by name.

    The tables are checked and copied, and every name becomes text. A generator's output p costs

        fixed_cost + energy_price·p + quadratic_price·p²

    in $/h, plus its cost curve if it has one. A column's name ends in its unit, such as `_mw` or
    `_deg`. Each island that no line joins to the rest must balance by itself, with its links.

    Attributes:
        buses: The nominal `demand_mw`, which may be negative, and `shunt_mw`, which is drawn on top
            of the demand in every context. Both are 0 by default. A `zone`, `area` or `country` is
            kept as text, for `System.zones`.
        lines: `from_bus`, `to_bus` and `reactance` are required. A positive flow leaves `from_bus`.
            The reactance is per unit on 100 MVA, times any tap ratio, and may be negative but not
            0. By default `limit_mw`, for both directions, is inf and the phase `shift_deg` is 0.
            `emergency_limit_mw` holds after an outage; NaN, the default, means `limit_mw`. The
            angle of the from-bus less that of the to-bus stays between `min_angle_deg` and
            `max_angle_deg`, which are infinite by default. A line may stand for several equal
            `circuits` (1 by default), with their joint reactance and limits. An outage takes one.
        generators: `bus`, `pmax_mw` and `energy_price` ($/MWh) are required. By default `pmin_mw`,
            `quadratic_price` ($/MW²h) and `fixed_cost` ($/h) are 0, `reserve_eligible` is true, and
            `reserve_price` ($/MWh) is NaN, which leaves it to `Prices.reserve_factor`.
        cost_curves: The points (MW, $/h) of a convex, piecewise-linear cost, for each generator
            that has one, by its name. The first and last segments extend beyond the points. A price
            may fall only by rounding: no segment, extended, may pass above a point by over 0.01 %
            of the largest cost among that point and the segment's ends. If the price falls by over
            5 % anywhere, that allowance is 0.0001 %.
        links: The DC links. A link takes p, between `pmin_mw` and `pmax_mw`, from its `from_bus`,
            and delivers p − `loss_mw` − `loss_share`·p at its `to_bus`. A negative `pmin_mw` lets
            the flow reverse. Its `energy_price`, `quadratic_price` and `fixed_cost` price p like a
            generator's. Only the buses and `pmax_mw` are required; the rest are 0 by default.
            A link may also have the `ramp_up_mw`, `ramp_down_mw` and `output_before_mw` of a unit.
        units: What ties a generator's periods together, by its name. `ramp_up_mw` and
            `ramp_down_mw` are in MW per hour. A `committable` unit may be switched off. By default
            that is one with a `start_cost`, `stop_cost`, `min_up_hours` or `min_down_hours`. It
            makes at most `start_ramp_mw` in its first period and `stop_ramp_mw` in its last: by
            default one period's ramp, or its pmin if that is more. `up_hours_before`,
            `down_hours_before` and `output_before_mw` give its past, which is otherwise open. It
            was either up or down, so only one of the two times may be above 0.
        storage: `bus`, `discharge_mw` and `capacity_mwh` are required, and each row becomes a
            generator too. By default `charge_mw` is `discharge_mw`, `initial_mwh` is half the
            capacity, and `final_mwh`, the least at a horizon's end, is `initial_mwh`. The storage
            must be able to hold both. If it is `cyclic`, the plan chooses one level for both.
            `efficiency_in` and `efficiency_out` are 1 by default. The rest are 0: `least_mwh`,
            `standing_loss` (a share per hour), `inflow_mw`, and the prices per MWh
            `discharge_price`, `charge_price`, `spill_price` (of inflow) and `holding_price` (for
            each hour).
        ac_buses: This table and the next two are only for AC, which checks their values. They
            need a row for each bus, line and generator. `demand_mvar` belongs to the nominal
            `demand_mw`, and follows it. At 1 per unit, shunts inject `shunt_mvar`, and draw
            `conductance_mw` on top of `shunt_mw`. All three are 0 by default. The voltage stays
            from `min_voltage_pu` to `max_voltage_pu`. A `reference` bus has the angle 0.
        ac_lines: `resistance` is required. The total `charging` and `conductance` to ground are 0
            by default. All three are per unit on 100 MVA. `tap` is the ratio at the from-bus, 1 by
            default. A `reactance` here takes the place of the line's own, divided by its tap. The
            rating of a line that is `rated_by_current` is in MVA at 1 per unit, and grows with the
            voltage.
        ac_generators: `qmin_mvar` and `qmax_mvar` are required. In a power flow, a generator holds
            its bus at its `voltage_pu`. Without one, it gives `output_mvar`, 0 by default. A row of
            another name that has a `bus` is a source of reactive power alone, such as a condenser.

    Examples:
        ```python
        network = Network(
            buses=pd.DataFrame({"demand_mw": [0, 80]}, ["west", "east"]),
            lines=pd.DataFrame({"from_bus": "west", "to_bus": "east", "reactance": 0.1}, ["L1"]),
            generators=pd.DataFrame({"bus": "west", "pmax_mw": 150, "energy_price": 20}, ["G1"]),
        )
        print(RobustOPF(System(network)).solve().lines)
        ```
    """

    buses: pd.DataFrame
    lines: pd.DataFrame
    generators: pd.DataFrame
    cost_curves: Mapping[str, Any] = field(default_factory=dict)
    links: pd.DataFrame = field(default_factory=pd.DataFrame)
    units: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    storage: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    ac_buses: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    ac_lines: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    ac_generators: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)

    def __post_init__(self) -> None:
        buses = checked_table(self.buses, "bus", None)
        check_bus_count(len(buses))
        lines = checked_table(self.lines, "line", buses.index)
        generators = checked_table(self.generators, "generator", buses.index)
        storage = _storage(self.storage, buses.index)
        generators = _with_storage(generators, storage, buses.index)
        links = checked_table(self.links, "link", buses.index)
        _check_lines(lines)
        _check_units(generators, "generator")
        _check_units(links, "link")
        refuse(generators.reserve_price < 0, "reserve_price of generator {} is negative.")
        curves = {}
        for name, curve in self.cost_curves.items():
            if str(name) not in generators.index:
                raise unknown("generator", name, generators.index, "cost_curves")
            curves[str(name)] = convex_curve(f"generator {name}", curve)
        vars(self).update(buses=buses, lines=lines, generators=generators, links=links)
        units = _units(self.units, generators.index)
        vars(self).update(cost_curves=curves, units=units, storage=storage)
        for name, kind in AC_TABLES.items():
            vars(self)[name] = _named(getattr(self, name), kind)

    def __repr__(self) -> str:
        sizes = len(self.buses), len(self.lines), len(self.generators)
        links = f", {len(self.links)} links" if len(self.links) else ""
        return "Network({} buses, {} lines, {} generators{})".format(*sizes, links)

    def ptdf(self, lines: Any = None) -> pd.DataFrame:
        """The power transfer distribution factors, with a column for each bus.

        An entry is the MW of flow on a line for each MW sent from that bus to the first bus of its
        island.

        Args:
            lines: A list of the names of the lines to give a row for; by default, all.
        """
        names = self.lines.index if lines is None else pd.Index(lines)
        check_known("line", names, self.lines.index)
        power_flow = PowerFlow(self.buses.index, self.lines)
        rows = [power_flow.row(k) for k in self.lines.index.get_indexer(names)]
        table = np.reshape(rows, (len(names), len(self.buses)))
        return pd.DataFrame(table, index=names, columns=self.buses.index)


def _named(given: Any, kind: str) -> pd.DataFrame:
    """A copy with text names, if all its columns are known."""
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"The {kind} table must be a DataFrame, not {type(given).__name__}.")
    names = pd.Index([label(name) for name in given.index], name=kind, dtype=object)
    if names.has_duplicates:
        raise InputError(f"More than one {kind} is named {listing(names[names.duplicated()])}.")
    for column in given.columns:
        if column not in _COLUMNS[kind] and not (kind == "bus" and column in LABELS):
            raise unknown("column", column, _COLUMNS[kind], f"The {kind} table")
    return given.set_axis(names).copy()


def checked_table(given: Any, kind: str, buses: pd.Index | None) -> pd.DataFrame:
    """A copy with text names, every column present, and every cell of the right type."""
    given = _named(given, kind)
    names, labels = given.index, [column for column in LABELS if column in given]
    table = pd.DataFrame(index=names)
    for column, default in _COLUMNS[kind].items():
        if column not in given and default is _REQUIRED and len(names):
            raise InputError(f"The {kind} table needs the column {column!r}.")
        cells = given[column].to_numpy() if column in given else np.full(len(names), default)
        if kind in ("unit", "storage") and default is not _REQUIRED:  # Most cells are empty.
            cells = np.where(pd.isna(cells), default, cells)
        if buses is not None and column.endswith("bus"):
            table[column] = _bus_names(pd.Series(cells, names), f"{column} of {kind}", buses)
        else:
            table[column] = _numbers(pd.Series(cells, names), column, kind, default is np.nan)
    for column in labels:
        table[column] = np.array(["" if pd.isna(c) else label(c) for c in given[column]], object)
    return table


def _units(given: Any, generators: pd.Index) -> pd.DataFrame:
    units = checked_table(given, "unit", None)
    check_known("generator", units.index, generators, "The unit table")
    refuse(
        (units.up_hours_before > 0) & (units.down_hours_before > 0),
        "Unit {} has both up_hours_before and down_hours_before above 0, but it was either on or "
        "off. Keep only one of them.",
    )
    of_commitment = units[["start_cost", "stop_cost", "min_up_hours", "min_down_hours"]]
    committable = units.committable.fillna(1.0 * (of_commitment != 0).any(axis=1))
    return units.assign(committable=committable.astype(bool))


def _storage(given: Any, buses: pd.Index) -> pd.DataFrame:
    storage = checked_table(given, "storage", buses)
    half = storage.capacity_mwh.where(np.isfinite(storage.capacity_mwh), 0) / 2
    initial = storage.initial_mwh.fillna(np.maximum(half, storage.least_mwh))
    return storage.assign(
        charge_mw=storage.charge_mw.fillna(storage.discharge_mw),
        initial_mwh=initial,
        final_mwh=storage.final_mwh.fillna(initial),
    )


def _with_storage(generators: pd.DataFrame, storage: pd.DataFrame, buses: pd.Index) -> pd.DataFrame:
    """A storage stays at 0 MW until a horizon keeps count of its energy."""
    elsewhere = generators.bus.reindex(storage.index).fillna(storage.bus) != storage.bus
    refuse(elsewhere, "Storage {} has the name of a generator at another bus. Rename it.")
    new = storage.loc[~storage.index.isin(generators.index), ["bus"]]
    if not len(new):
        return generators
    added = checked_table(new.assign(pmax_mw=0.0, energy_price=0.0), "generator", buses)
    return pd.concat([generators, added]) if len(generators) else added


def label(name: Any) -> str:
    """A name as text; the bus number 7.0 is '7'."""
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)


def _bus_names(cells: pd.Series, what: str, buses: pd.Index) -> pd.Series:
    cells = cells.map(label).astype(object)
    for name, bus in cells[~cells.isin(buses)].items():
        raise unknown("bus", bus, buses, f"{what} {name}")
    return cells


def _numbers(cells: pd.Series, column: str, kind: str, may_be_empty: bool) -> pd.Series:
    values = pd.to_numeric(cells, errors="coerce").astype(float)
    if column in _UNLIMITED:
        values = values.mask(values * np.sign(_UNLIMITED[column]) >= LARGEST, _UNLIMITED[column])
    fine = (values.abs() <= LARGEST) | (values == _UNLIMITED.get(column))
    if column in _FLAGS:
        fine = values.isin([0, 1])
    if may_be_empty:
        fine |= cells.isna()
    for name, cell in cells[~fine].items():
        need = "true or false" if column in _FLAGS else "a finite number"
        raise InputError(f"{column} of {kind} {name} must be {need}, not {cell}.")
    return values.astype(bool) if column in _FLAGS and not may_be_empty else values


def refuse(rows: pd.Series, message: str) -> None:
    if rows.any():
        raise InputError(message.format(listing(rows.index[rows].unique())))


def check_known(kind: str, names: Iterable[str], known: pd.Index, where: str = "") -> None:
    for name in names:
        if name not in known:
            raise unknown(kind, name, known, where)


def check_bus_count(count: int) -> None:
    if not 0 < count <= MAX_BUSES:
        raise InputError(f"A network has 1 to {MAX_BUSES:,} buses, not {count:,}.")


def _check_lines(lines: pd.DataFrame) -> None:
    refuse(
        lines.reactance.abs() < LEAST_REACTANCE,
        "Line {} has zero reactance, so its flow is undefined. Merge its buses, or give it a small "
        "reactance.",
    )
    refuse(lines.circuits < 1, "circuits of line {} must be at least 1.")
    for column in ("limit_mw", "emergency_limit_mw"):
        refuse(lines[column] <= 0, column + " of line {} must be positive; use inf for no limit.")
    refuse(
        lines.min_angle_deg >= lines.max_angle_deg,
        "min_angle_deg of line {} must be below its max_angle_deg.",
    )


def _check_units(units: pd.DataFrame, kind: str) -> None:
    refuse(units.pmin_mw > units.pmax_mw, kind.capitalize() + " {} has pmin above pmax.")
    refuse(
        units.quadratic_price < 0,
        f"The cost of {kind} {{}} is not convex: its quadratic coefficient is negative.",
    )
