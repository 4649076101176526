"""Losses of a plan under samples of errors, with their gradients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from pomodel import Dispatch
from pomodel.dispatch import placed_plan
from pomodel.excess import NOISE_MW, Excess, excess_at_risk
from pomodel.exposure import AffineResponse
from pomodel.formulation.decisions import Partials
from pomodel.planning.compiled import Plan
from pomodel.planning.solved import Failure
from sensitivity.core import Array


class PlanLosses(NamedTuple):
    """The loss of each period of a plan, its `statistics`, and its `partials` by that plan.

    A user's loss may give `set_gradients` for some periods in the place of partials.
    """

    values: Array
    statistics: Mapping[str, Array]
    partials: Partials
    failures: dict[int, Failure]
    set_gradients: dict[int, Mapping[str, Array]]


@dataclass(frozen=True, eq=False)
class Score:
    """What a `Loss` returns for one dispatch: its value, and its derivatives.

    Attributes:
        value: The loss in $/h. It includes the scheduled cost once.
        grad_a: The derivative with respect to `dispatch.exposure.a`, in the shape of that.
        grad_b: The derivative with respect to `dispatch.exposure.b`.
        shortfall: The derivative with respect to the shortfall penalty: 1 if the loss includes that
            penalty, and 0 if it does not.
        statistics: Figures by name, which are averaged over each batch and recorded.
        grad_set: For a loss that does not go through the exposure, its whole gradient with respect
            to each field of the set. It takes the place of the three derivatives above.
    """

    value: float
    grad_a: Array
    grad_b: Array
    shortfall: float = 0.0
    statistics: Mapping[str, float] = field(default_factory=dict)
    grad_set: Mapping[str, Array] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanScore(Score):
    """The score of a period of a horizon, whose `partials` by its plan reach every period's set."""

    partials: Partials


class Loss(Protocol):
    """The protocol of a loss. Write yours as a frozen dataclass whose fields are numbers."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __call__(self, dispatch: Dispatch, errors: Array) -> Score:
        """The loss of one dispatch, with its derivatives.

        Args:
            dispatch: The dispatch for one context and its set.
            errors: Equally likely errors in MW, as samples × resources.
        """

    def updated(self, statistics: Mapping[str, float]) -> Self:
        """The loss for the next epoch. One that never changes returns itself.

        Args:
            statistics: The means of `Score.statistics` over this epoch's batch.
        """


def rate_factor(rate: float, risk: float, step: float) -> float:
    """Return what scales a multiplier by up to the share `step`: up if `rate` is over `risk`."""
    return 1 + step * min(rate / risk - 1, 1)


class _AffineLoss:
    """The scheduled cost, plus a term in the excess of the limits under the affine recourse."""

    penalised: bool

    def _level_mw(self) -> float:
        """Return the excess below which a row cannot matter."""
        return 0.0

    def _term(self, response: AffineResponse, excess: Excess) -> tuple[dict[str, Array], Array]:
        """Return the statistics of some periods with their "term", and ∂term/∂excess."""
        raise NotImplementedError


@dataclass(frozen=True)
class ExceedanceCost(_AffineLoss):
    """The operating cost under the affine recourse, as a `Loss`.

        L = scheduled cost + mean over ξ of Σₖ priceₖ [aₖ·ξ + bₖ]⁺

    The rows k are those of the dispatch's `Exposure`.

    Attributes:
        penalised: Whether to add the shortfall penalty, as the paper does.
    """

    penalised: bool = False

    def __call__(self, dispatch: Dispatch, errors: Array) -> Score:
        """The loss of `dispatch` under `errors`, with the statistic `exceedance_rate`."""
        return _affine_score(self, dispatch, errors)

    def _term(self, response: AffineResponse, excess: Excess) -> tuple[dict[str, Array], Array]:
        price = response.price[excess.rows, None]
        on_excess = (excess.mw > NOISE_MW) * (price / excess.mw.shape[2])
        cost = np.einsum("pke,pke->p", on_excess, excess.mw)
        return {"term": cost, "exceedance_rate": excess.exceedance_rate}, on_excess

    def updated(self, statistics: Mapping[str, float]) -> Self:
        """This same loss, whatever the `statistics`."""
        return self


@dataclass(frozen=True, kw_only=True)
class CVaR(_AffineLoss):
    """The scheduled cost plus a price on the conditional value at risk of the worst excess.

        L = scheduled cost + λH,    H = τ + mean over ξ of [maxₖ(aₖ·ξ + bₖ) − τ]⁺ / γ

    The rows k are those of the dispatch's `Exposure`. After each epoch,

        τ ← τ − threshold_step · ∂H/∂τ,        λ ← [λ + multiplier_step · H]⁺.

    Attributes:
        risk: γ, the share of the errors that may exceed a reserve or a line's limit.
        multiplier: λ, in $/MWh.
        multiplier_step: The step of λ, in $/MWh for each MW of H; with `track_rate`, a share of λ.
        threshold_step: The step of τ, in MW.
        threshold_mw: τ, the estimate of the value at risk.
        track_rate: Whether λ follows the rate of exceedance, because H ≤ 0 asks for much less risk
            than γ. It then changes by up to the share `multiplier_step`: upwards when more than γ
            of the samples exceed, and otherwise downwards.
        all_rows: Whether rows with aₖ = 0 count too. They can keep H from ever falling below 0.
        penalised: Whether to add the shortfall penalty, as the paper does.
    """

    risk: float
    multiplier: float
    multiplier_step: float
    threshold_step: float
    threshold_mw: float = 0.0
    track_rate: bool = False
    all_rows: bool = False
    penalised: bool = False

    def __call__(self, dispatch: Dispatch, errors: Array) -> Score:
        """The loss of `dispatch` under `errors`.

        Its statistics are `exceedance_rate`, `cvar_mw` (H), and `tail_share`, which is the share of
        the errors whose worst excess is over τ.
        """
        return _affine_score(self, dispatch, errors)

    def _level_mw(self) -> float:
        return min(self.threshold_mw, 0)

    def _term(self, response: AffineResponse, excess: Excess) -> tuple[dict[str, Array], Array]:
        tau = self.threshold_mw
        counted = excess.mw
        if not self.all_rows:
            moves = np.abs(excess.of_rows(response.a)).max(axis=2, keepdims=True) > NOISE_MW
            counted = np.where(moves, counted, -np.inf)
        worst = counted.max(axis=1, initial=tau, keepdims=True)
        in_tail = worst > tau + NOISE_MW
        is_worst = (counted >= worst - NOISE_MW) & in_tail
        ties = np.maximum(is_worst.sum(axis=1, keepdims=True), 1)  # They share the gradient.
        on_excess = is_worst * (self.multiplier / (self.risk * counted.shape[2] * ties))
        cvar = tau + (worst - tau).mean(axis=(1, 2)) / self.risk
        figures = {
            "term": self.multiplier * cvar,
            "exceedance_rate": excess.exceedance_rate,
            "cvar_mw": cvar,
            "tail_share": in_tail.mean(axis=(1, 2)),
        }
        return figures, on_excess

    def updated(self, statistics: Mapping[str, float]) -> Self:
        """The loss with τ and λ after one step, given the mean `statistics` of this epoch."""
        slope = 1 - statistics["tail_share"] / self.risk
        multiplier = max(self.multiplier + self.multiplier_step * statistics["cvar_mw"], 0.0)
        if self.track_rate:
            factor = rate_factor(statistics["exceedance_rate"], self.risk, self.multiplier_step)
            multiplier = min(self.multiplier * factor, 1e9)
            slope = max(slope, -1)
        threshold = self.threshold_mw - self.threshold_step * slope
        return replace(self, multiplier=multiplier, threshold_mw=threshold)


def affine_losses(loss: _AffineLoss, plan: Plan, errors: Sequence[Array]) -> PlanLosses:
    """Return the loss of each period of a plan under its errors, with the partial derivatives."""
    response = AffineResponse(plan)
    values, statistics, grad_a, grad_b = _evaluate(loss, plan, response, errors)
    on_costs = plan.cost_weights(1.0, float(loss.penalised))
    partials = plan.partials(response.vjp(grad_a, grad_b), on_costs)
    return PlanLosses(values, statistics, partials, {}, {})


def _affine_score(loss: _AffineLoss, dispatch: Dispatch, errors: Array) -> Score:
    plan = placed_plan(dispatch).plan
    values, statistics, grad_a, grad_b = _evaluate(loss, plan, AffineResponse(plan), [errors])
    own = {name: float(column[0]) for name, column in statistics.items()}
    return Score(float(values[0]), grad_a[0], grad_b[0], float(loss.penalised), own)


def _evaluate(
    loss: _AffineLoss, plan: Plan, response: AffineResponse, errors: Sequence[Array]
) -> tuple[Array, dict[str, Array], Array, Array]:
    """Return each period's loss, its statistics, and its gradients by a and by b."""
    statistics: dict[str, Array] = {}
    grad_a = np.zeros(response.a.shape)
    grad_b = np.zeros(response.b.shape)
    for excess in excess_at_risk(response, errors, loss._level_mw()):
        figures, on_excess = loss._term(response, excess)
        excess.vjp(on_excess, grad_a, grad_b)
        for name, values in figures.items():
            statistics.setdefault(name, np.zeros(len(plan)))[excess.periods] = values
    penalty = loss.penalised * plan.cost("shortfall_penalty")
    return plan.scheduled_cost + penalty + statistics.pop("term"), statistics, grad_a, grad_b
