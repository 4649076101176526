"""What an operator does in real time with one dispatch, as labelled tables."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel import checks
from pomodel.display import Displayed
from pomodel.engine.screening import BINDING_MW, Solved
from pomodel.errors import InputError, listing
from pomodel.network.layout import Layout
from pomodel.realtime.model import bus_load
from pomodel.realtime.second_stage import Outcomes, plan_of, second_stage
from sensitivity.solve.checked import report_fallback
from sensitivity.sparse import Array


class Redispatch(Displayed):
    """The result of `Dispatch.redispatch`: the cheapest way to live with the actual outputs.

    Powers are in MW, costs in $/h and prices in $/MWh. The costs are unique. Where actions tie, as
    when two buses could shed load at one price, the tables show one of the best choices. Where a
    limit is met exactly, one more MW costs more than one less saves, and a price lies between them.

    On AC, `buses` also has `voltage_pu` and `angle_deg`. `lines` has the columns of an AC dispatch,
    with `overload_mva` in the place of the worst flow.

    Examples:
        ```python
        real_time = dispatch.redispatch({"W1": 60, "W2": 130})
        print(real_time.generators, real_time.operating_cost, real_time.emergency_mw)
        ```
    """

    def __init__(self, solved: Solved, actual_mw: Array, outcomes: Outcomes) -> None:
        self._solved, self._actual, self._outcomes = solved, actual_mw, outcomes
        self._context = solved.compiled.context(solved.optimum.theta)
        self._layout = solved.compiled.layout

    def __repr__(self) -> str:
        cost, emergency = f"{self.operating_cost:,.2f} $/h", f"{self.emergency_mw:,.3f} MW"
        return f"Redispatch(operating_cost={cost}, emergency={emergency})"

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        cost, emergency = f"{self.operating_cost:,.2f} $/h", f"{self.emergency_mw:,.3f} MW"
        line = f"Operating cost {cost}, with {emergency} of emergency action."
        return [line], [self.generators.round(2), self.resources.round(2)]

    @property
    def costs(self) -> pd.Series:
        """The reserves that were bought, and real time's energy, spill and emergency action."""
        costs = {"reserve_cost": self._solved.optimum.value("reserve_cost")}
        for name in self._outcomes.stage.cost_names:
            costs[name] = float(self._outcomes.family.values(name)[0])
        return pd.Series(costs, name="$/h")

    @property
    def operating_cost(self) -> float:
        """The sum of `costs`, in $/h."""
        return float(self.costs.sum())

    @property
    def emergency_mw(self) -> float:
        """Shed load, dumped power and overloads together, and on AC any voltage excess in %."""
        return float(self._outcomes.emergency[0])

    @property
    def generators(self) -> pd.DataFrame:
        """Each generator's `bus`, planned `dispatch_mw` and real `output_mw`.

        `move_mw` is the output less the plan. Both include what a quick start adds.
        """
        planned, output = self._solved.state.outputs.dispatch, self._action("output")
        quick = self._layout.names["generator"].get_indexer(self._layout.ties.quick_start)
        output[quick] += self._action("started")
        return self._layout.network.generators[["bus"]].assign(
            dispatch_mw=planned, output_mw=output, move_mw=output - planned
        )

    @property
    def resources(self) -> pd.DataFrame:
        """Each resource's `forecast_mw` and `actual_mw`, and the `spill_mw` that goes unused."""
        columns = {
            "forecast_mw": self._context.forecast_mw,
            "actual_mw": self._actual,
            "spill_mw": self._action("spill"),
        }
        return pd.DataFrame(columns, pd.Index(self._layout.resource_names, name="resource"))

    @property
    def lines(self) -> pd.DataFrame:
        """Each line's `from_bus`, `to_bus`, real `flow_mw`, `limit_mw` and `overload_mw`."""
        layout, flow = self._layout, self._outcomes.flows[0]
        lower, upper = layout.limits.ranges(self._outcomes.limits)
        overload = np.maximum(flow - upper, lower - flow).clip(0).round(9)
        return layout.network.lines[["from_bus", "to_bus"]].assign(
            flow_mw=flow, limit_mw=np.where(flow >= 0, upper, -lower), overload_mw=overload
        )

    @property
    def outages(self) -> pd.DataFrame:
        """A row for each `line` that would be at or over its emergency limit after an `outage`.

        The columns are its `flow_mw` then, the `limit_mw` and the `overload_mw`.
        """
        limits, outcomes = self._layout.limits, self._outcomes
        binds = outcomes.excess[0] > -BINDING_MW
        binds[: len(limits.rated)] = False
        pairs = outcomes.watched.take(binds)
        columns = {
            "flow_mw": pairs.flows(outcomes.flows.T)[:, 0],
            "limit_mw": outcomes.limits[pairs.rating],
            "overload_mw": outcomes.overloads[0, binds].round(9),
        }
        return pd.DataFrame(columns, limits.labels(pairs))

    @property
    def links(self) -> pd.DataFrame:
        """Each DC link's `from_bus`, `to_bus`, `planned_mw` and real `flow_mw`."""
        return self._layout.network.links[["from_bus", "to_bus"]].assign(
            planned_mw=self._solved.state.outputs.link_flow, flow_mw=self._action("link_flow")
        )

    @property
    def buses(self) -> pd.DataFrame:
        """Each bus's `demand_mw`, its shed load `shed_mw`, and its dumped power `dump_mw`.

        `price` is what one more MW of demand would cost there in real time.
        """
        buses, stage = self._layout.network.buses.index, self._outcomes.stage
        dump = pd.Series(self._action("dump"), list(stage.model.dump))
        columns = {
            "demand_mw": self._context.demand_mw,
            "shed_mw": self._action("shed"),
            "dump_mw": dump.reindex(buses, fill_value=0.0),
            "price": self._prices(),
        }
        return pd.DataFrame(columns, buses)

    def _action(self, name: str) -> Array:
        return self._outcomes.action(name)[0] + 0.0

    def _prices(self) -> Array:
        """More demand changes the injections, and it is also more load that may be shed."""
        stage, optimum = self._outcomes.stage, self._solved.optimum
        gradient = self._outcomes.family.value_gradient(np.ones(1))
        _, on_atoms = stage.sources.pull(
            gradient[stage.positions["planned"]], optimum.x, optimum.atoms
        )
        on_theta = optimum.program.parameters.pull(optimum.theta, on_atoms)
        load = bus_load(self._layout, self._context.demand_mw[None], self._actual[None])[0]
        on_load = np.where(load >= 0, gradient[stage.positions["load_mw"]], 0)
        return on_theta[self._solved.compiled.positions["demand_mw"]] + on_load


def redispatch(solved: Solved, actual_mw: Any) -> Redispatch:
    actual, plan = _checked_actual(solved.compiled.layout, actual_mw), plan_of(solved)
    errors = (actual - plan.forecast_mw)[None]
    (outcomes,) = second_stage(solved.compiled).solve([plan], [errors], solved.solver)
    report_fallback("another method", outcomes.family.failures)
    return redispatch_of(solved, actual, outcomes)


def redispatch_of(solved: Solved, actual_mw: Array, outcomes: Outcomes) -> Redispatch:
    if not solved.compiled.layout.is_ac:
        return Redispatch(solved, actual_mw, outcomes)
    from pomodel.ac.second_stage import ACRedispatch  # It needs casadi.

    return ACRedispatch(solved, actual_mw, outcomes)


def _checked_actual(layout: Layout, actual_mw: Any) -> Array:
    names = layout.resource_names
    actual = checks.by_name(actual_mw, "actual_mw", "resource", names, np.full(len(names), np.nan))
    if np.isnan(actual).any():
        raise InputError(
            f"actual_mw has no value for {listing(np.array(names)[np.isnan(actual)])}."
        )
    for name, value, capacity in zip(names, actual.tolist(), layout.capacity_mw, strict=True):
        checks.number(value, f"actual_mw of {name}", 0, capacity)
    return actual
