"""The affine recourse: under a plan's shares, row k is exceeded by [aₖ·ξ + bₖ]⁺."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pomodel.formulation.decisions import Decisions
from pomodel.network.layout import Layout
from pomodel.network.limits import FlowLimits
from sensitivity.core import Array, total

_FAR_INSIDE_MW = -1e12


@dataclass(frozen=True, eq=False)
class Exposure:
    """How a dispatch fares under the affine recourse: an error ξ exceeds row k by [aₖ·ξ + bₖ]⁺.

    The rows are the up reserve of each generator that may hold reserve, then the down reserves,
    then every rated line in its own direction, and then every rated line in the other.
    With contingencies, the rated lines are followed in both parts by lines after an outage. Those
    are only the ones that errors no larger than the resources' capacities can overload.

    Attributes:
        a: The MW by which each row moves for a MW of each error, as rows × resources.
        b: Each row's excess in MW when there is no error. It is negative where there is room.
        price: Each row's exceedance price, in $/MWh.
    """

    a: Array
    b: Array
    price: Array

    def excess(self, errors: Array) -> Array:
        """aₖ·ξ + bₖ in MW, with a row for each error vector ξ and a column for each k.

        Args:
            errors: The errors in MW, as samples × resources.
        """
        return errors @ self.a.T + self.b


class Limited(NamedTuple):
    """Quantities that must stay in a range: `value` + `response`·ξ, from `lowest` to `highest`.

    The entries are numbers or Pyomo expressions; the same rows serve scoring and optimising.
    """

    value: np.ndarray
    response: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (a, b) of the upper limits, and then of the lower ones."""
        a = np.concatenate([self.response, -self.response], axis=-2)
        b = np.concatenate([self.value - self.highest, self.lowest - self.value], axis=-1)
        return a, b

    @staticmethod
    def gradient(grad_a: Array, grad_b: Array) -> "Limited":
        """Carry a gradient by `rows` back to the fields."""
        on_upper, on_lower = np.split(grad_b, 2, axis=-1)
        on_rise, on_fall = np.split(grad_a, 2, axis=-2)
        return Limited(on_upper - on_lower, on_rise - on_fall, on_lower, -on_upper)


def within_reserves(moves: np.ndarray, up: np.ndarray, down: np.ndarray) -> Limited:
    return Limited(np.zeros(up.shape), moves, -down, up)


def within_ratings(flow: np.ndarray, response: np.ndarray, limit: np.ndarray) -> Limited:
    return Limited(flow, response, -limit, limit)


def exceedance_prices(layout: Layout, lines: int) -> Array:
    """Return the price of each row of an exposure with this number of flow limits."""
    prices = [layout.prices.of_exceedance(kind) for kind in ("up", "down", "line")]
    providers = len(layout.providers)
    return np.repeat(prices, [providers, providers, 2 * lines])


class AffineResponse:
    """The exposure of each period of a plan: `a` and `b` have a first axis for the periods.

    It has rows for these flow `limits`; by default, for all that some error can exceed.
    """

    def __init__(self, plan: Decisions, limits: FlowLimits | None = None) -> None:
        self._plan = plan
        self.limits = _exposed_limits(plan) if limits is None else limits
        flows = self.limits.flows(plan.flows)
        off_center = flows[:, :, 0] - self.limits.center_mw
        ratings = plan["ratings"].take(self.limits.rating, axis=1)
        of_reserves = within_reserves(
            plan["moves"], plan["reserve_up"], plan["reserve_down"]
        ).rows()
        of_lines = within_ratings(off_center, flows[:, :, 1:], ratings).rows()
        self.a = np.concatenate([of_reserves[0], of_lines[0]], axis=1)
        self.b = np.concatenate([of_reserves[1], of_lines[1]], axis=1)
        self.price = exceedance_prices(plan.layout, len(self.limits.numbers))
        if limits is None and plan.layout.limits.has_outages:
            # What is listed only for another period's sake must not count in this one.
            is_safe = np.tile(~_may_be_exceeded(plan, self.limits), 2)
            self.b[:, 2 * len(plan.layout.providers) :][is_safe] = _FAR_INSIDE_MW

    def of_period(self, period: int) -> Exposure:
        return Exposure(self.a[period], self.b[period], self.price)

    def vjp(self, grad_a: Array, grad_b: Array) -> dict[str, Array]:
        """Carry a gradient by `a` and `b` back to one by the plan's outputs."""
        plan = self._plan
        count = 2 * len(plan.layout.providers)
        reserves = Limited.gradient(grad_a[:, :count], grad_b[:, :count])
        lines = Limited.gradient(grad_a[:, count:], grad_b[:, count:])
        on_limits = np.concatenate([lines.value[:, :, None], lines.response], axis=2)
        on_flows = self.limits.flows_transposed(on_limits, plan.flows.shape[1])
        on_ratings = lines.highest - lines.lowest
        return {
            "moves": reserves.response,
            "reserve_up": reserves.highest,
            "reserve_down": -reserves.lowest,
            "injections": plan.injection_weights(on_flows),
            "ratings": total(self.limits.rating, on_ratings, plan["ratings"].shape[1]),
        }


def _exposed_limits(plan: Decisions) -> FlowLimits:
    limits = plan.layout.limits
    if not limits.has_outages:
        return limits.lines
    flow = plan.flows[:, :, 0]
    swing = np.abs(plan.flows[:, :, 1:]) @ plan.layout.capacity_mw
    near = limits.near(flow - swing, flow + swing, plan["ratings"])
    return near.take(np.flatnonzero(_may_be_exceeded(plan, near).any(axis=0)))


def _may_be_exceeded(plan: Decisions, limits: FlowLimits) -> np.ndarray:
    """Mark each rated line, and each outage that errors within the capacities can overload."""
    sizes = np.abs(limits.flows(plan.flows))
    largest = sizes[:, :, 0] + sizes[:, :, 1:] @ plan.layout.capacity_mw
    is_intact = limits.numbers < len(plan.layout.rated)
    return is_intact | (largest > plan["ratings"].take(limits.rating, axis=1))
