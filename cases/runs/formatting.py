"""Tables of results with their numbers as text, for the terminal and for the report."""

from typing import Any

import pandas as pd

from training.scoring.comparison import FLOOR

PART_NAMES = {
    "energy_cost": "energy",
    "reserve_cost": "reserve",
    "curtailment_cost": "spill",
    "exceedance_cost": "emergency",
    "added_cost": "added",
}
"""The heading of each part of the cost under redispatch."""

PERIOD_HEADINGS = {
    "operating_cost": "cost $/h",
    FLOOR: "foresight $/h",
    "reserve_up_mw": "held up MW",
    "shed_mw": "shed MW",
    "spill_mw": "spill MW",
    "overload_mw": "overload MW",
}
"""The figures that are shown of a single period, with their headings."""


def format_comparison(table: pd.DataFrame) -> pd.DataFrame:
    """The main columns of a comparison of methods."""
    shown = {
        "operating $/h": table.operating_cost.map("{:,.0f}".format),
        "s.e.": table.operating_cost_se.map("{:,.0f}".format),
        "over best (95%)": [_format_over_best(row) for row in table.itertuples()],
        "penalised $/h": table.penalised_cost.map("{:,.0f}".format),
        "exceedance": table.exceedance_rate.map("{:.2%}".format),
    }
    if "uncertainty_cost" in table:
        shown["uncertainty $/h"] = table.uncertainty_cost.map(_format_whole)
    if "redispatch_cost" in table:
        shown["with redispatch $/h"] = table.redispatch_cost.map(_format_whole)
    if "gap" in table:
        shown["gap"] = table.gap.map("{:z.1%}".format)
    return pd.DataFrame(shown)


def format_cost_parts(table: pd.DataFrame) -> pd.DataFrame:
    """Each method's cost by part, in $/h."""
    return table.filter(list(PART_NAMES)).rename(columns=PART_NAMES).map(_format_whole)


def format_reliability(table: pd.DataFrame) -> pd.DataFrame:
    """Each method's reserves, lost load and spilled energy."""
    shown = {
        "reserve up MW": table.reserve_up_mw.map(_format_whole),
        "down MW": table.reserve_down_mw.map(_format_whole),
        "loss of load": table.loss_of_load_probability.map("{:.2%}".format),
        "not served MWh": table.energy_not_served_mwh.map("{:z,.1f}".format),
        "spilled MWh": table.energy_spilled_mwh.map(_format_whole),
    }
    if "losses_mw" in table:
        shown["losses MW"] = table.losses_mw.map("{:,.1f}".format)
    return pd.DataFrame(shown)


def format_periods(periods: pd.DataFrame) -> pd.DataFrame:
    """The cost and the emergency action of some periods."""
    return periods.rename(columns=PERIOD_HEADINGS).map(_format_whole)


def as_text(table: pd.DataFrame) -> str:
    """Lay out a table of texts for the terminal, with two spaces between its columns."""
    widths = {name: max(len(name), table[name].str.len().max()) + 1 for name in table}
    return table.rename_axis(None).to_string(col_space=widths)


def _format_over_best(row: Any) -> str:
    if not row.over_best:
        return "-"
    return f"{row.over_best_low:z,.0f} to {row.over_best_high:z,.0f}"


def _format_whole(value: Any) -> str:
    return "-" if pd.isna(value) else f"{value:z,.0f}"
