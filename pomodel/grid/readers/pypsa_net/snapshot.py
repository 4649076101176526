"""A PyPSA network in one period: a plain table of the active elements of each kind."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing, unknown, warn
from sensitivity.sparse import Index

Tables = dict[str, pd.DataFrame]
"""By PyPSA's name for the kind of component, such as "StorageUnit"."""

SIZES = {
    "Generator": "p_nom",
    "Link": "p_nom",
    "Line": "s_nom",
    "Transformer": "s_nom",
    "StorageUnit": "p_nom",
    "Store": "e_nom",
}


def of_scenario(n: Any, scenario: str | None) -> Any:
    if scenario is None and not n.has_scenarios:
        return n
    if scenario is None:
        raise InputError(
            f"The network has the scenarios {listing(n.scenarios)}. Choose one, as in "
            "from_pypsa(n, snapshot, scenario=n.scenarios[0])."
        )
    if scenario not in list(n.scenarios):
        raise unknown("scenario", scenario, n.scenarios)
    return n.get_scenario(scenario)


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
            age = n.snapshots[row][0] - table.build_year
            table = table[(age >= 0) & (age < table.lifetime)]
        tables[kind] = table
    return tables


def over_snapshots(n: Any, kind: str, column: str, names: pd.Index) -> pd.DataFrame:
    """The series of those of the `names` that have one, with a row for each snapshot."""
    series = n.components[kind].dynamic.get(column, pd.DataFrame())
    series = series.loc[:, series.columns.isin(names)]
    if series.empty or series.index.equals(n.snapshots):
        return series
    return pd.DataFrame([_at(series, snapshot, f"{kind} {column}") for snapshot in n.snapshots])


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


def with_sizes(tables: Tables, is_solved: bool) -> Tables:
    """Fix each extendable part at its solved size, or else at the size that it is given."""
    # Files of older versions hold the solved sizes, but not the mark of a solved network.
    is_solved = is_solved or any(tables[k][f"{size}_opt"].any() for k, size in SIZES.items())
    tables, parts = dict(tables), []
    for kind, size in SIZES.items():
        table = tables[kind]
        extendable = table[f"{size}_extendable"].astype(bool)
        if not extendable.any():
            continue
        parts.append(f"{kind} {listing(table.index[extendable])}")
        given = table[f"{size}_set"].fillna(table[size])
        given = given.clip(table[f"{size}_min"], table[f"{size}_max"])
        held = table[f"{size}_opt"].clip(lower=0) if is_solved else given
        table = table.assign(**{size: held.where(extendable, table[size])})
        if size == "s_nom" and not is_solved:
            table = table[~(extendable & (table.s_nom == 0))]  # It has not been built.
        tables[kind] = table
    if parts and is_solved:
        warn(f"Extendable parts are held at their solved size: {'; '.join(parts)}.")
    elif parts:
        warn(
            "The network is not solved, so extendable parts are held at their present size: "
            f"{'; '.join(parts)}. To use their best size, run n.optimize() first."
        )
    return tables
