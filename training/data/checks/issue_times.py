"""No forecast may be later than the plan that uses it, or the test promises too much."""

import math

import numpy as np
import pandas as pd

from pomodel.errors import InputError
from sensitivity.core import Array
from training.data.history import History, horizons_of, provenance_of

_HOUR = pd.Timedelta(hours=1)


def check_issued_ahead(history: History, lead_hours: float | None) -> None:
    """Refuse forecasts that were made less than `lead_hours` before their period."""
    if provenance_of(history).issued is not None and lead_hours is not None:
        _check_leads(history, np.full(len(history), lead_hours))


def check_issued_before_horizons(history: History, horizon: int) -> None:
    """Refuse forecasts that were made after their horizon began, since it is planned at once."""
    if provenance_of(history).issued is None or history.time is None:
        return
    begins = horizons_of(history, horizon).begins
    first_row = np.maximum.accumulate(np.where(begins, np.arange(len(history)), 0))
    _check_leads(history, ((history.time - history.time[first_row]) / _HOUR).to_numpy())


def _check_leads(history: History, needed_hours: Array) -> None:
    """Refuse a forecast that was made less than `needed_hours` before its period."""
    issued = provenance_of(history).issued
    assert issued is not None and history.time is not None
    issue_times = pd.DatetimeIndex(issued.reindex(history.time))
    lead_hours = ((history.time - issue_times) / _HOUR).to_numpy()
    is_late = lead_hours < needed_hours
    if is_late.any():
        row = is_late.argmax()
        enough = math.ceil(max(needed_hours.max(), 1))
        raise InputError(
            f"The forecast for {history.label(row)} was issued {lead_hours[row]:g} hours ahead, "
            f"but its plan is made {needed_hours[row]:g} hours ahead and cannot know it. Set "
            f"lead_hours = {enough} or more beside issued, so that an earlier forecast is taken."
        )
