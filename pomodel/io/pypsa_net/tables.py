"""A PyPSA network as plain tables: the active elements in one snapshot, and their series."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, unknown, warn
from sensitivity.core import Index

Tables = dict[str, pd.DataFrame]
"""By PyPSA's name for the kind of component, such as "StorageUnit"."""

STORAGE = ("StorageUnit", "Store")
BRANCHES = ("Line", "Transformer")
ROUNDING = 1e-6
"""A set point may pass a limit by so many MW or MWh, as the result of a solver does."""

_SHARES_A_TABLE_WITH = {
    "StorageUnit": ("Generator", "Store"),
    "Store": ("Generator", "StorageUnit"),
    "Line": ("Transformer",),
    "Transformer": ("Line",),
}


def read_tables(n: Any, row: int) -> Tables:
    """Return the tables at one snapshot. Each series, solved ones too, replaces a static value."""
    snapshot = n.snapshots[row]
    tables = {}
    for kind in sorted(n.all_components):
        table = pd.DataFrame(n.components[kind].static).copy()
        for column, series in n.components[kind].dynamic.items():
            if series.empty:
                continue
            _check_names(series.columns, table.index, kind, column)
            values = _select_row(series, snapshot, f"{kind} {column}").reindex(table.index)
            is_static = ~table.index.isin(series.columns)
            table[column] = values.mask(is_static, table[column]) if column in table else values
        if "active" in table:
            table = table[table.active.astype(bool)]
        if n.has_investment_periods and "build_year" in table:
            table = table[is_built(table, snapshot[0])]
        if "committable" in table:
            table = table.astype({"committable": bool})
        tables[kind] = table
    return tables


def our_names(tables: Tables, kind: str) -> dict[str, str]:
    """Map PyPSA's names to ours. One that would clash in our table gets its kind in front."""
    taken = set()
    for other in _SHARES_A_TABLE_WITH.get(kind, ()):
        taken.update(tables[other].index)
    return {name: f"{kind} {name}" if name in taken else name for name in tables[kind].index}


def is_built(table: pd.DataFrame, year: int) -> pd.Series:
    """Return whether each element is built and not yet retired in the period of this year."""
    age = year - table.build_year
    return (age >= 0) & (age < table.lifetime)


def scale(size: pd.Series, per_unit: pd.Series) -> pd.Series:
    """Return size · per_unit, where a share of 0 is 0 even of an infinite size."""
    return (size * per_unit).mask(per_unit == 0, 0.0)


def power_limits(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    return scale(table.p_nom, table.p_min_pu), scale(table.p_nom, table.p_max_pu)


def is_outside(values: Any, low: Any, high: Any) -> Any:
    """Return where set points are past their limits by more than rounding. NaN is not."""
    return (values < low - ROUNDING) | (values > high + ROUNDING)


def column_or_nan(table: pd.DataFrame, column: str) -> pd.Series:
    """Return a column that a table may lack, such as the result of a solve."""
    return table.reindex(columns=[column])[column].astype(float)


def objective_weights(n: Any) -> pd.Series:
    weights = n.snapshot_weightings.objective
    if n.has_investment_periods:
        return weights.mul(n.investment_period_weightings.objective, level=0)
    return weights


def read_values(
    n: Any, kind: str, column: str, table: pd.DataFrame, snapshots: pd.Index
) -> pd.DataFrame:
    """Return an attribute of each element of a table, static or not, at these snapshots."""
    static = np.tile(column_or_nan(table, column), (len(snapshots), 1))
    values = pd.DataFrame(static, snapshots, table.index)
    series = select_series(n, kind, column, table.index, snapshots)
    if not series.empty:
        values[series.columns] = series.to_numpy(dtype=float)
    return values


def select_series(
    n: Any, kind: str, column: str, names: pd.Index, snapshots: pd.Index | None = None
) -> pd.DataFrame:
    """Return the series of the `names` that have one, at these snapshots or else at all."""
    snapshots = n.snapshots if snapshots is None else snapshots
    series = n.components[kind].dynamic.get(column, pd.DataFrame())
    series = series.loc[:, series.columns.isin(names)]
    if series.empty or series.index.equals(snapshots):
        return series
    return pd.DataFrame([_select_row(series, each, f"{kind} {column}") for each in snapshots])


def find_snapshot(snapshots: pd.Index, snapshot: Any) -> int:
    """Return the position of a snapshot, or 0 if none is chosen."""
    if snapshot is None:
        return 0
    rows = _find_rows(snapshots, snapshot)
    if not len(rows):  # The command line gives text.
        rows = np.flatnonzero(snapshots.map(str) == str(snapshot))
    if len(rows) > 1:
        raise InputError(f"{len(rows):,} snapshots match {snapshot}. Each needs a name of its own.")
    if len(rows) == 0:
        raise unknown("snapshot", snapshot, snapshots)
    return int(rows[0])


def _select_row(series: pd.DataFrame, snapshot: Any, name: str) -> pd.Series:
    """Select by label, since a series may have more rows than the snapshots, or another order."""
    rows = _find_rows(series.index, snapshot)
    if len(rows) != 1:
        raise InputError(
            f"The series {name} needs one row for the snapshot {snapshot}, but has {len(rows)}. "
            "Give it n.snapshots as its index."
        )
    return series.iloc[rows[0]]


def _find_rows(labels: pd.Index, label: Any) -> Index:
    try:
        return np.atleast_1d(np.arange(len(labels))[labels.get_loc(label)])
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        return np.zeros(0, dtype=np.intp)


def _check_names(given: pd.Index, names: pd.Index, kind: str, column: str) -> None:
    """Warn of a series that belongs to no element, and refuse one whose name is in another case."""
    strays = given.difference(names)
    if not len(strays):
        return
    without_series = {str(name).casefold() for name in names.difference(given)}
    for name in strays:
        if str(name).casefold() in without_series:
            raise unknown(kind, name, names, f"The series {column}")
    warn(f"There is no {kind} {listing(strays)}, so its series {column} is ignored.")
