"""The loss of both stages: the reserves bought a day ahead, and the redispatch that follows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pomodel import Dispatch, checks
from pomodel.dispatch import solved_of
from pomodel.horizon.solved import SolvedPeriod
from pomodel.realtime.second_stage import plan_of, second_stage
from sensitivity.sparse import Array
from training.loop.losses import EXCEEDED_MW, PlanScore, Score, rate_factor
from training.samplers.tails import tail_sample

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
        solved = solved_of(dispatch)
        stage, plan, optimum = second_stage(solved.compiled), plan_of(solved), solved.optimum
        errors, weights = tail_sample(errors, stage.layout.sign, self.scenarios, plan)
        paid_ahead = {"reserve_cost": 1.0, "shortfall_penalty": float(self.penalised)}
        value = sum(weight * optimum.value(name) for name, weight in paid_ahead.items())
        on_plan, rate = np.zeros(len(plan.values)), 0.0
        for outcomes in stage.solve([plan], [errors], solved.solver, self.multiplier):
            share = weights[outcomes.rows]
            value += float(share @ outcomes.family.values())
            rate += float(share @ (outcomes.emergency > EXCEEDED_MW))
            on_plan += outcomes.plan_gradient(share)
        slopes = solved.with_costs(
            stage.sources.pull(on_plan, optimum.x, optimum.atoms), paid_ahead
        )
        none, statistics = np.zeros(0), {"exceedance_rate": rate}
        if isinstance(solved, SolvedPeriod):
            return PlanScore(value, none, none, statistics=statistics, slopes=slopes)
        return Score(value, none, none, statistics=statistics, grad_set=solved.set_gradient(slopes))

    def updated(self, statistics: Mapping[str, float]) -> Self:
        """The loss with its next multiplier, given the mean `statistics` of this epoch."""
        if self.risk is None:
            return self
        rate = statistics["exceedance_rate"]
        multiplier = self.multiplier * rate_factor(rate, self.risk, _MULTIPLIER_STEP)
        return replace(self, multiplier=float(np.clip(multiplier, 1, 100)))
