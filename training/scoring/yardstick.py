"""What methods are held against: the stochastic program, and perfect foresight.

The program is a bound where the distribution of the errors is known, and else a competitor.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pomodel import Context, InfeasibleError, RobustOPF, SolverError, StochasticOPF
from pomodel.engine.screening import output_limits
from pomodel.horizon.steps import horizons_in
from pomodel.network.system import is_tied, layout_of
from pomodel.opf import compile_opf
from pomodel.realtime.second_stage import second_stage
from pomodel.stochastic.result import planned_redispatch
from sensitivity.sparse import Array
from training.data.history import History, contexts
from training.scoring.evaluation import as_table, in_waves
from training.scoring.outcomes import (
    RealTime,
    Record,
    affine_record,
    failure_record,
    redispatch_each,
    redispatch_records,
    scenarios_of,
)
from training.scoring.solving import solve_periods
from training.workers import Workers, pool_of

CHUNK = 25
PLANNED_ERRORS = 8
"""So many of a context's errors get a commitment of their own."""


def evaluate_stochastic(
    opf: RobustOPF,
    history: History,
    scenarios: Sequence[Array],
    errors: Sequence[Array],
    workers: Workers,
    progress: Callable[[int], Any],
) -> pd.DataFrame:
    """Like `evaluate`: decide on `scenarios`, and be scored on `errors`. Adds `lower_bound`."""
    columns = contexts(history, opf.system, np.arange(len(history))), scenarios, errors
    records = pool_of(workers).in_chunks(
        _assess, opf, columns, horizons_in(columns[0], CHUNK), progress
    )
    bounds = [record.get("lower_bound", np.nan) for record in records]
    return as_table(records, history).assign(lower_bound=bounds)


def _assess(
    opf: RobustOPF, points: Sequence[Context], scenarios: Sequence[Array], errors: Sequence[Array]
) -> list[dict[str, Any]]:
    # Only HiGHS's simplex suits these LPs. A large one converges slowly in its last digits.
    program = StochasticOPF(opf, tolerance=1e-4 if len(opf.model.providers) <= 20 else 1e-3)
    return [_record(program, opf, *each) for each in zip(points, scenarios, errors, strict=True)]


def _record(
    program: StochasticOPF, opf: RobustOPF, context: Context, expected: Array, actual: Array
) -> Record:
    try:
        dispatch = program.solve(context, expected)
    except (InfeasibleError, SolverError) as error:
        return failure_record(error)
    bound, planned = {"lower_bound": dispatch.lower_bound}, planned_redispatch(dispatch)
    if planned is None:
        return affine_record(dispatch, actual) | bound
    return redispatch_records(planned[0], [scenarios_of(*planned, actual)], opf.solver)[0] | bound


def perfect_foresight(
    opf: RobustOPF,
    history: History,
    errors: Array,
    workers: Workers,
    progress: Callable[[int], Any],
    scenarios: int | None = None,
) -> Array | None:
    """Each context's cost if the errors were known ahead: no reserve, and generators free to move.

    None for a model with decisions of the user's own, since a redispatch leaves those as planned.
    A horizon is planned anew for the actuals, with its commitment. `scenarios` is as in `RealTime`.
    """
    if is_tied(opf.system):
        columns = [errors[:, :PLANNED_ERRORS]]
        return np.array(in_waves(_planned_ahead, opf, history, columns, workers, progress))
    if any(pool_of(workers).map(_has_added_decisions, opf, [()])):
        return None
    return np.array(
        in_waves(partial(_foreseen, scenarios), opf, history, [errors], workers, progress)
    )


def _planned_ahead(opf: RobustOPF, points: Sequence[Context], errors: Array) -> list[float]:
    layout, count = layout_of(opf.system), len(points)
    is_demand = np.isin(np.arange(len(layout.sign)), list(layout.demand_buses))
    sets, no_error = [opf.set_type.zero(len(layout.sign))] * count, 0 * errors[0, :1]
    real_time, costs = RealTime(redispatch=True), []
    for sample in errors.swapaxes(0, 1):
        actuals = [
            replace(
                point,
                forecast_mw=point.forecast_mw + error,
                demand_mw=point.demand_mw + (error * is_demand) @ layout.spread,
            )
            for point, error in zip(points, sample, strict=True)
        ]
        found = solve_periods(real_time, None, opf, actuals, sets, [[no_error]] * count)
        costs.append([each.records[0].get("operating_cost", np.nan) for each in found])
    return np.mean(costs, axis=0).tolist()


def _has_added_decisions(opf: RobustOPF) -> bool:
    return second_stage(compile_opf(opf)).model.has_added_decisions


def _foreseen(
    scenarios: int | None, opf: RobustOPF, points: Sequence[Context], errors: Array
) -> list[float]:
    base, samples = compile_opf(opf), []
    for context, own in zip(points, errors, strict=True):
        compiled, theta = base.at(context, {})
        stage, idle = second_stage(compiled), np.zeros(len(compiled.compiler.column))
        plan = stage.plan(idle, theta, compiled.parameters.atoms(theta), compiled.built_in)
        plan = stage.with_ranges(plan, *output_limits(compiled, theta))
        plan = plan._replace(reserve_cost=0.0)
        samples.append((stage, scenarios_of(stage, plan, own, scenarios)))
    records = redispatch_each(samples, opf.solver)
    return [record.get("operating_cost", np.nan) for record in records]
