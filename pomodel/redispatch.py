"""What an operator does in real time with one dispatch, as labelled tables."""

from typing import Any

import numpy as np
import pandas as pd

from pomodel import checks
from pomodel.display import Displayed, first_rows
from pomodel.errors import InputError
from pomodel.formulation.lines import BINDING_MW, flow_loading
from pomodel.network.layout import Layout
from pomodel.planning.compiled import Plan
from pomodel.realtime import Operation, Outcomes, operate
from sensitivity import Solver
from sensitivity.core import Array, listing, report_fallback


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

    def __init__(self, operation: Operation, actual_mw: Array) -> None:
        self._operation = operation
        self._actual_mw = actual_mw
        self._plan = operation.plan
        self._layout = operation.plan.layout

    def __repr__(self) -> str:
        cost = f"{self.operating_cost:,.2f} $/h"
        return f"Redispatch(operating_cost={cost}, emergency={self.emergency_mw:,.3f} MW)"

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        line = (
            f"Operating cost {self.operating_cost:,.2f} $/h, with {self.emergency_mw:,.3f} MW of "
            "emergency action."
        )
        return [line], [self.generators.round(2), self.resources.round(2)]

    @property
    def costs(self) -> pd.Series:
        """The reserves that were bought, and real time's energy, spill and emergency action."""
        costs = {"reserve_cost": self._plan.cost("reserve_cost")} | self._operation.costs
        return pd.Series(first_rows(costs), name="$/h")

    @property
    def operating_cost(self) -> float:
        """The sum of `costs`, in $/h."""
        return float(self.costs.sum())

    @property
    def emergency_mw(self) -> float:
        """Shed load, dumped power and overloads together, and on AC any voltage excess in %."""
        return float(self._operation.emergency_mw[0])

    @property
    def generators(self) -> pd.DataFrame:
        """Each generator's `bus`, planned `dispatch_mw` and real `output_mw`.

        `move_mw` is the output less the plan. Both include what a quick start adds.
        """
        planned = self._plan["dispatch"][0]
        output = self._operation.output_mw[0]
        table = self._layout.network.generators[["bus"]]
        return table.assign(dispatch_mw=planned, output_mw=output, move_mw=output - planned)

    @property
    def resources(self) -> pd.DataFrame:
        """Each resource's `forecast_mw` and `actual_mw`, and the `spill_mw` that goes unused."""
        columns = {
            "forecast_mw": self._plan.param("forecast_mw")[0],
            "actual_mw": self._actual_mw,
            "spill_mw": self._action("spill"),
        }
        return pd.DataFrame(columns, pd.Index(self._layout.resource_names, name="resource"))

    @property
    def lines(self) -> pd.DataFrame:
        """Each line's `from_bus`, `to_bus`, real `flow_mw`, `limit_mw` and `overload_mw`."""
        ends = self._layout.network.lines[["from_bus", "to_bus"]]
        return ends.assign(**first_rows(self._operation.line_columns))

    @property
    def outages(self) -> pd.DataFrame:
        """A row for each `line` that would be at or over its emergency limit after an `outage`.

        The columns are its `flow_mw` then, the `limit_mw` and the `overload_mw`.
        """
        decisions = self._operation.decisions
        limits, (excess,), (ratings,) = flow_loading(decisions)
        binds = excess > -BINDING_MW
        binds[: len(self._layout.rated)] = False
        pairs = limits.take(binds)
        columns = {
            "flow_mw": pairs.flows(decisions.flows)[0, :, 0],
            "limit_mw": ratings[binds],
            "overload_mw": excess[binds].clip(0).round(9),
        }
        return pd.DataFrame(columns, self._layout.limits.labels(pairs))

    @property
    def links(self) -> pd.DataFrame:
        """Each DC link's `from_bus`, `to_bus`, `planned_mw` and real `flow_mw`."""
        ends = self._layout.network.links[["from_bus", "to_bus"]]
        return ends.assign(planned_mw=self._plan["link_flow"][0], flow_mw=self._action("link_flow"))

    @property
    def buses(self) -> pd.DataFrame:
        """Each bus's `demand_mw`, its shed load `shed_mw`, and its dumped power `dump_mw`.

        `price` is what one more MW of demand would cost there in real time.
        """
        buses = self._layout.network.buses.index
        real_time = self._plan.model.real_time
        dump = pd.Series(self._action("dump"), list(real_time.compiled.model.dump))
        columns = {
            "demand_mw": self._plan.param("demand_mw")[0],
            "shed_mw": self._action("shed"),
            "dump_mw": dump.reindex(buses, fill_value=0.0),
            "price": self._operation.prices()[0],
        }
        of_power_flow = first_rows(real_time.part.bus_columns(self._operation.decisions))
        return pd.DataFrame(columns | of_power_flow, buses)

    def _action(self, name: str) -> Array:
        return self._operation.decisions[name][0] + 0.0


def redispatch(plan: Plan, actual_mw: Any, solver: Solver) -> Redispatch:
    """Redispatch the plan of one period for the actual outputs that a user gives."""
    actual = _checked_actual(plan.layout, actual_mw)
    outcome = Outcomes.of([actual - plan.param("forecast_mw")])
    (operation,) = operate(plan, outcome, solver)
    operation.optima.raise_first_error()
    report_fallback("another method", [reason for _, reason in operation.fallbacks])
    return Redispatch(operation, actual)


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
