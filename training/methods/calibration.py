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
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from training.data.blocks import split
from training.data.history import History
from training.methods.task import Task
from training.policy.policy import Policy
from training.samplers.samplers import Sampler

COARSE = (1.0, 1.2, 1.45, 1.75, 2.2, 3.0, 5.0, 10.0)
"""The inflations among which the safest is sought. Later candidates fall by `SHRINK` each."""

SHRINK = 0.965
SMALLEST = 0.2
SMALLEST_UNDER_REDISPATCH = (1.0, 0.85, 0.7, 0.5)
"""The candidates end at the cheapest of these, since a smaller set is dearer and riskier."""


class Calibration(NamedTuple):
    """The test of one inflation, as a policy's details record it."""

    risk: float
    confidence: float
    certified: bool
    rate: float
    upper_bound: float
    rows: int
    independent_rows: float
    inflation: float


def calibration_split(history: History, risk: float) -> tuple[History, History]:
    """Return the periods to fit to, and half for calibration, or two thirds if few will exceed."""
    calibration, fitting = split(history, 3 if len(history) * risk < 25 else 2)
    return fitting, calibration


def calibrate(task: Task, policy: Policy, sampler: Sampler, calibration: History) -> Policy:
    """Return the policy at the least inflation that passes, or at the safest if none does."""
    task.announce("calibrating the risk")
    risk = task.settings.risk
    confidence = task.settings.confidence
    cluster = cluster_size(task.history)
    inflations = _candidates(task, policy, sampler)
    exceedances = _exceedances(task, policy, inflations, calibration)
    tests = []
    for inflation, exceeded in zip(inflations, exceedances, strict=True):
        bound = upper_bound(exceeded.sum() / cluster, len(exceeded) / cluster, confidence)
        test = Calibration(
            risk=risk,
            confidence=confidence,
            certified=bound <= risk,
            rate=float(exceeded.mean()) if len(exceeded) else 1.0,
            upper_bound=bound,
            rows=len(calibration),
            independent_rows=len(calibration) / cluster,
            inflation=inflation,
        )
        tests.append(test)
        if not test.certified:
            break
    passed = [test for test in tests if test.certified]
    chosen = passed[-1] if passed else tests[0]
    record = chosen._asdict() | {"note": _note(chosen)}
    return _with_inflation(policy, chosen.inflation).with_details(calibration=record)


def upper_bound(exceedances: float, rows: float, confidence: float) -> float:
    """Return Clopper and Pearson's one-sided bound on a rate."""
    if exceedances >= rows:
        return 1.0
    return float(betaincinv(exceedances + 1, rows - exceedances, confidence))


def cluster_size(history: History) -> float:
    """Return how many consecutive rows are worth one independent one.

    That is the integrated autocorrelation time of the large errors.
    """
    total = history.errors_mw.sum(axis=1)
    low, high = np.quantile(total, [0.025, 0.975])
    is_large = (total < low) | (total > high)
    if not is_large.any():
        return 1.0
    centred = is_large - is_large.mean()
    size = 1.0
    for lag in range(1, min(len(total) // 4, 500)):
        correlation = centred[lag:] @ centred[:-lag] / (centred @ centred)
        if correlation < 4 / np.sqrt(len(total)):
            break
        size += 2 * correlation
    return float(size)


def _exceedances(
    task: Task, policy: Policy, inflations: Sequence[float], history: History
) -> Iterator[pd.Series]:
    """Yield, for each inflation in turn, whether each period that has a dispatch exceeds."""
    score = task.warm_started_score(relaxed=False)
    for inflation in inflations:
        (outcomes,) = score(_with_inflation(policy, inflation), history, None)
        yield outcomes.exceedance_rate.dropna()


def _candidates(task: Task, policy: Policy, sampler: Sampler) -> list[float]:
    """Return the inflations to test, from the one that is safest on the training data downwards."""
    sample = task.sample(sampler, task.history, task.effort.calibration_contexts)
    score = task.warm_started_score()
    risk = task.settings.risk

    @cache
    def outcomes_at(inflation: float) -> pd.DataFrame:
        return score(_with_inflation(policy, inflation), *sample)[0]

    rates: list[float] = []
    for inflation in COARSE:
        rates.append(outcomes_at(inflation).exceedance_rate.mean())
        # The sampler knows no errors beyond those it has seen, so go two steps past its last one.
        if len(rates) > 2 and max(rates[-3:]) <= risk / 4:
            break
    is_worse = np.array(rates) > min(rates) + risk / 10  # It is False for a NaN.
    near_best = np.flatnonzero(~is_worse)
    is_within_reach = min(rates) <= risk / 4  # If so, start from well beyond the target.
    safest = near_best[-1] if is_within_reach else near_best[0]

    largest = COARSE[max(safest - 1, 0)]
    smallest = SMALLEST
    if task.recourse.is_free:
        costs = {k: outcomes_at(k).operating_cost.mean() for k in SMALLEST_UNDER_REDISPATCH}
        smallest = min(costs, key=lambda inflation: costs[inflation])
    steps = int(np.log(smallest / largest) / np.log(SHRINK))
    fine = [largest * SHRINK**step for step in range(max(steps, 1))]
    return [COARSE[safest], *fine] if safest > 0 else fine


def _with_inflation(policy: Policy, inflation: float) -> Policy:
    return replace(policy, shape=replace(policy.shape, inflation=inflation))


def _note(test: Calibration) -> str:
    measured = (
        f"{test.rate:.2%} of {test.rows:,} calibration periods exceed, and the true rate "
        f"is at most {test.upper_bound:.2%} with {test.confidence:.0%} confidence."
    )
    target = f"The risk target of {test.risk:.2%}"
    if test.certified:
        return f"{target} holds: {measured}"
    needed_rows = np.log(1 - test.confidence) / np.log(1 - test.risk)
    cause = "the grid cannot reach it with any of the sets tried"
    if test.independent_rows < needed_rows or test.rate <= test.risk:
        cause = (
            f"the data are too few (worth {test.independent_rows:,.0f} independent periods, "
            f"where {np.ceil(needed_rows):,.0f} would do only if none exceeded)"
        )
    return f"{target} is not certified: {cause}. With the safest set, {measured}"
