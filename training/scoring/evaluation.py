"""Score a policy on contexts and errors that it has not seen."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pomodel import (
    Context,
    Dispatch,
    InfeasibleError,
    InputError,
    RobustOPF,
    StochasticDispatch,
    UncertaintySet,
)
from pomodel.dispatch import solved_of
from pomodel.engine.objective import ADDED_COST, NOT_PAID, SCHEDULED_COSTS
from pomodel.engine.series import Failure, solve_series
from sensitivity.sparse import Array
from training.data.history import History, contexts
from training.loop.losses import exceedance_rate, excess_at_risk
from training.policy.policy import Policy, check_opf, checked_history
from training.workers import Workers, pool_of

CHUNK = 168
"""Contexts per task. It is fixed, so that results do not depend on the number of workers."""

COST_PARTS = [*SCHEDULED_COSTS, "exceedance_cost"]
FIGURES = ["operating_cost", "penalised_cost", "exceedance_rate", *COST_PARTS, "shortfall_penalty"]
FURTHER_FIGURES = [ADDED_COST]
"""A table has each of these only where it applies."""


def evaluate(
    opf: RobustOPF,
    policy: Policy,
    history: History,
    errors: Any = None,
    *,
    workers: Workers | None = None,
    progress: Callable[[int], Any] | None = None,
) -> pd.DataFrame:
    """A row of costs in $/h for each context, averaged over its errors.

    `errors` holds a sample (samples × resources) for each context; by default, the one error
    that happened. `status` is "solved", "infeasible" or "failed", and `note` gives the reason,
    or any fallback.
    """
    check_opf(policy, opf)
    history = checked_history(policy, history)
    return evaluate_sets(opf, policy.sets(history), history, errors, workers, progress)


def evaluate_sets(
    opf: RobustOPF,
    sets: Sequence[UncertaintySet],
    history: History,
    errors: Any = None,
    workers: Workers | None = None,
    progress: Callable[[int], Any] | None = None,
) -> pd.DataFrame:
    errors = history.errors_mw[:, None, :] if errors is None else errors
    if len(errors) != len(history):
        raise InputError(f"There are {len(history)} contexts, but {len(errors)} samples of errors.")
    records: list[dict[str, Any]] = []
    wave = 128 * CHUNK  # Bounds the memory that a long history on a large network needs.
    for first in range(0, len(history), wave):
        rows = np.arange(first, min(first + wave, len(history)))
        columns = (
            contexts(history, opf.system, rows),
            sets[first : first + wave],
            errors[first : first + wave],
        )
        records += pool_of(workers).in_chunks(_assess, opf, columns, CHUNK, progress)
    return as_table(records, history)


def as_table(records: Sequence[dict[str, Any]], history: History) -> pd.DataFrame:
    labels = history.table.get("time", history.table.index)
    index = pd.Index([str(label) for label in labels], name="context")
    given = {name for record in records for name in record}
    further = [name for name in FURTHER_FIGURES if name in given]
    return with_numbers(pd.DataFrame(records, index, [*FIGURES, "status", "note", *further]))


def figures_in(table: pd.DataFrame) -> list[str]:
    return [*FIGURES, *(name for name in FURTHER_FIGURES if name in table)]


def with_numbers(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(dict.fromkeys(figures_in(table), float))


def _assess(
    opf: RobustOPF, points: Sequence[Context], sets: Sequence[UncertaintySet], errors: Array
) -> list[dict[str, Any]]:
    dispatches = solve_series(opf, points, sets)
    return [outcome(*pair) for pair in zip(dispatches, errors, strict=True)]


def outcome(result: Dispatch | StochasticDispatch | Failure, errors: Array) -> dict[str, Any]:
    if isinstance(result, Exception):
        return {
            "status": "infeasible" if isinstance(result, InfeasibleError) else "failed",
            "note": str(result),
        }
    rows, excess = excess_at_risk(result.exposure, errors)
    exceedance = float(result.exposure.price[rows] @ np.maximum(excess, 0).mean(axis=1))
    if isinstance(result, Dispatch):
        costs, note = solved_of(result).costs(), "; ".join(result.fallbacks)
        scheduled, penalty = result.scheduled_cost, result.shortfall_penalty
    else:
        costs, note = result.costs, ""
        scheduled, penalty = sum(result.costs.values()), 0.0
    return _parts(costs) | {
        "operating_cost": scheduled + exceedance,
        "penalised_cost": scheduled + exceedance + penalty,
        "exceedance_rate": exceedance_rate(excess),
        "exceedance_cost": exceedance,
        "shortfall_penalty": penalty,
        "status": "solved",
        "note": note,
    }


def _parts(costs: Mapping[str, float]) -> dict[str, float]:
    """The scheduled costs, with all that a user has added to the objective as one of them."""
    parts = {name: costs[name] for name in SCHEDULED_COSTS}
    added = [cost for name, cost in costs.items() if name not in (*SCHEDULED_COSTS, *NOT_PAID)]
    if added:
        parts[ADDED_COST] = sum(added)
    return parts
