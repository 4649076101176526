"""Score a policy on contexts and errors that it has not seen."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pomodel import Dispatch, InputError, RobustOPF, System, UncertaintySet, checks
from pomodel.dispatch import solved_of
from pomodel.engine.memory import Memory
from pomodel.engine.objective import ADDED_COST, SCHEDULED_COSTS
from pomodel.engine.series import Planning
from pomodel.errors import unknown, warn
from pomodel.horizon.steps import horizons_in, runs_of
from sensitivity.sparse import Array
from training.data.default_horizon import check_horizon_is_set, with_default_horizon
from training.data.history import History, contexts, horizons_of, times_of
from training.policy.lacking import lacking_notes
from training.policy.policy import Policy, check_opf, check_policy, checked_history
from training.recourse import RECOURSE, checked_recourse
from training.scoring.outcomes import OF_THE_SEARCH, RealTime, Record
from training.scoring.solving import solve_periods
from training.workers import Workers, pool_of

SHORTEST_CHUNK, LONGEST_CHUNK = 25, 168
"""Contexts per task. A long chunk is quicker, since its solves learn from each other."""

COST_PARTS = [*SCHEDULED_COSTS, "exceedance_cost"]
FIGURES = ["operating_cost", "penalised_cost", "exceedance_rate", *COST_PARTS, "shortfall_penalty"]
OPERATION = [
    "reserve_up_mw",
    "reserve_down_mw",
    "loss_of_load_probability",
    "shed_mw",
    "spill_mw",
    "dump_mw",
    "overload_mw",
]
FURTHER_FIGURES = [
    ADDED_COST,
    *OPERATION,
    "redispatch_cost",
    "redispatch_exceedance_rate",
    "perfect_foresight_cost",
    "started_mw",
    "losses_mw",
    "voltage_excess_pu",
    *OF_THE_SEARCH,
]
"""A table has each of these only where it applies."""


def evaluate(
    opf: RobustOPF | System,
    policy: Policy,
    history: History | pd.DataFrame,
    errors: Any = None,
    *,
    recourse: str | None = None,
    workers: Workers | None = None,
    progress: Callable[[int], Any] | None = None,
) -> pd.DataFrame:
    """Dispatch each context with a policy's set, and find what that costs when errors happen.

    Args:
        opf: The system, or your own OPF of it, such as `policy.opf(system)` with additions.
        policy: The policy to score.
        history: The contexts, which should be ones that the policy was not trained on.
        errors: A sample of errors in MW (samples × resources) for each context, as from
            `Study.test_errors`. By default each context has the one error that happened.
        recourse: The recourse to score under; by default, the policy's. "redispatch" shows what an
            affine policy would cost an operator who redispatches.
        workers: Where the solves run; by default, in this process.
        progress: A function that is called with the number of contexts in each finished chunk.

    Returns:
        A row for each context, with means over its errors. Costs are in $/h.

        - `operating_cost` is the sum of `energy_cost`, `reserve_cost`, `curtailment_cost`,
          `exceedance_cost` and, if your OPF has costs of its own, `added_cost`.
        - `penalised_cost` adds the `shortfall_penalty` to that.
        - `exceedance_rate` is the share of the errors that exceed a reserve or a line's limit, or
          under redispatch the share that need emergency action.
        - `status` is "solved", "infeasible" or "failed", and `note` gives the reason or any
          fallback. A context that was not solved has NaN for its figures.
        - Under redispatch there are also the totals `reserve_up_mw`, `reserve_down_mw`, `shed_mw`,
          `spill_mw`, `dump_mw` and `overload_mw`, and the `loss_of_load_probability`.
        - For a system with a horizon or a commitment, `mip_gap` is the gap that was proved for the
          period's horizon, and `timed_out` is 1 if `mip_seconds` ended that search. `started_mw` is
          what quick starts made. Each horizon begins as the network says.
        - On AC, each error is a nonlinear solve. There are also the lines' `losses_mw`, and the
          `voltage_excess_pu` of all buses together.

    Examples:
        ```python
        outcomes = evaluate(system, policy, study.test.take(range(24)))
        print(outcomes[["operating_cost", "exceedance_rate"]].mean())
        ```
    """
    check_policy(policy)
    if isinstance(opf, System):
        opf = policy.opf(with_default_horizon(opf, history))
    check_opf(policy, opf)
    given = history
    history = checked_history(policy, given, opf.system, actuals=errors is None)
    check_horizon_is_set(opf.system, history)
    if errors is not None and opf.system.horizon_length > 1:
        _check_in_order(given)
    for note in lacking_notes(policy.features, history):
        warn(note)
    if recourse not in (None, *RECOURSE):
        raise unknown("recourse", recourse, RECOURSE)
    if RECOURSE[policy.recourse].is_free and not RECOURSE[recourse or policy.recourse].is_free:
        raise InputError(
            "A plan for a redispatch counts on spilling wind, which the affine recourse cannot do."
        )
    real_time = RECOURSE[checked_recourse(opf.system, recourse or policy.recourse)].real_time
    return score_sets(opf, policy.sets(history), history, [errors], real_time, workers, progress)[0]


def score_sets(
    opf: RobustOPF,
    sets: Sequence[UncertaintySet],
    history: History,
    samples: Sequence[Any],
    real_time: RealTime,
    workers: Workers | None,
    progress: Callable[[int], Any] | None = None,
    memory: Memory | None = None,
    relaxed: bool = False,
) -> list[pd.DataFrame]:
    """Dispatch each context once, and give a table of outcomes for each of the `samples`.

    One `memory` speeds up a series of calls for the same contexts. Horizons are independent.
    """
    errors = list(zip(*(_checked_errors(history, each) for each in samples), strict=True))
    starts = memory.of_sample(len(sets)) if memory else []
    columns = [sets, errors, starts] if starts else [sets, errors]
    keep = _to_remember if memory else None
    assess = partial(solve_periods, real_time, keep, planning=Planning(relaxed))
    found = in_waves(assess, opf, history, columns, workers, progress)
    if memory is not None:
        memory.add_sample([period.kept for period in found])
    return [as_table(each, history) for each in zip(*(one.records for one in found), strict=True)]


def _check_in_order(periods: History | pd.DataFrame) -> None:
    """A horizon sorts its periods, after which a user's errors would belong to other ones."""
    times = periods.time if isinstance(periods, History) else times_of(periods)
    if times is not None and not times.is_monotonic_increasing:
        raise InputError("For a horizon, sort the contexts and their errors by time.")


def _checked_errors(history: History, errors: Any) -> list[Array]:
    """A sample of errors for each context; by default, the one error that happened."""
    errors = history.errors_mw[:, None, :] if errors is None else errors
    if len(errors) != len(history):
        raise InputError(f"There are {len(history)} contexts, but {len(errors)} samples of errors.")
    return [checks.errors(sample, len(history.resources)) for sample in errors]


def _to_remember(dispatch: Dispatch) -> Any:
    return solved_of(dispatch).needed


def in_waves(
    assess: Callable[..., list[Any]],
    opf: RobustOPF,
    history: History,
    columns: Sequence[Any],
    workers: Workers | None,
    progress: Callable[[int], Any] | None = None,
) -> list[Any]:
    """`assess(opf, contexts, *columns)` for the whole history, a chunk at a time.

    The chunks depend on the history alone, so no result depends on the number of workers.
    """
    results: list[Any] = []
    chunk = min(max(math.ceil(len(history) / 4), SHORTEST_CHUNK), LONGEST_CHUNK)
    # A wave bounds the memory that a long history on a large network needs.
    for wave in runs_of(horizons_of(history, opf.system.horizon_length).begins, 128 * chunk):
        points = contexts(history, opf.system, np.arange(wave.start, wave.stop))
        parts = horizons_in(points, chunk if opf.system.horizon_length == 1 else 1)
        own = [points, *(column[wave] for column in columns)]
        results += pool_of(workers).in_chunks(assess, opf, own, parts, progress)
    return results


def as_table(records: Sequence[Record], history: History) -> pd.DataFrame:
    labels = history.table.get("time", history.table.index)
    index = pd.Index([str(label) for label in labels], name="context")
    given = {name for record in records for name in record}
    further = [name for name in FURTHER_FIGURES if name in given]
    return with_numbers(pd.DataFrame(records, index, [*FIGURES, "status", "note", *further]))


def figures_in(table: pd.DataFrame) -> list[str]:
    return [*FIGURES, *(name for name in FURTHER_FIGURES if name in table)]


def with_numbers(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(dict.fromkeys(figures_in(table), float))
