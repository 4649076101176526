"""What a user is told of a schedule's `periods`, and of its check by AC power flows."""

from typing import Any

import pandas as pd

from pomodel.ac_check.result import WORDS
from pomodel.errors import listing


def period_warnings(periods: pd.DataFrame) -> list[str]:
    """Describe the periods without a dispatch, with shortfall, and that ran out of time."""
    sentences = []
    of_all = f"of {len(periods):,} periods"
    unsolved = periods[periods.status != "solved"]
    if len(unsolved):
        sentences.append(
            f"There is no dispatch in {len(unsolved):,} {of_all}: {listing(unsolved.index)}. "
            f"For the first: {unsolved.note.iloc[0]}"
        )
    short = periods[periods.shortfall_mw > 0]
    if len(short):
        sentences.append(
            f"The dispatch does not cover the whole set in {len(short):,} {of_all}: "
            f"{listing(short.index)}. It falls short by up to {short.shortfall_mw.max():,.4g} MW."
        )
    searches = periods.reindex(columns=["timed_out", "mip_gap"])
    late = searches[searches.timed_out > 0]
    if len(late):
        sentences.append(
            f"The search for a commitment ran out of time in {len(late):,} {of_all}, from "
            f"{late.index[0]} on. They have the best plan that it found, which is within "
            f"{late.mip_gap.max():.2%} of the best. mip_seconds sets a longer time."
        )
    return sentences


def ac_summary(cases: pd.DataFrame) -> str:
    """Say how many periods keep all limits in their AC power flows, and what the lines lose."""
    keeps_limits = (cases.violations == 0).groupby(level=0).all()
    count = f"{keeps_limits.sum():,} of {len(keeps_limits):,}"
    text = f"{count} periods keep all limits in their AC power flows."
    losses = cases.losses_mw[cases.case == "forecast"].dropna()
    if len(losses):
        text += f" At the forecast, the lines lose {losses.mean():,.1f} MW on average."
    return text


def ac_warnings(cases: pd.DataFrame, violations: pd.DataFrame) -> list[str]:
    """Describe the power flows that did not converge, and the worst violation of each kind."""
    sentences = []
    of_all = f"of {cases.index.nunique():,} periods"
    failed = cases[~cases.converged.astype(bool)]
    if len(failed):
        sentences.append(
            f"There is no AC power flow for some case in {failed.index.nunique():,} {of_all}: "
            f"{listing(dict.fromkeys(_labels(failed)))}. For the first: {failed.note.iloc[0]}"
        )
    for kind, rows in violations.groupby("kind", sort=False):
        worst = int((rows.value - rows.limit).abs().argmax())
        row = rows.iloc[worst]
        digits = 3 if kind == "voltage" else 1
        sentences.append(
            f"On AC, {WORDS[str(kind)].format(row.element)} is {row.value:,.{digits}f} {row.unit} "
            f"against a limit of {row.limit:,.{digits}f}, in period {_labels(rows)[worst]} "
            f"({row.case}). Limits of that kind are exceeded in {rows.index.nunique():,} {of_all}."
        )
    return sentences


def _labels(rows: pd.DataFrame) -> list[Any]:
    """Return the time of each row's period, or else its position."""
    return list(rows.get("time", rows.index))
