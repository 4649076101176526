"""Tables of results as text, for the terminal and for the report."""

from typing import Any

import pandas as pd

from cases.runs.operation import FLOOR

PART_NAMES = {
    "energy_cost": "energy",
    "reserve_cost": "reserve",
    "curtailment_cost": "spill",
    "exceedance_cost": "emergency",
    "added_cost": "added",
}


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """The main columns of a comparison, as text."""
    shown = {
        "operating $/h": table.operating_cost.map("{:,.0f}".format),
        "s.e.": table.operating_cost_se.map("{:,.0f}".format),
        "over best (95%)": [
            f"{r.over_best_low:z,.0f} to {r.over_best_high:z,.0f}" if r.over_best else "-"
            for r in table.itertuples()
        ],
        "penalised $/h": table.penalised_cost.map("{:,.0f}".format),
        "exceedance": table.exceedance_rate.map("{:.2%}".format),
    }
    if "uncertainty_cost" in table:
        shown["uncertainty $/h"] = table.uncertainty_cost.map(_whole)
    if "redispatch_cost" in table:
        shown["with redispatch $/h"] = table.redispatch_cost.map(_whole)
    if "gap" in table:
        shown["gap"] = table.gap.map("{:z.1%}".format)
    return pd.DataFrame(shown)


def closing_table(table: pd.DataFrame) -> str:
    return as_text(formatted(table))


def as_text(table: pd.DataFrame) -> str:
    shown = table.rename_axis(None)
    return shown.to_string(
        col_space={name: max(len(name), shown[name].str.len().max()) + 1 for name in shown}
    )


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
    if "losses_mw" in table:
        shown["losses MW"] = table.losses_mw.map("{:,.1f}".format)
    return pd.DataFrame(shown)


def formatted_periods(periods: pd.DataFrame) -> pd.DataFrame:
    names = {
        "operating_cost": "cost $/h",
        FLOOR: "foresight $/h",
        "reserve_up_mw": "held up MW",
        "shed_mw": "shed MW",
        "spill_mw": "spill MW",
        "overload_mw": "overload MW",
    }
    return periods.rename(columns=names).map(_whole)


def _whole(value: Any) -> str:
    return "-" if pd.isna(value) else f"{value:z,.0f}"
