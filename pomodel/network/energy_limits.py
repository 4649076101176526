"""Limits on a total over all of a network's snapshots, such as that of its emissions.

A horizon that has all snapshots keeps such a limit as a constraint. Any other plan pays the
limit's shadow price on what it adds to the total.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pomodel.errors import InputError, listing

TO_IGNORE = (
    'To leave such limits out, use global_constraints = "ignore" or --ignore-global-constraints.'
)


class EnergyLimit(NamedTuple):
    """minimum ≤ Σ per_mw · p + Σ per_mwh_left · e ≤ maximum, with e a storage's final energy.

    Attributes:
        per_mw: A row for each snapshot, and a column for each generator that counts.
        per_mwh_left: An entry for each storage that counts.
        is_complete: False if `per_mw` has only one snapshot of several.
        price: The $ that one unit more of the total costs, by an earlier solve. It is NaN if that
            is not known.
        surcharge: What that price adds to each generator's, in $/MWh, in a table like `per_mw`.
    """

    name: str
    per_mw: pd.DataFrame
    per_mwh_left: pd.Series
    minimum: float
    maximum: float
    is_complete: bool
    price: float = np.nan
    surcharge: pd.DataFrame | None = None


def total_surcharge(limits: Sequence[EnergyLimit]) -> pd.DataFrame:
    """Add up the limits' surcharges. The table is empty if no limit has a price."""
    tables = [limit.surcharge for limit in limits if limit.surcharge is not None]
    if not tables:
        return pd.DataFrame()
    return pd.concat(tables, axis=1).T.groupby(level=0).sum().T


def refuse_unpriced(limits: Iterable[EnergyLimit]) -> None:
    """Refuse the limits without a price, among some that a plan cannot keep as constraints."""
    names = [limit.name for limit in limits if np.isnan(limit.price)]
    if names:
        raise InputError(
            f"The network has limits on totals over all its snapshots: {listing(names)}. This plan "
            "covers only a part of what they count, and no solve has given them a price. Plan all "
            "snapshots as one horizon, as `solve --snapshots all` does. Or, for a "
            "GlobalConstraint, run n.optimize() without committable units first. "
            f"{TO_IGNORE}"
        )
