"""A MATPOWER case as it stands in a file, whichever format that has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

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
}
"""The columns that a DC OPF needs, counted from 1. Versions 1 and 2 agree on them."""


@dataclass(frozen=True)
class Unknown:
    """A value that could not be read. That is an error only if the network depends on it."""

    message: str


Value = Array | Unknown


@dataclass(frozen=True, eq=False)
class Case:
    """Matrices by field name, and for a text file the line of each of their rows."""

    fields: Mapping[str, Value]
    row_lines: Mapping[str, Sequence[int]] = field(default_factory=dict)

    def place(self, table: str, row: int) -> str:
        lines = self.row_lines.get(table, ())
        line = f"line {lines[row]}, " if row < len(lines) else ""
        return f"{line}{table} row {row + 1}"
