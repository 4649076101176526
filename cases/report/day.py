"""The report of `pomodel dispatch`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from cases.plots import days, horizons
from cases.report.ac import ac_tables
from cases.report.outages import outage_tables
from cases.report.page import Drawing, write_page
from pomodel.errors import listing
from pomodel.excess import EXCEEDED_MW
from pomodel.network.system import layout_of
from training import Schedule
from training.operation.schedule import binding_outages, totals
from training.operation.sentences import ac_summary, ac_warnings, period_warnings

_HEADINGS = {
    "demand_mw": "demand",
    "dispatch_mw": "generators",
    "reserve_up_mw": "up reserve",
    "reserve_down_mw": "down reserve",
    "scheduled_cost": "scheduled cost",
}
_CAPTIONS: dict[days.Panel, tuple[str, str]] = {
    days.generation: ("Generation", "The plan at the forecast, after curtailment."),
    days.reserves: (
        "Reserves against the intervals",
        "The band adds up the resources' intervals. The reserves can be smaller if the set leaves "
        "out its corners, or if farms cover their own errors. They can be larger if reserve is "
        "free, or if the set reaches beyond what a farm can deliver.",
    ),
    days.prices: (
        "Prices",
        "The cost of one more MW of demand. It differs by bus if a line binds.",
    ),
    days.lines: (
        "The lines that bind",
        "Each line's largest flow over the set. If none binds, the nearest three are shown. "
        "Any marks are for a line after an outage, against its emergency limit.",
    ),
    horizons.commitment: (
        "Commitment",
        "The units that start or stop, and when they are on. commitment.csv has all of them.",
    ),
    horizons.stored_energy: (
        "Stored energy",
        "The planned level. The band shows where it would be if all of the reserve were called on "
        "in one direction, from the start of each horizon.",
    ),
    horizons.ramps: (
        "The ramps that bind",
        "A mark shows a ramp that limits the plan on its way into a period, up or down. A ramp "
        "counts from one end of the unit's reserves to the other. ramps.csv has their prices.",
    ),
}


def write_day_report(
    name: str,
    first: Schedule,
    periods: pd.DataFrame,
    ac_check: pd.DataFrame,
    ac_violations: pd.DataFrame,
    warnings: list[str],
    facts: dict[str, str],
    folder: Path,
) -> None:
    """Write report.html, which sums up all `periods` and shows those of `first` in detail.

    The tables of the AC check cover all periods, and are empty if there was no check.
    """
    sentences = _cost_sentences(periods) + _plan_sentences(first, periods)
    if len(ac_check):
        sentences.append(ac_summary(ac_check))
    if len(first) < len(periods):
        sentences.append(f"This page shows the first {len(first):,}. The CSV files have all.")
    tables = ac_tables(ac_check, ac_violations)
    tables |= _zone_tables(first)
    tables |= outage_tables(binding_outages(first.outages), first.system, "these periods")
    write_page(
        folder,
        "day.html",
        _drawings(first),
        name=name,
        sentences=sentences,
        warnings=[*warnings, *period_warnings(periods), *ac_warnings(ac_check, ac_violations)],
        table=_period_table(first),
        tables=tables,
        facts=facts,
    )


def _cost_sentences(periods: pd.DataFrame) -> list[str]:
    solved = periods[periods.status == "solved"]
    if solved.empty:
        sentences = [f"None of the {len(periods):,} periods has a dispatch."]
    else:
        sentences = [
            f"{len(solved):,} of {len(periods):,} periods are dispatched, at a mean scheduled cost "
            f"of {solved.scheduled_cost.mean():,.0f} $/h."
        ]
    if "operating_cost" in periods:
        replayed = periods.dropna(subset="operating_cost")
        emergencies = (replayed.emergency_mw > EXCEEDED_MW).sum()
        sentences.append(
            f"In real time, {len(replayed):,} of them cost {replayed.operating_cost.mean():,.0f} "
            f"$/h on average, and {emergencies:,} needed emergency action."
        )
    return sentences


def _plan_sentences(first: Schedule, periods: pd.DataFrame) -> list[str]:
    """How good the commitment is, and which generator contingencies the reserve covers."""
    system = first.system
    solved = periods[periods.status == "solved"]
    sentences = []
    if "mip_gap" in periods and not first.on.empty and not solved.empty:
        sentences.append(
            f"The commitment is proved to be within {solved.mip_gap.max():.2%} of the best. Its "
            f"search ends at {system.mip_gap:.2%}, or after {system.mip_seconds:g} s."
        )
    secured = layout_of(system).intertemporal.lost
    if secured:
        which = "any one of " if len(secured) > 1 else ""
        sentences.append(f"The up reserve also covers the loss of {which}{listing(secured)}.")
    return sentences


def _period_table(schedule: Schedule) -> pd.DataFrame:
    table = totals(schedule).rename(columns=_HEADINGS).map("{:z,.1f}".format, na_action="ignore")
    if isinstance(table.index, pd.DatetimeIndex):
        table.index = table.index.strftime("%Y-%m-%d %H:%M")
    return table.fillna("no dispatch")


def _zone_tables(schedule: Schedule) -> dict[str, pd.DataFrame]:
    if schedule.zones.empty:
        return {}
    means = schedule.zones.mean()
    table = pd.DataFrame({name: means[name] for name in means.index.unique("quantity")})
    headings = _HEADINGS | {"generation_mw": "generation", "net_export_mw": "net export"}
    return {"The zones, as means in MW": table.rename(columns=headings).map("{:z,.1f}".format)}


def _drawings(schedule: Schedule) -> Iterator[Drawing]:
    if schedule.dispatch_mw.isna().all(axis=None):
        return
    for panel in days.panels(schedule):
        title, caption = _CAPTIONS[panel]
        yield Drawing(title, caption, partial(panel, schedule), 3.0)
