"""A history is one series, so each time has one row. Only a change of the clocks repeats one."""

import pandas as pd

from pomodel.errors import InputError, warn
from training.data.origin import Origin
from training.data.steps import is_clock_change

ONE_ROW_EACH = (
    "Keep one row for each period, with its date and its time of day. If the rows are independent "
    "samples, remove the column of times."
)


def without_duplicates(table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    """Without the rows that only say again what another says, as where two downloads overlap.

    If rows of the same time disagree, the table stays as it is, for the caller to refuse it.
    """
    if is_clock_change(table.time):
        return table
    rows = table.assign(time=_to_the_second(table.time))
    is_empty = rows.drop(columns="time").isna().all(axis=1)
    is_needless = rows.duplicated() | (is_empty & rows.time.isin(rows.time[~is_empty]))
    is_needless = (is_needless & rows.time.notna()).to_numpy()
    if not is_clock_change(table.time[~is_needless]):
        return table
    warn(
        f"{origin.name}: left out {origin.rows(table.index[is_needless])}, since another row has "
        "the same time and these add nothing to it."
    )
    return table[~is_needless]


def check_one_series(time: pd.Series, origin: Origin) -> None:
    """Refuse a time that occurs twice, unless the clocks went back."""
    if not is_clock_change(time):
        raise InputError(f"{_finding(time, origin)} {ONE_ROW_EACH}")


def check_once_each(time: pd.Series, origin: Origin) -> None:
    """Refuse any time that occurs twice, since the periods of a horizon must follow each other."""
    if not time.is_unique:
        remedy = "Keep one row for each period."
        if is_clock_change(time):
            remedy = 'If the clocks went back, set timezone = "Europe/Berlin" or the like.'
        raise InputError(f"{_finding(time, origin)} A horizon needs each time once. {remedy}")


def _finding(time: pd.Series, origin: Origin) -> str:
    again = time[time.duplicated()]
    return (
        f"{origin.name}: a time occurs again in {origin.rows(again.index)}, first {again.iloc[0]}."
    )


def _to_the_second(time: pd.Series) -> pd.Series:
    """A reader marks the second pass of a time without a zone by a microsecond."""
    return time.dt.floor("s") if time.dt.tz is None else time
