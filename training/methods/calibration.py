"""Make a risk target hold, by choosing the set's inflation on data that training never saw.

Exceedance need not fall as a set grows, so bisection would be invalid. This is fixed-sequence
testing (Angelopoulos et al., "Learn then Test"): candidates are ordered without the calibration
data, each is tested at the full confidence level, and testing stops at the first failure. The
chance of accepting any candidate whose true rate is over the target is then 1 − confidence at most.

That holds for the mean rate over all contexts, in a future that is like the calibration periods.
For a time series it is approximate: counts are divided by `cluster_size`, which ignores slow drift.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, pairwise

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from training.data.blocks import split
from training.data.history import History
from training.methods.quantiles import conditional
from training.methods.task import Task
from training.policy.policy import Policy
from training.samplers.samplers import Sampler
from training.scoring.evaluation import score_sets

COARSE = (1.0, 1.2, 1.45, 1.75, 2.2, 3.0, 5.0, 10.0)
"""The inflations among which the safest is sought. Later candidates fall by `SHRINK` each."""

ENDS = (1.0, 0.85, 0.7, 0.5)
"""Under redispatch, they end at the cheapest of these: a smaller set is dearer and riskier."""

SHRINK = 0.965
AT_ONCE = 7


def calibration_split(history: History, risk: float) -> tuple[History, History]:
    """(fitting, calibration). Calibration gets half, or two thirds if exceedances are few."""
    return split(history, 3 if len(history) * risk < 25 else 2)[::-1]


def upper_bound(exceedances: float, rows: float, confidence: float) -> float:
    """Clopper and Pearson's one-sided bound on a rate."""
    if exceedances >= rows:
        return 1.0
    return float(betaincinv(exceedances + 1, rows - exceedances, confidence))


def cluster_size(history: History) -> float:
    """How many consecutive rows are worth one independent one, judged by their large errors."""
    total = history.errors_mw.sum(axis=1)
    low, high = np.quantile(total, [0.025, 0.975])
    large = (total < low) | (total > high)
    centred, size = large - large.mean(), 1.0
    for lag in range(1, min(len(large) // 4, 500) if large.any() else 0):
        correlation = centred[lag:] @ centred[:-lag] / (centred @ centred)
        if correlation < 4 / np.sqrt(len(large)):
            break
        size += 2 * correlation
    return float(size)


def calibrate(task: Task, policy: Policy, sampler: Sampler, calibration: History) -> Policy:
    """The least inflation that passes; or else the safest one, with a note of why none passed."""
    risk, confidence = task.settings.risk, task.settings.confidence
    cluster, accepted = cluster_size(task.history), None
    candidates = _candidates(task, policy, sampler)
    for inflation, exceeded in zip(
        candidates, _exceedances(task, policy, candidates, calibration), strict=True
    ):
        bound = upper_bound(exceeded.sum() / cluster, len(exceeded) / cluster, confidence)
        if accepted is None or bound <= risk:
            accepted = inflation, float(exceeded.mean()) if len(exceeded) else 1.0, bound
        if bound > risk:
            break
    assert accepted is not None
    inflation, rate, bound = accepted
    record = {
        "risk": risk,
        "confidence": confidence,
        "certified": bound <= risk,
        "rate": rate,
        "upper_bound": bound,
        "rows": len(calibration),
        "independent_rows": len(calibration) / cluster,
        "inflation": inflation,
    }
    return _inflated(policy, inflation).with_details(calibration=record | {"note": _note(record)})


def _exceedances(
    task: Task, policy: Policy, inflations: Sequence[float], history: History
) -> Iterator[pd.Series]:
    """For each inflation, whether each period that has a dispatch exceeds.

    A few inflations of one period are solved in a row, since each is a good start for the next.
    The first goes alone: if it fails, no other is needed.
    """
    real_time = task.recourse.real_time
    cuts = [0, *range(1, len(inflations), AT_ONCE if task.horizon == 1 else 1), len(inflations)]
    for group in (inflations[a:b] for a, b in pairwise(cuts)):
        by_inflation = [_inflated(policy, inflation).sets(history) for inflation in group]
        sets = list(chain(*zip(*by_inflation, strict=True)))
        repeated = history.take(np.arange(len(history)).repeat(len(group)))
        (table,) = score_sets(task.opf, sets, repeated, [None], real_time, task.workers)
        yield from (table.exceedance_rate[k :: len(group)].dropna() for k in range(len(group)))


def _candidates(task: Task, policy: Policy, sampler: Sampler) -> list[float]:
    """From the safest inflation downwards, as estimated on the training data."""
    count = 200 if task.horizon == 1 else task.affordable(200)
    guide, errors = conditional(sampler, task.history, count, task.horizon)
    risk = task.settings.risk

    @cache
    def estimate(inflation: float) -> pd.DataFrame:
        return task.score(_inflated(policy, inflation), guide, errors)[0]

    rates: list[float] = []
    for inflation in COARSE:
        rates.append(estimate(inflation).exceedance_rate.mean())
        # The sampler knows no errors beyond those it has seen, so go two steps past its last one.
        if len(rates) > 2 and max(rates[-3:]) <= risk / 4:
            break
    near_best = np.flatnonzero(~(np.array(rates) > min(rates) + risk / 10))  # A NaN counts too.
    safest = int(near_best[0])
    if min(rates) <= risk / 4:  # The target is within reach, so start from well beyond it.
        safest = int(near_best[-1])
    start = COARSE[max(safest - 1, 0)]
    least = 0.2
    if task.recourse.is_free:
        least = min(ENDS, key=lambda inflation: estimate(inflation).operating_cost.mean())
    steps = int(np.log(least / start) / np.log(SHRINK))
    fine = [start * SHRINK**k for k in range(max(steps, 1))]
    return [COARSE[safest], *fine] if safest > 0 else fine


def _inflated(policy: Policy, inflation: float) -> Policy:
    return replace(policy, shape=replace(policy.shape, inflation=inflation))


def _note(record: dict[str, float]) -> str:
    risk, confidence = record["risk"], record["confidence"]
    measured = (
        f"{record['rate']:.2%} of {record['rows']:,} calibration periods exceed, and the true rate "
        f"is at most {record['upper_bound']:.2%} with {confidence:.0%} confidence."
    )
    if record["certified"]:
        return f"The risk target of {risk:.2%} holds: {measured}"
    needed = np.log(1 - confidence) / np.log(1 - risk)
    cause = "the grid cannot reach it with any of the sets tried"
    if record["independent_rows"] < needed or record["rate"] <= risk:
        cause = (
            f"the data are too few (worth {record['independent_rows']:,.0f} independent periods, "
            f"where {np.ceil(needed):,.0f} would do only if none exceeded)"
        )
    return (
        f"The risk target of {risk:.2%} is not certified: {cause}. With the safest set, {measured}"
    )
