"""The one loop that solves periods and records them: for tests, for training and for dispatch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pomodel import Context, Dispatch, RobustOPF, UncertaintySet
from pomodel.engine.screening import Screen
from pomodel.engine.series import solve_series
from sensitivity.sparse import Array
from training.scoring.outcomes import Record, Scorer, Scoring


class Recorded(NamedTuple):
    """One period: a record for each sample of its errors, and what was kept of its dispatch."""

    records: tuple[Record, ...]
    kept: Any


def solve_periods(
    scoring: Scoring,
    keep: Callable[[Dispatch], Any] | None,
    opf: RobustOPF,
    points: Sequence[Context],
    sets: Sequence[UncertaintySet],
    samples: Sequence[Sequence[Array | None]],
    starts: Sequence[Screen] | None = None,
) -> list[Recorded]:
    """A dispatch is large, so only `keep(dispatch)` outlives it. That is None where it failed."""
    scorers, kept = [Scorer(scoring) for _ in samples[0]], []
    for result, errors in zip(solve_series(opf, points, sets, starts), samples, strict=True):
        kept.append(keep(result) if keep and isinstance(result, Dispatch) else None)
        for scorer, sample in zip(scorers, errors, strict=True):
            scorer.add(result, sample)
    records = zip(*(scorer.records() for scorer in scorers), strict=True)
    return [Recorded(*pair) for pair in zip(records, kept, strict=True)]
