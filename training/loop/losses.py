"""Losses of one dispatch under a sample of errors, with their gradients."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from pomodel import Dispatch, Exposure
from sensitivity.sparse import Array, Index

EXCEEDED_MW = 1e-3
"""A sample counts as an exceedance when some row is exceeded by more than this."""

_NOISE = 1e-8


@dataclass(frozen=True, eq=False)
class Score:
    """A loss in $/h that includes the scheduled cost once, and its derivatives.

    `grad_a` and `grad_b` refer to the dispatch's exposure, and `shortfall` to its shortfall
    penalty. `statistics` are averaged over each batch and recorded.

    A loss that does not go through the exposure gives `grad_set` instead: its whole gradient with
    respect to each field of the set.
    """

    value: float
    grad_a: Array
    grad_b: Array
    shortfall: float = 0.0
    statistics: Mapping[str, float] = field(default_factory=dict)
    grad_set: Mapping[str, Array] | None = None


class Loss(Protocol):
    """A frozen dataclass whose fields are numbers."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __call__(self, dispatch: Dispatch, errors: Array) -> Score: ...

    def updated(self, statistics: Mapping[str, float]) -> Self:
        """The loss for the next epoch, given the mean statistics of this one."""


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
    """L = scheduled cost + mean over ξ of Σₖ priceₖ [aₖ·ξ + bₖ]⁺.

    That is the operating cost; `penalised` adds the shortfall penalty, as the paper does.
    """

    penalised: bool = False

    def __call__(self, dispatch: Dispatch, errors: Array) -> Score:
        exposure = dispatch.exposure
        rows, excess = excess_at_risk(exposure, errors)
        slope = (excess > _NOISE) * (exposure.price[rows, None] / len(errors))
        statistics = {"exceedance_rate": exceedance_rate(excess)}
        cost = float((slope * excess).sum())
        return _score(dispatch, cost, rows, slope, errors, self.penalised, statistics)

    def updated(self, statistics: Mapping[str, float]) -> Self:
        return self


@dataclass(frozen=True, kw_only=True)
class CVaR:
    """L = scheduled cost + λH,  H = τ + mean over ξ of [maxₖ(aₖ·ξ + bₖ) − τ]⁺ / γ.

    γ is `risk`, λ is `multiplier` in $/MWh and τ is `threshold_mw`. Rows with aₖ = 0, which would
    keep H from ever falling below 0, count only with `all_rows`. After each epoch

        τ ← τ − threshold_step · ∂H/∂τ,        λ ← [λ + multiplier_step · H]⁺.

    H ≤ 0 asks for much less than the risk γ. With `track_rate`, λ instead changes by up to the
    share `multiplier_step`, upwards when more than γ of the samples exceed and else downwards.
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
        exposure, tau = dispatch.exposure, self.threshold_mw
        rows, excess = excess_at_risk(exposure, errors, min(tau, 0))
        rate = exceedance_rate(excess)
        if not self.all_rows:
            moves = np.abs(exposure.a[rows]).max(axis=1, initial=0) > _NOISE
            rows, excess = rows[moves], excess[moves]
        worst = excess.max(axis=0, initial=tau)
        tail = worst > tau + _NOISE
        slope = (excess >= worst - _NOISE) & tail  # Rows that tie share the gradient.
        slope = (
            slope / np.maximum(slope.sum(axis=0), 1) * self.multiplier / (self.risk * len(errors))
        )
        cvar = tau + float((worst - tau).mean()) / self.risk
        statistics = {"exceedance_rate": rate, "cvar_mw": cvar, "tail_share": float(tail.mean())}
        return _score(
            dispatch, self.multiplier * cvar, rows, slope, errors, self.penalised, statistics
        )

    def updated(self, statistics: Mapping[str, float]) -> Self:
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
