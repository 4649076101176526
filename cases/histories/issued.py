"""Of several forecasts for a period, choose the latest that its plan could have known."""

import numpy as np
import pandas as pd

from cases.histories.source import Source
from cases.histories.times.parsing import to_stamps
from cases.histories.times.placing import placed
from cases.histories.times.spellings import named_zone
from pomodel.errors import InputError, warn
from training.data.origin import Origin


def latest_forecasts(
    values: pd.DataFrame, cells: pd.Series, source: Source, origin: Origin
) -> tuple[pd.DataFrame, pd.Series]:
    """The rows that were issued last among those early enough, and that moment for each time.

    Rows that were issued together all stay, so that two series in one file do not pass for one.
    """
    starts = pd.DatetimeIndex(values.time).floor("s")
    issued = _issue_times(cells, source, origin)
    if (starts.tz is None) != (issued.tz is None):
        raise InputError(
            f"{origin.name}: only one of its times and {cells.name!r} has a zone. Set timezone."
        )
    planned = starts
    if source.step_minutes:  # Rows that are averaged belong to the plan of their longer period.
        planned = starts.floor(pd.Timedelta(minutes=source.step_minutes))
    lead = pd.Series((planned - issued) / pd.Timedelta(hours=1))
    least = source.lead_hours or 0
    early = lead.where(lead >= least)
    if early.isna().all():
        raise InputError(f"{origin.name}: no row was issued {least:g} hours ahead.")
    of_period = early.groupby(starts)
    if source.lead_hours is None and of_period.nunique().max() > 1:
        raise InputError(
            f"{origin.name} has several forecasts for a period, and the latest may be later than "
            "its plan. Set lead_hours to say how long before a period its plan is made. With "
            "lead_hours = 0, each period has its latest forecast."
        )
    is_kept = (early == of_period.transform("min")).to_numpy()
    if len(lost := starts.dropna().difference(starts[is_kept])):
        warn(
            f"{origin.name}: left out {len(lost):,} periods that have no forecast from {least:g} "
            f"hours ahead, first {lost[0]}."
        )
    return values[is_kept], pd.Series(issued[is_kept], starts[is_kept])


def by_period(issued: pd.Series, starts: pd.DatetimeIndex, minutes: float | None) -> pd.Series:
    """When the last forecast within each period was made. Rows were averaged to `minutes`."""
    starts = starts.unique().sort_values()
    period = starts[np.maximum(starts.searchsorted(issued.index, "right") - 1, 0)]
    length = pd.Timedelta(minutes=minutes) if minutes else pd.Timedelta(seconds=1)
    is_inside = (issued.index >= period) & (issued.index < period + length)
    return issued[is_inside].groupby(period[is_inside]).max()


def _issue_times(cells: pd.Series, source: Source, origin: Origin) -> pd.DatetimeIndex:
    """The latest moment that each cell can mean.

    That is the end of the day in a column of bare dates, and the second pass of a repeated hour.
    """
    stamps = to_stamps(cells, source.day_first, origin)
    if np.isnan(stamps.seconds).all():
        stamps = stamps._replace(days=stamps.days + pd.Timedelta(days=1))
    stamps = stamps._replace(
        zone=stamps.zone or named_zone(str(cells.name)), is_second=np.ones(len(cells), dtype=bool)
    )
    plain = Source(source.file, timezone=source.timezone)
    return placed(stamps, plain, cells.index, origin).starts.floor("s")
