"""Limits on totals over a whole horizon, such as that of its emissions, in Pyomo."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pomodel.horizon.lengths import Lengths
from pomodel.network.energy_limits import EnergyLimit, refuse_unpriced
from pomodel.network.ties import Ties


def kept_limits(ties: Ties, lengths: Lengths) -> tuple[str, ...]:
    """The names of the limits that this horizon keeps as constraints. The others need a price."""
    kept = [limit.name for limit in ties.energy_limits if _is_covered(limit, ties, lengths)]
    refuse_unpriced(limit for limit in ties.energy_limits if limit.name not in kept)
    return tuple(kept)


def _is_covered(limit: EnergyLimit, ties: Ties, lengths: Lengths) -> bool:
    """Whether the horizon has all snapshots, and all generators and storage that count."""
    count = len(limit.per_mw)
    if count == 1:
        has_snapshots = limit.is_complete and len(lengths.hours) == 1
    else:
        has_snapshots = lengths.are_snapshots and np.asarray(lengths.rows).tolist() == [
            *range(count)
        ]
    has_generators = limit.per_mw.columns.isin(ties.network.generators.index).all()
    has_storage = limit.per_mwh_left.index.isin(ties.storage.index).all()
    return bool(has_snapshots and has_generators and has_storage)


def counted_generators(ties: Ties, kept: Sequence[str]) -> list[str]:
    names = [g for limit in ties.energy_limits if limit.name in kept for g in limit.per_mw]
    return list(dict.fromkeys(names))


def add_energy_limits(model: Any, ties: Ties, kept: Sequence[str]) -> None:
    limits = {limit.name: limit for limit in ties.energy_limits if limit.name in kept}
    last = model.periods.last()

    @model.Constraint(list(limits), doc="minimum ≤ Σ per_mw · p + Σ per_mwh_left · e ≤ maximum")
    def energy_limit(_: Any, name: str) -> Any:
        limit = limits[name]
        made = pyo.quicksum(_over_the_horizon(model, limit.per_mw))
        left = sum(rate * model.energy[s, last] for s, rate in limit.per_mwh_left.items())
        return limit.minimum, made + left, limit.maximum


def _over_the_horizon(model: Any, rates: pd.DataFrame) -> list[Any]:
    return [
        rate * model.period[t].dispatch[g]
        for g, column in rates.items()
        for t, rate in enumerate(column.tolist())
    ]


def surcharge_paid(model: Any, ties: Ties, kept: Sequence[str], t: int) -> Any:
    """What a period pays in $/h for limits that are constraints here, and so is owed back."""
    paid = 0
    for limit in ties.energy_limits:
        if limit.name in kept and limit.surcharge is not None:
            prices = limit.surcharge.iloc[t]
            paid += sum(price * model.period[t].dispatch[g] for g, price in prices.items())
    return paid


def storage_surcharge(model: Any, ties: Ties, kept: Sequence[str]) -> Any:
    """What the limits that count at their price charge in $ for the energy drawn from storage."""
    cost = 0
    for limit in ties.energy_limits:
        if limit.name not in kept:
            for s, rate in limit.per_mwh_left.filter(ties.storage.index).items():
                gained = model.energy[s, model.periods.last()] - model.initial_energy[s]
                cost += limit.price * rate * gained
    return cost
