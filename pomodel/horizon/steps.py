"""Give contexts their places in time, and find the horizons among them again."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pomodel import checks
from pomodel.errors import InputError
from pomodel.network.changes import Step
from pomodel.network.resources import Context, Period


def with_step(context: Context, **fields: Any) -> Context:
    """A copy, with these fields of its `Step` replaced."""
    other = copy.copy(context)
    vars(other)["step"] = (context.step or Step())._replace(**fields)
    return other


def placed(contexts: Sequence[Context], hours: float | None) -> list[Context]:
    """As the periods of one horizon. Any times that they have must be evenly spaced."""
    times = [c.others.get("time") if isinstance(c, Period) else None for c in contexts]
    if hours is not None:
        hours = checks.number(hours, "hours", 1e-6)
    elif None not in times and len(times) > 1:
        steps = [(pd.Timestamp(b) - pd.Timestamp(a)).total_seconds() for a, b in pairwise(times)]
        if uneven := [k for k, step in enumerate(steps) if step != steps[0] or step <= 0]:
            earlier, later = times[uneven[0]], times[uneven[0] + 1]
            raise InputError(
                "The periods of a horizon must follow each other in even steps, but "
                f"{later} comes after {earlier}. Solve the parts one by one, or give hours."
            )
        hours = steps[0] / 3600
    periods = []
    for t, (context, time) in enumerate(zip(contexts, times, strict=True)):
        keeps_its_step = context.step and hours is None and time is None
        label = None if time is None else str(time)
        fields = {} if keeps_its_step else {"hours": hours, "label": label}
        periods.append(with_step(context, begins=t == 0, **fields))
    return periods


def horizons_in(contexts: Sequence[Context], least: int = 1) -> list[slice]:
    """The rows of each, or of runs of them with at `least` so many rows, but for the last.

    A context without a place in time is a horizon by itself.
    """
    begins = [context.step is None or context.step.begins for context in contexts]
    return runs_of(begins, least)


def runs_of(begins: Any, least: int) -> list[slice]:
    edges = [0]
    for row in np.flatnonzero(begins).tolist():
        if row >= edges[-1] + least:
            edges.append(row)
    return [slice(*pair) for pair in pairwise([*edges, len(begins)])]
