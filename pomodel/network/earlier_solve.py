"""The results that another tool's solve has left in a network, for a commitment that is given."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from pomodel.network.changes import Quantity
from pomodel.network.network import refuse


class EarlierSolve(NamedTuple):
    """`on` has the statuses that are the same in all snapshots, by unit.

    `held` has the `pmin_mw`, `pmax_mw` and `fixed_cost` that hold each storage at its dispatch.
    `series` has those of all these that differ between snapshots.
    """

    on: pd.Series
    held: pd.DataFrame
    series: Mapping[Quantity, pd.DataFrame]


def as_solved(network: Any) -> Any:
    """The network with the results of its earlier solve as data, if it has any."""
    solve: EarlierSolve | None = getattr(network, "earlier_solve", None)
    if solve is None:
        return network
    fault = "The status of generator {} must be 0 or 1, if the commitment is given."
    refuse(~solve.on.isin([0, 1]), fault)
    generators = network.generators.copy()
    held = solve.held[solve.held.index.isin(generators.index)]
    generators.loc[held.index, held.columns] = held.astype(float)
    snapshots = network.snapshots
    if snapshots is not None:
        series = {}
        for quantity, table in snapshots.series.items():
            is_held = table.columns.isin(held.index) & (quantity[0] == "generator")
            series[quantity] = table.loc[:, ~is_held]
        for quantity, table in solve.series.items():
            others = series.get(quantity, table).drop(columns=table.columns, errors="ignore")
            series[quantity] = pd.concat([others, table], axis=1)
        snapshots = snapshots._replace(series=series)
    status = {**network.status, **solve.on}
    return replace(network, generators=generators, status=status, snapshots=snapshots)
