"""Dispatch a policy's sets a few periods at a time, so that a caller need not hold them all."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel import (
    Context,
    Dispatch,
    Redispatch,
    RobustOPF,
    System,
    UncertaintySet,
)
from pomodel.dispatch import solved_of
from pomodel.engine.objective import NOT_PAID
from pomodel.errors import listing, warn
from pomodel.grid.resources import capacities
from pomodel.grid.system import zones_of
from pomodel.opf import compile_opf
from pomodel.sets import intervals
from sensitivity.sparse import Array, Index
from training.data.history import History, contexts
from training.data.zones import zone
from training.operation.schedule import EMERGENCIES, Replay, Schedule
from training.scoring.outcomes import RealTime
from training.scoring.solving import Recorded, solve_periods

PERIODS = 168
ZONE_COLUMNS = ["demand_mw", "generation_mw", "reserve_up_mw", "reserve_down_mw", "net_export_mw"]


class _Period(NamedTuple):
    """What the tables need of one solve. The solve itself is far larger, and is not kept."""

    status: dict[str, Any]
    rows: dict[str, Array]
    outages: pd.DataFrame | None = None
    replay: tuple[pd.Series, ...] | None = None


def schedules(
    opf: RobustOPF, history: History, sets_of: Callable[[History], list[UncertaintySet]]
) -> Iterator[Schedule]:
    actuals, labels = _actuals(history), _labels(history)
    columns, real_time = _columns(opf), RealTime(redispatch=True, replay=_replay_rows)
    for first in range(0, len(history), PERIODS):
        rows = np.arange(first, min(first + PERIODS, len(history)))
        part = history.take(rows)
        sets = sets_of(part)
        errors = np.full(part.forecast_mw.shape, np.nan)
        if actuals is not None:
            errors = actuals[rows] - part.forecast_mw
        samples = [[None if np.isnan(error).any() else error[None]] for error in errors]
        points, keep = contexts(history, opf.system, rows), partial(_plan_rows, columns)
        found = solve_periods(real_time, keep, opf, points, sets, samples)
        periods = [
            _period(each, columns, labels[row]) for each, row in zip(found, rows, strict=True)
        ]
        resources = _intervals(part, sets, capacities(opf.system.resources))
        if actuals is not None:
            resources["actual_mw"] = actuals[rows]
        demand = pd.Series([point.demand_mw.sum() for point in points], labels[rows]).round(9)
        yield _schedule(opf.system, periods, columns, resources, demand, rows, points)


def _columns(opf: RobustOPF) -> dict[str, pd.Index]:
    """Of each table that a solve fills a row of."""
    network, names = opf.system.network, pd.Index(opf.system.resource_names, name="resource")
    pairs = [list(opf.model.providers), names]
    zone_of_bus = zones_of(opf.system)
    zones = [] if zone_of_bus is None else zone_of_bus.unique()
    paid = [name for name in compile_opf(opf).cost_names if name not in NOT_PAID]
    return {
        "dispatch_mw": network.generators.index,
        "reserve_up_mw": network.generators.index,
        "reserve_down_mw": network.generators.index,
        "participation": pd.MultiIndex.from_product(pairs, names=["generator", "resource"]),
        "flow_mw": network.lines.index,
        "loading": network.lines.index,
        "link_mw": network.links.index,
        "price": network.buses.index,
        "curtailment_mw": names,
        "zones": pd.MultiIndex.from_product([ZONE_COLUMNS, zones], names=["quantity", "zone"]),
        "costs": pd.Index(["scheduled_cost", *paid, "shortfall_penalty"]),
    }


def _period(found: Recorded, columns: dict[str, pd.Index], label: Any) -> _Period:
    (record,), plan = found
    if plan is None:
        empty = {name: np.full(len(index), np.nan) for name, index in columns.items()}
        return _Period({"shortfall_mw": np.nan, **record}, empty)
    if record["status"] != "solved":
        warn(f"Real time could not be replayed for {label}. {record['note']}")
    if "replay" not in record:
        return plan
    *tables, parts = record["replay"]
    costs = {"operating_cost": record["operating_cost"], **parts}
    costs |= {name: round(record[name], 9) + 0.0 for name in EMERGENCIES}
    status = plan.status | {"note": record["note"]}
    return plan._replace(status=status, replay=(*tables, pd.Series(costs)))


def _plan_rows(columns: dict[str, pd.Index], result: Dispatch) -> _Period:
    solved, generators, lines = solved_of(result), result.generators, result.lines
    providers = columns["participation"].unique("generator")
    costs = {"scheduled_cost": result.scheduled_cost, **result.costs}
    rows = {
        "dispatch_mw": generators.dispatch_mw,
        "reserve_up_mw": generators.reserve_up_mw,
        "reserve_down_mw": generators.reserve_down_mw,
        "participation": result.participation.loc[providers],
        "flow_mw": lines.flow_mw,
        "loading": lines.worst_flow_mw / lines.limit_mw,
        "link_mw": solved.state.outputs.link_flow,
        "price": result.buses.price,
        "curtailment_mw": result.resources.curtailment_mw,
        "zones": result.zones[ZONE_COLUMNS].T if len(columns["zones"]) else [],
        "costs": [costs[name] for name in columns["costs"]],
    }
    # Rounding removes the solver's noise, and adding 0 turns −0 into 0.
    rounded = {name: np.ravel(row).round(9) + 0.0 for name, row in rows.items()}
    note = "; ".join(result.fallbacks)
    status = {"shortfall_mw": result.shortfall_mw.sum(), "status": "solved", "note": note}
    outages = result.outages if solved.compiled.layout.limits.has_outages else None
    return _Period(status, rounded, outages)


def _schedule(
    system: System,
    periods: Sequence[_Period],
    columns: dict[str, pd.Index],
    resources: dict[str, Array],
    demand: pd.Series,
    positions: Index,
    points: list[Context],
) -> Schedule:
    index = demand.index
    tables = {
        name: pd.DataFrame([period.rows[name] for period in periods], index, labels)
        for name, labels in columns.items()
    }
    curtailment = tables.pop("curtailment_mw")
    resources = resources | {"curtailment_mw": curtailment.to_numpy()}
    pairs = [list(resources), curtailment.columns]
    quantities = pd.MultiIndex.from_product(pairs, names=["quantity", "resource"])
    tables["resources"] = pd.DataFrame(np.hstack(list(resources.values())), index, quantities)
    tables["outages"] = _outages(periods, positions, index)
    statuses = pd.DataFrame([period.status for period in periods], index)
    statuses.insert(0, "demand_mw", demand.to_numpy())
    statuses["replayed"] = [period.replay is not None for period in periods]
    replays = [period.replay for period in periods if period.replay is not None]
    replayed = [pd.DataFrame(rows, index[statuses.replayed]) for rows in zip(*replays, strict=True)]
    return Schedule(
        system=system,
        _contexts=points,
        periods=statuses,
        real_time=Replay(*replayed) if replays else None,
        **tables,
    )


def _outages(periods: Sequence[_Period], positions: Index, labels: pd.Index) -> pd.DataFrame:
    rows = [
        (position, label, *row)
        for position, label, period in zip(positions, labels, periods, strict=True)
        if period.outages is not None
        for row in period.outages.round(9).reset_index().itertuples(index=False)
    ]
    figures = ["flow_mw", "worst_flow_mw", "limit_mw", "shortfall_mw"]
    table = pd.DataFrame(rows, columns=["context", "time", "line", "outage", *figures])
    return table.set_index("context").drop(columns=[] if labels.name == "time" else "time")


def _intervals(part: History, sets: Sequence[UncertaintySet], capacity: Array) -> dict[str, Array]:
    center, half_width = np.swapaxes([intervals(each, len(capacity)) for each in sets], 0, 1)
    middle = part.forecast_mw + center
    return {
        "forecast_mw": part.forecast_mw,
        "lower_mw": (middle - half_width).clip(0, capacity),
        "upper_mw": (middle + half_width).clip(0, capacity),
    }


def _replay_rows(found: Redispatch) -> tuple[pd.Series, ...]:
    """A row for each table of a `Replay`."""
    output, spill = found.generators.output_mw, found.resources.spill_mw
    return output, found.lines.flow_mw, found.links.flow_mw, found.buses.price, spill, found.costs


def _actuals(history: History) -> Array | None:
    """NaN where an actual is not known yet; None if the contexts have none."""
    names = [f"{name}_actual" for name in history.resources]
    lacking = [name for name in names if name not in history.table]
    if lacking:
        if len(lacking) < len(names):
            warn(f"Real time is not replayed, because there is no column {listing(lacking)}.")
        return None
    actual = history.table[names].apply(pd.to_numeric).to_numpy(dtype=float, na_value=np.nan)
    return None if np.isnan(actual).all() else actual


def _labels(history: History) -> pd.Index:
    """Local times, or else positions."""
    if history.time is None:
        return pd.RangeIndex(len(history), name="context")
    time = history.time.rename("time")
    return time if time.tz is None else time.tz_convert(zone(history.timezone))
