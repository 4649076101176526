"""The result of one robust OPF, as labelled tables."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pomodel.ac.result import ACCheck, check_can_run
from pomodel.display import Displayed
from pomodel.engine.screening import Slopes, Solved
from pomodel.errors import listing
from pomodel.explain.explanation import Explanation, explain
from pomodel.explain.quantities import objective_gradient
from pomodel.explain.wording import limit_name
from pomodel.exposure import Exposure, within_reserves
from pomodel.horizon.explanation import HorizonExplanation
from pomodel.horizon.solved import SolvedPeriod
from pomodel.network.graph import ends_of
from pomodel.network.resources import Context
from pomodel.network.system import System, zones_of
from pomodel.redispatch import Redispatch, redispatch
from pomodel.sets import UncertaintySet, intervals
from sensitivity.analyse.rising import gradient_for_a_rise
from sensitivity.compile.program import OBJECTIVE
from sensitivity.sparse import Array, total

SHORTFALL_MW = 1e-4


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
        self, system: System, context: Context, uncertainty: UncertaintySet, solved: Solved
    ) -> None:
        self.system, self.context, self.uncertainty = system, context, uncertainty
        self._solved, self._optimum, self._state = solved, solved.optimum, solved.state
        self._layout = solved.compiled.layout

    def __repr__(self) -> str:
        return f"Dispatch(objective={self.objective:,.2f} $/h, solver={self.solver!r})"

    def _overview(self) -> tuple[list[str], list[pd.DataFrame]]:
        lines = [f"Objective {self.objective:,.2f} $/h, by {self.solver}."]
        lines += [shortfall_sentence(self)] if len(self.shortfall_mw) else []
        return lines, [self.generators.round(2), self.resources.round(2)]

    @property
    def solver(self) -> str:
        """The method that gave the result."""
        return self._optimum.solver

    @property
    def fallbacks(self) -> tuple[str, ...]:
        """Each method that failed on the way, and why."""
        return self._solved.failures

    @cached_property
    def objective(self) -> float:
        """The optimal value in $/h, with the shortfall penalty and without regularisation."""
        return self._optimum.value() - self._optimum.value("regularization")

    @cached_property
    def shortfall_penalty(self) -> float:
        """The penalty in $/h for the part of the set that is left uncovered. Nobody pays it."""
        return self._optimum.value("shortfall_penalty")

    @cached_property
    def shortfall_mw(self) -> pd.Series:
        """What the dispatch leaves uncovered of the set, by reserve or line; often nothing."""
        layout, x = self._layout, self._state.outputs
        a, b = within_reserves(x.moves, x.reserve_up, x.reserve_down).rows()
        reserves = x.undeployed if x.deployed.size else self.uncertainty.reach(a)[0] + b
        providers = layout.network.generators.index[layout.providers]
        watched, overload, _ = self._state.loading
        found = {
            f"the {direction} reserve of {providers[k]}": excess[k]
            for direction, excess in zip(("up", "down"), reserves.reshape(2, -1), strict=True)
            for k in np.flatnonzero(excess > SHORTFALL_MW)
        }
        for k in np.flatnonzero(overload > SHORTFALL_MW):
            found[limit_name(layout, watched.numbers[k])] = overload[k]
        for unit, mw in self._solved.unmet_losses.items():
            if mw > SHORTFALL_MW:
                found[f"the loss of {unit}"] = mw
        return pd.Series(found, dtype=float, name="shortfall_mw")

    @property
    def scheduled_cost(self) -> float:
        """What is paid ahead of time: energy, reserve, curtailment and any added cost."""
        return self.objective - self.shortfall_penalty

    @property
    def costs(self) -> pd.Series:
        """Each term of the model's objective. One that you added without a name is `added_cost`."""
        return pd.Series(self._solved.costs(), name="$/h")

    @property
    def exposure(self) -> Exposure:
        """How far any error would exceed each reserve and line limit, under the affine recourse."""
        return self._state.exposure

    @property
    def generators(self) -> pd.DataFrame:
        """Each generator's `bus`, `dispatch_mw`, `reserve_up_mw` and `reserve_down_mw`."""
        return self._state.generators

    @property
    def participation(self) -> pd.DataFrame:
        """A[g, j]: the share of resource j's error that generator g makes up for."""
        names = self._layout.network.generators.index
        shares = np.zeros((len(names), len(self.system.resources)))
        shares[self._layout.providers] = self._state.outputs.participation
        return pd.DataFrame(shares, names, pd.Index(self.system.resource_names, name="resource"))

    @property
    def resources(self) -> pd.DataFrame:
        """Each resource's `forecast_mw`, `curtailment_mw`, `center_mw` and `half_width_mw`.

        The last two give the smallest interval of errors that holds the set. A plan for a
        redispatch also has `own_share`, the share of its error that a farm covers itself.
        """
        center, half_width = intervals(self.uncertainty, len(self.system.resources))
        columns = {
            "forecast_mw": self.context.forecast_mw,
            "curtailment_mw": self._state.outputs.curtailment,
            "center_mw": center,
            "half_width_mw": half_width,
        }
        table = pd.DataFrame(columns, pd.Index(self.system.resource_names, name="resource"))
        farms = list(self._solved.compiled.model.flexible_farms)
        if farms:
            table["own_share"] = 0.0
            table.loc[farms, "own_share"] = self._state.outputs.own_share.round(12) + 0.0
        return table

    @property
    def lines(self) -> pd.DataFrame:
        """Each line's `from_bus`, `to_bus`, `limit_mw` and flows.

        `flow_mw` is the flow f at the forecast, positive from the from-bus. `margin_up_mw` is limit
        − f, `margin_down_mw` is limit + f, and `worst_flow_mw` is the largest size of the flow over
        the set. Where an angle limit makes the two directions differ, each margin is to its own
        side's limit, and `limit_mw` is that in the direction of the worst flow.
        """
        state = self._state
        flow, (lower, upper) = state.flows[:, 0], self._layout.limits.ranges(state.outputs.limits)
        return self._layout.network.lines[["from_bus", "to_bus"]].assign(
            flow_mw=flow,
            limit_mw=np.where(state.highest >= -state.lowest, upper, -lower),
            margin_up_mw=upper - flow,
            margin_down_mw=flow - lower,
            worst_flow_mw=np.maximum(state.highest, -state.lowest),
        )

    @property
    def loading(self) -> pd.Series:
        """Each line's largest flow over the set, as a share of its limit."""
        lines = self.lines
        return (lines.worst_flow_mw / lines.limit_mw).rename("loading")

    @property
    def losses_mw(self) -> float:
        """What all lines together lose at the forecast. On DC, that is 0."""
        return 0.0

    @property
    def outages(self) -> pd.DataFrame:
        """A row for each `line` that is at or over its emergency limit after an `outage`.

        The columns are its `flow_mw` then at the forecast, its largest flow `worst_flow_mw` over
        the set, the `limit_mw`, and the `shortfall_mw` by which the dispatch cannot keep that.
        """
        limits, (watched, overload, ratings) = self._layout.limits, self._state.loading
        binds = np.isin(watched.numbers, list(self._solved.binding))
        binds[: len(limits.rated)] = False
        pairs = watched.take(binds)
        flows = pairs.flows(self._state.secured)
        low, high = self._state.range_of(flows)
        columns = {
            "flow_mw": flows[:, 0],
            "worst_flow_mw": np.maximum(high, -low),
            "limit_mw": ratings[binds],
            "shortfall_mw": np.where(overload > SHORTFALL_MW, overload, 0)[binds],
        }
        return pd.DataFrame(columns, limits.labels(pairs))

    @property
    def links(self) -> pd.DataFrame:
        """Each DC link's `from_bus` and `to_bus`, and the `flow_mw` that leaves the first."""
        links = self._layout.network.links
        return links[["from_bus", "to_bus"]].assign(flow_mw=self._state.outputs.link_flow)

    @property
    def buses(self) -> pd.DataFrame:
        """Each bus's `demand_mw`, and its `price`: the change in `objective` for one more MW."""
        price = objective_gradient(self._optimum)[self._solved.compiled.positions["demand_mw"]]
        columns = {"demand_mw": self.context.demand_mw, "price": price}
        return pd.DataFrame(columns, self._layout.network.buses.index)

    @property
    def zones(self) -> pd.DataFrame:
        """A row for each of the system's `zones`, if it has any.

        `demand_mw` includes shunts and uncertain loads, and `generation_mw` the wind and sun that
        are not curtailed. `net_export_mw` leaves over lines and DC links, as measured in the zone.
        The other columns are `reserve_up_mw` and `reserve_down_mw`.
        """
        zone, layout, x = zones_of(self.system), self._layout, self._state.outputs
        generators, count = self.generators, len(layout.shunt_mw)
        used = self.context.forecast_mw - x.curtailment
        used[list(layout.demand_buses)] = 0
        compiled, theta, links = self._solved.compiled, self._optimum.theta, layout.network.links
        loss_mw = compiled.value("link_loss_mw", theta)
        share = compiled.value("link_loss_share", theta)
        (at_start, at_end), (start, end) = self._state.at_ends, layout.power_flow.ends
        sending, receiving = ends_of(layout.network.buses.index, links)
        export = total(start, at_start, count) + total(end, at_end, count)
        export += total(sending, x.link_flow, count)
        export -= total(receiving, (1 - share) * x.link_flow - loss_mw, count)

        def at_buses(column: str) -> Array:
            return total(layout.generator_bus, generators[column].to_numpy(), count)

        columns = {
            "demand_mw": self.context.demand_mw
            + layout.shunt_mw
            + (used * (layout.sign < 0)) @ layout.spread,
            "generation_mw": at_buses("dispatch_mw") + (used * (layout.sign > 0)) @ layout.spread,
            "reserve_up_mw": at_buses("reserve_up_mw"),
            "reserve_down_mw": at_buses("reserve_down_mw"),
            "net_export_mw": export,
        }
        by_bus = pd.DataFrame(columns, layout.network.buses.index)
        table = by_bus[:0] if zone is None else by_bus.groupby(zone, sort=False).sum()
        return table.rename_axis("zone")

    def redispatch(self, actual_mw: Any) -> Redispatch:
        """What the operator does in real time, once the outputs are known.

        It works for a plan of either recourse, and uses the solver of the OPF that made the plan.

        Args:
            actual_mw: The actual output of every resource, as a list or as a map by name.
        """
        return redispatch(self._solved, actual_mw)

    def check_ac(self) -> ACCheck:
        """AC power flows of this plan, at the forecast and at the set's worst rise and fall.

        `ACCheck` describes them. They need the network's AC tables and the extra `ipopt`.
        """
        check_can_run(self._layout, self.system.network)
        from pomodel.ac.check import check_ac  # It needs casadi.

        return check_ac(self._solved, self.context)

    def explain(self) -> Explanation:
        """What binds, and the derivatives of this dispatch with respect to every parameter.

        For a period of a horizon, it is the explanation of that whole horizon.
        """
        if isinstance(self._solved, SolvedPeriod):
            return HorizonExplanation(self._solved.horizon)
        return explain(self._solved)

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
        slopes = exposure_slopes(self._solved, grad_a, grad_b, scheduled, shortfall)
        compiled = self._solved.compiled
        fields = compiled.set_fields(self._optimum.theta)
        if np.all(fields.get("half_width_mw", 1)):
            return self._solved.set_gradient(slopes)
        columns = np.concatenate([compiled.positions[name] for name in fields])
        gradient = gradient_for_a_rise(self._optimum, self._solved.solver, slopes, columns)
        return compiled.set_fields(gradient)


def exposure_slopes(
    solved: Solved, grad_a: Array, grad_b: Array, scheduled: float, shortfall: float
) -> Slopes:
    on_outputs, optimum = solved.state.exposure_gradient(grad_a, grad_b), solved.optimum
    weights = {OBJECTIVE: scheduled, "regularization": -scheduled}
    weights["shortfall_penalty"] = shortfall - scheduled
    slopes = solved.compiled.readout.pull(on_outputs, optimum.x, optimum.atoms)
    return solved.with_costs(slopes, weights)


def shortfall_sentence(dispatch: Dispatch) -> str:
    places = (f"{name} by {mw:,.4g} MW" for name, mw in dispatch.shortfall_mw.items())
    return f"The dispatch does not cover the whole set. It falls short at {listing(places, 4)}."


def solved_of(dispatch: Dispatch) -> Solved:
    """The solver's view of a dispatch."""
    return dispatch._solved
