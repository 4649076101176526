"""The results of a redispatch in an operator's terms."""

import numpy as np
import pandas as pd

from training import History
from training.scoring.comparison import FLOOR

WORST_PERIODS = 5
_OF_A_PERIOD = ["operating_cost", FLOOR, "reserve_up_mw", "shed_mw", "spill_mw", "overload_mw"]


def has_operation(table: pd.DataFrame) -> bool:
    """Whether a table of outcomes, or of their means, has an operator's figures."""
    return "shed_mw" in table


def hours_per_period(history: History) -> float:
    """The usual step of the history's times; 1 if it has none."""
    if history.time is None:
        return 1.0
    steps = np.diff(np.unique(history.time.as_unit("s").asi8))
    return float(np.median(steps)) / 3600 if len(steps) else 1.0


def with_energies(table: pd.DataFrame, hours: float) -> pd.DataFrame:
    """Add the totals over all tested `hours` to a table of means."""
    return table.assign(
        energy_not_served_mwh=hours * table.shed_mw, energy_spilled_mwh=hours * table.spill_mw
    )


def worst_periods(outcomes: pd.DataFrame) -> pd.DataFrame:
    """The periods that cost the most beyond perfect foresight, or else the most of all."""
    loss = outcomes.operating_cost - outcomes.get(FLOOR, 0)
    worst = loss.reset_index(drop=True).nlargest(WORST_PERIODS).index
    return outcomes.iloc[worst].filter(_OF_A_PERIOD)


def fold_means(outcomes: pd.DataFrame) -> pd.DataFrame:
    return outcomes.groupby("fold")[["operating_cost", "exceedance_rate"]].mean()
