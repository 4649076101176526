"""The results of a redispatch in an operator's terms."""

from typing import Any

import numpy as np
import pandas as pd

from training import History

FLOOR = "perfect_foresight_cost"
WORST_PERIODS = 5
PART_NAMES = {
    "energy_cost": "energy",
    "reserve_cost": "reserve",
    "curtailment_cost": "spill",
    "exceedance_cost": "emergency",
    "added_cost": "added",
}
_OF_A_PERIOD = ["operating_cost", FLOOR, "reserve_up_mw", "shed_mw", "spill_mw", "overload_mw"]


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


def formatted_parts(table: pd.DataFrame) -> pd.DataFrame:
    """Each method's cost by part, in $/h, as text."""
    return table.filter(list(PART_NAMES)).rename(columns=PART_NAMES).map(_whole)


def formatted_operation(table: pd.DataFrame) -> pd.DataFrame:
    """Each method's reserves and reliability, as text."""
    shown = {
        "reserve up MW": table.reserve_up_mw.map(_whole),
        "down MW": table.reserve_down_mw.map(_whole),
        "loss of load": table.loss_of_load_probability.map("{:.2%}".format),
        "not served MWh": table.energy_not_served_mwh.map("{:z,.1f}".format),
        "spilled MWh": table.energy_spilled_mwh.map(_whole),
    }
    return pd.DataFrame(shown)


def formatted_periods(periods: pd.DataFrame) -> pd.DataFrame:
    names = {
        "operating_cost": "operating $/h",
        FLOOR: "with foresight $/h",
        "reserve_up_mw": "reserve up MW",
        "shed_mw": "shed MW",
        "spill_mw": "spilled MW",
        "overload_mw": "overload MW",
    }
    return periods.rename(columns=names).map(_whole)


def _whole(value: Any) -> str:
    return f"{value:z,.0f}"
