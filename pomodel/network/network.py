"""A grid as tables, checked once."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pomodel.checks import LARGEST, set_frozen
from pomodel.errors import InputError, listing, unknown, warn
from pomodel.network.changes import EarlierSolve, Snapshots
from pomodel.network.costs import convex_curve
from pomodel.network.energy_limits import EnergyLimit
from pomodel.network.ptdf import PowerFlow

MAX_BUSES = 100_000
MIN_REACTANCE = 1e-12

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
"""The columns of each kind of table, with their defaults. A NaN default allows empty cells."""

AC_TABLES = {"ac_buses": "AC bus", "ac_lines": "AC line", "ac_generators": "AC generator"}
UNIT_COLUMNS = list(_COLUMNS["unit"])
STORAGE_COLUMNS = list(_COLUMNS["storage"])
_FLAGS = ("reserve_eligible", "cyclic", "committable", "reference", "rated_by_current")
_UNLIMITED = {
    **dict.fromkeys(["limit_mw", "emergency_limit_mw", "max_angle_deg", "pmax_mw"], np.inf),
    **dict.fromkeys(["ramp_up_mw", "ramp_down_mw", "charge_mw", "discharge_mw"], np.inf),
    **dict.fromkeys(["min_angle_deg", "pmin_mw", "least_mwh", "final_mwh"], -np.inf),
    **dict.fromkeys(["capacity_mwh", "max_voltage_pu", "qmax_mvar"], np.inf),
    "qmin_mvar": -np.inf,
}
"""The columns that hold a limit, each with the value that means no limit."""


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Buses, lines, generators and DC links, each a DataFrame indexed by name.

    The tables are checked and copied, and every name becomes text. A generator's output p costs

        fixed_cost + energy_price·p + quadratic_price·p²

    in $/h, plus its cost curve if it has one. A column's name ends in its unit, such as `_mw` or
    `_deg`. Each island that no line joins to the rest must balance by itself, with its links.

    The attributes from `nameplate_mw` on hold what a file says beyond the tables. The readers set
    them, in forms that are internal, and a network that is made by hand needs none of them.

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
        units: The intertemporal data of a generator, by its name. `ramp_up_mw` and
            `ramp_down_mw` are in MW per hour. A `committable` unit may be switched off. By default
            that is one with a `start_cost`, `stop_cost`, `min_up_hours` or `min_down_hours`. It
            makes at most `start_ramp_mw` in its first period and `stop_ramp_mw` in its last: by
            default one period's ramp, or its pmin if that is more. `up_hours_before`,
            `down_hours_before` and `output_before_mw` give its initial state, which is otherwise
            open. It was either up or down, so only one of the two times may be above 0.
        storage: `bus`, `discharge_mw` and `capacity_mwh` are required, and each row becomes a
            generator too. By default `charge_mw` is `discharge_mw`, `initial_mwh` is half the
            capacity, and `final_mwh`, the minimum at a horizon's end, is `initial_mwh`. The storage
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
        nameplate_mw: The size of each plant whose `pmax_mw` is only its output in one period.
        embedded: The bus and the MW of each fixed generator that `demand_mw` is net of. The same MW
            are in `shunt_mw`, so that it counts once. If the generator is removed, they go back to
            the demand.
        kinds: "wind" or "solar", for each generator that is known to be one.
        snapshots: The series of a network with several snapshots, unless one was chosen.
        pinned: The position of the snapshot that was chosen for all periods, if one was.
        weight: The weight in the objective of the snapshot that the tables show.
        step_hours: The usual length of a snapshot.
        status: 1 or 0 for each committable generator that must be on or off in all snapshots.
        earlier_solve: The results of a solve that the network came with.
        energy_limits: The limits on totals over all snapshots.
        netted_units: The units whose ramps in a start and in a stop are as PyPSA states them.
        opening_mwh: The initial levels of storage that are what is left after the first period's
            standing loss, as PyPSA states them. Any other `initial_mwh` is the level before it.
        no_horizon: Why no horizon can be planned, if none can.
        no_ac: What AC cannot model, if the network has any such part.
        no_ac_opf: What only the AC OPF cannot model, if the network has any such part.
        no_outages: Why the network cannot be secured against outages, if it cannot.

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
    _: KW_ONLY
    units: pd.DataFrame = field(default_factory=pd.DataFrame)
    storage: pd.DataFrame = field(default_factory=pd.DataFrame)
    ac_buses: pd.DataFrame = field(default_factory=pd.DataFrame)
    ac_lines: pd.DataFrame = field(default_factory=pd.DataFrame)
    ac_generators: pd.DataFrame = field(default_factory=pd.DataFrame)
    nameplate_mw: Mapping[str, float] = field(default_factory=dict)
    embedded: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    kinds: Mapping[str, str] = field(default_factory=dict)
    snapshots: Snapshots | None = None
    pinned: int | None = None
    weight: float = 1.0
    step_hours: float = 1.0
    status: Mapping[str, float] = field(default_factory=dict)
    earlier_solve: EarlierSolve | None = None
    energy_limits: tuple[EnergyLimit, ...] = ()
    netted_units: tuple[str, ...] = ()
    opening_mwh: Mapping[str, float] = field(default_factory=dict)
    no_horizon: str | None = None
    no_ac: str | None = None
    no_ac_opf: str | None = None
    no_outages: str | None = None

    def __post_init__(self) -> None:
        buses = complete_table(self.buses, "bus")
        check_bus_count(len(buses))
        lines = complete_table(self.lines, "line", buses.index)
        generators = complete_table(self.generators, "generator", buses.index)
        storage = _complete_storage(self.storage, buses.index)
        generators = _add_storage(generators, storage, buses.index)
        links = complete_table(self.links, "link", buses.index)
        _check_lines(lines)
        _check_offers(generators, "generator")
        _check_offers(links, "link")
        refuse(generators.reserve_price < 0, "reserve_price of generator {} is negative.")
        set_frozen(
            self,
            buses=buses,
            lines=lines,
            generators=generators,
            cost_curves=_check_curves(self.cost_curves, generators.index),
            links=links,
            units=complete_units(self.units, generators.index),
            storage=storage,
            ac_buses=_copy_table(self.ac_buses, "AC bus"),
            ac_lines=_copy_table(self.ac_lines, "AC line"),
            ac_generators=_copy_table(self.ac_generators, "AC generator"),
        )
        self._restore_gross_demand()

    def _restore_gross_demand(self) -> None:
        """Add the output of each embedded generator that has been removed to its bus's demand."""
        remaining = {}
        for name, (bus, mw) in self.embedded.items():
            if name in self.generators.index:
                remaining[name] = (bus, mw)
            elif bus in self.buses.index:
                self.buses.loc[bus, "demand_mw"] += mw
                self.buses.loc[bus, "shunt_mw"] -= mw
        set_frozen(self, embedded=remaining)

    def __repr__(self) -> str:
        sizes = f"{len(self.buses)} buses, {len(self.lines)} lines"
        links = f", {len(self.links)} links" if len(self.links) else ""
        return f"Network({sizes}, {len(self.generators)} generators{links})"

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


def label(name: Any) -> str:
    """Return a name as text, so that the bus number 7.0 is '7'."""
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)


def describe(rows: pd.Series, message: str) -> str | None:
    """Put the names of the rows that are true at the {} of a message. None if there are none."""
    if not rows.any():
        return None
    return message.replace("{}", listing(rows.index[rows].unique()))


def refuse(rows: pd.Series, message: str) -> None:
    """Raise an `InputError` if any row is true, with their names at the {} of the message."""
    text = describe(rows, message)
    if text:
        raise InputError(text)


def warn_of(rows: pd.Series, message: str) -> None:
    """Give a `DataWarning` if any row is true, with their names at the {} of the message."""
    text = describe(rows, message)
    if text:
        warn(text)


def check_known(kind: str, names: Iterable[str], known: pd.Index, where: str = "") -> None:
    for name in names:
        if name not in known:
            raise unknown(kind, name, known, where)


def check_bus_count(count: int) -> None:
    if not 0 < count <= MAX_BUSES:
        raise InputError(f"A network has 1 to {MAX_BUSES:,} buses, not {count:,}.")


def complete_table(given: Any, kind: str, buses: pd.Index | None = None) -> pd.DataFrame:
    """Return a checked copy of a table, with every column present and of the right type."""
    given = _copy_table(given, kind)
    names = given.index
    columns = {}
    for column, default in _COLUMNS[kind].items():
        if column not in given and default is _REQUIRED and len(names):
            raise InputError(f"The {kind} table needs the column {column!r}.")
        cells = given[column].to_numpy() if column in given else np.full(len(names), default)
        if kind in ("unit", "storage") and default is not _REQUIRED:  # Most cells are empty.
            cells = np.where(pd.isna(cells), default, cells)
        if buses is not None and column.endswith("bus"):
            columns[column] = _to_buses(pd.Series(cells, names), f"{column} of {kind}", buses)
        else:
            columns[column] = _to_numbers(pd.Series(cells, names), column, kind)
    for column in LABELS:
        if column in given:
            texts = ["" if pd.isna(cell) else label(cell) for cell in given[column]]
            columns[column] = np.array(texts, dtype=object)
    return pd.DataFrame(columns, names)


def _copy_table(given: Any, kind: str) -> pd.DataFrame:
    """Copy a table with its names as text. Refuse repeated names and unknown columns."""
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"The {kind} table must be a DataFrame, not {type(given).__name__}.")
    names = pd.Index([label(name) for name in given.index], name=kind, dtype=object)
    if names.has_duplicates:
        raise InputError(f"More than one {kind} is named {listing(names[names.duplicated()])}.")
    for column in given.columns:
        if column not in _COLUMNS[kind] and not (kind == "bus" and column in LABELS):
            raise unknown("column", column, _COLUMNS[kind], f"The {kind} table")
    return given.set_axis(names).copy()


def _to_buses(cells: pd.Series, what: str, buses: pd.Index) -> pd.Series:
    cells = cells.map(label).astype(object)
    for name, bus in cells[~cells.isin(buses)].items():
        raise unknown("bus", bus, buses, f"{what} {name}")
    return cells


def _to_numbers(cells: pd.Series, column: str, kind: str) -> pd.Series:
    values = pd.to_numeric(cells, errors="coerce").astype(float)
    is_flag = column in _FLAGS
    is_valid = values.isin([0, 1]) if is_flag else values.abs() <= LARGEST
    if column in _UNLIMITED:
        is_unlimited = values * np.sign(_UNLIMITED[column]) >= LARGEST
        values = values.mask(is_unlimited, _UNLIMITED[column])
        is_valid |= is_unlimited
    may_be_empty = _COLUMNS[kind][column] is np.nan
    if may_be_empty:
        is_valid |= cells.isna()
    for name, cell in cells[~is_valid].items():
        needed = "true or false" if is_flag else "a finite number"
        raise InputError(f"{column} of {kind} {name} must be {needed}, not {cell}.")
    return values.astype(bool) if is_flag and not may_be_empty else values


def complete_units(given: Any, generators: pd.Index) -> pd.DataFrame:
    """Return a checked table of units, in which each is known to be committable or not."""
    units = complete_table(given, "unit")
    check_known("generator", units.index, generators, "The unit table")
    refuse(
        (units.up_hours_before > 0) & (units.down_hours_before > 0),
        "Unit {} has both up_hours_before and down_hours_before above 0, but it was either on or "
        "off. Keep only one of them.",
    )
    commitment_data = units[["start_cost", "stop_cost", "min_up_hours", "min_down_hours"]]
    by_default = (commitment_data != 0).any(axis=1).astype(float)
    return units.assign(committable=units.committable.fillna(by_default).astype(bool))


def _complete_storage(given: Any, buses: pd.Index) -> pd.DataFrame:
    storage = complete_table(given, "storage", buses)
    half = storage.capacity_mwh.where(np.isfinite(storage.capacity_mwh), 0) / 2
    initial = storage.initial_mwh.fillna(np.maximum(half, storage.least_mwh))
    return storage.assign(
        charge_mw=storage.charge_mw.fillna(storage.discharge_mw),
        initial_mwh=initial,
        final_mwh=storage.final_mwh.fillna(initial),
    )


def _add_storage(generators: pd.DataFrame, storage: pd.DataFrame, buses: pd.Index) -> pd.DataFrame:
    """Give each storage a generator, which stays at 0 MW until a horizon counts its energy."""
    elsewhere = generators.bus.reindex(storage.index).fillna(storage.bus) != storage.bus
    refuse(elsewhere, "Storage {} has the name of a generator at another bus. Rename it.")
    new = storage.loc[~storage.index.isin(generators.index), ["bus"]]
    if not len(new):
        return generators
    added = complete_table(new.assign(pmax_mw=0.0, energy_price=0.0), "generator", buses)
    return pd.concat([generators, added]) if len(generators) else added


def _check_lines(lines: pd.DataFrame) -> None:
    refuse(
        lines.reactance.abs() < MIN_REACTANCE,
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


def _check_offers(table: pd.DataFrame, kind: str) -> None:
    refuse(table.pmin_mw > table.pmax_mw, kind.capitalize() + " {} has pmin above pmax.")
    refuse(
        table.quadratic_price < 0,
        f"The cost of {kind} {{}} is not convex: its quadratic coefficient is negative.",
    )


def _check_curves(given: Mapping[str, Any], generators: pd.Index) -> dict[str, Any]:
    check_known("generator", map(str, given.keys()), generators, "cost_curves")
    return {str(name): convex_curve(f"generator {name}", curve) for name, curve in given.items()}
