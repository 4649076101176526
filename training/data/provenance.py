"""What is known of a history beyond its table. Each part of the history keeps all of it."""

from typing import NamedTuple

import pandas as pd


class Provenance(NamedTuple):
    """Where a history's rows came from.

    Attributes:
        issued: When the forecasts were made, by the start of their period, if the files say so.
        unread: The files' columns that may change the grid, but were not read for lack of a
            network. Their names are in lower case.
        copies: The `key` of each row that repeats another or is repeated, with the number of the
            `group` of rows that it shares values with. A row may be in several groups.
        period_seconds: The length of a period, for rows whose times do not show it.
    """

    issued: pd.Series | None = None
    unread: frozenset[str] = frozenset()
    copies: pd.DataFrame | None = None
    period_seconds: float | None = None
