"""The plan of one period, as labelled tables."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pomodel.ac_check.check import check_ac
from pomodel.ac_check.result import ACCheck, check_can_run
from pomodel.display import Displayed, first_rows
from pomodel.explain.explanation import Explanation
from pomodel.exposure import AffineResponse, Exposure
from pomodel.formulation.decisions import Partials
from pomodel.network.resources import Context
from pomodel.network.system import System, zones_of
from pomodel.planning.solved import PlacedPlan
from pomodel.planning.tables import PlanTables
from pomodel.redispatch import Redispatch, redispatch
from pomodel.sets import UncertaintySet
from sensitivity.core import Array, listing


class Dispatch(Displayed):
    """The result of `RobustOPF.solve`: the plan for one period, as labelled tables.

    Powers are in MW, costs in $/h and prices in $/MWh.

    On AC, `generators` also has `reactive_mvar`, and `buses` has `voltage_pu`, `angle_deg`,
    `demand_mvar` and `reactive_price`. `lines` then has `flow_mw` and `flow_mvar` at the from-bus,
    `loss_mw`, `flow_mva` at the end where that is larger, `worst_flow_mva` and `limit_mva`.

    Attributes:
        system: The system that was dispatched.
        context: The demand and the forecasts that it was dispatched for.
        uncertainty: The set of errors that it was secured against.

    Examples:
        ```python
        dispatch = RobustOPF(system).solve(system.context(900), Box([0, 0], [20, 30]))
        print(dispatch.generators, dispatch.costs, dispatch.buses.price)
        ```
    """

    def __init__(
        self, system: System, context: Context, uncertainty: UncertaintySet, placed: PlacedPlan
    ) -> None:
        self.system = system
        self.context = context
        self.uncertainty = uncertainty
        self._placed = placed
        self._plan = placed.plan
        self._network = placed.plan.layout.network
        self._tables = PlanTables(placed)

    def __repr__(self) -> str:
        return f"Dispatch(objective={self.objective:,.2f} $/h, solver={self.solver!r})"

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        lines = [f"Objective {self.objective:,.2f} $/h, by {self.solver}."]
        if len(self.shortfall_mw):
            lines.append(shortfall_sentence(self))
        return lines, [self.generators.round(2), self.resources.round(2)]

    @property
    def solver(self) -> str:
        """The method that gave the result."""
        return self._placed.solved.optima.methods[self._placed.members[0]]

    @property
    def fallbacks(self) -> tuple[str, ...]:
        """Each method that failed on the way, and why."""
        return self._placed.fallbacks[0]

    @property
    def objective(self) -> float:
        """The optimal value in $/h, with the shortfall penalty and without regularisation."""
        return self.scheduled_cost + self.shortfall_penalty

    @cached_property
    def shortfall_penalty(self) -> float:
        """The penalty in $/h for the part of the set that is left uncovered. Nobody pays it."""
        return float(self._plan.cost("shortfall_penalty")[0])

    @cached_property
    def shortfall_mw(self) -> pd.Series:
        """What the dispatch leaves uncovered of the set, by reserve or line; often nothing."""
        return pd.Series(self._tables.shortfalls[0], dtype=float, name="shortfall_mw")

    @property
    def scheduled_cost(self) -> float:
        """What is paid ahead of time: energy, reserve, curtailment and any added cost."""
        return float(self._plan.scheduled_cost[0])

    @property
    def costs(self) -> pd.Series:
        """Each term of the model's objective. One that you added without a name is `added_cost`."""
        costs = {name: self._plan.cost(name)[0] for name in self._plan.model.cost_names}
        return pd.Series(costs, name="$/h")

    @cached_property
    def exposure(self) -> Exposure:
        """How far any error would exceed each reserve and line limit, under the affine recourse."""
        self._plan.model.formulation.power_flow.check_affine("exposure")
        return AffineResponse(self._plan).of_period(0)

    @property
    def generators(self) -> pd.DataFrame:
        """Each generator's `bus`, `dispatch_mw`, `reserve_up_mw` and `reserve_down_mw`."""
        return self._network.generators[["bus"]].assign(**first_rows(self._tables.generators))

    @property
    def participation(self) -> pd.DataFrame:
        """A[g, j]: the share of resource j's error that generator g makes up for."""
        shares = self._tables.of_all_generators("participation")[0]
        return pd.DataFrame(shares, self._network.generators.index, self._resource_index)

    @property
    def resources(self) -> pd.DataFrame:
        """Each resource's `forecast_mw`, `curtailment_mw`, `center_mw` and `half_width_mw`.

        The last two give the smallest interval of errors that holds the set. A plan for a
        redispatch also has `own_share`, the share of its error that a farm covers itself.
        """
        return pd.DataFrame(first_rows(self._tables.resources), self._resource_index)

    @property
    def _resource_index(self) -> pd.Index:
        return pd.Index(self.system.resource_names, name="resource")

    @property
    def lines(self) -> pd.DataFrame:
        """Each line's `from_bus`, `to_bus`, `limit_mw` and flows.

        `flow_mw` is the flow f at the forecast, positive from the from-bus. `margin_up_mw` is limit
        − f, `margin_down_mw` is limit + f, and `worst_flow_mw` is the largest size of the flow over
        the set. Where an angle limit makes the two directions differ, each margin is to its own
        side's limit, and `limit_mw` is that in the direction of the worst flow.
        """
        return self._network.lines[["from_bus", "to_bus"]].assign(**first_rows(self._tables.lines))

    @property
    def loading(self) -> pd.Series:
        """Each line's largest flow over the set, as a share of its limit."""
        return pd.Series(self._tables.loading[0], self._network.lines.index, name="loading")

    @property
    def losses_mw(self) -> float:
        """What all lines together lose at the forecast. On DC, that is 0."""
        return float(self._tables.losses_mw[0])

    @property
    def outages(self) -> pd.DataFrame:
        """A row for each `line` that is at or over its emergency limit after an `outage`.

        The columns are its `flow_mw` then at the forecast, its largest flow `worst_flow_mw` over
        the set, the `limit_mw`, and the `shortfall_mw` by which the dispatch cannot keep that.
        """
        return self._tables.outages(0)

    @property
    def links(self) -> pd.DataFrame:
        """Each DC link's `from_bus` and `to_bus`, and the `flow_mw` that leaves the first."""
        return self._network.links[["from_bus", "to_bus"]].assign(
            flow_mw=self._plan["link_flow"][0]
        )

    @property
    def buses(self) -> pd.DataFrame:
        """Each bus's `demand_mw`, and its `price`: the change in `objective` for one more MW."""
        return pd.DataFrame(first_rows(self._tables.buses), self._network.buses.index)

    @property
    def zones(self) -> pd.DataFrame:
        """A row for each of the system's `zones`, if it has any.

        `demand_mw` includes shunts and uncertain loads, and `generation_mw` the wind and sun that
        are not curtailed. `net_export_mw` leaves over lines and DC links, as measured in the zone.
        The other columns are `reserve_up_mw` and `reserve_down_mw`.
        """
        names, columns = self._tables.zones(zones_of(self.system))
        return pd.DataFrame(first_rows(columns), names)

    def redispatch(self, actual_mw: Any) -> Redispatch:
        """What the operator does in real time, once the outputs are known.

        It works for a plan of either recourse, and uses the solver of the OPF that made the plan.

        Args:
            actual_mw: The actual output of every resource, as a list or as a map by name.
        """
        return redispatch(self._plan, actual_mw, self._placed.solved.solver)

    def check_ac(self) -> ACCheck:
        """AC power flows of this plan, at the forecast and at the set's worst rise and fall.

        `ACCheck` describes them. They need the network's AC tables and the extra `ipopt`.
        """
        check_can_run(self._plan.layout, self.system.network)
        return check_ac(self._placed)

    def explain(self) -> Explanation:
        """What binds, and the derivatives of this dispatch with respect to every parameter.

        For a period of a horizon, it is the explanation of that whole horizon.
        """
        return Explanation(self._placed.solved.alone(self._placed.rows[0]))

    def set_gradient(
        self, grad_a: Array, grad_b: Array, scheduled: float = 1.0, shortfall: float = 0.0
    ) -> dict[str, Array]:
        """The gradient of a loss with respect to each field of the set, by one adjoint solve.

        A half-width of 0 is a kink. All derivatives are then those for a rise, and take longer.

        Args:
            grad_a: The derivative of the loss with respect to `exposure.a`, in the shape of that.
            grad_b: Its derivative with respect to `exposure.b`.
            scheduled: Its derivative with respect to `scheduled_cost`.
            shortfall: Its derivative with respect to `shortfall_penalty`.

        Returns:
            An array for each field, such as `center_mw` and `half_width_mw` for a box.
        """
        self._plan.model.formulation.power_flow.check_affine("gradient through the exposure")
        row = self._placed.rows[0]
        placed = self._placed.solved.alone(row).plan_of(row)
        (slot,) = placed.slots
        partials = exposure_partials(placed, grad_a, grad_b, scheduled, shortfall)
        is_at_kink = not np.all(placed.plan.sets.fields.get("half_width_mw", 1))
        for_a_rise = slot if is_at_kink else None
        gradients = placed.solved.set_gradients([(placed.slots, partials)], for_a_rise)
        return {name: gradient[slot] for name, gradient in gradients.items()}


def exposure_partials(
    placed: PlacedPlan, grad_a: Array, grad_b: Array, scheduled: float, shortfall: float
) -> Partials:
    """Carry the derivatives that `Dispatch.set_gradient` takes back to one period's plan."""
    plan = placed.plan
    on_outputs = AffineResponse(plan).vjp(np.asarray(grad_a)[None], np.asarray(grad_b)[None])
    return plan.partials(on_outputs, plan.cost_weights(scheduled, shortfall))


def shortfall_sentence(dispatch: Dispatch) -> str:
    places = (f"{name} by {mw:,.4g} MW" for name, mw in dispatch.shortfall_mw.items())
    return f"The dispatch does not cover the whole set. It falls short at {listing(places, 4)}."


def placed_plan(dispatch: Dispatch) -> PlacedPlan:
    """Return the plan behind a dispatch, with its place in its solve."""
    return dispatch._placed
