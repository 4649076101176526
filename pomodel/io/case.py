"""A MATPOWER case as it stands in a file, whichever format that has, and its checked tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pomodel.checks import LARGEST
from pomodel.errors import InputError, unknown
from sensitivity.sparse import Array

MAX_FILE_MB = 100
MAX_CELLS = 20_000_000
"""In one table. A network of 100,000 buses has about 3 million in its largest."""

COLUMNS = {
    "bus": {"BUS_I": 1, "BUS_TYPE": 2, "PD": 3, "GS": 5},
    "gen": {"GEN_BUS": 1, "GEN_STATUS": 8, "PMAX": 9, "PMIN": 10},
    "branch": {
        "F_BUS": 1,
        "T_BUS": 2,
        "BR_X": 4,
        "RATE_A": 6,
        "TAP": 9,
        "SHIFT": 10,
        "BR_STATUS": 11,
    },
    "dcline": {
        "F_BUS": 1,
        "T_BUS": 2,
        "BR_STATUS": 3,
        "PMIN": 10,
        "PMAX": 11,
        "LOSS0": 16,
        "LOSS1": 17,
    },
}
"""The columns that a DC OPF needs, counted from 1. Versions 1 and 2 agree on them."""

EMERGENCY_COLUMNS = {"RATE_B": 7, "RATE_C": 8}
ANGLE_COLUMNS = {"ANGMIN": 12, "ANGMAX": 13}
"""Further columns of `branch`. A plain DC OPF can do without them."""

REFERENCE, ISOLATED = 3, 4
"""The types of a reference bus, and of a bus that is out of service."""

_UNLIMITED = {"RATE_A": np.inf, "PMAX": np.inf, "PMIN": -np.inf}
_UNLIMITED |= {"ANGMAX": np.inf, "ANGMIN": -np.inf}


@dataclass(frozen=True)
class Unknown:
    """A value that could not be read. That is an error only if the network depends on it."""

    message: str


Value = Array | Unknown


@dataclass(frozen=True, eq=False)
class Case:
    """Matrices by field name.

    A text file also gives the line of each of their rows, and by table and column number the
    reason for each column that is NaN because code sets it.
    """

    fields: Mapping[str, Value]
    row_lines: Mapping[str, Sequence[int]] = field(default_factory=dict)
    blanked: Mapping[str, Mapping[int, Unknown]] = field(default_factory=dict)

    def place(self, table: str, row: int) -> str:
        lines = self.row_lines.get(table, ())
        line = f"line {lines[row]}, " if row < len(lines) else ""
        return f"{line}{table} row {row + 1}"

    def holds(self, name: str) -> bool:
        """Whether the field is there and not empty. It may be a struct with fields of its own."""
        values = [value for key, value in self.fields.items() if key.partition(".")[0] == name]
        return any(isinstance(value, Unknown) or value.size > 0 for value in values)

    def matrix(self, name: str) -> Array:
        value = self.fields.get(name)
        if isinstance(value, Unknown):
            raise InputError(value.message)
        if value is None:
            raise InputError(
                f"it has no mpc.{name}. A MATPOWER case needs baseMVA, bus, gen, branch and "
                "gencost."
            )
        return np.asarray(value, dtype=float)

    def table(self, name: str, columns: Mapping[str, int] | None = None) -> pd.DataFrame:
        """The given columns, by default those that a DC OPF needs. Rows count from 0."""
        matrix, columns = self.matrix(name), columns or COLUMNS[name]
        width = max(columns.values())
        if not matrix.size:
            matrix = np.zeros((0, width))
        if matrix.shape[1] < width:
            raise InputError(
                f"{self.place(name, 0)}: the table has {matrix.shape[1]} columns, but needs at "
                f"least {width}. Add the missing ones."
            )
        return pd.DataFrame({column: matrix[:, k - 1] for column, k in columns.items()})

    def in_service(self, name: str, status: str, ends: list[str]) -> pd.DataFrame:
        """The rows that are switched on, and whose buses, in the columns `ends`, are too."""
        table, bus = self.table(name), self.table("bus")
        self.check_finite(name, table[[status]])
        if name == "branch":
            self.refuse(name, ~table[status].isin([0, 1]), "the status (column 11) must be 0 or 1.")
        table = table[table[status] > 0]
        for end in ends:
            for row, number in table[end][~table[end].isin(bus.BUS_I)].items():
                raise unknown("bus", f"{number:.15g}", bus_names(bus.BUS_I), self.place(name, row))
            table = table[table[end].isin(bus.BUS_I[bus.BUS_TYPE != ISOLATED])]
        self.check_finite(name, table.drop(columns=ends))
        return table

    def refuse(self, table: str, wrong: pd.Series, message: str) -> None:
        """Name the first wrong row; {} in the message is its number."""
        if wrong.any():
            row = int(wrong.idxmax())
            more = f" Rows with this fault: {wrong.sum():,}." if wrong.sum() > 1 else ""
            raise InputError(f"{self.place(table, row)}: {message.format(row + 1)}{more}")

    def check_finite(self, name: str, table: pd.DataFrame) -> None:
        """Every cell is a number. A limit may be infinite, on the side where that means none."""
        for column, cells in table.items():
            endless = cells * np.sign(_UNLIMITED.get(column, np.nan)) > 0
            wrong = ~((cells.abs() <= LARGEST) | endless)
            if not wrong.any():
                continue
            number = (COLUMNS[name] | ANGLE_COLUMNS)[column]
            if cause := self.blanked.get(name, {}).get(number):
                raise InputError(cause.message)
            need = f"must be a number within ±{LARGEST:g}, not {cells[wrong].iloc[0]:g}."
            self.refuse(name, wrong, f"{column} (column {number}) {need}")


def bus_names(numbers: pd.Series) -> list[str]:
    return [str(int(number)) for number in numbers]
