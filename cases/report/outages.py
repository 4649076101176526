"""The reports' table of the outages that bind."""

import pandas as pd

from pomodel import System
from pomodel.formulation.wording import line_name, outage_name
from pomodel.network.system import layout_of

MAX_ROWS = 12


def outage_tables(binding: pd.DataFrame, system: System, periods: str) -> dict[str, pd.DataFrame]:
    """The outages that bind, if any, under a title that names the dispatched `periods`."""
    layout = layout_of(system)
    if not len(binding):
        return {}
    title = f"The outages that bind in {periods}"
    if len(binding) > MAX_ROWS:
        title += f": the first {MAX_ROWS} of {len(binding):,}"
    binding = binding.head(MAX_ROWS)
    columns = {
        "after the loss of": [outage_name(layout, outage) for _, outage in binding.index],
        "periods": binding.periods.tolist(),
        "largest shortfall, MW": [f"{mw:,.1f}" for mw in binding.shortfall_mw],
    }
    return {title: pd.DataFrame(columns, [line_name(layout, line) for line, _ in binding.index])}
