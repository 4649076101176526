"""Score one policy after another on the same contexts.

A context needs much the same lines and generators under similar policies. So each score passes on
all that a context has needed so far, and the next one mostly solves it at the first attempt.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from pomodel import Dispatch, RobustOPF, UncertaintySet
from pomodel.dispatch import solved_of
from pomodel.engine.screening import Screen
from pomodel.engine.series import joined
from training.data.history import History
from training.scoring.evaluation import as_table, in_waves, samples_for
from training.scoring.outcomes import Scoring
from training.scoring.solving import solve_periods
from training.workers import Workers

Screens = Sequence[Screen]


class Scored(NamedTuple):
    """A table of outcomes for each sample of errors, and the starts for the next score."""

    tables: list[pd.DataFrame]
    screens: Screens

    @property
    def outcomes(self) -> pd.DataFrame:
        return self.tables[0]


def score_sets(
    opf: RobustOPF,
    sets: Sequence[UncertaintySet],
    history: History,
    samples: Sequence[Any],
    starts: Screens | None,
    scoring: Scoring,
    workers: Workers | None,
) -> Scored:
    """Dispatch each context once, and score it against each of the `samples`."""
    errors = list(zip(*(samples_for(history, sample) for sample in samples), strict=True))
    columns = [sets, errors] if starts is None else [sets, errors, starts]
    found = in_waves(partial(solve_periods, scoring, _needed), opf, history, columns, workers)
    screens = [period.kept or Screen() for period in found]
    if starts is not None:
        pairs = zip(screens, starts, strict=True)
        screens = [joined([new, old]) if new.guess is None else new for new, old in pairs]
    records = zip(*(period.records for period in found), strict=True)
    return Scored([as_table(each, history) for each in records], screens)


def _needed(dispatch: Dispatch) -> Screen:
    return solved_of(dispatch).needed
