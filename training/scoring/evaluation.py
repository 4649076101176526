"""Score a policy on contexts and errors that it has not seen."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pomodel import InputError, RobustOPF, System, checks
from pomodel.errors import unknown, warn
from pomodel.formulation.compose import RECOURSES
from pomodel.network.period_batch import Periods, runs_of
from pomodel.opf import compile_opf
from pomodel.plan import plan, similarity_keys
from pomodel.set_batch import Sets
from sensitivity.core import Array, WarmStart, WarmStarts
from training.data.default_horizon import check_horizon_is_set, with_default_horizon
from training.data.history import History, horizons_of, periods_in, times_of
from training.policy.lacking import lacking_notes
from training.policy.policy import Policy, check_opf, check_policy, checked_history, sets_of
from training.scoring.outcomes import Figures, RealTime, checked_recourse
from training.workers import Workers, periods_per_task, pool_of

SHORTEST_CHUNK = 25
LONGEST_CHUNK = 168
"""Contexts per task. A long chunk is quicker, since its solves learn from each other."""

CHUNKS_IN_A_WAVE = 128
"""A wave bounds the memory that a long history on a large network needs."""

Progress = Callable[[int], Any]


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
    if recourse not in (None, *RECOURSES):
        raise unknown("recourse", recourse, RECOURSES)
    if (policy.recourse, recourse) == ("redispatch", "affine"):
        raise InputError(
            "A plan for a redispatch counts on spilling wind, which the affine recourse cannot do."
        )
    real_time = RealTime.of(checked_recourse(opf.system, recourse or policy.recourse))
    if errors is not None:
        errors = _checked_errors(history, errors)
    scorer = Scorer(opf, real_time, workers, progress)
    return scorer.score(sets_of(policy, history), history, [errors]).tables[0]


def _check_in_order(periods: History | pd.DataFrame) -> None:
    """A horizon sorts its periods, after which a user's errors would belong to other ones."""
    times = periods.time if isinstance(periods, History) else times_of(periods)
    if times is not None and not times.is_monotonic_increasing:
        raise InputError("For a horizon, sort the contexts and their errors by time.")


def _checked_errors(history: History, errors: Any) -> list[Array]:
    if len(errors) != len(history):
        raise InputError(f"There are {len(history)} contexts, but {len(errors)} samples of errors.")
    return [checks.errors(sample, len(history.resources)) for sample in errors]


class Scores(NamedTuple):
    """A table of outcomes for each sample of errors, and warm starts for the same contexts."""

    tables: list[pd.DataFrame]
    warm_starts: WarmStarts


class Scorer(NamedTuple):
    """How sets are scored. Horizons are independent, and their commitment may be `relaxed`."""

    opf: RobustOPF
    real_time: RealTime
    workers: Workers | None
    progress: Progress | None = None
    relaxed: bool = False

    def score(
        self,
        sets: Sets,
        history: History,
        samples: Sequence[Sequence[Array] | Array | None],
        warm_starts: WarmStarts | None = None,
    ) -> Scores:
        """Plan each context once, and score it against each of the `samples` of errors.

        A sample of None is the one error that happened. Given `warm_starts`, it returns new ones.
        """
        errors = [history.errors_mw[:, None] if each is None else each for each in samples]
        assess = partial(_assess, self.real_time, self.relaxed, warm_starts is not None)
        figures = []
        keys = []
        new_starts = []
        for rows, periods, parts in waves(self.opf, history):
            starts: Sequence[WarmStart | None] = [None] * len(periods)
            if warm_starts is not None:
                keys.append(similarity_keys(periods))
                starts = warm_starts.near(keys[-1]) if warm_starts.starts else starts
            columns = [periods, sets[rows], starts, *(sample[rows] for sample in errors)]
            pool = pool_of(self.workers)
            for own, found in pool.in_chunks(assess, self.opf, columns, parts, self.progress):
                figures.append(own)
                new_starts += found
        if warm_starts is not None:
            warm_starts = warm_starts.with_added(np.concatenate(keys), new_starts)
        index = context_index(history)
        tables = [Figures.joined(parts).table(index) for parts in zip(*figures, strict=True)]
        return Scores(tables, warm_starts or WarmStarts())


def _assess(
    real_time: RealTime,
    relaxed: bool,
    keeps_starts: bool,
    opf: RobustOPF,
    periods: Periods,
    sets: Sets,
    starts: Sequence[Any],
    *samples: Sequence[Array],
) -> tuple[list[Figures], list[WarmStart]]:
    """Score one chunk, on a worker. Its `starts` are all None if there are none."""
    figures = [Figures(len(periods)) for _ in samples]
    new_starts: dict[int, WarmStart] = {}
    given = None if starts[0] is None else starts
    for solved in plan(compile_opf(opf), opf.solver, periods, sets, given, relaxed=relaxed):
        for own, errors in zip(figures, samples, strict=True):
            own.put_solved(solved, errors, real_time)
        if keeps_starts:
            new_starts |= zip(solved.rows.tolist(), solved.warm_starts(), strict=True)
    return figures, [new_starts[row] for row in sorted(new_starts)]


def waves(opf: RobustOPF, history: History) -> Iterator[tuple[slice, Periods, list[slice]]]:
    """Yield some rows of a history, their periods, and the chunks of those that make one task.

    The chunks depend on the history alone, so no result depends on the number of workers.
    """
    system = opf.system
    chunk = int(np.clip(math.ceil(len(history) / 4), SHORTEST_CHUNK, LONGEST_CHUNK))
    chunk = max(chunk, periods_per_task(opf))
    begins = horizons_of(history, system.horizon_length).begins
    for rows in runs_of(begins, CHUNKS_IN_A_WAVE * chunk):
        periods = periods_in(history, system, np.arange(rows.start, rows.stop))
        yield rows, periods, periods.horizons(chunk if system.horizon_length == 1 else 1)


def context_index(history: History) -> pd.Index:
    """Return the labels of a table of outcomes."""
    labels = history.table.get("time", history.table.index)
    return pd.Index([str(label) for label in labels], name="context")
