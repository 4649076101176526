"""The one loop that solves periods and records them: for tests, for training and for dispatch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pomodel import Context, Dispatch, RobustOPF, UncertaintySet
from pomodel.engine.screening import Screen
from pomodel.engine.series import Planning, solve_series
from sensitivity.sparse import Array
from training.scoring.outcomes import RealTime, Record, Recorder


class Recorded(NamedTuple):
    """One period: a record for each sample of its errors, and what was kept of its dispatch."""

    records: tuple[Record, ...]
    kept: Any


def solve_periods(
    real_time: RealTime,
    keep: Callable[[Dispatch], Any] | None,
    opf: RobustOPF,
    points: Sequence[Context],
    sets: Sequence[UncertaintySet],
    samples: Sequence[Sequence[Array | None]],
    starts: Sequence[Screen] | None = None,
    planning: Planning | None = None,
) -> list[Recorded]:
    """A dispatch is large, so only `keep(dispatch)` outlives it. That is None where it failed."""
    recorders, kept = [Recorder(real_time) for _ in samples[0]], []
    results = solve_series(opf, points, sets, starts, planning)
    for result, errors in zip(results, samples, strict=True):
        kept.append(keep(result) if keep and isinstance(result, Dispatch) else None)
        for recorder, sample in zip(recorders, errors, strict=True):
            recorder.add(result, sample)
    records = zip(*(recorder.records() for recorder in recorders), strict=True)
    return [Recorded(*pair) for pair in zip(records, kept, strict=True)]
