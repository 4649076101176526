"""Limits on totals over a whole horizon, such as that of its emissions."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.horizon import Horizon, LinkData, Linking
from pomodel.formulation.lengths import Lengths
from pomodel.formulation.wording import Listed, describe
from pomodel.network.energy_limits import EnergyLimit, refuse_unpriced


class EnergyLimits(Linking):
    """A limit is a constraint where the horizon covers it, and otherwise counts at its price.

    The outline has the names of those that are constraints.
    """

    def data(self, horizon: Horizon) -> LinkData:
        limits = self.layout.intertemporal.energy_limits
        kept = tuple(limit.name for limit in limits if self._is_covered(limit, horizon.lengths))
        refuse_unpriced(limit for limit in limits if limit.name not in kept)
        return LinkData({}, kept)

    def _is_covered(self, limit: EnergyLimit, lengths: Lengths) -> bool:
        """Return whether the horizon has all snapshots, generators and storage that count."""
        intertemporal = self.layout.intertemporal
        count = len(limit.per_mw)
        if count == 1:
            has_snapshots = limit.is_complete and len(lengths.hours) == 1
        else:
            has_snapshots = lengths.are_snapshots and np.array_equal(
                np.asarray(lengths.rows), range(count)
            )
        has_generators = limit.per_mw.columns.isin(intertemporal.network.generators.index).all()
        has_storage = limit.per_mwh_left.index.isin(intertemporal.storage.index).all()
        return bool(has_snapshots and has_generators and has_storage)

    def _constraints(self, kept: tuple[str, ...]) -> dict[str, EnergyLimit]:
        return {
            limit.name: limit
            for limit in self.layout.intertemporal.energy_limits
            if limit.name in kept
        }

    def period_variables(self, outline: tuple[str, ...]) -> dict[str, list[Any]]:
        limits = self._constraints(outline).values()
        return {"dispatch": [g for limit in limits for g in limit.per_mw]}

    def link(self, model: Any, outline: tuple[str, ...]) -> None:
        limits = self._constraints(outline)
        last = model.periods.last()

        @model.Constraint(list(limits), doc="min ≤ Σ per_mw · p + Σ per_mwh_left · e ≤ max")
        def energy_limit(_: Any, name: str) -> Any:
            limit = limits[name]
            made = pyo.quicksum(
                rate * model.period[t].dispatch[g]
                for g, rates in limit.per_mw.items()
                for t, rate in enumerate(rates.tolist())
            )
            left = sum(rate * model.energy[s, last] for s, rate in limit.per_mwh_left.items())
            return limit.minimum, made + left, limit.maximum

        wording = {"listed": Listed.IF_PRICED, "conflict": "{0}", "at_end": True}
        describe(model.energy_limit, "the total of {0}", "its limit", **wording)

    def hourly_cost(self, model: Any, outline: tuple[str, ...], t: int) -> Any:
        """A period's prices include all limits. It gets back what it pays for the constraints."""
        paid = 0
        for limit in self._constraints(outline).values():
            if limit.surcharge is not None:
                prices = limit.surcharge.iloc[t]
                paid += sum(price * model.period[t].dispatch[g] for g, price in prices.items())
        return -paid

    def lump_cost(self, model: Any, outline: tuple[str, ...], t: int) -> Any:
        """At the end, the limits that count at their price charge for energy drawn from storage."""
        intertemporal = self.layout.intertemporal
        cost = 0
        if t != model.periods.last():
            return cost
        for limit in intertemporal.energy_limits:
            if limit.name not in outline:
                for s, rate in limit.per_mwh_left.filter(intertemporal.storage.index).items():
                    cost += limit.price * rate * (model.energy[s, t] - model.initial_energy[s])
        return cost
