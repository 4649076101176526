"""Which of two policies is the better one, judged by their outcomes in the same contexts."""

import pandas as pd


def is_better(new: pd.DataFrame, old: pd.DataFrame, risk: float | None) -> bool:
    """Compare first by how far any `risk` target is missed, and then by cost.

    A difference that round-off could explain is a tie, which the old policy wins.
    """
    new, old = solved_by_both(new, old)
    cost = new.operating_cost.mean()
    new_rank = (excess_risk(new, risk), cost + 1e-9 * abs(cost))
    old_rank = (excess_risk(old, risk), old.operating_cost.mean())
    return new_rank < old_rank


def excess_risk(outcomes: pd.DataFrame, risk: float | None) -> float:
    """Return by how much the rate of exceedance is over its target, or 0 without a target."""
    if risk is None:
        return 0.0
    return max(outcomes.exceedance_rate.mean() - risk, 0)


def solved_by_both(new: pd.DataFrame, old: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    is_solved = (new.status == "solved").to_numpy() & (old.status == "solved").to_numpy()
    return new[is_solved], old[is_solved]
