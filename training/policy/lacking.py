"""Periods that lack others which a policy uses: the earlier actuals, or the rest of their day."""

from collections.abc import Iterator, Sequence

import numpy as np

from pomodel.errors import listing
from sensitivity.core import Array, Mask
from training.data.derived import KNOWN, sources_of
from training.data.features import Features, is_lacking
from training.data.history import History
from training.policy.shapes import Shape, SharedRequirement

_OF_OTHER_ROWS = (*KNOWN, "mean")


def uses_actuals(features: Features) -> bool:
    """Return whether any feature is made from the actuals of earlier periods."""
    return bool(sources_of(features.names, KNOWN))


def uses_other_rows(features: Features) -> bool:
    """Return whether a period can lack a feature, so that the policy needs a `fallback`."""
    return bool(sources_of(features.names, _OF_OTHER_ROWS))


def lacks(features: Features, history: History, functions: Sequence[str] = _OF_OTHER_ROWS) -> Mask:
    """Return the periods for which a feature that is derived by these functions is missing."""
    names = [name for name in features.names if sources_of([name], functions)]
    return is_lacking(history, names, features.timezone)


def lacking_notes(features: Features, history: History) -> Iterator[str]:
    """Yield a sentence for each kind of row that some periods lack."""
    for functions, what, consequence in (
        (KNOWN, "the earlier actuals", "they get a wider set"),
        (["mean"], "the rest of their day", "it assumes a usual day"),
    ):
        rows = np.flatnonzero(lacks(features, history, functions))
        if len(rows):
            labels = listing(map(history.label, rows), 3)
            yield (
                f"{len(rows):,} of {len(history):,} periods lack {what}, which the policy uses, so "
                f"{consequence}: row {labels}. Give those rows too."
            )


def widen(outputs: Array, shape: Shape, fallback: Array) -> Array:
    """Return the outputs with each bound moved outwards until it holds that of the `fallback`."""
    first, second = fallback
    is_lower = np.concatenate([first <= second, first > second])
    if isinstance(shape, SharedRequirement):  # Both of its outputs are amounts of reserve.
        is_lower[:] = False
    bounds, others = np.split(outputs, [fallback.size], axis=1)
    lowered = np.minimum(bounds, fallback.ravel())
    raised = np.maximum(bounds, fallback.ravel())
    return np.hstack([np.where(is_lower, lowered, raised), others])
