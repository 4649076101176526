"""Let a few weighted errors stand for many, without losing the tails where the cost arises."""

import zlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pomodel.planning.compiled import Plan
from pomodel.realtime import Outcomes
from sensitivity.core import Array


def tail_outcomes(plan: Plan, errors: Sequence[Array], count: int | None) -> Outcomes:
    """Return about `count` weighted errors for each period of a plan, or with None all of them."""
    if count is None or max(map(len, errors)) <= count:
        return Outcomes.of(errors)
    contexts = np.hstack([plan.param("demand_mw"), plan.param("forecast_mw")])
    samples = []
    weights = []
    for sample, context in zip(errors, contexts, strict=True):
        kept, own_weights = tail_sample(sample, plan.layout.sign, count, context)
        samples.append(kept)
        weights.append(own_weights)
    return Outcomes.of(samples)._replace(weights=np.concatenate(weights))


def tail_sample(errors: Array, sign: Array, count: int, context: Array) -> tuple[Array, Array]:
    """Return about `count` of the errors, and weights that add up to 1.

    An error's chance to be kept falls with its rank from either end of the total supply, so the
    worst ones are all kept, and its weight is the inverse of that chance. The draw is systematic
    along the total, and seeded by the errors and the figures of the `context`, so it can be
    repeated. Both are rounded first, since their last bits differ between machines.
    """
    size = len(errors)
    if size <= count:
        return errors, np.full(size, 1 / size)
    order = np.argsort((errors @ sign).round(6), kind="stable")
    chance = _chances(size, count)
    seed = (np.append(errors[0], context).round(6) + 0.0).tobytes()
    offset = zlib.crc32(seed) / 2**32
    kept = np.diff(np.floor(offset + chance.cumsum()), prepend=0) > 0
    weights = 1 / chance[kept]
    return errors[order[kept]], weights / weights.sum()


@lru_cache(16)
def _chances(size: int, count: int) -> Array:
    """Return the chance of each rank to be kept. None is over 1, and they add up to `count`."""
    rank = np.arange(size) + 0.5
    interest = 1 / rank + 0.5 / rank[::-1] + 3 / size
    falling = np.sort(interest)[::-1]
    rest = falling[::-1].cumsum()[::-1]
    # The factor that would fit if the k most interesting ones were certain to be kept.
    factors = (count - np.arange(count)) / rest[:count]
    factor = factors[np.argmax(factors * falling[:count] <= 1)]
    return np.minimum(factor * interest, 1)
