"""Checks of a column's values: their unit and their range."""

import pandas as pd

from pomodel import Resource
from pomodel.errors import InputError, warn
from training.data.origin import Origin

SLACK = 0.1
"""Own use, overload and metering put output outside its range by at most this share of capacity."""

_ROUND_OFF = 1e-9
_PLACEHOLDERS = (-999, -9999, -99999)
_IF_MISSING = "If it marks a missing value, empty the cells, or list it in the study's missing."


def clip_output(values: pd.Series, resource: Resource, origin: Origin) -> pd.Series:
    """The output clipped into [0, capacity]. What lies far outside is refused."""
    capacity = resource.capacity_mw
    if values.max() > (1 + SLACK) * capacity:
        raise _far_above_capacity(values, resource, origin)
    if values.min() < -SLACK * capacity:
        raise InputError(
            f"{origin.at(values.idxmin(), values.name)}: {values.min():g} MW is far below 0. "
            f"Output and load are both positive. {_IF_MISSING}"
        )
    outside = values[(values < -_ROUND_OFF) | (values > capacity + _ROUND_OFF)]
    if len(outside):
        warn(
            f"{origin.name}: {values.name} lies slightly outside 0 to {capacity:g} MW in "
            f"{origin.rows(outside.index)} (it spans {values.min():g} to {values.max():g}); "
            "those values are clipped."
        )
    return values.clip(0, capacity)


def _far_above_capacity(values: pd.Series, resource: Resource, origin: Origin) -> InputError:
    """The error for an output far above the capacity, with the unit that it is likely in."""
    capacity = resource.capacity_mw
    peak = values.max()
    highest = capacity * (1 + SLACK)
    typical = values[values > 0].median()
    hint = "Correct the cell or capacity_mw; the column must be in MW."
    if typical > capacity and capacity * 10 < peak <= highest * 1e6:
        unit = "kW" if peak <= highest * 1e3 else "W"
        factor = 1000 if unit == "kW" else 10**6
        hint = (
            f"The column is likely in {unit}; divide it by {factor:,}, or set its scale, to get MW."
        )
    elif capacity < 50 < peak <= 100 * (1 + SLACK):
        hint += " Is it in percent of capacity?"
    return InputError(
        f"{origin.at(values.idxmax(), values.name)}: {peak:,.10g} is far above the capacity of "
        f"{resource.name}, {capacity:g} MW. {hint}"
    )


def check_not_per_unit(values: pd.Series, resource: Resource, origin: Origin, calm: int) -> None:
    """Refuse outputs that all lie between 0 and 1. Up to `calm` rows only get a warning."""
    capacity = resource.capacity_mw
    if capacity <= 2 or not 0 < values.max() <= 1 + SLACK or values.min() < -SLACK:
        return
    finding = (
        f"{origin.name}, column {values.name!r}: all values lie within about 0 to 1, but the "
        f"capacity is {capacity:g} MW."
    )
    remedy = f"multiply it by {capacity:g} (or by 1,000 for GW), or set its scale, to get MW."
    if len(values) > calm:
        raise InputError(f"{finding} The column is likely in per-unit; {remedy}")
    warn(f"{finding} They are read as MW. If the column is in per-unit, {remedy}")


def find_placeholders(values: pd.Series, name: str, origin: Origin) -> list[str]:
    """The reason to refuse a mark such as -999, unless other values come close to it."""
    lowest = values.min()
    if lowest not in _PLACEHOLDERS or values.between(lowest, lowest / 2, "neither").any():
        return []
    rows = origin.rows(values.index[values == lowest])
    return [
        f"{origin.name}: {name} is {lowest:g} in {rows}, far from all its other values. "
        f"{_IF_MISSING} If it is real, write it as {lowest - 0.001}."
    ]
