"""Compare methods on the same contexts, with the uncertainty that the test sample leaves."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pomodel import InfeasibleError, SolverError
from sensitivity.core import Array, Index, Mask
from training.scoring.outcomes import figures_in

RESAMPLES = 2000
FLOOR = "perfect_foresight_cost"

_WITH_STANDARD_ERRORS = ["operating_cost", "penalised_cost", "exceedance_rate"]
_DRAWS_AT_ONCE = 50_000


def solved_by_all(outcomes: Mapping[str, pd.DataFrame]) -> Mask:
    """Return the contexts that every method has solved, or raise an error if there is none."""
    is_solved = np.all([table.status == "solved" for table in outcomes.values()], axis=0)
    if not is_solved.any():
        first = pd.concat(outcomes.values()).query("status != 'solved'").iloc[0]
        kind = InfeasibleError if first.status == "infeasible" else SolverError
        raise kind(f"No test context could be solved. For the first: {first.note}")
    return is_solved


def compare(outcomes: Mapping[str, pd.DataFrame], blocks: Index | None = None) -> pd.DataFrame:
    """Compare methods on the same contexts. A context that any method lacks is left out for all.

    Args:
        outcomes: Each method's table from `evaluate`, by the method's name.
        blocks: A number for each context, as from `Study.test_blocks`. Contexts with the same
            number count as one observation. By default all contexts are independent.

    Returns:
        A row for each method, with the mean of each figure of `evaluate`. The standard errors are
        `operating_cost_se`, `penalised_cost_se` and `exceedance_rate_se`. `over_best` is the paired
        difference in operating cost to the cheapest method, in $/h, and `over_best_low` to
        `over_best_high` is its 95% interval. Where the tables have a `perfect_foresight_cost`, as
        those of a run do, `uncertainty_cost` is the operating cost above that, and
        `uncertainty_saved` is the share of it that the cheapest method saves.

    Examples:
        ```python
        policies = {"mine": policy, "full": fit("full", system, history).policy}
        table = compare({name: evaluate(system, each, tomorrow) for name, each in policies.items()})
        print(table[["operating_cost", "over_best", "over_best_low", "over_best_high"]])
        ```
    """
    is_solved = solved_by_all(outcomes)
    groups = np.flatnonzero(is_solved) if blocks is None else np.asarray(blocks)[is_solved]
    tables = {name: table.loc[is_solved, figures_in(table)] for name, table in outcomes.items()}
    result = pd.DataFrame({name: table.mean() for name, table in tables.items()}).T
    best_costs = tables[result.operating_cost.idxmin()].operating_cost.to_numpy()
    figures = np.hstack([table[_WITH_STANDARD_ERRORS] for table in tables.values()])
    standard_errors = bootstrap(figures, groups).std(axis=0, ddof=1).reshape(len(tables), -1)
    result[[f"{figure}_se" for figure in _WITH_STANDARD_ERRORS]] = standard_errors
    for name, table in tables.items():
        difference = table.operating_cost.to_numpy() - best_costs
        over_best = interval(difference, np.ones(len(difference)), groups)
        result.loc[name, ["over_best", "over_best_low", "over_best_high"]] = over_best
    if FLOOR in result:
        cost = result.operating_cost - result[FLOOR]
        result["uncertainty_cost"] = cost
        result["uncertainty_saved"] = result.over_best / cost if cost.min() > 0 else np.nan
    return result.rename_axis("method")


def gaps(
    outcomes: Mapping[str, pd.DataFrame], bound: pd.Series, blocks: Index | None
) -> pd.DataFrame:
    """Return the share by which each method costs more than a bound, with a 95% interval.

    `bound` has a cost for some contexts, indexed by their position.
    """
    bound = bound[solved_by_all(outcomes)[bound.index]].dropna()
    if bound.empty:
        return pd.DataFrame()
    rows = bound.index.to_numpy()
    groups = rows if blocks is None else blocks[rows]
    base = bound.to_numpy()
    # The sign keeps a dearer method's gap positive where the costs are negative.
    sizes = base * np.sign(base.mean()) if abs(base.mean()) > 1e-9 else np.full(len(base), 1e-9)
    costs = [table.operating_cost.to_numpy() for table in outcomes.values()]
    intervals = [interval(cost[rows] - base, sizes, groups) for cost in costs]
    result = pd.DataFrame(intervals, list(outcomes), ["gap", "gap_low", "gap_high"])
    if base.mean() > 0 and np.nanmin(costs) >= 0:
        result["gap_low"] = result.gap_low.clip(lower=-1)  # No method costs less than nothing.
    return result


def interval(values: Array, sizes: Array, groups: Index) -> tuple[float, float, float]:
    """Return Σ values / Σ sizes and the ends of its 95% interval. Only groups are independent.

    Weekly costs are skewed, and a dozen weeks often miss the dear ones. Student's interval is
    therefore stretched on the side of the skew, by Hall's transformation of the t statistic. A few
    groups show less than the true skewness, so n of them allow for up to 1 + 8.5/n times theirs.
    """
    ratio = float(values.sum() / sizes.sum())
    names, group = np.unique(groups, return_inverse=True)
    count = len(names)
    if count < 2:
        return ratio, np.nan, np.nan
    residuals = np.bincount(group, values - ratio * sizes) * count / sizes.sum()
    std = residuals.std(ddof=1)
    student = np.array([1, -1]) * stdtrit(count - 1, 0.975)
    quantiles = [student]
    if count > 2 and std > 0:
        skewness = ((residuals / std) ** 3).sum() * count / ((count - 1) * (count - 2))
        for factor in (1, 1 + 8.5 / count):
            a = factor * skewness / (6 * np.sqrt(count))
            if abs(a) > 1e-9:
                quantiles.append((np.cbrt(1 + 6 * a * (student - a)) - 1) / (2 * a))
    standard_error = std / np.sqrt(count)
    low = ratio - standard_error * np.max(quantiles)
    high = ratio - standard_error * np.min(quantiles)
    return ratio, low, high


def bootstrap(values: Array, groups: Index) -> Array:
    """Return the column means of `RESAMPLES` resamples of whole groups, alike at every call."""
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    sums = np.column_stack([np.bincount(group, column) for column in values.T] + [sizes])
    rng = np.random.default_rng(0)
    count = len(sizes)
    at_once = max(_DRAWS_AT_ONCE // count, 1)
    means = []
    for start in range(0, RESAMPLES, at_once):
        resamples = min(at_once, RESAMPLES - start)
        drawn = rng.integers(count, size=(resamples, count))
        # An offset for each resample lets one call count how often each has drawn each group.
        drawn += count * np.arange(resamples)[:, None]
        times = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)
        totals = times @ sums
        means.append(totals[:, :-1] / totals[:, -1:])
    return np.vstack(means)
