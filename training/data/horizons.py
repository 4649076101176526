"""Which rows of a history are planned together."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sensitivity.core import Index, Mask
from training.data.steps import DAY, HOUR, seconds_of, steps_of


class Horizons(NamedTuple):
    """Whether each row `begins` a horizon, and whether it `follows` the row before without a gap.

    `hours` is the length of a period, if the times show it.
    """

    begins: Mask
    follows: Mask
    hours: float | None

    @property
    def rows(self) -> list[Index]:
        """The positions in each horizon."""
        return np.split(np.arange(len(self.begins)), np.flatnonzero(self.begins)[1:])


def horizons_at(
    local: pd.DatetimeIndex | None, count: int, horizon: int, step: int | None
) -> Horizons:
    """The horizons of `count` rows at these local times. `step` is a period in seconds.

    Each run of rows without a gap is cut after every `horizon` of them, or at midnight where that
    many make whole days. Rows without times all follow each other.
    """
    rows = np.arange(count)
    follows = rows > 0
    if local is None:
        return Horizons(rows % horizon == 0, follows, None)
    step = step or min(steps_of(local, fewest=1), default=None)
    follows[1:] = np.diff(seconds_of(local)) == step
    start_of_run = np.maximum.accumulate(np.where(follows, 0, rows))
    if step and horizon > 1 and horizon * step % DAY == 0:
        day = seconds_of(local.tz_localize(None)) // DAY
        number = (day - day[start_of_run]) // (horizon * step // DAY)
    else:
        number = (rows - start_of_run) // horizon
    begins = ~follows | (np.diff(number, prepend=0) != 0)
    return Horizons(begins, follows, step / HOUR if step else None)
