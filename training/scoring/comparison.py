"""Compare methods on the same contexts, with the uncertainty that the test sample leaves."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pomodel import InfeasibleError, SolverError
from sensitivity.sparse import Array, Index, Mask
from training.scoring.evaluation import FIGURES, figures_in

RESAMPLES = 2000


def solved_by_all(outcomes: Mapping[str, pd.DataFrame]) -> Mask:
    solved = np.all([table.status == "solved" for table in outcomes.values()], axis=0)
    if not solved.any():
        first = pd.concat(outcomes.values()).query("status != 'solved'").iloc[0]
        kind = InfeasibleError if first.status == "infeasible" else SolverError
        raise kind(f"No test context could be solved. For the first: {first.note}")
    return solved


def compare(outcomes: Mapping[str, pd.DataFrame], blocks: Index | None = None) -> pd.DataFrame:
    """A row of means for each method's table from `evaluate`, with standard errors (`_se`).

    A context that any method lacks is left out for all. Contexts with the same number in `blocks`
    are resampled together. `over_best` is the paired difference in operating cost to the cheapest
    method, and `over_best_low` to `over_best_high` is its 95% bootstrap interval.
    """
    solved = solved_by_all(outcomes)
    groups = (np.arange(len(solved)) if blocks is None else np.asarray(blocks))[solved]
    tables = {name: table.loc[solved, figures_in(table)] for name, table in outcomes.items()}
    result = pd.DataFrame({name: table.mean() for name, table in tables.items()}).T
    best = tables[str(result.operating_cost.idxmin())].operating_cost.to_numpy()
    for name, table in tables.items():
        over = table.operating_cost.to_numpy() - best
        means = bootstrap(np.column_stack([table[FIGURES[:3]], over]), groups)
        for figure, column in zip(FIGURES[:3], means.T, strict=False):
            result.loc[name, f"{figure}_se"] = column.std(ddof=1)
        low, high = np.quantile(means[:, -1], [0.025, 0.975])
        result.loc[name, ["over_best", "over_best_low", "over_best_high"]] = over.mean(), low, high
    return result.rename_axis("method")


def bootstrap(values: Array, groups: Index) -> Array:
    """The column means of resamples of whole groups. The draws are the same at every call."""
    names, group = np.unique(groups, return_inverse=True)
    sums = np.column_stack([np.bincount(group, column) for column in (*values.T, None)])
    rng, count = np.random.default_rng(0), len(names)
    totals = np.array([sums[rng.integers(count, size=count)].sum(axis=0) for _ in range(RESAMPLES)])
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
    costs = np.column_stack(
        [*(table.operating_cost.iloc[rows] for table in outcomes.values()), yardstick]
    )
    means = np.vstack(
        [costs.mean(axis=0), bootstrap(costs, rows if blocks is None else blocks[rows])]
    )
    gap = (means[:, :-1] - means[:, -1:]) / np.maximum(np.abs(means[:, -1:]), 1e-9)
    low, high = np.quantile(gap[1:], [0.025, 0.975], axis=0)
    return pd.DataFrame({"gap": gap[0], "gap_low": low, "gap_high": high}, list(outcomes))
