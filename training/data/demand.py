"""Checks of a table's demand, which is a total or a column for each bus."""

from collections.abc import Collection, Iterable

import pandas as pd

from pomodel.errors import InputError, warn
from training.data.origin import Origin

FORECAST_DEMAND = "demand_forecast"
ACTUAL_DEMAND = "demand_actual"


def bus_columns(columns: Iterable[object], others: Collection[str]) -> list[str]:
    """The columns demand_<bus>. `others` are those of resources and covariates."""
    names = [str(column) for column in columns if column not in others]
    of_demand = [name for name in names if name.startswith("demand_")]
    return [name for name in of_demand if name not in (FORECAST_DEMAND, ACTUAL_DEMAND)]


def with_demand(table: pd.DataFrame, others: Collection[str], origin: Origin) -> pd.DataFrame:
    """The table with the forecast of demand as its demand, if it has no other."""
    has_demand = "demand" in table or bus_columns(table, others)
    if has_demand or FORECAST_DEMAND not in table or FORECAST_DEMAND in others:
        return table
    warn(f"{origin.name}: demand_forecast serves as the demand, since it is what is known ahead.")
    return table.rename(columns={FORECAST_DEMAND: "demand"})


def describe_unused_demand(origin: Origin) -> str:
    return (
        f"{origin.name}: demand_actual is not used. Demand counts as known, so no reserve covers "
        'its error. To cover it, add a resource with name = "demand" and kind = "demand".'
    )


def check_total(total: pd.Series, by_bus: pd.DataFrame, origin: Origin) -> None:
    """Refuse a total that differs from the sum of the buses by more than 0.5% plus 0.5 MW."""
    added = by_bus.sum(axis=1, skipna=False)
    rounding = 0.005 * by_bus.abs().sum(axis=1) + 0.5
    differs = (total - added).abs() > rounding
    if differs.any():
        k = differs.argmax()
        raise InputError(
            f"{origin.at(total.index[k])}: demand is {total.iloc[k]:g} MW, but the demand_<bus> "
            f"columns add up to {added.iloc[k]:g} MW. Keep either the total or the buses' columns."
        )
