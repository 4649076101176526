"""The result of a stochastic program, and the bounds that close in on it."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pomodel.exposure import AffineResponse, Exposure
from pomodel.formulation.decisions import Loading
from pomodel.formulation.lines import OVERLOAD_MW
from pomodel.network.period_batch import Periods
from pomodel.planning.compiled import CompiledOPF, Plan
from pomodel.planning.infeasibility import why_no_dispatch
from sensitivity import InfeasibleError, Solver
from sensitivity.core import Array, Optima, Program, solve_batch, total

MAX_ROUNDS = 80


@dataclass(frozen=True, eq=False)
class StochasticDispatch:
    """The result of `StochasticOPF.solve`. Costs are in $/h.

    Attributes:
        lower_bound: No dispatch has a lower mean operating cost than this on the scenarios.
        operating_cost: The mean operating cost of this dispatch on the scenarios.
        costs: The parts of that which are paid ahead of time, by name. If the recourse is a
            redispatch, those are only the reserves.
        exposure: How far any error would exceed each limit, under the affine recourse.
    """

    lower_bound: float
    operating_cost: float
    costs: dict[str, float]
    exposure: Exposure
    _plan: Plan | None = field(default=None, repr=False)

    @property
    def generators(self) -> pd.DataFrame:
        """Each generator's `bus`, `dispatch_mw`, `reserve_up_mw` and `reserve_down_mw`."""
        plan = stochastic_plan(self)
        table = plan.layout.network.generators[["bus"]].assign(dispatch_mw=plan["dispatch"][0])
        for name in ("reserve_up", "reserve_down"):
            table[f"{name}_mw"] = total(plan.layout.providers, plan[name][0], len(table))
        return table


def stochastic_plan(dispatch: StochasticDispatch) -> Plan:
    """Return the first-stage decisions behind a result."""
    assert dispatch._plan is not None
    return dispatch._plan


def at_forecast(plan: Plan) -> Loading:
    """Return |f| − fmax on each rated line of the intact grid."""
    lines = plan.layout.limits.lines
    ratings = plan["ratings"].take(lines.rating, axis=1)
    return Loading(lines, np.abs(plan.flows[:, lines.line, 0] - lines.center_mw) - ratings, ratings)


class Search:
    """One period's problem, and the best dispatch and the best bound that are known so far."""

    def __init__(self, period: Periods, errors: Array, solver: Solver, tolerance: float) -> None:
        self.period = period
        self.errors = errors
        self.solver = solver
        self.allowed_gap = 0.0
        self._tolerance = tolerance
        self._rounds = 0
        self._bound = -np.inf
        self._best: StochasticDispatch | None = None

    def solve(self, model: CompiledOPF, program: Program, theta: Array) -> Optima:
        """Solve one relaxation of the problem, or raise an error that says why there is no plan."""
        optima = solve_batch(program, theta, self.solver)
        error = optima.errors.get(0)
        if isinstance(error, InfeasibleError):
            raise why_no_dispatch(model, program, theta[0], error)
        optima.raise_first_error()
        return optima

    def record(
        self, plan: Plan, bound: float, cost: float, paid: dict[str, float], lines: Collection[int]
    ) -> None:
        """Note a lower `bound`, and a plan with its true `cost` and what is `paid` ahead of time.

        The plan counts only if it overloads no line but those that the relaxation had.
        """
        plan.model.formulation.power_flow.check_physics(plan)
        self._rounds += 1
        self._bound = max(self._bound, bound)
        self.allowed_gap = self._tolerance * max(abs(cost), 1)
        overloaded = np.flatnonzero(at_forecast(plan).overload[0] > OVERLOAD_MW).tolist()
        is_better = self._best is None or cost < self._best.operating_cost
        if is_better and set(overloaded).issubset(lines):
            exposure = AffineResponse(plan).of_period(0)
            self._best = StochasticDispatch(bound, cost, paid, exposure, plan)

    @property
    def is_over(self) -> bool:
        if self._best is None:
            return False
        gap = self._best.operating_cost - self._bound
        return gap <= self.allowed_gap or self._rounds >= MAX_ROUNDS

    def result(self) -> StochasticDispatch:
        assert self._best is not None
        return replace(self._best, lower_bound=self._bound)
