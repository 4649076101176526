"""A PyPSA network in one period: a plain table of the active elements of each kind."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, unknown, warn
from sensitivity.sparse import Index

Tables = dict[str, pd.DataFrame]
"""By PyPSA's name for the kind of component, such as "StorageUnit"."""


def tables_at(n: Any, snapshot: Any) -> Tables:
    """Each time series, solved ones too, takes the place of its static value."""
    row, tables = row_of(n.snapshots, snapshot), {}
    for kind in sorted(n.all_components):
        table = pd.DataFrame(n.components[kind].static).copy()
        for column, series in n.components[kind].dynamic.items():
            if series.empty:
                continue
            _check_names(series.columns, table.index, kind, column)
            values = _at(series, n.snapshots[row], f"{kind} {column}").reindex(table.index)
            is_static = ~table.index.isin(series.columns)
            table[column] = values.mask(is_static, table[column]) if column in table else values
        if "active" in table:
            table = table[table.active.astype(bool)]
        if n.has_investment_periods and "build_year" in table:
            table = table[is_built(table, n.snapshots[row][0])]
        if "committable" in table:
            table = table.astype({"committable": bool})
        tables[kind] = table
    return tables


def is_built(table: pd.DataFrame, year: int) -> pd.Series:
    """Whether each element is built and not yet retired in the investment period of this year."""
    age = year - table.build_year
    return (age >= 0) & (age < table.lifetime)


def objective_weights(n: Any) -> pd.Series:
    weights = n.snapshot_weightings.objective
    if n.has_investment_periods:
        return weights.mul(n.investment_period_weightings.objective, level=0)
    return weights


def values_at(
    n: Any, kind: str, column: str, table: pd.DataFrame, snapshots: pd.Index
) -> pd.DataFrame:
    """An attribute of each element of the table, with a row for each of these snapshots."""
    static = table.reindex(columns=[column])[column].to_numpy(dtype=float)
    values = pd.DataFrame(np.tile(static, (len(snapshots), 1)), snapshots, table.index)
    series = over_snapshots(n, kind, column, table.index, snapshots)
    if not series.empty:
        values[series.columns] = series.to_numpy(dtype=float)
    return values


def over_snapshots(
    n: Any, kind: str, column: str, names: pd.Index, snapshots: pd.Index | None = None
) -> pd.DataFrame:
    """The series of those of the `names` that have one, at these snapshots or else at all."""
    snapshots = n.snapshots if snapshots is None else snapshots
    series = n.components[kind].dynamic.get(column, pd.DataFrame())
    series = series.loc[:, series.columns.isin(names)]
    if series.empty or series.index.equals(snapshots):
        return series
    return pd.DataFrame([_at(series, snapshot, f"{kind} {column}") for snapshot in snapshots])


def _at(series: pd.DataFrame, snapshot: Any, name: str) -> pd.Series:
    """By label, since a series may have more rows than there are snapshots, or another order."""
    rows = _rows(series.index, snapshot)
    if len(rows) != 1:
        raise InputError(
            f"The series {name} needs one row for the snapshot {snapshot}, but has {len(rows)}. "
            "Give it n.snapshots as its index."
        )
    return series.iloc[rows[0]]


def _rows(labels: pd.Index, label: Any) -> Index:
    try:
        return np.atleast_1d(np.arange(len(labels))[labels.get_loc(label)])
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        return np.zeros(0, dtype=np.intp)


def _check_names(given: pd.Index, names: pd.Index, kind: str, column: str) -> None:
    strays = given.difference(names)
    if len(strays):
        without_series = {str(name).casefold() for name in names.difference(given)}
        for name in strays:
            if str(name).casefold() in without_series:
                raise unknown(kind, name, names, f"The series {column}")
        warn(f"There is no {kind} {listing(strays)}, so its series {column} is ignored.")


def row_of(snapshots: pd.Index, snapshot: Any) -> int:
    if snapshot is None:
        return 0
    rows = _rows(snapshots, snapshot)
    if not len(rows):  # The command line gives text.
        rows = np.flatnonzero(snapshots.map(str) == str(snapshot))
    if len(rows) > 1:
        raise InputError(f"{len(rows):,} snapshots match {snapshot}. Each needs a name of its own.")
    if len(rows) == 0:
        raise unknown("snapshot", snapshot, snapshots)
    return int(rows[0])
