"""Test every period once: each fold trains on the other blocks of time and tests on its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.runs.job import Job
from cases.runs.record import RunRecord
from cases.runs.results import Results
from cases.studies.study import Study, whole_history
from pomodel import InputError, checks
from sensitivity.core import Index
from training.data.blocks import blocks, split


class Fold(NamedTuple):
    """The study of one fold, and the positions of its test periods in the whole history."""

    study: Study
    rows: Index


def in_folds(study: Study, count: int) -> tuple[Study, list[Fold]]:
    """The study that trains and tests on the whole history, and its folds.

    Block b of the history tests in fold b mod `count`.
    """
    history, gap_hours = whole_history(study)
    block = blocks(history)
    count = checks.whole_number(count, "folds", 2)
    if count > block.max() + 1:
        raise InputError(
            f"The history has only {block.max() + 1} blocks of time, too few for {count} folds."
        )
    folds = []
    for number in range(count):
        train, test = split(history, count, number, gap_hours)
        rows = np.flatnonzero(block % count == number)
        folds.append(Fold(replace(study, train=train, test=test), rows))
    return replace(study, train=history, test=history), folds


def run_folds(job: Job, folds: Sequence[Fold], yardstick_rows: Index, record: RunRecord) -> Results:
    """Fit and test a job's methods in each fold, and then fit them on the whole history.

    The stochastic program is solved for the periods at the positions `yardstick_rows`.
    """
    parts = []
    yardsticks = []
    for number, fold in enumerate(folds):
        folder = None if job.folder is None else job.folder / f"fold-{number}"
        fold_job = replace(job, study=fold.study, folder=folder, title=f"Fold {number}: ")
        rows_in_fold = np.flatnonzero(np.isin(fold.rows, yardstick_rows))
        part = fold_job.run(rows_in_fold, record)
        parts.append(part)
        if part.yardstick is not None:
            yardsticks.append(part.yardstick.set_axis(fold.rows[rows_in_fold]))
    final_job = replace(job, title="Whole history: ")
    return Results(
        study=job.study,
        settings=job.settings,
        trainings={name: final_job.fit(name).training for name in job.policy_methods},
        outcomes={name: _pool_outcomes(name, parts, folds) for name in job.methods},
        yardstick=pd.concat(yardsticks).sort_index() if yardsticks else None,
        _record=record,
        folds=[part.trainings for part in parts],
    )


def _pool_outcomes(method: str, parts: Sequence[Results], folds: Sequence[Fold]) -> pd.DataFrame:
    """A method's outcomes in the order of the history, with the number of each period's fold."""
    tables = [part.outcomes[method].assign(fold=number) for number, part in enumerate(parts)]
    rows = np.concatenate([fold.rows for fold in folds])
    return pd.concat(tables).iloc[rows.argsort()]
