"""Of several forecasts for a period, choose the latest that its plan could have known."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cases.histories.source import Source
from cases.histories.times.parsing import parse_times
from cases.histories.times.placing import place_times
from cases.histories.times.spellings import zone_in_name
from pomodel.errors import InputError, warn
from training.data.origin import Origin


def latest_forecasts(
    values: pd.DataFrame, cells: pd.Series, source: Source, origin: Origin
) -> tuple[pd.DataFrame, pd.Series]:
    """The rows that were issued last among those early enough, and that moment for each time.

    Rows that were issued together all stay, so that two series in one file do not pass for one.
    """
    starts = pd.DatetimeIndex(values.time).floor("s")
    issued = _read_issue_times(cells, source, origin)
    if (starts.tz is None) != (issued.tz is None):
        raise InputError(
            f"{origin.name}: only one of its times and {cells.name!r} has a zone. Set timezone."
        )
    planned = starts
    if source.step_minutes:  # Rows that are averaged belong to the plan of their longer period.
        planned = starts.floor(pd.Timedelta(minutes=source.step_minutes))
    needed_hours = source.lead_hours or 0
    lead_hours = pd.Series((planned - issued) / pd.Timedelta(hours=1))
    lead_hours = lead_hours.where(lead_hours >= needed_hours)
    if lead_hours.isna().all():
        raise InputError(f"{origin.name}: no row was issued {needed_hours:g} hours ahead.")
    by_period = lead_hours.groupby(starts)
    if source.lead_hours is None and by_period.nunique().max() > 1:
        raise InputError(
            f"{origin.name} has several forecasts for a period, and the latest may be later than "
            "its plan. Set lead_hours to say how long before a period its plan is made. With "
            "lead_hours = 0, each period has its latest forecast."
        )
    is_kept = (lead_hours == by_period.transform("min")).to_numpy()
    lost = starts.dropna().difference(starts[is_kept])
    if len(lost):
        warn(
            f"{origin.name}: left out {len(lost):,} periods that have no forecast from "
            f"{needed_hours:g} hours ahead, first {lost[0]}."
        )
    return values[is_kept], pd.Series(issued[is_kept], starts[is_kept])


def _read_issue_times(cells: pd.Series, source: Source, origin: Origin) -> pd.DatetimeIndex:
    """The latest moment that each cell can mean.

    That is the end of the day in a column of bare dates, and the second pass of a repeated hour.
    """
    wall = parse_times(cells, source.day_first, origin)
    wall = replace(
        wall,
        days=wall.days if wall.has_clock else wall.days + pd.Timedelta(days=1),
        zone=wall.zone or zone_in_name(str(cells.name)),
        is_second_pass=np.ones(len(cells), dtype=bool),
    )
    times = place_times(wall, replace(source, hour_ending=False), cells.index, origin)
    return times.starts.floor("s")
