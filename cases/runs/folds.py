"""Test every period once: each fold trains on the other blocks of time and tests on its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cases.studies.study import Study, whole_history
from pomodel import InputError, checks
from sensitivity.sparse import Index
from training.data.blocks import blocks, split


class Fold(NamedTuple):
    """`rows` are the positions of its test periods in the whole history."""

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
    for k in range(count):
        train, test = split(history, count, k, gap_hours)
        folds.append(
            Fold(replace(study, train=train, test=test), np.flatnonzero(block % count == k))
        )
    return replace(study, train=history, test=history), folds


def pooled(tables: Sequence[pd.DataFrame], folds: Sequence[Fold]) -> pd.DataFrame:
    """The folds' outcomes in the order of the history, with the number of each period's fold."""
    table = pd.concat([table.assign(fold=k) for k, table in enumerate(tables)])
    return table.iloc[np.concatenate([fold.rows for fold in folds]).argsort()]
