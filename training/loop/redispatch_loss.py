"""The loss of both stages: the reserves bought a day ahead, and the redispatch that follows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pomodel import Dispatch, checks
from pomodel.dispatch import placed_plan
from pomodel.excess import EXCEEDED_MW
from pomodel.planning.compiled import Plan
from pomodel.planning.solved import Failure
from pomodel.realtime import operate
from sensitivity import Solver
from sensitivity.core import Array
from training.loop.losses import PlanLosses, PlanScore, Score, rate_factor
from training.samplers.tails import tail_outcomes

SCENARIOS = 64
_MULTIPLIER_STEP = 0.1


@dataclass(frozen=True, kw_only=True)
class RedispatchCost:
    """The operating cost when an operator redispatches, as a `Loss`.

        L = reserve cost + mean over ξ of the optimal cost of the redispatch

    The multipliers of p − r⁻ ≤ q ≤ p + r⁺ are that optimum's derivatives with respect to the plan,
    so the gradient takes one adjoint solve however many errors there are.

    Attributes:
        scenarios: About how many of the errors are solved. They are a weighted sample, which keeps
            the tails whole.
        risk: The share of the errors that may need emergency action. The multiplier rises after an
            epoch with a larger share, and otherwise falls. With None, it stays as it is.
        multiplier: How many times the exceedance prices count. A `risk` keeps it from 1 to 100,
            since a lower one would give a policy that is both dearer and riskier.
        penalised: Whether to add the shortfall penalty.
    """

    scenarios: int = SCENARIOS
    risk: float | None = None
    multiplier: float = 1.0
    penalised: bool = False

    def __post_init__(self) -> None:
        checks.whole_number(self.scenarios, "scenarios", 2)
        checks.number(self.multiplier, "multiplier", 0)
        if self.risk is not None:
            checks.number(self.risk, "risk", 1e-6, 0.5)

    def __call__(self, dispatch: Dispatch, errors: Array) -> Score:
        """The loss of `dispatch` under `errors`.

        Its statistic `exceedance_rate` is the share of the errors that need emergency action.
        """
        placed = placed_plan(dispatch)
        solved = placed.solved.alone(placed.rows[0])
        placed = solved.plan_of(placed.rows[0])
        losses = redispatch_losses(self, placed.plan, [errors], solved.solver)
        if losses.failures:
            raise losses.failures[0]
        value = float(losses.values[0])
        statistics = {name: float(values[0]) for name, values in losses.statistics.items()}
        none = np.zeros(0)
        if len(solved.rows) > 1:
            return PlanScore(value, none, none, statistics=statistics, partials=losses.partials)
        gradients = solved.set_gradients([(placed.slots, losses.partials)])
        grad_set = {name: gradient[0] for name, gradient in gradients.items()}
        return Score(value, none, none, statistics=statistics, grad_set=grad_set)

    def updated(self, statistics: Mapping[str, float]) -> Self:
        """The loss with its next multiplier, given the mean `statistics` of this epoch."""
        if self.risk is None:
            return self
        rate = statistics["exceedance_rate"]
        multiplier = self.multiplier * rate_factor(rate, self.risk, _MULTIPLIER_STEP)
        return replace(self, multiplier=float(np.clip(multiplier, 1, 100)))


def redispatch_losses(
    loss: RedispatchCost, plan: Plan, errors: Sequence[Array], solver: Solver
) -> PlanLosses:
    """Redispatch each period of a plan for its errors, and differentiate the mean cost."""
    paid_ahead = {"reserve_cost": 1.0, "shortfall_penalty": float(loss.penalised)}
    values = np.sum([weight * plan.cost(name) for name, weight in paid_ahead.items()], axis=0)
    partials = plan.partials({}, paid_ahead)
    rate = np.zeros(len(plan))
    failures: dict[int, Failure] = {}
    outcomes = tail_outcomes(plan, errors, loss.scenarios)
    for operation in operate(plan, outcomes, solver, emergency_factor=loss.multiplier):
        values += operation.mean(operation.optima.values())
        rate += operation.mean(operation.emergency_mw > EXCEEDED_MW)
        partials = partials.plus(operation.partials())
        failures |= operation.failures
    return PlanLosses(values, {"exceedance_rate": rate}, partials, failures, {})
