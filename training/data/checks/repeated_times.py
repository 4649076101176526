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
    """The table without the rows that add nothing to another, as where two downloads overlap.

    If rows of the same time disagree, the table stays as it is, for the caller to refuse it.
    """
    if is_clock_change(table.time):
        return table
    rows = table
    if table.time.dt.tz is None:  # A reader marks the second pass of a time by a microsecond.
        rows = table.assign(time=table.time.dt.floor("s"))
    is_empty = rows.drop(columns="time").isna().all(axis=1)
    is_filled_elsewhere = is_empty & rows.time.isin(rows.time[~is_empty])
    is_needless = ((rows.duplicated() | is_filled_elsewhere) & rows.time.notna()).to_numpy()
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
        raise InputError(f"{describe_repeated(time, origin)} {ONE_ROW_EACH}")


def check_once_each(time: pd.Series, origin: Origin) -> None:
    """Refuse any time that occurs twice, since the periods of a horizon must follow each other."""
    if not time.is_unique:
        remedy = "Keep one row for each period."
        if is_clock_change(time):
            remedy = 'If the clocks went back, set timezone = "Europe/Berlin" or the like.'
        raise InputError(
            f"{describe_repeated(time, origin)} A horizon needs each time once. {remedy}"
        )


def describe_repeated(time: pd.Series, origin: Origin) -> str:
    """A sentence that names the rows whose time has occurred before."""
    again = time[time.duplicated()]
    return (
        f"{origin.name}: a time occurs again in {origin.rows(again.index)}, first {again.iloc[0]}."
    )
