"""The parts of a run that need nothing from each other, and how their results come together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cases.runs.folds import Fold, pooled
from cases.runs.job import Job
from cases.runs.operation import FLOOR
from cases.runs.own import OwnMethod
from cases.runs.results import Results
from sensitivity.sparse import Array, Index
from training import Training
from training.lanes import side_by_side
from training.loop.checkpoint import Checkpoint
from training.methods.baselines import BASELINES

MOST_LANES = 6

Chosen = Mapping[str, OwnMethod | None]
Step = Callable[[], None]


@dataclass
class _Part:
    """One split. `rows` are its test periods' positions; without them, methods are only fitted."""

    job: Job
    methods: Chosen
    rows: Index | None
    done: dict[str, Checkpoint] = field(default_factory=dict)
    floor: Array | None = None
    yardstick: pd.DataFrame | None = None

    def steps(self, sampled: Index, in_lanes: bool) -> list[Step]:
        """`prescribed` goes on from the baselines, so they make one step, which is the longest."""
        together = [m for m in self.methods if m in (*BASELINES, "prescribed") or not in_lanes]
        groups = [together, *([m] for m in self.methods if m not in together)]
        steps: list[Step] = [partial(self._run, group) for group in groups if group]
        return steps if self.rows is None else [*steps, partial(self._compare, self.rows, sampled)]

    @property
    def trainings(self) -> dict[str, Training]:
        return {method: self.done[method].training for method in self.methods}

    def outcomes(self, method: str) -> pd.DataFrame:
        table = self.done[method].outcomes
        assert table is not None
        return table if self.floor is None else table.assign(**{FLOOR: self.floor})

    def _run(self, methods: Sequence[str]) -> None:
        run = self.job.fitted if self.rows is None else self.job.tested
        for method in methods:
            self.done[method] = run(method, self.methods[method])

    def _compare(self, rows: Index, sampled: Index) -> None:
        """The stochastic program gets those of the `sampled` periods that test here."""
        self.floor, here = self.job.floor(), np.flatnonzero(np.isin(rows, sampled))
        if len(here):
            self.yardstick = self.job.yardstick(here).set_axis(rows[here])


def carry_out(
    job: Job,
    methods: Chosen,
    folds: Sequence[Fold],
    sampled: Index,
    record: Mapping[str, Any],
    in_lanes: bool,
) -> Results:
    """Fit and test each method. With `in_lanes`, several methods and folds feed the workers."""
    in_lanes = in_lanes and job.workers.count > 1
    tested = [_Part(_in_fold(job, k, fold), methods, fold.rows) for k, fold in enumerate(folds)]
    whole = _Part(job, methods, np.arange(len(job.study.test)))
    if folds:
        whole = _Part(replace(job, title="Whole history: "), methods, None)
    steps = [part.steps(sampled, in_lanes) for part in (*tested, whole)]
    order = [step for each in steps for step in each]
    if in_lanes:
        order = [each[0] for each in steps] + [step for each in steps for step in each[1:]]
    side_by_side(order, min(job.workers.count + 1, MOST_LANES) if in_lanes else 1)

    if not folds:
        outcomes = {method: whole.outcomes(method) for method in methods}
        return Results(job.study, job.settings, whole.trainings, outcomes, whole.yardstick, record)
    outcomes = {m: pooled([part.outcomes(m) for part in tested], folds) for m in methods}
    yardsticks = [part.yardstick for part in tested if part.yardstick is not None]
    yardstick = pd.concat(yardsticks).sort_index() if yardsticks else None
    by_fold = [part.trainings for part in tested]
    return Results(
        job.study, job.settings, whole.trainings, outcomes, yardstick, record, folds=by_fold
    )


def _in_fold(job: Job, number: int, fold: Fold) -> Job:
    folder = None if job.folder is None else job.folder / f"fold-{number}"
    return replace(job, study=fold.study, folder=folder, title=f"Fold {number}: ")
