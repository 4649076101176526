"""Bring a table's demand to one form: a total, or a column for each bus."""

import pandas as pd

from cases.histories.checks.plausibility import check_total
from cases.histories.header import FORECAST_DEMAND, Wanted
from cases.histories.table import Origin
from pomodel.errors import warn


def has_demand(columns: list[str], wanted: Wanted) -> bool:
    return any(name not in wanted.names and wanted.includes(name) for name in columns)


def with_one_demand(table: pd.DataFrame, wanted: Wanted, origin: Origin) -> pd.DataFrame:
    """Also puts the columns in their usual order."""
    others = [name for name in table if name.startswith("demand_") and name not in wanted.names]
    by_bus = [name for name in others if name != FORECAST_DEMAND]
    if by_bus and "demand" in table:
        check_total(table["demand"], table[by_bus], origin)
    if not by_bus and "demand" not in table and FORECAST_DEMAND in others:
        warn(
            f"{origin.name}: demand_forecast serves as the demand, since it is what is known ahead."
        )
        table = table.rename(columns={FORECAST_DEMAND: "demand"})
    order = ["time", *(by_bus or ["demand"]), *wanted.names]
    return table[[name for name in dict.fromkeys(order) if name in table]]
