"""The report of `pomodel dispatch`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from cases.plots import days, horizons
from cases.report.ac import ac_tables
from cases.report.figures import Drawing, pictures
from cases.report.outages import outage_tables
from cases.report.page import write_page
from pomodel.errors import listing
from pomodel.network.system import layout_of
from training import Schedule
from training.loop.losses import EXCEEDED_MW
from training.operation.schedule import ac_troubles, ac_verdict, binding_outages, totals, troubles

_HEADINGS = {
    "demand_mw": "demand",
    "dispatch_mw": "generators",
    "reserve_up_mw": "up reserve",
    "reserve_down_mw": "down reserve",
    "scheduled_cost": "scheduled cost",
}
_OF_A_HORIZON = {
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
    of_ac: Sequence[pd.DataFrame],
    warnings: list[str],
    facts: dict[str, str],
    folder: Path,
) -> None:
    """`periods` has the status and the costs of all periods. Those of `first` are shown.

    `of_ac` has the cases and the violations of all periods, which are empty without an AC check.
    """
    solved = periods[periods.status == "solved"]
    sentences = [f"None of the {len(periods):,} periods has a dispatch."]
    if len(solved):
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
    if "mip_gap" in periods and not first.on.empty and len(solved):
        sentences.append(
            f"The commitment is proved to be within {solved.mip_gap.max():.2%} of the best. Its "
            f"search ends at {first.system.mip_gap:.2%}, or after {first.system.mip_seconds:g} s."
        )
    if lost := layout_of(first.system).ties.lost:
        which = "any one of " if len(lost) > 1 else ""
        sentences.append(f"The up reserve also covers the loss of {which}{listing(lost)}.")
    if len(of_ac[0]):
        sentences.append(ac_verdict(of_ac[0]))
    if len(first) < len(periods):
        sentences.append(f"This page shows the first {len(first):,}. The CSV files have all.")
    table = totals(first).rename(columns=_HEADINGS).map("{:z,.1f}".format, na_action="ignore")
    if isinstance(table.index, pd.DatetimeIndex):
        table.index = table.index.strftime("%Y-%m-%d %H:%M")
    has_dispatch = first.dispatch_mw.notna().any(axis=None)
    write_page(
        folder,
        "day.html",
        name=name,
        sentences=sentences,
        warnings=[*warnings, *troubles(periods), *ac_troubles(*of_ac)],
        figures=pictures(lambda: _drawings(first)) if has_dispatch else [],
        table=table.fillna("no dispatch"),
        tables=ac_tables(*of_ac)
        | _zone_tables(first)
        | outage_tables(binding_outages(first.outages), first.system, "these periods"),
        facts=facts,
    )


def _zone_tables(schedule: Schedule) -> dict[str, pd.DataFrame]:
    if schedule.zones.empty:
        return {}
    means = schedule.zones.mean()
    table = pd.DataFrame({name: means[name] for name in means.index.unique("quantity")})
    headings = _HEADINGS | {"generation_mw": "generation", "net_export_mw": "net export"}
    return {"The zones, as means in MW": table.rename(columns=headings).map("{:z,.1f}".format)}


def _drawings(schedule: Schedule) -> list[Drawing]:
    panels = [
        ("Generation", "The plan at the forecast, after curtailment.", days.generation),
        (
            "Reserves against the intervals",
            "The band adds up the resources' intervals. The reserves can be smaller if the set "
            "leaves out its corners, or if farms cover their own errors. They can be larger if "
            "reserve is free, or if the set reaches beyond what a farm can deliver.",
            days.reserves,
        ),
        (
            "Prices",
            "The cost of one more MW of demand. It differs by bus if a line binds.",
            days.prices,
        ),
        (
            "The lines that bind",
            "Each line's largest flow over the set. If none binds, the nearest three are shown. "
            "Any marks are for a line after an outage, against its emergency limit.",
            days.lines,
        ),
    ]
    panels += [(*_OF_A_HORIZON[draw], draw) for draw in horizons.of_a_horizon(schedule)]
    return [(title, caption, partial(draw, schedule), 3.0) for title, caption, draw in panels]
