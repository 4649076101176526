"""What a model of the power flow provides, whether it is DC or AC."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from pomodel.formulation.algebra import as_array
from pomodel.formulation.decisions import Decisions, Loading
from pomodel.formulation.lines import BINDING_MW, ratings
from pomodel.formulation.part import Generated
from pomodel.formulation.reserves import SHORTFALL_MW, Reserves
from pomodel.formulation.wording import limit_name
from pomodel.network.period_batch import Periods
from sensitivity.core import Array

Read = Callable[[str], Array]
"""Gives an output of one solution by its name, or the derivative of that output."""


class Quantity(NamedTuple):
    """A figure that an explanation differentiates, for each of some `elements`.

    It is the `constant` plus a function of the outputs that is linear.
    """

    elements: Iterable[str]
    of_outputs: Callable[[Read], Array]
    constant: Any = 0.0


class PowerFlowModel(Generated):
    """The balance of power and the limits of the lines. `reserves` gives the errors' effect."""

    name = "line"
    is_nonlinear = False
    title = ""

    loading_columns = ("worst_flow_mw", "limit_mw")
    """Two of the `line_columns`, whose ratio is a line's loading."""

    price_params = {"price": "demand_mw"}
    """Each kind of price, and the Param that it is the marginal cost of."""

    price_slopes_are_regularized = False
    """Whether the derivatives of prices are those of the multipliers as they are."""

    def __init__(self, reserves: Reserves) -> None:
        super().__init__(reserves.layout)
        self.reserves = reserves

    def add_balance(self, model: Any) -> None:
        """Require that supply meets demand."""
        raise NotImplementedError

    def add_lines(self, model: Any, numbers: Iterable[int]) -> None:
        """Add the limits that the model has from the start, among them those of these numbers."""
        raise NotImplementedError

    def restate(self, model: Any) -> None:
        """Make a copy of a model of another topology state the one of this layout."""
        raise NotImplementedError

    def every_limit(self) -> list[int]:
        """Return the numbers that give `add_lines` the whole grid."""
        return []

    def suits(self, model: Any, rating_count: int) -> bool:
        """Return whether a model of another topology, with so many ratings, holds for this one."""
        return False

    def margins(self, model: Any) -> list[Any]:
        """Return the model's constraints that secure lines against the errors."""
        raise NotImplementedError

    def not_binding(self, model: Any, binding: Collection[int]) -> list[Any]:
        """Return the constraints to leave out of an explanation, where they are not unique."""
        return []

    def built_in(self, model: Any) -> list[int]:
        """Return the numbers of the limits that the model has from the start."""
        raise NotImplementedError

    def outputs(self, model: Any) -> dict[str, np.ndarray]:
        injections = []
        for bus in model.buses:
            injections.append(model.net_injection[bus])
            injections.extend(model.net_response[bus, j] for j in model.resources)
        return {
            "injections": as_array(injections, len(model.buses), 1 + len(model.resources)),
            "ratings": as_array(ratings(model, self.layout)),
        }

    def flow_range(self, decisions: Decisions) -> tuple[Array, Array]:
        """Return each line's lowest and highest DC flow, over the set and at the forecast."""
        low, high = self.reserves.flow_range(decisions, self.reserves.flow_terms(decisions))
        flow = decisions.flows[:, :, 0]
        return np.minimum(low, flow), np.maximum(high, flow)

    def loading(self, decisions: Decisions) -> Loading:
        """Return how far each limit is exceeded in the worst case that it is secured against."""
        raise NotImplementedError

    def left_out_loading(self, decisions: Decisions) -> Loading | None:
        """Return the `loading`, unless an explanation has every limit in its KKT system."""
        return self.loading(decisions)

    def binding(self, decisions: Decisions, loading: Loading) -> list[list[int]]:
        """Return the limits that each period reaches.

        An outage that only repeats a line's own limit is left out, unless it was generated.
        """
        limits = loading.limits
        is_repeat = (limits.numbers >= len(self.layout.rated)) & (np.abs(limits.factor) < 1e-9)
        found: list[list[int]] = [[] for _ in range(len(decisions))]
        for period, k in np.argwhere(loading.overload > -BINDING_MW).tolist():
            number = int(limits.numbers[k])
            if not is_repeat[k] or (self.name, number) in decisions.blocks[period]:
                found[period].append(number)
        return found

    def shortfalls(self, decisions: Decisions) -> Iterable[tuple[int, str, float]]:
        limits, overload, _ = self.loading(decisions)
        for period, k in np.argwhere(overload > SHORTFALL_MW).tolist():
            yield period, limit_name(self.layout, limits.numbers[k]), overload[period, k]

    def check_physics(self, decisions: Decisions) -> None:
        """Refuse a model whose balance or flows were edited apart from its injections."""

    def check_affine(self, what: str) -> None:
        """Refuse to give `what` of the affine recourse, if that is not supported."""

    def line_columns(self, decisions: Decisions) -> dict[str, Array]:
        """Return the columns of a plan's table of lines, with a row for each period."""
        raise NotImplementedError

    def bus_columns(self, decisions: Decisions) -> dict[str, Array]:
        """Return the columns of a plan's table of buses, but for the prices."""
        return {"demand_mw": decisions.param("demand_mw")}

    def generator_columns(self, decisions: Decisions, periods: Periods) -> dict[str, Array]:
        """Return the columns that the power flow adds to a plan's table of generators."""
        return {}

    def into_lines(self, decisions: Decisions) -> tuple[Array, Array]:
        """Return the MW that enter each line at its from-bus, and at its to-bus."""
        raise NotImplementedError

    def voltage_set_points(self, decisions: Decisions) -> Array | None:
        """Return each bus's voltage, if the plan sets those."""
        return None

    def quantities(self) -> dict[str, Quantity]:
        """Return the figures of the power flow that an explanation offers."""
        raise NotImplementedError
