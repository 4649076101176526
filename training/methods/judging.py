"""Which of two policies is the better one, judged by their outcomes in the same contexts."""

import numpy as np
import pandas as pd

from sensitivity.sparse import Index
from training.scoring.comparison import bootstrap
from training.settings import Settings


def rank(outcomes: pd.DataFrame, settings: Settings) -> tuple[float, float]:
    """Lower is better: first by how far a risk target is missed, and then by cost."""
    miss = 0.0
    if settings.objective == "chance":
        miss = max(outcomes.exceedance_rate.mean() - settings.risk, 0)
    return miss, outcomes.operating_cost.mean()


def is_better(new: pd.DataFrame, old: pd.DataFrame, settings: Settings) -> bool:
    """A difference that round-off could explain is a tie, which the old policy wins."""
    new, old = solved_by_both(new, old)
    miss, cost = rank(new, settings)
    return (miss, cost + 1e-9 * abs(cost)) < rank(old, settings)


def solved_by_both(new: pd.DataFrame, old: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    solved = (new.status == "solved").to_numpy() & (old.status == "solved").to_numpy()
    return new[solved], old[solved]


def saving(new: pd.DataFrame, old: pd.DataFrame, groups: Index) -> tuple[float, float]:
    """The share of the old cost that is saved, and its standard error over whole `groups`."""
    saved = old.operating_cost.to_numpy() - new.operating_cost.to_numpy()
    solved = ~np.isnan(saved)
    if not solved.any():
        return 0.0, 0.0
    shares = saved[solved] / max(abs(old.operating_cost[solved].mean()), 1e-9)
    return float(shares.mean()), float(bootstrap(shares[:, None], groups[solved]).std())
