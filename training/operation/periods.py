"""Dispatch a policy's sets a few periods at a time, so that a caller need not hold them all."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from pomodel import RobustOPF
from pomodel.errors import listing, warn
from pomodel.network.period_batch import runs_of
from pomodel.opf import compile_opf
from pomodel.plan import plan
from pomodel.set_batch import Sets
from sensitivity.core import Array, Mask
from training.data.default_horizon import check_horizon_is_set
from training.data.history import History, horizons_of, periods_in
from training.data.zones import zone
from training.operation.schedule import Schedule
from training.operation.schedule_tables import ScheduleTables

PERIODS = 168


def schedules(
    opf: RobustOPF, history: History, sets_of: Callable[[History], Sets], check_ac: bool
) -> Iterator[Schedule]:
    """Yield the schedule of a history in consecutive parts. Each horizon goes on from the last."""
    system = opf.system
    check_horizon_is_set(system, history)
    actuals = _actuals(history)
    labels = labels_of(history)
    horizons = horizons_of(history, system.horizon_length)
    if system.horizon_length > 1:
        _warn_of_gaps(history, horizons.follows)
    state = None
    for run in runs_of(horizons.begins, PERIODS):
        rows = np.arange(run.start, run.stop)
        periods = periods_in(history, system, rows)
        sets = sets_of(history.take(rows))
        own_actuals = None if actuals is None else actuals[rows]
        tables = ScheduleTables(opf, periods, sets, own_actuals, labels[rows], rows)
        if not horizons.follows[run.start]:
            state = None
        for solved in plan(compile_opf(opf), opf.solver, periods, sets, chained=True, state=state):
            tables.put(solved, check_ac)
            state = solved.final_state
        yield tables.schedule()


def _warn_of_gaps(history: History, follows: Mask) -> None:
    rows = np.flatnonzero(~follows)[1:]
    if not len(rows):
        return
    may_be_the_clocks = history.timezone is None and len(rows) <= 2
    advice = " If the clocks changed, give the timezone." if may_be_the_clocks else ""
    warn(
        f"The time {listing(map(history.label, rows), 3)} does not follow the row before it, "
        f"so a new horizon begins there, from the state that the network gives.{advice}"
    )


def _actuals(history: History) -> Array | None:
    """Return the actuals, with NaN where one is not known yet; None if the contexts have none."""
    names = [f"{name}_actual" for name in history.resources]
    lacking = [name for name in names if name not in history.table]
    if lacking:
        if len(lacking) < len(names):
            warn(f"Real time is not replayed, because there is no column {listing(lacking)}.")
        return None
    actual = history.table[names].apply(pd.to_numeric).to_numpy(dtype=float, na_value=np.nan)
    return None if np.isnan(actual).all() else actual


def labels_of(history: History) -> pd.Index:
    """Return the local times of the periods, or else their positions."""
    if history.time is None:
        return pd.RangeIndex(len(history), name="context")
    time = history.time.rename("time")
    return time if time.tz is None else time.tz_convert(zone(history.timezone))
