"""Compare methods on the same contexts, with the uncertainty that the test sample leaves."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pomodel import InfeasibleError, SolverError
from sensitivity.sparse import Array, Index, Mask
from training.scoring.evaluation import FIGURES, figures_in

RESAMPLES = 2000
FLOOR = "perfect_foresight_cost"


def solved_by_all(outcomes: Mapping[str, pd.DataFrame]) -> Mask:
    solved = np.all([table.status == "solved" for table in outcomes.values()], axis=0)
    if not solved.any():
        first = pd.concat(outcomes.values()).query("status != 'solved'").iloc[0]
        kind = InfeasibleError if first.status == "infeasible" else SolverError
        raise kind(f"No test context could be solved. For the first: {first.note}")
    return solved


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
    solved = solved_by_all(outcomes)
    groups = (np.arange(len(solved)) if blocks is None else np.asarray(blocks))[solved]
    tables = {name: table.loc[solved, figures_in(table)] for name, table in outcomes.items()}
    result = pd.DataFrame({name: table.mean() for name, table in tables.items()}).T
    best = tables[str(result.operating_cost.idxmin())].operating_cost.to_numpy()
    for name, table in tables.items():
        means = bootstrap(table[FIGURES[:3]].to_numpy(), groups)
        for figure, column in zip(FIGURES[:3], means.T, strict=True):
            result.loc[name, f"{figure}_se"] = column.std(ddof=1)
        over = interval(table.operating_cost.to_numpy() - best, np.ones(len(best)), groups)
        result.loc[name, ["over_best", "over_best_low", "over_best_high"]] = over
    if FLOOR in result:
        above = result["uncertainty_cost"] = result.operating_cost - result[FLOOR]
        result["uncertainty_saved"] = result.over_best / (above if above.min() > 0 else np.nan)
    return result.rename_axis("method")


def interval(values: Array, sizes: Array, groups: Index) -> tuple[float, float, float]:
    """Σ values / Σ sizes, and the ends of its 95% interval, where only groups are independent.

    Weekly costs are skewed, and a dozen weeks often miss the dear ones. Student's interval is
    therefore stretched on the side of the skew, by Hall's transformation of the t statistic. A few
    groups show less than the true skewness, so n of them allow for up to 1 + 8.5/n times theirs.
    """
    group = np.unique(groups, return_inverse=True)[1]
    ratio, count = float(values.sum() / sizes.sum()), group.max() + 1
    if count < 2:
        return ratio, np.nan, np.nan
    residuals = np.bincount(group, values - ratio * sizes) * count / sizes.sum()
    spread = residuals.std(ddof=1)
    ends = np.array([1, -1]) * stdtrit(count - 1, 0.975)
    candidates = [ends]
    if count > 2 and spread > 0:
        skewness = ((residuals / spread) ** 3).sum() * count / ((count - 1) * (count - 2))
        for factor in (1, 1 + 8.5 / count):
            a = factor * skewness / (6 * np.sqrt(count))
            if abs(a) > 1e-9:
                candidates.append((np.cbrt(1 + 6 * a * (ends - a)) - 1) / (2 * a))
    error = spread / np.sqrt(count)
    return ratio, ratio - error * np.max(candidates), ratio - error * np.min(candidates)


def bootstrap(values: Array, groups: Index) -> Array:
    """The column means of resamples of whole groups. The draws are the same at every call."""
    names, group = np.unique(groups, return_inverse=True)
    sums = np.column_stack([np.bincount(group, column) for column in (*values.T, None)])
    rng, count = np.random.default_rng(0), len(names)
    draws = (rng.integers(count, size=count) for _ in range(RESAMPLES))
    totals = np.array([np.bincount(drawn, minlength=count) @ sums for drawn in draws])
    return totals[:, :-1] / totals[:, -1:]


def gaps(
    outcomes: Mapping[str, pd.DataFrame], yardstick: pd.Series, blocks: Index | None
) -> pd.DataFrame:
    """Each method's mean operating cost over the yardstick's, less 1, with a 95% interval.

    `yardstick` has a cost for some contexts, indexed by their position.
    """
    yardstick = yardstick[solved_by_all(outcomes)[yardstick.index]].dropna()
    rows = yardstick.index.to_numpy()
    if not len(rows):
        return pd.DataFrame()
    groups, base = rows if blocks is None else blocks[rows], yardstick.to_numpy()
    size = base if abs(base.mean()) > 1e-9 else np.full(len(base), 1e-9)
    found = [
        interval(table.operating_cost.to_numpy()[rows] - base, size * np.sign(size.sum()), groups)
        for table in outcomes.values()
    ]
    result = pd.DataFrame(found, list(outcomes), ["gap", "gap_low", "gap_high"])
    if base.mean() > 0 and all(table.operating_cost.min() >= 0 for table in outcomes.values()):
        result["gap_low"] = result.gap_low.clip(lower=-1)  # No method costs less than nothing.
    return result
