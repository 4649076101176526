"""Periods that lack others which a policy uses: the earlier actuals, or the rest of their day."""

from collections.abc import Iterator, Sequence

import numpy as np

from pomodel.errors import listing
from sensitivity.sparse import Array, Mask
from training.data.derived import KNOWN, sources_of
from training.data.features import Features, is_lacking
from training.data.history import History
from training.policy.shapes import Shape, SharedRequirement

_OF_OTHER_ROWS = (*KNOWN, "mean")


def uses_actuals(features: Features) -> bool:
    return bool(sources_of(features.names, KNOWN))


def uses_other_rows(features: Features) -> bool:
    """Whether a period can lack something, so that the policy needs a `fallback`."""
    return bool(sources_of(features.names, _OF_OTHER_ROWS))


def lacks(features: Features, history: History, functions: Sequence[str] = _OF_OTHER_ROWS) -> Mask:
    """The periods for which a feature of these kinds cannot be computed."""
    names = [name for name in features.names if sources_of([name], functions)]
    return is_lacking(history, names, features.timezone)


def lacking_notes(features: Features, history: History) -> Iterator[str]:
    for functions, what, remedy in (
        (KNOWN, "the earlier actuals", "they get a wider set"),
        (["mean"], "the rest of their day", "it assumes a usual day"),
    ):
        if len(rows := np.flatnonzero(lacks(features, history, functions))):
            yield (
                f"{len(rows):,} of {len(history):,} periods lack {what}, which the policy uses, so "
                f"{remedy}: row {listing(map(history.label, rows), 3)}. Give those rows too."
            )


def widened(outputs: Array, shape: Shape, fallback: Array) -> Array:
    """The outputs, with each bound moved outwards until it holds that of the `fallback`."""
    is_lower = np.concatenate([fallback[0] <= fallback[1], fallback[0] > fallback[1]])
    if isinstance(shape, SharedRequirement):  # Both of its outputs are amounts of reserve.
        is_lower[:] = False
    bounds, rest = np.split(outputs, [fallback.size], axis=1)
    lower, upper = np.minimum(bounds, fallback.ravel()), np.maximum(bounds, fallback.ravel())
    return np.hstack([np.where(is_lower, lower, upper), rest])
