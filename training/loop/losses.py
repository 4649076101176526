"""Losses of one dispatch under a sample of errors, with their gradients."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from pomodel import Dispatch, Exposure
from pomodel.engine.screening import Slopes
from sensitivity.sparse import Array, Index

EXCEEDED_MW = 1e-3
"""A sample counts as an exceedance when some row is exceeded by more than this."""

_NOISE = 1e-8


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
    """For a period of a horizon: the `slopes` by its plan, since one adjoint serves all periods."""

    slopes: Slopes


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


def excess_at_risk(exposure: Exposure, errors: Array, level: float = 0.0) -> tuple[Index, Array]:
    """The rows that some error might lift above `level`, and their excess (rows × errors)."""
    columns = np.ascontiguousarray(errors.T)
    low, high = columns.min(axis=1), columns.max(axis=1)
    worst = exposure.a @ (high + low) / 2 + np.abs(exposure.a) @ (high - low) / 2 + exposure.b
    rows = np.flatnonzero(worst > level + _NOISE)
    return rows, exposure.a[rows] @ columns + exposure.b[rows, None]


def exceedance_rate(excess: Array) -> float:
    return float((excess > EXCEEDED_MW).any(axis=0).mean())


def rate_factor(rate: float, risk: float, step: float) -> float:
    """Scales a multiplier by up to the share `step`: upwards if `rate` is over `risk`."""
    return 1 + step * min(rate / risk - 1, 1)


@dataclass(frozen=True)
class ExceedanceCost:
    """The operating cost under the affine recourse, as a `Loss`.

        L = scheduled cost + mean over ξ of Σₖ priceₖ [aₖ·ξ + bₖ]⁺

    The rows k are those of the dispatch's `Exposure`.

    Attributes:
        penalised: Whether to add the shortfall penalty, as the paper does.
    """

    penalised: bool = False

    def __call__(self, dispatch: Dispatch, errors: Array) -> Score:
        """The loss of `dispatch` under `errors`, with the statistic `exceedance_rate`."""
        exposure = dispatch.exposure
        rows, excess = excess_at_risk(exposure, errors)
        slope = (excess > _NOISE) * (exposure.price[rows, None] / len(errors))
        statistics = {"exceedance_rate": exceedance_rate(excess)}
        cost = float((slope * excess).sum())
        return _score(dispatch, cost, rows, slope, errors, self.penalised, statistics)

    def updated(self, statistics: Mapping[str, float]) -> Self:
        """This same loss, whatever the `statistics`."""
        return self


@dataclass(frozen=True, kw_only=True)
class CVaR:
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
        exposure, tau = dispatch.exposure, self.threshold_mw
        rows, excess = excess_at_risk(exposure, errors, min(tau, 0))
        rate = exceedance_rate(excess)
        if not self.all_rows:
            moves = np.abs(exposure.a[rows]).max(axis=1, initial=0) > _NOISE
            rows, excess = rows[moves], excess[moves]
        worst = excess.max(axis=0, initial=tau)
        tail = worst > tau + _NOISE
        is_worst = (excess >= worst - _NOISE) & tail
        shares = is_worst / np.maximum(is_worst.sum(axis=0), 1)  # Rows that tie share the gradient.
        slope = shares * self.multiplier / (self.risk * len(errors))
        cvar = tau + float((worst - tau).mean()) / self.risk
        statistics = {"exceedance_rate": rate, "cvar_mw": cvar, "tail_share": float(tail.mean())}
        cost = self.multiplier * cvar
        return _score(dispatch, cost, rows, slope, errors, self.penalised, statistics)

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


def _score(
    dispatch: Dispatch,
    term: float,
    rows: Index,
    slope: Array,
    errors: Array,
    penalised: bool,
    statistics: Mapping[str, float],
) -> Score:
    """Add `term` to the dispatch's cost. `slope` is ∂term/∂excess for the given rows."""
    grad_a, grad_b = np.zeros_like(dispatch.exposure.a), np.zeros_like(dispatch.exposure.b)
    grad_a[rows], grad_b[rows] = slope @ errors, slope.sum(axis=1)
    cost = dispatch.objective if penalised else dispatch.scheduled_cost
    return Score(cost + term, grad_a, grad_b, float(penalised), statistics)
