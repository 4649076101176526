"""A bounded cache of whatever is built for each choice of lines that are out of service."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import pyomo.environ as pyo

from pomodel.grid.layout import Layout
from pomodel.physics import restate_physics

MOST_KEPT = 32
MOST_VARIABLES = 100_000
"""A large model is kept for fewer topologies, so that all together have about this many."""

Built = TypeVar("Built")


def for_each_topology(
    model: Any, layout: Layout, build: Callable[[Any, Layout], Built]
) -> Callable[[tuple[int, ...]], Built]:
    """A function of the lines that are out. It gives `build` a copy of the model without them."""
    size = sum(map(len, model.component_objects(pyo.Var)))

    @lru_cache(min(max(MOST_VARIABLES // max(size, 1), 2), MOST_KEPT))
    def without(out: tuple[int, ...]) -> Built:
        copy, switched = model.clone(), layout.without(out)
        restate_physics(copy, switched)
        return build(copy, switched)

    return without
