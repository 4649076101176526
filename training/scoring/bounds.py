"""What methods are held against: the stochastic program, and perfect foresight.

The program is a bound where the distribution of the errors is known, and else a competitor.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pomodel import InfeasibleError, RobustOPF, SolverError, StochasticOPF
from pomodel.network.period_batch import Periods
from pomodel.network.system import layout_of, plans_horizons
from pomodel.opf import compile_opf
from pomodel.plan import empty_plans, plan
from pomodel.set_batch import Sets
from pomodel.stochastic.result import stochastic_plan
from sensitivity.core import Array
from training.data.history import History, periods_in
from training.scoring.evaluation import Progress, context_index, waves
from training.scoring.outcomes import Figures, RealTime, redispatch_figures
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
    progress: Progress,
) -> pd.DataFrame:
    """Decide on `scenarios`, and be scored on `errors`. The table also has the `lower_bound`."""
    periods = periods_in(history, opf.system, np.arange(len(history)))
    columns = periods, scenarios, errors
    parts = pool_of(workers).in_chunks(_assess, opf, columns, periods.horizons(CHUNK), progress)
    figures = Figures.joined(parts)
    return figures.table(context_index(history)).assign(lower_bound=figures.columns["lower_bound"])


def _assess(
    opf: RobustOPF, periods: Periods, scenarios: Sequence[Array], errors: Sequence[Array]
) -> Figures:
    # Only HiGHS's simplex suits these LPs. A large one converges slowly in its last digits.
    program = StochasticOPF(opf, tolerance=1e-4 if len(opf.model.providers) <= 20 else 1e-3)
    real_time = RealTime.of(opf.recourse)
    figures = Figures(len(periods))
    bounds = np.full(len(periods), np.nan)
    for row, context in enumerate(periods):
        try:
            dispatch = program.solve(context, scenarios[row])
        except (InfeasibleError, SolverError) as error:
            figures.statuses.fail(row, error)
            continue
        bounds[row] = dispatch.lower_bound
        own = stochastic_plan(dispatch)
        figures.put_plan(np.array([row]), own, [errors[row]], real_time, opf.solver)
    figures.put(slice(None), {"lower_bound": bounds})
    return figures


def perfect_foresight(
    opf: RobustOPF,
    history: History,
    errors: Array,
    workers: Workers,
    progress: Progress,
    scenarios: int | None = None,
) -> Array | None:
    """Return each context's cost if the errors were known ahead, so that no reserve is needed.

    It is None for a model with decisions of the user's own, since a redispatch leaves those as
    planned. A horizon is planned anew for the actuals, with its commitment. `scenarios` is as in
    `RealTime`.
    """
    pool = pool_of(workers)
    costs_of: Callable[[RobustOPF, Periods, Array], Array]
    if plans_horizons(opf.system):
        costs_of = _replanned_costs
        errors = errors[:, :PLANNED_ERRORS]
    elif any(pool.map(_has_added_decisions, opf, [()])):
        return None
    else:
        costs_of = partial(_redispatched_costs, scenarios)
    costs = []
    for rows, periods, parts in waves(opf, history):
        costs += pool.in_chunks(costs_of, opf, [periods, errors[rows]], parts, progress)
    return np.concatenate(costs)


def _has_added_decisions(opf: RobustOPF) -> bool:
    return compile_opf(opf).real_time.has_added_decisions


def _redispatched_costs(
    scenarios: int | None, opf: RobustOPF, periods: Periods, errors: Array
) -> Array:
    """Redispatch for each error, with every generator free to move between its limits."""
    costs = np.empty(len(periods))
    for rows, empty in empty_plans(compile_opf(opf), periods):
        own = list(errors[rows])
        columns, _ = redispatch_figures(empty, own, opf.solver, scenarios, has_foresight=True)
        costs[rows] = columns["operating_cost"]
    return costs


def _replanned_costs(opf: RobustOPF, periods: Periods, errors: Array) -> Array:
    """Plan for each sample of the actuals, as if they were forecasts without errors."""
    layout = layout_of(opf.system)
    is_demand = np.isin(np.arange(len(layout.sign)), list(layout.demand_buses))
    zero = opf.set_type.zero(len(layout.sign))
    sets = Sets.of([zero] * len(periods), opf.set_type, layout.resource_names)
    no_errors = list(np.zeros_like(errors[:, :1]))
    costs = []
    for sample in errors.swapaxes(0, 1):
        demand = periods.demand_mw + (sample * is_demand) @ layout.spread
        actuals = replace(periods, demand_mw=demand, forecast_mw=periods.forecast_mw + sample)
        figures = Figures(len(periods))
        for solved in plan(compile_opf(opf), opf.solver, actuals, sets):
            figures.put_solved(solved, no_errors, RealTime(redispatch=True))
        costs.append(figures.columns["operating_cost"])
    return np.mean(costs, axis=0)
