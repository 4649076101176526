"""A bounded cache of whatever is built for each choice of lines that are out of service."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import pyomo.environ as pyo

from pomodel.network.layout import Layout

MOST_KEPT = 32
MOST_VARIABLES = 100_000
"""A large model is kept for fewer topologies, so that all together have about this many."""

Built = TypeVar("Built")


def for_each_topology(
    model: Any, layout: Layout, build: Callable[[Layout], Built]
) -> Callable[[tuple[int, ...]], Built]:
    """A function of the lines that are out. It gives `build` the layout without them."""
    size = sum(map(len, model.component_objects(pyo.Var)))
    cached = lru_cache(min(max(MOST_VARIABLES // max(size, 1), 2), MOST_KEPT))
    return cached(lambda out: build(layout.without(out)))
