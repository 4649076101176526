"""The stochastic program on test contexts: a bound where the truth is known, else a competitor."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pomodel import Context, InfeasibleError, RobustOPF, SolverError, StochasticOPF
from sensitivity.sparse import Array
from training.data.history import History, contexts
from training.scoring.evaluation import as_table, outcome
from training.workers import Workers, pool_of

CHUNK = 25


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
    records = pool_of(workers).in_chunks(_assess, opf, columns, CHUNK, progress)
    bounds = [record.get("lower_bound", np.nan) for record in records]
    return as_table(records, history).assign(lower_bound=bounds)


def _assess(
    opf: RobustOPF, points: Sequence[Context], scenarios: Sequence[Array], errors: Sequence[Array]
) -> list[dict[str, Any]]:
    # Only HiGHS's simplex suits these LPs. A large one converges slowly in its last digits.
    program = StochasticOPF(opf, tolerance=1e-4 if len(opf.model.providers) <= 20 else 1e-3)
    records = []
    for context, expected, actual in zip(points, scenarios, errors, strict=True):
        try:
            dispatch = program.solve(context, expected)
            records.append(outcome(dispatch, actual) | {"lower_bound": dispatch.lower_bound})
        except (InfeasibleError, SolverError) as error:
            records.append(outcome(error, actual))
    return records
