"""Which rows of a history are planned together."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sensitivity.sparse import Index, Mask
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
    """For `count` rows at these local times, in this order. `step` is a period in seconds.

    Each run of rows without a gap is cut after every `horizon` of them, or at midnight where that
    many make whole days. Rows without times all follow each other.
    """
    follows, step = np.arange(count) > 0, step if local is not None else None
    if local is not None:
        step = step or next(iter(steps_of(local, fewest=1)), None)
        follows[1:] = np.diff(seconds_of(local)) == step
    first = np.maximum.accumulate(np.where(follows, 0, np.arange(count)))
    number = (np.arange(count) - first) // horizon
    if local is not None and step and horizon > 1 and horizon * step % DAY == 0:
        day = seconds_of(local.tz_localize(None)) // DAY
        number = (day - day[first]) // (horizon * step // DAY)
    begins = ~follows | (np.diff(number, prepend=0) != 0)
    return Horizons(begins, follows, step / HOUR if step else None)
