"""The figures of a plan, as the columns of its tables. Each has a row for each period."""

from collections import defaultdict
from functools import cached_property

import numpy as np
import pandas as pd

from pomodel.formulation.reserves import SHORTFALL_MW
from pomodel.network.graph import ends_of
from pomodel.planning.solved import PlacedPlan
from sensitivity.core import Array, total

Columns = dict[str, Array]


class PlanTables:
    """`Dispatch` shows one row of these columns, and `Schedule` all of them."""

    def __init__(self, placed: PlacedPlan) -> None:
        self._placed = placed
        self._plan = placed.plan
        self._layout = placed.plan.layout
        self._formulation = placed.plan.model.formulation
        self._power_flow = self._formulation.power_flow

    @cached_property
    def generators(self) -> Columns:
        columns = {
            "dispatch_mw": self._plan["dispatch"],
            "reserve_up_mw": self.of_all_generators("reserve_up"),
            "reserve_down_mw": self.of_all_generators("reserve_down"),
        }
        periods = self._placed.solved.periods[self._placed.slots]
        return columns | self._power_flow.generator_columns(self._plan, periods)

    def of_all_generators(self, output: str) -> Array:
        """Return an output of the providers, with 0 for the other generators."""
        values = self._plan[output]
        table = np.zeros((len(values), len(self._layout.generator_bus), *values.shape[2:]))
        table[:, self._layout.providers] = values
        return table

    @cached_property
    def resources(self) -> Columns:
        plan = self._plan
        names = pd.Index(self._layout.resource_names)
        center, half_width = plan.sets.intervals(len(names))
        columns = {
            "forecast_mw": plan.param("forecast_mw"),
            "curtailment_mw": plan["curtailment"],
            "center_mw": center,
            "half_width_mw": half_width,
        }
        farms = names.get_indexer(list(plan.model.model.flexible_farms))
        if len(farms):
            columns["own_share"] = np.zeros(center.shape)
            columns["own_share"][:, farms] = plan["own_share"].round(12) + 0.0
        return columns

    @cached_property
    def lines(self) -> Columns:
        return self._power_flow.line_columns(self._plan)

    @property
    def loading(self) -> Array:
        flow, limit = (self.lines[name] for name in self._power_flow.loading_columns)
        return flow / limit

    @property
    def losses_mw(self) -> Array:
        at_start, at_end = self._power_flow.into_lines(self._plan)
        return (at_start + at_end).sum(axis=1)

    @cached_property
    def buses(self) -> Columns:
        params = self._power_flow.price_params
        prices = {name: self._placed.marginal_cost(param) for name, param in params.items()}
        return self._power_flow.bus_columns(self._plan) | prices

    @cached_property
    def shortfalls(self) -> list[dict[str, float]]:
        """For each period, the MW that are left uncovered, by their place."""
        found: dict[int, dict[str, float]] = defaultdict(dict)
        for part in self._formulation.parts:
            for period, place, mw in part.shortfalls(self._plan):
                found[period][place] = mw
        return [found[period] for period in range(len(self._plan))]

    def outages(self, period: int) -> pd.DataFrame:
        """Return a row for each line that is at or over its emergency limit after an outage."""
        plan = self._plan.take(np.array([period]))
        reserves = self._formulation.reserves
        limits, (overload,), (ratings,) = plan.loading
        binds = np.isin(limits.numbers, plan.binding[0])
        binds[: len(self._layout.rated)] = False
        pairs = limits.take(binds)
        terms = pairs.flows(reserves.flow_terms(plan))
        low, high = reserves.flow_range(plan, terms)
        columns = {
            "flow_mw": terms[0, :, 0],
            "worst_flow_mw": np.maximum(high, -low)[0],
            "limit_mw": ratings[binds],
            "shortfall_mw": np.where(overload > SHORTFALL_MW, overload, 0)[binds],
        }
        return pd.DataFrame(columns, self._layout.limits.labels(pairs))

    def zones(self, zone_of_bus: pd.Series | None) -> tuple[pd.Index, Columns]:
        """Return the names of the zones, and their totals."""
        totals = self._at_buses()
        if zone_of_bus is None:
            no_zones = self._layout.network.buses.index[:0]
            return no_zones.rename("zone"), {name: each[:, :0] for name, each in totals.items()}
        zone, names = pd.factorize(zone_of_bus)
        in_one = zone >= 0
        sums = {k: total(zone[in_one], each[:, in_one], len(names)) for k, each in totals.items()}
        return names.rename("zone"), sums

    def _at_buses(self) -> Columns:
        plan = self._plan
        layout = self._layout
        count = len(layout.island)
        used = plan.param("forecast_mw") - plan["curtailment"]
        used[:, list(layout.demand_buses)] = 0
        loads = (used * (layout.sign < 0)) @ layout.spread
        renewables = (used * (layout.sign > 0)) @ layout.spread

        sent = plan["link_flow"]
        delivered = (1 - plan.param("link_loss_share")) * sent - plan.param("link_loss_mw")
        sending, receiving = ends_of(layout.network.buses.index, layout.network.links)
        at_start, at_end = self._power_flow.into_lines(plan)
        start, end = layout.power_flow.ends
        over_lines = total(start, at_start, count) + total(end, at_end, count)
        over_links = total(sending, sent, count) - total(receiving, delivered, count)

        def of_generators(column: str) -> Array:
            return total(layout.generator_bus, self.generators[column], count)

        return {
            "demand_mw": plan.param("demand_mw") + layout.shunt_mw + loads,
            "generation_mw": of_generators("dispatch_mw") + renewables,
            "reserve_up_mw": of_generators("reserve_up_mw"),
            "reserve_down_mw": of_generators("reserve_down_mw"),
            "net_export_mw": over_lines + over_links,
        }
