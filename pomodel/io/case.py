"""A MATPOWER case as it stands in a file, whichever format that has, and its checked tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pomodel.checks import LARGEST
from pomodel.errors import InputError, unknown
from sensitivity.core import Array

MAX_FILE_MB = 100
MAX_CELLS = 20_000_000
"""In one table. A network of 100,000 buses has about 3 million in its largest."""

PQ = 1
PV = 2
REFERENCE = 3
ISOLATED = 4


def number_names(names: str, first: int = 1) -> dict[str, int]:
    return {name: k for k, name in enumerate(names.split(), first)}


COLUMNS = {
    "bus": number_names("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | number_names("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "gen": number_names("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | number_names("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | number_names("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "branch": number_names("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | number_names("PF QF PT QT MU_SF MU_ST", 14)
    | number_names("ANGMIN ANGMAX", 12)
    | number_names("MU_ANGMIN MU_ANGMAX", 20),
    "dcline": number_names("F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX")
    | number_names("QMINF QMAXF QMINT QMAXT LOSS0 LOSS1", 12)
    | number_names("MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT", 18),
}
"""Each table's columns, counted from 1, in the order in which MATPOWER's idx_* return them."""

DC_COLUMNS = {
    "bus": ["BUS_I", "BUS_TYPE", "PD", "GS"],
    "gen": ["GEN_BUS", "GEN_STATUS", "PMAX", "PMIN"],
    "branch": ["F_BUS", "T_BUS", "BR_X", "RATE_A", "TAP", "SHIFT", "BR_STATUS"],
    "dcline": ["F_BUS", "T_BUS", "BR_STATUS", "PMIN", "PMAX", "LOSS0", "LOSS1"],
}
"""The columns that a plain DC OPF needs. Versions 1 and 2 of the format agree on them."""

_UNLIMITED_SIDE = {"RATE_A": 1, "PMAX": 1, "ANGMAX": 1, "PMIN": -1, "ANGMIN": -1}


@dataclass(frozen=True)
class Unknown:
    """A value that could not be read. That is an error only if the network depends on it."""

    message: str


Value = Array | Unknown


@dataclass(frozen=True, eq=False)
class Case:
    """The fields of a case.

    Attributes:
        fields: The matrices, by name.
        row_lines: For each table of a text file, the line of each row.
        blanked: By table and column number, the reason for each column that is NaN because code
            sets it.
    """

    fields: Mapping[str, Value]
    row_lines: Mapping[str, Sequence[int]] = field(default_factory=dict)
    blanked: Mapping[str, Mapping[int, Unknown]] = field(default_factory=dict)

    def place(self, table: str, row: int) -> str:
        lines = self.row_lines.get(table, ())
        line = f"line {lines[row]}, " if row < len(lines) else ""
        return f"{line}{table} row {row + 1}"

    def holds(self, name: str) -> bool:
        """Return whether a field is there and not empty. It may be a struct of further fields."""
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

    def table(self, name: str) -> pd.DataFrame:
        """Return a table under MATPOWER's names for its columns. Rows count from 0."""
        matrix = self.matrix(name)
        width = max(COLUMNS[name][column] for column in DC_COLUMNS[name])
        if not matrix.size:
            matrix = np.zeros((0, width))
        if matrix.shape[1] < width:
            raise InputError(
                f"{self.place(name, 0)}: the table has {matrix.shape[1]} columns, but needs at "
                f"least {width}. Add the missing ones."
            )
        return name_columns(matrix, COLUMNS[name])

    def in_service(self, name: str, status: str, ends: list[str]) -> pd.DataFrame:
        """Return the rows that are switched on, and whose buses, in the columns `ends`, are too."""
        table = self.table(name)
        bus = self.table("bus")
        self.check_finite(name, table[[status]])
        if name == "branch":
            self.refuse(name, ~table[status].isin([0, 1]), "the status (column 11) must be 0 or 1.")
        table = table[table[status] > 0]
        for end in ends:
            for row, number in table[end][~table[end].isin(bus.BUS_I)].items():
                raise unknown("bus", f"{number:.15g}", bus_names(bus.BUS_I), self.place(name, row))
            table = table[table[end].isin(bus.BUS_I[bus.BUS_TYPE != ISOLATED])]
        self.check_finite(name, table[DC_COLUMNS[name]].drop(columns=ends))
        return table

    def refuse(self, table: str, is_wrong: pd.Series, message: str) -> None:
        """Raise an error that names the first wrong row. A {} in the message is its number."""
        if is_wrong.any():
            row = int(is_wrong.idxmax())
            more = f" Rows with this fault: {is_wrong.sum():,}." if is_wrong.sum() > 1 else ""
            raise InputError(f"{self.place(table, row)}: {message.format(row + 1)}{more}")

    def check_finite(self, name: str, table: pd.DataFrame) -> None:
        """Refuse any cell that is no number. A limit may be infinite where that means none."""
        for column, cells in table.items():
            may_be_infinite = cells * _UNLIMITED_SIDE.get(column, np.nan) > 0
            is_wrong = ~((cells.abs() <= LARGEST) | may_be_infinite)
            if not is_wrong.any():
                continue
            number = COLUMNS[name][column]
            if number in self.blanked.get(name, {}):
                raise InputError(self.blanked[name][number].message)
            needed = f"must be a number within ±{LARGEST:g}, not {cells[is_wrong].iloc[0]:g}."
            self.refuse(name, is_wrong, f"{column} (column {number}) {needed}")


def name_columns(matrix: Array, columns: Mapping[str, int]) -> pd.DataFrame:
    """Pick columns by their numbers, counted from 1. One that the matrix lacks is NaN."""
    table = pd.DataFrame(matrix).reindex(columns=[number - 1 for number in columns.values()])
    return table.set_axis(list(columns), axis=1)


def bus_names(numbers: pd.Series) -> list[str]:
    return [str(int(number)) for number in numbers]
