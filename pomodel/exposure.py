"""How a dispatch fares when errors happen: row k is exceeded by [aₖ·ξ + bₖ]⁺."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pomodel.network.layout import Layout
from sensitivity.sparse import Array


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
        """(a, b) of the upper limits, then of the lower ones."""
        a = np.concatenate([self.response, -self.response])
        b = np.concatenate([self.value - self.highest, self.lowest - self.value])
        return a, b

    @staticmethod
    def gradient(grad_a: Array, grad_b: Array) -> "Limited":
        """The transpose of `rows`."""
        half = len(grad_b) // 2
        upper, lower = grad_b[:half], grad_b[half:]
        return Limited(upper - lower, grad_a[:half] - grad_a[half:], lower, -upper)


def within_reserves(moves: np.ndarray, up: np.ndarray, down: np.ndarray) -> Limited:
    return Limited(np.zeros(len(up)), moves, -down, up)


def within_ratings(flow: np.ndarray, response: np.ndarray, limit: np.ndarray) -> Limited:
    return Limited(flow, response, -limit, limit)


def exceedance_prices(layout: Layout, lines: int) -> Array:
    prices = [layout.prices.of_exceedance(kind) for kind in ("up", "down", "line")]
    providers = len(layout.providers)
    return np.repeat(prices, [providers, providers, 2 * lines])
