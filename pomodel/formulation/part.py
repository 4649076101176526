"""What a part of the formulation may contribute. A part overrides only what it has."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pomodel.formulation.algebra import parameter
from pomodel.formulation.decisions import Decisions
from pomodel.network.layout import Layout
from pomodel.network.period_batch import Periods
from sensitivity.core import Array

Planned = Callable[[Any], Any]
"""Gives what stands in real time for a variable or a Param of the day-ahead model."""

GRID_PARAMS = {
    "pmin_mw": "pmin",
    "pmax_mw": "pmax",
    "span_mw": "pmax − pmin, or 0 if that is infinite",
    "share_limit": "0 for a provider that cannot move, and else infinite",
    "committed": "0 for a generator with a cost curve that is off, and else 1",
    "fixed_cost": "of all generators that are on, and of all links in service",
    "link_pmin_mw": "hmin",
    "link_pmax_mw": "hmax",
    "link_loss_mw": "the fixed loss",
    "link_loss_share": "the loss for each MW sent",
    "link_price": "the cost of each MW sent",
}
"""The Params that only a period with a grid of its own changes."""


class Part:
    """One part of the model of a period."""

    internal_params: tuple[str, ...] = ()
    """The Params that an explanation does not offer."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def declare(self, model: Any) -> None:
        """Add the part's Params and variables."""

    def injections(self, model: Any) -> Iterable[tuple[str, Any]]:
        """Yield each (bus, power) that the part injects."""
        return ()

    def responses(self, model: Any) -> Iterable[tuple[str, str, Any]]:
        """Yield each (bus, resource, change of the injection for a MW of that one's error)."""
        return ()

    def constrain(self, model: Any) -> None:
        """Add the part's constraints."""

    def costs(self, model: Any) -> Mapping[str, Any]:
        """Return what the part adds to the named terms of the objective."""
        return {}

    def regularized(self, model: Any) -> Iterable[Any]:
        """Yield the expressions, in MW, whose squares break ties."""
        return ()

    def outputs(self, model: Any) -> dict[str, np.ndarray]:
        """Return the expressions that are read off a solution, by name."""
        return {}

    def nominal_values(self) -> dict[str, Array]:
        """Return the nominal values of the Params that `param_values` sets."""
        return {}

    def param_values(self, periods: Periods) -> dict[str, Array]:
        """Return the values that some periods give to the part's Params, with NaN for no change."""
        return {}

    def shortfalls(self, decisions: Decisions) -> Iterable[tuple[int, str, float]]:
        """Yield each (period, place, MW) at which the decisions leave something uncovered."""
        return ()


class Generated(Part):
    """A part whose constraints are too many to state, and join a solve only when violated.

    Each comes on a Pyomo block `name[...]`, and has the key (name, index).
    """

    name = ""

    def block_builder(self, model: Any) -> Callable[[Any], tuple[Any, Any]]:
        """Return a function from an index to a new model and its block."""
        raise NotImplementedError

    def violated(self, decisions: Decisions) -> dict[int, list[Any]]:
        """Return the indices of all blocks that are needed, for each period that lacks any."""
        return {}

    def indices_in(self, blocks: Iterable[Any]) -> list[Any]:
        """Return the indices of this part's blocks among some keys."""
        return [index for name, index in blocks if name == self.name]


def declare_grid_param(
    model: Any, name: str, values: Any, index: pyo.Set | list[str] | None
) -> None:
    """Declare one of the `GRID_PARAMS`. It is mutable unless the model's grid never changes."""
    model.add_component(name, parameter(values, index, GRID_PARAMS[name], model.grid_may_change))
