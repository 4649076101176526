"""The result of one robust OPF, as labelled tables."""

from functools import cached_property

import numpy as np
import pandas as pd

from pomodel.engine.compiled import COSTS, CompiledModel
from pomodel.engine.screening import Screen, solve_screened
from pomodel.explain.explanation import Explanation
from pomodel.explain.quantities import objective_gradient
from pomodel.exposure import Exposure
from pomodel.grid.system import Context
from pomodel.sets import UncertaintySet, intervals, parameters
from sensitivity.solve.solvers import Solver
from sensitivity.sparse import Array


class Dispatch:
    """A checked optimum. Powers are in MW, costs in $/h and prices in $/MWh."""

    def __init__(
        self,
        compiled: CompiledModel,
        solver: Solver,
        context: Context,
        uncertainty: UncertaintySet,
        start: Screen,
    ) -> None:
        self.system, self.context, self.uncertainty = compiled.system, context, uncertainty
        self._compiled, self._solver = compiled, solver
        self._solved = solve_screened(
            compiled, solver, compiled.theta(vars(context) | parameters(uncertainty)), start
        )
        self._optimum, self._state = self._solved.optimum, self._solved.state

    def __repr__(self) -> str:
        return f"Dispatch(objective={self.objective:,.2f} $/h, solver={self.solver!r})"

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
        """With the shortfall penalty, without regularisation."""
        return self._optimum.value() - self._optimum.value("regularization")

    @cached_property
    def shortfall_penalty(self) -> float:
        return self._optimum.value("shortfall_penalty")

    @property
    def scheduled_cost(self) -> float:
        """What is paid ahead of time: energy, reserve and curtailment."""
        return self.objective - self.shortfall_penalty

    @property
    def costs(self) -> pd.Series:
        """Each term of the model's objective."""
        return pd.Series({name: self._optimum.value(name) for name in COSTS}, name="$/h")

    @property
    def exposure(self) -> Exposure:
        return self._state.exposure

    @property
    def generators(self) -> pd.DataFrame:
        x, system = self._state.decisions, self.system
        reserves = np.zeros((2, len(x.dispatch)))
        reserves[:, system._providers] = x.reserve_up, x.reserve_down
        return system.network.generators[["bus"]].assign(
            dispatch_mw=x.dispatch, reserve_up_mw=reserves[0], reserve_down_mw=reserves[1]
        )

    @property
    def participation(self) -> pd.DataFrame:
        """A[g, j]: the share of resource j's error that generator g makes up for."""
        names = self.system.network.generators.index
        shares = np.zeros((len(names), len(self.system.resources)))
        shares[self.system._providers] = self._state.decisions.participation
        return pd.DataFrame(shares, names, pd.Index(self.system.resource_names, name="resource"))

    @property
    def resources(self) -> pd.DataFrame:
        center, half_width = intervals(self.uncertainty, len(self.system.resources))
        columns = {
            "forecast_mw": self.context.forecast_mw,
            "curtailment_mw": self._state.decisions.curtailment,
            "center_mw": center,
            "half_width_mw": half_width,
        }
        return pd.DataFrame(columns, pd.Index(self.system.resource_names, name="resource"))

    @property
    def lines(self) -> pd.DataFrame:
        """Base flows, the margins fmax ∓ f, and the largest |flow| over the set."""
        flow = self._state.flows[:, 0]
        limit = np.full(len(flow), np.inf)
        limit[self.system._rated] = self._state.limits
        return self.system.network.lines[["from_bus", "to_bus"]].assign(
            flow_mw=flow,
            limit_mw=limit,
            margin_up_mw=limit - flow,
            margin_down_mw=limit + flow,
            worst_flow_mw=self._state.worst_flow,
        )

    @property
    def buses(self) -> pd.DataFrame:
        """Demand, and the price: the change in `objective` for one more MW of it."""
        price = objective_gradient(self._optimum)[self._compiled.positions["demand_mw"]]
        columns = {"demand_mw": self.context.demand_mw, "price": price}
        return pd.DataFrame(columns, self.system.network.buses.index)

    def explain(self) -> Explanation:
        """What binds, and the derivatives of this dispatch with respect to every parameter."""
        return Explanation(self._compiled, self._solver, self._solved)

    def set_gradient(
        self, grad_a: Array, grad_b: Array, scheduled: float = 1.0, shortfall: float = 0.0
    ) -> dict[str, Array]:
        """The gradient of a loss with respect to each field of the set, by one adjoint solve.

        The arguments are the loss's derivatives with respect to `exposure.a`, `exposure.b`,
        `scheduled_cost` and `shortfall_penalty`.
        """
        compiled, optimum = self._compiled, self._optimum
        slope = compiled.scatter(compiled.physics.pull_back(grad_a, grad_b), len(optimum.x))
        slope += scheduled * (optimum.slope() - optimum.slope("regularization"))
        slope += (shortfall - scheduled) * optimum.slope("shortfall_penalty")
        gradient = optimum.adjoint(slope)
        return {
            name: gradient[compiled.positions[name]].reshape(shape)
            for name, shape in compiled.shapes.items()
        }
