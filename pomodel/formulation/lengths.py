"""How long the periods of a horizon are, and what each counts in its cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel.errors import InputError
from pomodel.network.changes import Snapshots, Step
from pomodel.network.differences import TO_PIN, difference_between
from pomodel.network.layout import Layout
from pomodel.network.period_batch import Periods
from sensitivity.core import Array, Index

TOKEN_SHARE = 1e-6
"""A period of the weight 0 is solved with this share of the smallest other weight. It then has the
cheapest dispatch that costs the other periods nothing, and it has prices."""


class Lengths(NamedTuple):
    """Ramps and minimum times go by `step_hours`, storage by `hours`, and costs by `weights`.

    All three come from one source. That is the network if the periods `are_snapshots`, and
    otherwise the periods' own length. `rows` are the snapshots that the periods take data from.
    """

    step_hours: float
    hours: Array
    weights: Array
    rows: Index | None = None
    are_snapshots: bool = False

    @property
    def solved_weights(self) -> Array:
        """The weights that the solver is given, which are all above 0."""
        is_weighted = self.weights > 0
        return np.where(is_weighted, self.weights, TOKEN_SHARE * self.weights[is_weighted].min())


def lengths_of(layout: Layout, periods: Periods, steps: Sequence[Step]) -> Lengths:
    """Return the lengths of one horizon's periods, which have these places in time."""
    snapshots = layout.snapshots
    usual_hours = layout.network.step_hours
    step_hours = steps[0].hours or usual_hours
    weights = np.array([step.weight or step_hours for step in steps])
    own = Lengths(step_hours, np.full(len(steps), step_hours), weights)
    if snapshots is None or any(step.snapshot is None for step in steps):
        return own
    rows = np.array([step.snapshot for step in steps])
    _check_one_investment_period(snapshots, rows)
    if not np.isclose(step_hours, usual_hours):
        _check_covered_snapshots(layout, periods, rows, step_hours)
        return own._replace(rows=rows)
    weights = snapshots.weights.iloc[rows]
    for snapshot in weights.index[~(weights >= 0)]:
        raise InputError(f"The weight of snapshot {snapshot} must be a number, and not negative.")
    counted = weights.to_numpy(dtype=float) if weights.any() else own.weights
    return Lengths(step_hours, snapshots.hours[rows], counted, rows, are_snapshots=True)


def _check_one_investment_period(snapshots: Snapshots, rows: Index) -> None:
    index = snapshots.weights.index[rows]
    if index.nlevels > 1 and index.get_level_values(0).nunique() > 1:
        raise InputError(
            "A horizon cannot span several investment periods. Plan the snapshots of each apart, "
            f"or {TO_PIN}."
        )


def _check_covered_snapshots(layout: Layout, periods: Periods, rows: Index, hours: float) -> None:
    """A period has the data of the snapshot at its start, so any others within it must agree."""
    snapshots = layout.snapshots
    assert snapshots is not None
    times = snapshots.weights.index.get_level_values(-1).to_numpy()
    since_start = (times - times[rows, None]) / pd.Timedelta(hours=1).to_timedelta64()
    period, covered = np.nonzero((since_start > 0) & (since_start < hours))
    stated_demand = snapshots.demand_at(rows, layout.network.buses.index)
    takes_demand = np.allclose(periods.demand_mw, stated_demand)
    difference = difference_between(layout, rows[period], covered, takes_demand)
    if difference:
        raise InputError(
            f"A period of {hours:g} h covers several snapshots of the network, which differ in "
            f"{difference}. Give a period for each snapshot, or resample the network, or {TO_PIN}."
        )
