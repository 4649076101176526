"""Dispatch a policy's sets a few periods at a time, so that a caller need not hold them all."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel import Context, Dispatch, Redispatch, RobustOPF, System, UncertaintySet
from pomodel.ac.result import CASE_COLUMNS, VIOLATION_COLUMNS
from pomodel.dispatch import solved_of
from pomodel.engine.objective import NOT_PAID
from pomodel.engine.series import Planning
from pomodel.errors import listing, warn
from pomodel.horizon.solved import SolvedPeriod
from pomodel.horizon.steps import runs_of, with_step
from pomodel.network.resources import capacities
from pomodel.network.system import is_tied, layout_of, zones_of
from pomodel.opf import compile_opf, plans_on_dc
from pomodel.sets import intervals
from sensitivity.sparse import Array, Index, Mask
from training.data.default_horizon import check_horizon_is_set
from training.data.history import History, contexts, horizons_of
from training.data.zones import zone
from training.operation.schedule import EMERGENCIES, Replay, Schedule
from training.scoring.outcomes import OF_THE_SEARCH, RealTime, search_record
from training.scoring.solving import Recorded, solve_periods

PERIODS = 168
_OF_STORAGE = ["energy_mwh", "lowest_energy_mwh", "highest_energy_mwh"]
ZONE_COLUMNS = ["demand_mw", "generation_mw", "reserve_up_mw", "reserve_down_mw", "net_export_mw"]


class _Period(NamedTuple):
    """What the tables need of one solve. The solve itself is far larger, and is not kept."""

    status: dict[str, Any]
    rows: dict[str, Array]
    outages: pd.DataFrame | None = None
    ramps: pd.DataFrame | None = None
    replay: tuple[pd.Series, ...] | None = None
    ac_check: pd.DataFrame | None = None
    ac_violations: pd.DataFrame | None = None


def schedules(
    opf: RobustOPF,
    history: History,
    sets_of: Callable[[History], list[UncertaintySet]],
    check_ac: bool,
) -> Iterator[Schedule]:
    check_horizon_is_set(opf.system, history)
    actuals, labels = _actuals(history), labels_of(history)
    columns, real_time = _columns(opf), RealTime(redispatch=True, replay=_replay_rows)
    horizons, planning = horizons_of(history, opf.system.horizon_length), Planning(carries=True)
    if opf.system.horizon_length > 1:
        _warn_of_gaps(history, horizons.follows)
    for run in runs_of(horizons.begins, PERIODS):
        rows = np.arange(run.start, run.stop)
        part = history.take(rows)
        sets = sets_of(part)
        errors = np.full(part.forecast_mw.shape, np.nan)
        if actuals is not None:
            errors = actuals[rows] - part.forecast_mw
        samples = [[None if np.isnan(error).any() else error[None]] for error in errors]
        points, keep = contexts(history, opf.system, rows), partial(_plan_rows, columns, check_ac)
        points[0] = with_step(points[0], follows=horizons.follows[run.start])
        found = solve_periods(real_time, keep, opf, points, sets, samples, planning=planning)
        periods = [
            _period(each, columns, labels[row]) for each, row in zip(found, rows, strict=True)
        ]
        resources = _intervals(part, sets, capacities(opf.system.resources))
        if actuals is not None:
            resources["actual_mw"] = actuals[rows]
        demand = pd.Series([point.demand_mw.sum() for point in points], labels[rows]).round(9)
        yield _schedule(opf.system, periods, columns, resources, demand, rows, points)


def _warn_of_gaps(history: History, follows: Mask) -> None:
    if len(rows := np.flatnonzero(~follows)[1:]):
        may_be_the_clocks = history.timezone is None and len(rows) <= 2
        advice = " If the clocks changed, give the timezone." if may_be_the_clocks else ""
        warn(
            f"The time {listing(map(history.label, rows), 3)} does not follow the row before it, "
            f"so a new horizon begins there, from the state that the network gives.{advice}"
        )


def _columns(opf: RobustOPF) -> dict[str, pd.Index]:
    """Of each table that a solve fills a row of."""
    network, names = opf.system.network, pd.Index(opf.system.resource_names, name="resource")
    pairs = [list(opf.model.providers), names]
    zone_of_bus, ties = zones_of(opf.system), layout_of(opf.system).ties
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
        "voltage_pu": network.buses.index[:0] if plans_on_dc(opf) else network.buses.index,
        "reactive_mvar": network.generators.index[:0]
        if plans_on_dc(opf)
        else network.generators.index,
        "curtailment_mw": names,
        "zones": pd.MultiIndex.from_product([ZONE_COLUMNS, zones], names=["quantity", "zone"]),
        "on": pd.Index(ties.switched, name="generator"),
        **dict.fromkeys(_OF_STORAGE, ties.storage.index),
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
    further = ("started_mw", "losses_mw", "voltage_excess_pu")
    costs |= {name: round(record[name], 9) for name in further if name in record}
    status = plan.status | {"note": record["note"]}
    return plan._replace(status=status, replay=(*tables, pd.Series(costs)))


def _plan_rows(columns: dict[str, pd.Index], check_ac: bool, result: Dispatch) -> _Period:
    solved, generators, buses = solved_of(result), result.generators, result.buses
    providers = columns["participation"].unique("generator")
    costs = {"scheduled_cost": result.scheduled_cost, **result.costs}
    rows = {
        "dispatch_mw": generators.dispatch_mw,
        "reserve_up_mw": generators.reserve_up_mw,
        "reserve_down_mw": generators.reserve_down_mw,
        "participation": result.participation.loc[providers],
        "flow_mw": result.lines.flow_mw,
        "loading": result.loading,
        "link_mw": solved.state.outputs.link_flow,
        "price": buses.price,
        "voltage_pu": buses.get("voltage_pu", []),
        "reactive_mvar": generators.get("reactive_mvar", []),
        "curtailment_mw": result.resources.curtailment_mw,
        "zones": result.zones[ZONE_COLUMNS].T if len(columns["zones"]) else [],
        "costs": [costs[name] for name in columns["costs"]],
    }
    rows, ramps = rows | dict.fromkeys(["on", *_OF_STORAGE], ()), None
    if isinstance(solved, SolvedPeriod):
        horizon, t = solved.horizon, solved.part.member
        tables = horizon.on, horizon.energy, *horizon.energy_range
        rows |= {k: table.iloc[t] for k, table in zip(["on", *_OF_STORAGE], tables, strict=True)}
        ramps = horizon.ramps[horizon.ramps.period == t].set_index("unit").drop(columns="period")
    # Rounding removes the solver's noise, and adding 0 turns −0 into 0.
    rounded = {name: np.ravel(row).round(9) + 0.0 for name, row in rows.items()}
    note = "; ".join(result.fallbacks)
    status = {"shortfall_mw": result.shortfall_mw.sum(), "status": "solved", "note": note}
    outages = result.outages if solved.compiled.layout.limits.has_outages else None
    period = _Period(status | search_record(solved), rounded, outages, ramps)
    if not check_ac:
        return period
    check = result.check_ac()
    return period._replace(ac_check=check.cases, ac_violations=check.violations.set_index("case"))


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
    listed = {
        "outages": ["line", "outage", "flow_mw", "worst_flow_mw", "limit_mw", "shortfall_mw"],
        "ramps": ["unit", "direction", "price"],
        "ac_check": ["case", *CASE_COLUMNS],
        "ac_violations": VIOLATION_COLUMNS,
    }
    for name, figures in listed.items():
        tables[name] = _listed([getattr(each, name) for each in periods], figures, positions, index)
    statuses = pd.DataFrame([period.status for period in periods], index)
    if is_tied(system):  # A horizon without a plan has neither.
        statuses = statuses.reindex(columns=statuses.columns.union(OF_THE_SEARCH, sort=False))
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


def _listed(
    tables: Sequence[pd.DataFrame | None], columns: list[str], positions: Index, labels: pd.Index
) -> pd.DataFrame:
    """The rows of each period's table, one below the other."""
    rows = [
        (position, label, *row)
        for position, label, table in zip(positions, labels, tables, strict=True)
        if table is not None
        for row in table.round(9).reset_index().itertuples(index=False)
    ]
    table = pd.DataFrame(rows, columns=["context", "time", *columns])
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


def labels_of(history: History) -> pd.Index:
    """Local times, or else positions."""
    if history.time is None:
        return pd.RangeIndex(len(history), name="context")
    time = history.time.rename("time")
    return time if time.tz is None else time.tz_convert(zone(history.timezone))
