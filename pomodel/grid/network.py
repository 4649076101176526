"""A grid as tables, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pomodel.checks import LARGEST
from pomodel.errors import InputError, listing, unknown
from pomodel.grid.costs import convex_curve
from pomodel.grid.ptdf import PowerFlow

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
}
_UNLIMITED = {
    **dict.fromkeys(["limit_mw", "emergency_limit_mw", "max_angle_deg", "pmax_mw"], np.inf),
    **dict.fromkeys(["min_angle_deg", "pmin_mw"], -np.inf),
}


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Buses, lines, generators and DC links, each a DataFrame indexed by name.

    The tables are checked and copied, and every name becomes text. A generator's output p costs

        fixed_cost + energy_price·p + quadratic_price·p²

    in $/h, plus its cost curve if it has one.

    Attributes:
        buses: The nominal `demand_mw`, and `shunt_mw`, which is drawn in every context. Both are 0
            by default. A `zone`, `area` or `country` is kept as text, for `System.zones`.
        lines: `from_bus`, `to_bus` and `reactance` (per unit on 100 MVA, times any tap ratio) are
            required. By default `limit_mw` is inf and the phase shift `shift_deg` is 0.
            `emergency_limit_mw` holds after an outage; NaN, the default, means `limit_mw`. The
            angle of the from-bus less that of the to-bus stays between `min_angle_deg` and
            `max_angle_deg`, which are infinite by default. A line may stand for several equal
            `circuits`, with their joint reactance and limits. An outage then takes one of them.
        generators: `bus`, `pmax_mw` and `energy_price` ($/MWh) are required. By default `pmin_mw`,
            `quadratic_price` ($/MW²h) and `fixed_cost` ($/h) are 0, `reserve_eligible` is true, and
            `reserve_price` ($/MWh) is NaN, which makes it follow the energy price.
        cost_curves: The points (MW, $/h) of a convex, piecewise-linear cost, for each generator
            that has one.
        links: The DC links. A link takes p, between `pmin_mw` and `pmax_mw`, from its `from_bus`,
            and delivers p − loss_mw − loss_share·p at its `to_bus`. It has a generator's three
            columns of cost. Only the buses and `pmax_mw` are required; the rest are 0 by default.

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

    def __post_init__(self) -> None:
        buses = _table(self.buses, "bus", None)
        if not 0 < len(buses) <= MAX_BUSES:
            raise InputError(f"A network has 1 to {MAX_BUSES:,} buses, not {len(buses):,}.")
        lines = _table(self.lines, "line", buses.index)
        generators = _table(self.generators, "generator", buses.index)
        links = _table(self.links, "link", buses.index)
        _check_lines(lines)
        _check_units(generators, "generator")
        _check_units(links, "link")
        _refuse(generators.reserve_price < 0, "reserve_price of generator {} is negative.")
        curves = {}
        for name, curve in self.cost_curves.items():
            if str(name) not in generators.index:
                raise unknown("generator", name, generators.index, "cost_curves")
            curves[str(name)] = convex_curve(f"generator {name}", curve)
        vars(self).update(buses=buses, lines=lines, generators=generators, links=links)
        vars(self).update(cost_curves=curves)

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
        for name in names.difference(self.lines.index):
            raise unknown("line", name, self.lines.index)
        power_flow = PowerFlow(self.buses.index, self.lines)
        rows = [power_flow.row(k) for k in self.lines.index.get_indexer(names)]
        table = np.reshape(rows, (len(names), len(self.buses)))
        return pd.DataFrame(table, index=names, columns=self.buses.index)


def _table(given: Any, kind: str, buses: pd.Index | None) -> pd.DataFrame:
    """A copy with text names, every column present, and every cell of the right type."""
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"The {kind} table must be a DataFrame, not {type(given).__name__}.")
    names = pd.Index([label(name) for name in given.index], name=kind, dtype=object)
    if names.has_duplicates:
        raise InputError(f"More than one {kind} is named {listing(names[names.duplicated()])}.")
    labels = [column for column in LABELS if kind == "bus" and column in given]
    for column in given.columns:
        if column not in [*_COLUMNS[kind], *labels]:
            raise unknown("column", column, _COLUMNS[kind], f"The {kind} table")
    table = pd.DataFrame(index=names)
    for column, default in _COLUMNS[kind].items():
        if column not in given and default is _REQUIRED and len(names):
            raise InputError(f"The {kind} table needs the column {column!r}.")
        cells = given[column].to_numpy() if column in given else np.full(len(names), default)
        if buses is not None and column.endswith("bus"):
            table[column] = _bus_names(pd.Series(cells, names), f"{column} of {kind}", buses)
        else:
            table[column] = _numbers(pd.Series(cells, names), column, kind)
    for column in labels:
        table[column] = np.array(["" if pd.isna(c) else label(c) for c in given[column]], object)
    return table


def label(name: Any) -> str:
    """A name as text; the bus number 7.0 is '7'."""
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)


def _bus_names(cells: pd.Series, what: str, buses: pd.Index) -> pd.Series:
    cells = cells.map(label).astype(object)
    for name, bus in cells[~cells.isin(buses)].items():
        raise unknown("bus", bus, buses, f"{what} {name}")
    return cells


def _numbers(cells: pd.Series, column: str, kind: str) -> pd.Series:
    values = pd.to_numeric(cells, errors="coerce").astype(float)
    if column in _UNLIMITED:
        values = values.mask(values * np.sign(_UNLIMITED[column]) >= LARGEST, _UNLIMITED[column])
    fine = (values.abs() <= LARGEST) | (values == _UNLIMITED.get(column))
    if column in ("reserve_price", "emergency_limit_mw"):
        fine |= cells.isna()
    if column == "reserve_eligible":
        fine = values.isin([0, 1])
    for name, cell in cells[~fine].items():
        need = "true or false" if column == "reserve_eligible" else "a finite number"
        raise InputError(f"{column} of {kind} {name} must be {need}, not {cell}.")
    return values.astype(bool) if column == "reserve_eligible" else values


def _refuse(rows: pd.Series, message: str) -> None:
    if rows.any():
        raise InputError(message.format(listing(rows.index[rows])))


def _check_lines(lines: pd.DataFrame) -> None:
    _refuse(
        lines.reactance.abs() < LEAST_REACTANCE,
        "Line {} has zero reactance, so its flow is undefined. Merge its buses, or give it a small "
        "reactance.",
    )
    _refuse(lines.circuits < 1, "circuits of line {} must be at least 1.")
    for column in ("limit_mw", "emergency_limit_mw"):
        _refuse(lines[column] <= 0, column + " of line {} must be positive; use inf for no limit.")
    _refuse(
        lines.min_angle_deg >= lines.max_angle_deg,
        "min_angle_deg of line {} must be below its max_angle_deg.",
    )


def _check_units(units: pd.DataFrame, kind: str) -> None:
    _refuse(units.pmin_mw > units.pmax_mw, kind.capitalize() + " {} has pmin above pmax.")
    _refuse(
        units.quadratic_price < 0,
        f"The cost of {kind} {{}} is not convex: its quadratic coefficient is negative.",
    )
