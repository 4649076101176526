"""Dispatch a policy's sets a few periods at a time, so that a caller need not hold them all."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pomodel import Dispatch, InfeasibleError, Redispatch, RobustOPF, SolverError, UncertaintySet
from pomodel.engine.objective import NOT_PAID
from pomodel.engine.series import Failure, solve_series
from pomodel.errors import InputError, listing, warn
from pomodel.grid.resources import capacities
from pomodel.opf import compile_opf
from pomodel.sets import intervals
from sensitivity.sparse import Array
from training.data.history import History, contexts, demand_of
from training.data.zones import zone
from training.operation.schedule import Replay, Schedule
from training.scoring.outcomes import failure_record

PERIODS = 168


def schedules(
    opf: RobustOPF, history: History, sets_of: Callable[[History], list[UncertaintySet]]
) -> Iterator[Schedule]:
    actuals, labels = _actuals(history, capacities(opf.system.resources)), _labels(history)
    for first in range(0, len(history), PERIODS):
        rows = np.arange(first, min(first + PERIODS, len(history)))
        part = history.take(rows)
        sets = sets_of(part)
        results = list(solve_series(opf, contexts(history, opf.system, rows), sets))
        actual = None if actuals is None else actuals[rows]
        yield _schedule(opf, part, sets, results, actual, labels[rows])


def _schedule(
    opf: RobustOPF,
    part: History,
    sets: Sequence[UncertaintySet],
    results: Sequence[Dispatch | Failure],
    actual: Array | None,
    index: pd.Index,
) -> Schedule:
    network, names = opf.system.network, pd.Index(opf.system.resource_names, name="resource")
    solved = {k: each for k, each in enumerate(results) if isinstance(each, Dispatch)}

    def table(columns: pd.Index, row: Callable[[int], Any]) -> pd.DataFrame:
        values = np.full((len(index), len(columns)), np.nan)
        for k in solved:
            values[k] = row(k)
        return pd.DataFrame(values + 0.0, index, columns)

    units = {k: each.generators for k, each in solved.items()}
    lines = {k: each.lines for k, each in solved.items()}
    providers = list(opf.model.providers)
    pairs = pd.MultiIndex.from_product([providers, names], names=["generator", "resource"])
    paid = [name for name in compile_opf(opf).cost_names if name not in NOT_PAID]
    parts = pd.Index([*paid, "shortfall_penalty"])
    costs = table(parts, lambda k: solved[k].costs[parts])
    costs.insert(0, "scheduled_cost", costs[paid].sum(axis=1, skipna=False))
    resources = _intervals(part, sets, capacities(opf.system.resources))
    resources["curtailment_mw"] = table(
        names, lambda k: solved[k].resources.curtailment_mw
    ).to_numpy()
    if actual is not None:
        resources["actual_mw"] = actual
    quantities = pd.MultiIndex.from_product([resources, names], names=["quantity", "resource"])
    periods = pd.DataFrame([*map(_status, results)], index)
    periods.insert(0, "demand_mw", demand_of(part).total_mw)
    replays = {} if actual is None else _replays(solved, actual, index)
    periods["replayed"] = [k in replays for k in range(len(index))]
    return Schedule(
        system=opf.system,
        dispatch_mw=table(network.generators.index, lambda k: units[k].dispatch_mw),
        reserve_up_mw=table(network.generators.index, lambda k: units[k].reserve_up_mw),
        reserve_down_mw=table(network.generators.index, lambda k: units[k].reserve_down_mw),
        participation=table(
            pairs, lambda k: solved[k].participation.loc[providers].to_numpy().ravel()
        ),
        flow_mw=table(network.lines.index, lambda k: lines[k].flow_mw),
        loading=table(network.lines.index, lambda k: lines[k].worst_flow_mw / lines[k].limit_mw),
        price=table(network.buses.index, lambda k: solved[k].buses.price),
        resources=pd.DataFrame(np.hstack(list(resources.values())), index, quantities),
        costs=costs,
        periods=periods,
        real_time=_as_tables(replays, index) if replays else None,
    )


def _status(result: Dispatch | Failure) -> dict[str, Any]:
    if not isinstance(result, Dispatch):
        return {"shortfall_mw": np.nan, **failure_record(result)}
    note = "; ".join(result.fallbacks)
    return {"shortfall_mw": result.shortfall_mw.sum(), "status": "solved", "note": note}


def _intervals(part: History, sets: Sequence[UncertaintySet], capacity: Array) -> dict[str, Array]:
    center, half_width = np.swapaxes([intervals(each, len(capacity)) for each in sets], 0, 1)
    middle = part.forecast_mw + center
    return {
        "forecast_mw": part.forecast_mw,
        "lower_mw": (middle - half_width).clip(0, capacity),
        "upper_mw": (middle + half_width).clip(0, capacity),
    }


def _replays(solved: dict[int, Dispatch], actual: Array, index: pd.Index) -> dict[int, Redispatch]:
    replays: dict[int, Redispatch] = {}
    for k, dispatch in solved.items():
        try:
            if not np.isnan(actual[k]).any():
                replays[k] = dispatch.redispatch(actual[k])
        except (InfeasibleError, SolverError) as error:
            warn(f"Real time could not be replayed for {index[k]}. {error}")
    return replays


def _as_tables(replays: dict[int, Redispatch], index: pd.Index) -> Replay:
    rows = [_replayed(each) for each in replays.values()]
    return Replay(
        *(pd.DataFrame(column, index[list(replays)]) for column in zip(*rows, strict=True))
    )


def _replayed(found: Redispatch) -> tuple[pd.Series, ...]:
    """A row for each table of a `Replay`."""
    buses, lines = found.buses, found.lines
    costs = {"operating_cost": found.operating_cost, **found.costs}
    costs |= {"shed_mw": buses.shed_mw.sum(), "dump_mw": buses.dump_mw.sum()}
    costs["overload_mw"] = lines.overload_mw.sum()
    output, spill = found.generators.output_mw, found.resources.spill_mw
    return output, lines.flow_mw, buses.price, spill, pd.Series(costs)


def _actuals(history: History, capacity: Array) -> Array | None:
    """NaN where an actual is not known yet; None if the contexts have none."""
    names = [f"{name}_actual" for name in history.resources]
    lacking = [name for name in names if name not in history.table]
    if lacking:
        if len(lacking) < len(names):
            warn(f"Real time is not replayed, because there is no column {listing(lacking)}.")
        return None
    cells = history.table[names]
    actual = cells.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    is_wrong = cells.notna().to_numpy() & ~((actual >= 0) & (actual <= capacity))
    for row, j in np.argwhere(is_wrong)[:1]:
        raise InputError(
            f"{names[j]} is {cells.iloc[row, j]} in row {history.label(row)}, but must be empty or "
            f"lie between 0 and {capacity[j]:g} MW."
        )
    return None if np.isnan(actual).all() else actual


def _labels(history: History) -> pd.Index:
    """Local times, or else positions."""
    if history.time is None:
        return pd.RangeIndex(len(history), name="context")
    time = history.time.rename("time")
    return time if time.tz is None else time.tz_convert(zone(history.timezone))
