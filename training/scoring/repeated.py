"""Score one policy after another on the same contexts.

A context needs much the same lines and generators under similar policies. So each score passes on
all that a context has needed so far, and the next one mostly solves it at the first attempt.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from pomodel import Context, Dispatch, RobustOPF, UncertaintySet
from pomodel.dispatch import solved_of
from pomodel.engine.screening import Screen
from pomodel.engine.series import joined, solve_series
from sensitivity.sparse import Array
from training.data.history import History
from training.scoring.evaluation import as_table, in_waves, samples_for
from training.scoring.outcomes import Record, Scorer, Scoring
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
    found = in_waves(partial(_assess, scoring), opf, history, columns, workers)
    screens, *records = zip(*found, strict=True)
    return Scored([as_table(list(each), history) for each in records], screens)


def _assess(
    scoring: Scoring,
    opf: RobustOPF,
    points: Sequence[Context],
    sets: Sequence[UncertaintySet],
    errors: Sequence[Sequence[Array]],
    starts: Screens | None = None,
) -> list[tuple[Screen, *tuple[Record, ...]]]:
    scorers, screens = [Scorer(scoring) for _ in errors[0]], []
    for k, result in enumerate(solve_series(opf, points, sets, starts)):
        needed = solved_of(result).needed if isinstance(result, Dispatch) else Screen()
        if starts is not None and needed.guess is None:
            needed = joined([needed, starts[k]])
        screens.append(needed)
        for scorer, sample in zip(scorers, errors[k], strict=True):
            scorer.add(result, sample)
    return list(zip(screens, *(scorer.records() for scorer in scorers), strict=True))
