"""The reports' table of the outages that bind."""

import pandas as pd

from pomodel import System
from pomodel.explain.wording import line_name, outage_name
from pomodel.network.system import layout_of

MOST_ROWS = 12


def outage_tables(found: pd.DataFrame, system: System, periods: str) -> dict[str, pd.DataFrame]:
    """The table under its title, if any outage binds. `periods` says which were dispatched."""
    layout = layout_of(system)
    if not len(found):
        return {}
    title = f"The outages that bind in {periods}"
    if len(found) > MOST_ROWS:
        title += f": the first {MOST_ROWS} of {len(found):,}"
    found = found.head(MOST_ROWS)
    columns = {
        "after the loss of": [outage_name(layout, outage) for _, outage in found.index],
        "periods": found.periods.tolist(),
        "largest shortfall, MW": [f"{mw:,.1f}" for mw in found.shortfall_mw],
    }
    return {title: pd.DataFrame(columns, [line_name(layout, line) for line, _ in found.index])}
