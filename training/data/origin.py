"""Where a table came from, so that a message can name the place of a fault."""

from dataclasses import dataclass

import pandas as pd

from pomodel.errors import listing


@dataclass(frozen=True)
class Origin:
    """Names places in messages. `unit` is 'line' in a text file and 'row' elsewhere."""

    name: str
    unit: str = "row"

    def at(self, row: object, column: object = None) -> str:
        place = f"{self.name}, {self.unit} {row}"
        return place if column is None else f"{place}, column {column!r}"

    def rows(self, rows: pd.Index) -> str:
        return f"{self.unit}{'s' if len(rows) > 1 else ''} {listing(rows, 5)}"


GIVEN = Origin("The table")
"""A table that came from no reader."""
