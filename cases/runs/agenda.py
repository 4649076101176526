"""The order of a run's work, and how the results of its folds come together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cases.runs.folds import Fold, pooled
from cases.runs.job import Job
from cases.runs.operation import FLOOR
from cases.runs.own import Chosen
from cases.runs.results import Results
from cases.studies.study import STOCHASTIC
from sensitivity.sparse import Index
from training import Training
from training.lanes import side_by_side
from training.methods.baselines import BASELINES
from training.methods.on_dc import DC_METHODS


class _Tested(NamedTuple):
    """What one split found."""

    trainings: dict[str, Training]
    outcomes: dict[str, pd.DataFrame]
    yardstick: pd.DataFrame | None


def carry_out(
    job: Job, methods: Chosen, folds: Sequence[Fold], sampled: Index, record: Mapping[str, Any]
) -> Results:
    """Fit and test each method. The stochastic program gets the `sampled` test periods."""
    if not folds:
        split = _tested(job, methods, np.arange(len(job.study.test)), sampled)
        return Results(job.study, job.settings, *split, record)
    parts = []
    for k, fold in enumerate(folds):
        folder = None if job.folder is None else job.folder / f"fold-{k}"
        in_fold = replace(job, study=fold.study, folder=folder, title=f"Fold {k}: ")
        parts.append(_tested(in_fold, methods, fold.rows, sampled))
    whole = replace(job, title="Whole history: ")
    trainings = {name: whole.fitted(name, own).training for name, own in _fitted(methods).items()}
    outcomes = {name: pooled([part.outcomes[name] for part in parts], folds) for name in methods}
    yardsticks = [part.yardstick for part in parts if part.yardstick is not None]
    yardstick = pd.concat(yardsticks).sort_index() if yardsticks else None
    by_fold = [part.trainings for part in parts]
    return Results(job.study, job.settings, trainings, outcomes, yardstick, record, folds=by_fold)


def _fitted(methods: Chosen) -> Chosen:
    """Those that have a policy."""
    return {name: own for name, own in methods.items() if name != STOCHASTIC or own}


def _tested(job: Job, methods: Chosen, rows: Index, sampled: Index) -> _Tested:
    """`rows` are the positions of the job's test periods among all."""
    done, here, fitted = {}, np.flatnonzero(np.isin(rows, sampled)), _fitted(methods)

    def run(names: Sequence[str]) -> None:
        done.update({name: job.tested(name, methods[name]) for name in names})

    # `prescribed` goes on from the baselines, so they share the first lane.
    related = (*BASELINES, *DC_METHODS, "prescribed")
    first = [name for name in fitted if name in related or job.lanes == 1]
    groups = [first, *([name] for name in fitted if name not in first)]
    side_by_side([partial(run, names) for names in groups], job.lanes)
    trainings = {name: done[name].training for name in fitted}
    outcomes: dict[str, Any] = {name: done[name].outcomes for name in fitted}
    if len(fitted) < len(methods):
        table = job.stochastic(np.arange(len(rows)), knows_errors=False)
        outcomes[STOCHASTIC] = table.drop(columns="lower_bound")
    floor, yardstick = job.floor(), None
    if floor is not None:
        outcomes = {name: table.assign(**{FLOOR: floor}) for name, table in outcomes.items()}
    if len(here):
        yardstick = job.stochastic(here, knows_errors=job.study.truth is not None)
        yardstick = yardstick.reset_index().set_axis(rows[here])
    return _Tested(trainings, {name: outcomes[name] for name in methods}, yardstick)
